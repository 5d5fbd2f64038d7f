//! A model of the scripts in `global/`: the global keys and the lanes of one Redis.

use std::collections::BTreeMap;

use crate::algorithm::{
    Amendment, Cell, Meter, Shape, State, WriteBack,
    global::{LaneAction, LaneState, LaneTask, LaneView, Line, Merge, SPLIT_AFTER, Seat},
    modulo,
};

const SPLIT: f64 = SPLIT_AFTER.as_micros() as f64;
const LINES_A_LOG: f64 = 32.0;

#[derive(Clone, Default)]
struct Side {
    keep: f64,
    era: f64,
    split: f64,
    credit: f64,
    restored: f64,
    empty_at: f64,
    idle: f64,
    idle_end: f64,
    line: Option<Line>,
    /// By peer: `opened`, `hits` and `back`.
    marks: BTreeMap<u64, [f64; 3]>,
    share: State,
}

#[derive(Clone, Default)]
struct Lane {
    state: Option<LaneState>,
    lines: BTreeMap<u64, Line>,
    about: String,
    feeds: BTreeMap<String, Vec<u8>>,
}

#[derive(Clone, Default)]
pub struct Globals {
    keys: BTreeMap<u128, (Side, State)>,
    lanes: BTreeMap<u128, Lane>,
}

/// A global key while a script works on it.
struct Key {
    id: u128,
    shape: Shape,
    cell: Cell,
    side: Side,
    is_split: bool,
}

/// What the claims of a run ask of one key.
#[derive(Clone, Copy)]
pub struct Asked {
    /// If any asks for room.
    pub capacity: Option<f64>,
    /// Whether the first has a bound.
    pub is_paced: bool,
}

fn is_recent(time: f64, now: f64) -> bool {
    (now - time).abs() < SPLIT
}

fn times_in(feed: &[u8]) -> [f64; 2] {
    let time = |index| feed.as_chunks().0.get(index).copied().map_or(0.0, f64::from_le_bytes);
    [time(0), time(1)]
}

/// When a script lets the cell's key expire.
fn expiry(cell: &Cell, shape: &Shape) -> f64 {
    match (&shape.meter, &cell.state[..]) {
        (Meter::Bucket, &[used, credit, at]) if shape.rate > 0.0 => {
            at + (used * shape.window - credit) / shape.rate
        }
        (Meter::Sliding { slices }, &[slice, ..]) => {
            (slice + f64::from(*slices) + 1.0) / f64::from(*slices) * shape.window
        }
        (Meter::Log, &[.., time, _]) => time + shape.window,
        _ => cell.expires(shape),
    }
}

impl Key {
    fn reset_life(&self) -> f64 {
        WriteBack::new(self.id, self.shape.clone()).reset_life() * 1e6
    }

    fn reset(&mut self, era: f64) {
        self.cell.add(&self.shape, -self.cell.used);
        (self.side.era, self.side.credit, self.side.share) = (era, 0.0, State::new());
        self.side.keep = self.side.keep.max(era + self.reset_life());
    }

    fn share(&self) -> Cell {
        let share = Cell::open(&self.side.share, &self.shape, self.cell.now);
        if share.used > self.cell.used { share } else { self.cell.clone() }
    }

    fn keep_share(&mut self, share: &Cell) {
        self.side.keep = self.side.keep.max(expiry(share, &self.shape));
        self.side.share = share.state.clone();
    }

    fn dates(&self, at: f64, share: &Cell) -> (f64, f64) {
        let window = self.shape.window;
        match self.shape.meter {
            Meter::Fixed { .. } => (at, self.cell.whole_at(&self.shape)),
            Meter::Bucket => {
                let empty_at = expiry(if self.is_split { share } else { &self.cell }, &self.shape)
                    .ceil()
                    .min(2_f64.powi(52));
                (empty_at, empty_at.max(self.cell.now) + SPLIT)
            }
            Meter::Sliding { .. } => (at, Cell::open(&[], &self.shape, at).forgets(&self.shape)),
            Meter::Log => {
                let grain = (window / LINES_A_LOG).floor();
                (at, at - modulo(at, grain) + grain + window)
            }
        }
    }

