//! Brings the other regions' hits on global keys into this region's Redis.
//!
//! Every replica tends each lane a few times a second, and so sees how its feeds are doing. A feed is
//! carried by the replica that moved it last, or by any once it stands still. Two that carry it at once
//! do no harm, so nobody is elected, and nothing is lost with a replica.

mod feed;
mod progress;
mod set_up;
mod status;

use std::{sync::Arc, time::Duration};

use feed::Feed;
pub use feed::PERIOD;
pub use set_up::SetUp;
pub use status::{PeerStatus, RegionStatus};

use super::{Layout, Purpose, Receipt, Replica, Turn};
use crate::{
    algorithm::{
        Step,
        global::{LaneAction, LaneState, LaneTask, LaneView},
    },
    store::{
        units::{Clock, LocalTime},
        work::{Task, Work},
    },
};

const TEND_PERIOD: Duration = Duration::from_millis(250);
/// The most lines that are being merged at a time. Calls wait behind them, for about a millisecond.
const MOST_MERGING: usize = 48;
/// What a merge costs Redis beside its lines, in lines.
const COST_OF_A_MERGE: usize = 4;
/// Work on a lane is not sent after waiting for so long.
const PATIENCE: Duration = Duration::from_secs(2);

/// What a piece of work on a lane was for.
#[derive(Clone, Copy)]
pub struct Trace {
    lane: usize,
    step: Aim,
}

#[derive(Clone, Copy)]
enum Aim {
    Tend,
    Read { peer: usize },
    Merge { peer: usize, cost: usize },
}

struct Lane {
    key: u128,
    /// What Redis last showed, by its own clock when, and when that was heard.
    shown: Option<(LaneState, f64, LocalTime)>,
    /// `None` while it is being tended.
    due: Option<LocalTime>,
    /// One for each peer.
    feeds: Vec<Feed>,
}

pub struct Regions {
    set_up: SetUp,
    about: Arc<str>,
    /// Tells this replica from the others of its region.
    replica: u64,
    started: LocalTime,
    lanes: Vec<Lane>,
    merging: usize,
    /// The lane whose turn it is to be merged.
    hand: usize,
    /// Another region that was seen to use this one's Redis, and when.
    intruder: Option<(String, LocalTime)>,
}

fn clock_of<L: Layout, C>(lane: u128, turn: &Turn<L, C>) -> Clock {
    turn.layout.shard(lane, Step::SHAPE).outlook().clock
}

impl Regions {
    pub fn new(
        set_up: SetUp,
        lanes: impl Iterator<Item = u128>,
        replica: u64,
        now: LocalTime,
    ) -> Self {
        let feeds = || set_up.peers.iter().map(|_| Feed::default()).collect();
        let lanes =
            lanes.map(|key| Lane { key, shown: None, due: Some(now), feeds: feeds() }).collect();
        Self {
            about: set_up.about(),
            set_up,
            replica,
            started: now,
            lanes,
            merging: 0,
            hand: 0,
            intruder: None,
        }
    }

    fn send<L: Layout, C>(&self, lane: usize, action: LaneAction, turn: &mut Turn<L, C>) {
        let (step, feeds) = match &action {
            LaneAction::Tend { .. } => (Aim::Tend, self.set_up.peers.clone()),
            LaneAction::Read { peer, .. } => {
                (Aim::Read { peer: *peer }, [self.set_up.region.clone()].into())
            }
            LaneAction::Merge(merge) => {
                let cost = COST_OF_A_MERGE + merge.lines.len();
                (Aim::Merge { peer: merge.peer, cost }, self.set_up.peers.clone())
            }
        };
        turn.work.push(Work {
            task: Task::Lane(Box::new(LaneTask { lane: self.lanes[lane].key, feeds, action })),
            deadline: turn.now + PATIENCE,
            receipt: Receipt(Purpose::Lane(Trace { lane, step })),
        });
    }

    fn tend<L: Layout, C>(&mut self, lane: usize, turn: &mut Turn<L, C>) {
        if self.lanes[lane].due.take_if(|due| *due <= turn.now).is_some() {
            self.send(lane, LaneAction::Tend { about: self.about.clone() }, turn);
        }
    }

