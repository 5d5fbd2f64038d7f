//! One lane of one peer on its way here: a page is read there, and merged here a piece at a time.

use std::{collections::VecDeque, time::Duration};

use super::{progress::Progress, set_up::Misfit};
use crate::{
    algorithm::{
        Numbering,
        global::{LaneView, Line, Merge},
    },
    store::{
        key::{self, Digest},
        units::{Clock, LocalTime},
    },
};

/// How often a feed is read.
pub const PERIOD: Duration = Duration::from_millis(100);
/// A feed that has not moved for so many microseconds is for any replica to take.
const ABANDONED_AFTER: f64 = 500_000.0;

#[derive(Default)]
enum Stage {
    /// When the feed is due, and this replica's or abandoned, it leads to `Reading`.
    #[default]
    Idle,
    /// A page leads to `Holding`, and a failure to `Idle`.
    Reading,
    /// Its turn to be merged leads to `Merging`.
    Holding(Page),
    /// A piece is out. If that was merged and more is left, it leads to `Holding`; else to `Idle`.
    Merging(Page),
}

struct Page {
    lines: VecDeque<Line>,
    /// What the feed will hold once they are all merged.
    end: Progress,
    has_more: bool,
}

#[derive(Default)]
pub struct Feed {
    stage: Stage,
    /// What Redis last showed of it.
    pub shown: Progress,
    shown_raw: Vec<u8>,
    /// What Redis must hold for the page at hand to be of use.
    basis: Vec<u8>,
    /// When that page was asked for.
    asked: LocalTime,
    due: LocalTime,
}

impl Feed {
    pub fn show(&mut self, raw: Vec<u8>) {
        if raw != self.shown_raw {
            (self.shown, self.shown_raw) = (Progress::decode(&raw), raw);
        }
    }

    /// The cursor to read from, if that is for this replica to do now. Redis showed the feed at `shown_at`.
    pub fn start_reading(&mut self, replica: u64, shown_at: f64, now: LocalTime) -> Option<f64> {
        let is_abandoned = (shown_at - self.shown.merged).abs() > ABANDONED_AFTER;
        let is_mine = self.shown.holder == replica || is_abandoned;
        if !(matches!(self.stage, Stage::Idle) && now >= self.due && is_mine) {
            return None;
        }
        // A little under the period, so that a timer which fires early misses no round.
        (self.stage, self.asked, self.due) = (Stage::Reading, now, now + PERIOD * 3 / 4);
        self.basis.clone_from(&self.shown_raw);
        Some(self.shown.cursor)
    }

    pub fn fail(&mut self) {
        self.stage = Stage::Idle;
    }

    /// Takes the page that the peer's Redis showed. `clock` is that of this region's.
    pub fn hold(
        &mut self,
        lane: u128,
        view: LaneView,
        misfit: Option<Misfit>,
        clock: Clock,
        now: LocalTime,
    ) {
        let mut end = Progress::decode(&self.basis);
        let [asked, received] = [self.asked, now].map(|time| clock.redis(time).micros());
        let mut lines = VecDeque::new();
        let mut has_more = false;
        if misfit.as_ref().is_none_or(|misfit| misfit.is_the_peer) {
            // After a loss of data there, places may lie before the cursor.
            let starts_again =
                end.cursor > 0.0 && (end.born != view.state.born || end.cursor > view.state.head);
            has_more = view.has_more || starts_again;
            (end.born, end.ahead) = (view.state.born, view.now - view.now.clamp(asked, received));
            if starts_again {
                end.cursor = 0.0;
            } else {
                end.cursor = view.lines.last().map_or(end.cursor, |line| line.place);
                let counts =
                    |line: &Line| line.lapses > view.now && key::tag(line.key) == key::tag(lane);
                lines.extend(view.lines.into_iter().filter(counts));
            }
            if !has_more {
                end.complete = asked;
            }
            if !has_more && misfit.is_none() {
                end.agreed = asked - (view.now - view.state.complete).abs();
            }
        }
        end.misfit = misfit.map(|misfit| misfit.cause);
        self.stage = Stage::Holding(Page { lines, end, has_more });
    }

    /// The next piece of the page that is held, with at most so many lines.
    pub fn next_piece(
        &mut self,
        (peer, name): (usize, &str),
        most: usize,
        replica: u64,
        time: impl FnOnce() -> f64,
    ) -> Option<Merge> {
        let mut page = match std::mem::take(&mut self.stage) {
            Stage::Holding(page) => page,
            other => {
                self.stage = other;
                return None;
            }
        };
        // The script reads all its keys at the start, so it takes one line for each.
        let (mut keys, mut lines) = (Numbering::default(), Vec::new());
        while let Some(line) = page
            .lines
            .pop_front_if(|line| lines.len() < most && keys.number(line.key) == lines.len())
        {
            lines.push(line);
        }
        let after = match lines.last().filter(|_| !page.lines.is_empty()) {
            Some(last) => Progress {
                cursor: last.place,
                born: page.end.born,
                ..Progress::decode(&self.basis)
            },
            None => page.end.clone(),
        };
        let after = Progress { holder: replica, merged: time(), ..after }.encode();
        let before = std::mem::replace(&mut self.basis, after.clone());
        self.stage = Stage::Merging(page);
        let number = (Digest::default().push(name.as_bytes()).finish() >> 80) as f64;
        Some(Merge { peer, number, before, after, lines })
    }

    /// Goes on after a piece, of which Redis has just shown the result. Returns whether the next page
    /// should not wait for the next round.
    pub fn end_piece(&mut self, now: LocalTime) -> bool {
        let Stage::Merging(page) = std::mem::take(&mut self.stage) else { return false };
        if self.shown_raw != self.basis {
            return false;
        } else if !page.lines.is_empty() {
            self.stage = Stage::Holding(page);
            return false;
        }
        let is_behind = page.has_more || now.since(self.asked) >= PERIOD;
        if is_behind {
            self.due = now;
        }
        is_behind
    }
}