    fn undrained(&mut self, hits: f64, line: &Line, complete: f64) -> f64 {
        let (Shape { window, rate, .. }, side) = (&self.shape, &mut self.side);
        let idle = side.idle.min(side.idle_end - line.opened.max(complete)).max(0.0);
        let least = ((line.at - self.cell.now) * rate / window).ceil() - self.cell.used;
        let left = (hits - (idle * rate / window).floor()).max(least).clamp(0.0, hits);
        if left < hits {
            side.idle -= (hits - left) * window / rate;
        }
        left
    }

    fn merged_since(&self, time: f64) -> f64 {
        let Shape { meter, window, rate, .. } = &self.shape;
        let left = |&[opened, hits, back]: &[f64; 3]| {
            let drained = if *meter == Meter::Bucket {
                ((self.cell.now - opened) * rate / window).floor()
            } else {
                0.0
            };
            (hits - back - drained.max(0.0)).max(0.0)
        };
        let since = self.side.marks.values().filter(|[opened, ..]| *opened > time);
        since.map(left).sum::<f64>().min(self.cell.used)
    }

    fn merge(&mut self, line: &Line, merge: &Merge) {
        let (now, life) = (self.cell.now, self.reset_life());
        if line.era > self.side.era && now < line.era + life {
            self.reset(line.era);
        }
        if now >= line.lapses || (line.era < self.side.era && line.opened < self.side.era + life) {
            return;
        }
        let mark = self.side.marks.entry(merge.number as u64).or_default();
        if line.opened > mark[0] {
            *mark = [line.opened, 0.0, 0.0];
        }
        let had = mark[1] - mark[2];
        if line.opened == mark[0] {
            *mark = [line.opened, line.hits.max(mark[1]), line.back.max(mark[2])];
        }
        let mut hits = mark[1] - mark[2] - had;
        if hits > 0.0 {
            let restored =
                if line.opened <= self.side.restored { hits.min(self.side.credit) } else { 0.0 };
            hits -= restored;
            self.side.credit -= restored;
            if self.shape.meter == Meter::Bucket {
                hits = self.undrained(hits, line, times_in(&merge.before)[0]);
            }
        }
        self.cell.amend(&self.shape, line.at, hits);
        self.side.keep = self.side.keep.max(line.lapses);
    }
}

impl Globals {
    fn value(&self, key: u128, now: f64) -> (Side, State) {
        self.keys.get(&key).filter(|(side, _)| now < side.keep).cloned().unwrap_or_default()
    }

    pub fn counter(&self, key: u128, now: f64) -> State {
        self.value(key, now).1
    }

    pub fn lines(&self) -> usize {
        self.lanes.values().map(|lane| lane.lines.len()).sum()
    }

    fn lane(&mut self, key: u128) -> &mut Lane {
        self.lanes.entry(key >> 96).or_default()
    }

    /// For a script that stores it.
    fn state(&mut self, key: u128, now: f64) -> &mut LaneState {
        self.lane(key).state.get_or_insert(LaneState { born: now, ..LaneState::default() })
    }

    fn open(&mut self, id: u128, shape: &Shape, seat: Seat, now: f64) -> Key {
        let lane = self.lane(id).state.unwrap_or_default();
        let (mut side, counter) = self.value(id, now);
        let is_split = seat.regions > 1 && !is_recent(lane.agreed, now);
        if shape.meter == Meter::Bucket {
            if now > side.empty_at {
                (side.idle, side.idle_end) = (side.idle + (now - side.empty_at), now);
            }
            side.idle = side.idle.min(now - lane.complete).max(0.0);
        }
        if !is_split {
            side.credit = 0.0;
        }
        if !is_split || side.split != lane.agreed {
            (side.share, side.split) = (State::new(), lane.agreed);
        }
        Key { id, shape: shape.clone(), cell: Cell::open(&counter, shape, now), side, is_split }
    }