    fn read<L: Layout, C>(&mut self, lane: usize, peer: usize, turn: &mut Turn<L, C>) {
        let Lane { shown, feeds, .. } = &mut self.lanes[lane];
        // A replica that does not hear from its own Redis could do nothing with the page.
        if let Some((_, shown_at, _)) =
            shown.filter(|(.., heard)| turn.now.since(*heard) < PATIENCE)
            && let Some(cursor) = feeds[peer].start_reading(self.replica, shown_at, turn.now)
        {
            self.send(lane, LaneAction::Read { peer, cursor }, turn);
        }
    }

    /// Sends pieces of the pages that are held, for as long as there is room.
    fn merge<L: Layout, C>(&mut self, turn: &mut Turn<L, C>) {
        let peers = self.set_up.peers.clone();
        for _ in 0..self.lanes.len() * peers.len() {
            if self.merging >= MOST_MERGING {
                return;
            }
            self.hand = (self.hand + 1) % (self.lanes.len() * peers.len());
            let (lane, peer) = (self.hand / peers.len(), self.hand % peers.len());
            let Lane { key, feeds, .. } = &mut self.lanes[lane];
            let time = || clock_of(*key, turn).redis(turn.now).micros();
            if let Some(piece) =
                feeds[peer].next_piece((peer, &peers[peer]), MOST_MERGING, self.replica, time)
            {
                self.merging += COST_OF_A_MERGE + piece.lines.len();
                self.send(lane, LaneAction::Merge(piece), turn);
            }
        }
    }

    /// Takes in a view of a lane in this region's Redis.
    fn show(&mut self, lane: usize, view: LaneView, now: LocalTime) {
        if *view.about != *self.about
            && let Some(other) = SetUp::of(&view).filter(|other| other.region != self.set_up.region)
        {
            self.intruder = Some((other.region, now));
        }
        let lane = &mut self.lanes[lane];
        lane.shown = Some((view.state, view.now, now));
        for (feed, raw) in lane.feeds.iter_mut().zip(view.feeds) {
            feed.show(raw);
        }
    }

    fn hear<L: Layout, C>(
        &mut self,
        Trace { lane, step }: Trace,
        view: Option<LaneView>,
        turn: &mut Turn<L, C>,
    ) {
        let now = turn.now;
        if let Aim::Merge { cost, .. } = step {
            self.merging -= cost;
        }
        match (step, view) {
            (Aim::Tend, None) => self.lanes[lane].due = Some(now + TEND_PERIOD),
            (Aim::Tend, Some(view)) => {
                let is_behind = view.state.owed >= LaneTask::SWEPT as f64;
                self.lanes[lane].due = Some(if is_behind { now } else { now + TEND_PERIOD });
                self.show(lane, view, now);
                self.tend(lane, turn);
            }
            (Aim::Read { peer } | Aim::Merge { peer, .. }, None) => {
                self.lanes[lane].feeds[peer].fail()
            }
            (Aim::Read { peer }, Some(view)) => {
                let Lane { key, shown, feeds, .. } = &mut self.lanes[lane];
                let born = shown.map_or(0.0, |(state, ..)| state.born);
                let misfit = self.set_up.misfit(&self.set_up.peers[peer], &view, born);
                feeds[peer].hold(*key, view, misfit, clock_of(*key, turn), now);
            }
            (Aim::Merge { peer, .. }, Some(view)) => {
                self.show(lane, view, now);
                if self.lanes[lane].feeds[peer].end_piece(now) {
                    self.read(lane, peer, turn);
                }
            }
        }
        self.merge(turn);
    }
}

impl Replica {
    /// To be called once a [`PERIOD`].
    pub fn tend_lanes<L: Layout, C>(&self, turn: &mut Turn<L, C>) {
        let Some(mut regions) = self.regions.as_ref().map(|regions| regions.lock()) else { return };
        for lane in 0..regions.lanes.len() {
            regions.tend(lane, turn);
            for peer in 0..regions.set_up.peers.len() {
                regions.read(lane, peer, turn);
            }
        }
    }

    /// There is no `view` if the work failed.
    pub(super) fn end_lane_work<L: Layout, C>(
        &self,
        trace: Trace,
        view: Option<LaneView>,
        turn: &mut Turn<L, C>,
    ) {
        if let Some(regions) = &self.regions {
            regions.lock().hear(trace, view, turn);
        }
    }
}