    fn store(&mut self, Key { id, shape, cell, mut side, .. }: Key) {
        side.empty_at = expiry(&cell, &shape);
        side.keep = side.keep.max(side.empty_at);
        self.keys
            .insert(id, (side, if shape.fits(&cell.state) { cell.state } else { State::new() }));
    }

    fn tell(&mut self, key: &mut Key, hits: f64, (at, lapses): (f64, f64), seat: Seat) {
        if seat.regions == 1 {
            return;
        }
        let (now, is_bucket, era) = (key.cell.now, key.shape.meter == Meter::Bucket, key.side.era);
        let state = self.state(key.id, now);
        state.head = now.max(state.head + 1.0);
        let (place, shape) = (state.head, key.shape.clone());
        let (hits, back) = (hits.max(0.0), (-hits).max(0.0));
        let mut line =
            Line { place, opened: place, era, at, lapses, hits, back, key: key.id, shape };
        let goes_on = |old: &Line| {
            old.era == era && (lapses == old.lapses || (is_bucket && lapses < old.lapses))
        };
        if let Some(old) = key.side.line.take().filter(goes_on) {
            line.at = if is_bucket { at } else { at.max(old.at) };
            (line.opened, line.lapses) = (old.opened, old.lapses);
            (line.hits, line.back) = (old.hits + hits, old.back + back);
            self.lane(key.id).lines.remove(&(old.place as u64));
        } else {
            state.owed += 2.0;
            line.lapses += if is_bucket { key.shape.window.max(at - now) } else { 0.0 };
        }
        key.side.keep = key.side.keep.max(line.lapses);
        key.side.line = Some(line.clone());
        self.lane(key.id).lines.insert(place as u64, line);
    }

    /// The state that a run's claims start from.
    pub fn show(&mut self, id: u128, shape: &Shape, asked: Asked, seat: Seat, now: f64) -> State {
        let key = self.open(id, shape, seat, now);
        let Some(capacity) = asked.capacity.filter(|_| key.is_split) else {
            return self.counter(id, now);
        };
        let (mut cell, regions) = (key.share(), f64::from(seat.regions));
        if !(asked.is_paced && shape.meter == Meter::Bucket) {
            let rank = if capacity >= regions { seat.rank.into() } else { regions - 1.0 };
            let left = capacity + cell.bonus - cell.used;
            let room = ((left + rank) / regions).floor();
            cell.amend(shape, now, if room > 0.0 { left - room } else { regions - 1.0 - rank });
        }
        if shape.fits(&cell.state) { cell.state } else { State::new() }
    }

    /// Takes in the state that the claims have left, having added so many `hits`.
    pub fn claimed(
        &mut self,
        id: u128,
        shape: &Shape,
        (left, mut hits): (&State, f64),
        seat: Seat,
        now: f64,
    ) {
        let mut key = self.open(id, shape, seat, now);
        let mut share = key.share();
        if key.is_split {
            hits = hits.max(-key.cell.used);
            key.cell.amend(shape, now, hits);
            share.amend(shape, now, hits * f64::from(seat.regions));
            key.keep_share(&share);
        } else {
            key.cell = Cell::open(left, shape, now);
        }
        let dates = key.dates(now, &share);
        self.tell(&mut key, hits, dates, seat);
        self.store(key);
    }

    /// Returns the state and the time of the last reset, as the replica is shown them.
    pub fn write_back(&mut self, task: &WriteBack, seat: Seat, now: f64) -> (State, f64) {
        let (shape, regions) = (&task.shape, f64::from(seat.regions));
        let mut key = self.open(task.key, shape, seat, now);
        let (mut shown, era, mut touched) = (self.counter(task.key, now), key.side.era, task.reset);
        if task.reset {
            key.reset(now.max(era + 1.0));
            let lapses = key.side.era + key.reset_life();
            self.tell(&mut key, 0.0, (now, lapses), seat);
        }
        if let Some((state, at)) = task.restore.as_ref().filter(|(_, at)| *at > key.side.era) {
            let mut seen = Cell::open(state, shape, now);
            seen.amend(shape, now, key.merged_since(*at));
            if seen.used > key.cell.used {
                key.side.credit += if key.is_split { seen.used - key.cell.used } else { 0.0 };
                (key.cell, key.side.restored, key.side.line, touched) = (seen, *at, None, true);
            }
        }
        let (mut share, mut shown_share) = (key.share(), key.share());
        for &Amendment { at, until, hits } in &task.amendments {
            if at > key.side.era && now < until {
                let hits = hits.max(-key.cell.used);
                key.cell.amend(shape, at, hits);
                share.amend(shape, at, hits * regions);
                shown_share.amend(shape, at, hits * (regions - 1.0));
                let dates = key.dates(at.min(now), &share);
                self.tell(&mut key, hits, dates, seat);
                touched = true;
            }
        }
        if key.is_split {
            key.keep_share(&share);
            shown = if shape.fits(&shown_share.state) { shown_share.state } else { State::new() };
        }
        if touched {
            self.store(key);
        }
        (shown, era)
    }

    pub fn run(&mut self, task: &LaneTask, seat: Seat, now: f64) -> LaneView {
        let mut view =
            LaneView { now, about: self.lane(task.lane).about.clone(), ..LaneView::default() };
        match &task.action {
            LaneAction::Tend { about } => {
                self.sweep(task.lane, now);
                self.lane(task.lane).about = about.to_string();
            }
            LaneAction::Read { cursor, .. } => {
                let after = self.lane(task.lane).lines.range(*cursor as u64 + 1..);
                view.lines = after.take(LaneTask::PAGE).map(|(_, line)| line.clone()).collect();
                view.has_more = view.lines.len() == LaneTask::PAGE;
            }
            LaneAction::Merge(merge) if self.feeds(task)[merge.peer] == merge.before => {
                self.merge(task, merge, seat, now)
            }
            LaneAction::Merge(_) => {}
        }
        LaneView {
            state: self.lane(task.lane).state.unwrap_or_default(),
            feeds: self.feeds(task),
            ..view
        }
    }

    fn feeds(&mut self, task: &LaneTask) -> Vec<Vec<u8>> {
        let feeds = &self.lane(task.lane).feeds;
        task.feeds.iter().map(|name| feeds.get(name).cloned().unwrap_or_default()).collect()
    }

    fn sweep(&mut self, lane: u128, now: f64) {
        let LaneState { swept, owed, .. } = *self.state(lane, now);
        let (count, lines) =
            ((owed as usize + 16).min(LaneTask::SWEPT), &mut self.lane(lane).lines);
        let seen: Vec<u64> = lines.keys().skip(swept as usize).take(count).copied().collect();
        let lapsed = lines
            .extract_if(.., |place, line| line.lapses <= now && seen.contains(place))
            .count() as f64;
        let state = self.state(lane, now);
        (state.swept, state.owed) = match seen.len() < count {
            true => (0.0, 0.0),
            false => (swept + count as f64 - lapsed, (owed - count as f64).max(0.0) + lapsed),
        };
    }

    fn merge(&mut self, task: &LaneTask, merge: &Merge, seat: Seat, now: f64) {
        for line in &merge.lines {
            let mut key = self.open(line.key, &line.shape, seat, now);
            key.merge(line, merge);
            self.store(key);
        }
        self.lane(task.lane).feeds.insert(task.feeds[merge.peer].clone(), merge.after.clone());
        let times: Vec<_> = self.feeds(task).iter().map(|feed| times_in(feed)).collect();
        let [complete, agreed] =
            [0, 1].map(|index| times.iter().map(|both| both[index]).fold(f64::INFINITY, f64::min));
        let state = self.state(task.lane, now);
        state.complete = complete;
        if is_recent(agreed, now) {
            state.agreed = agreed;
        }
    }
}
