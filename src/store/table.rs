//! The bounded table of keys in this process.

use foldhash::fast::RandomState;
use indexmap::IndexMap;
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::{key, shared::Debt};
use crate::algorithm::{Cell, Check, Shape, State};

/// Enough that threads seldom meet, and that growing one shard is no pause to speak of.
const MOST_SHARDS: usize = 64;
/// How many keys an eviction chooses among.
const SAMPLE: usize = 8;
/// How many keys background work looks at before it lets calls run.
const STRETCH: usize = 4096;

#[derive(Default)]
pub struct Entry {
    pub state: State,
    /// When there is nothing left to remember, by this machine's clock.
    pub expires: f64,
    /// The share of the allowance in use, out of 255.
    fullness: u8,
    /// Whether the key refused its last call.
    pub refused: bool,
    /// What other replicas charged between Redis's last two answers.
    pub charged_elsewhere: f32,
    /// When Redis last showed this key, by this machine's clock.
    pub seen: f64,
    /// How far the clock that `state` goes by is ahead of this machine's.
    pub skew: f64,
    /// What Redis has yet to be told.
    pub debt: Option<Box<Debt>>,
}

impl Entry {
    /// Takes over what changed in `cell`.
    pub fn record(&mut self, shape: &Shape, cell: &Cell) {
        if let Some(state) = cell.changed() {
            self.state = State::from_slice(state);
        }
        self.expires = cell.expires(shape) - self.skew;
    }

    /// Notes how much would be lost by evicting the key.
    pub fn rank(&mut self, check: &Check, cell: &Cell, refused: bool) {
        self.fullness = (255.0 * cell.used / check.capacity.max(1.0)) as u8;
        self.refused = refused;
    }

    /// Size, in plain keys of about 100 bytes.
    fn weight(&self) -> usize {
        1 + self.state.len().saturating_sub(3).div_ceil(12) + usize::from(self.debt.is_some())
    }
}

struct Shard {
    entries: IndexMap<u128, Entry, RandomState>,
    weight: usize,
    room: usize,
    debts: usize,
    /// Where the search for expired keys goes on.
    hand: usize,
    random: fastrand::Rng,
}

impl Shard {
    fn remove(&mut self, index: usize) {
        if let Some((_, entry)) = self.entries.swap_remove_index(index) {
            self.weight -= entry.weight();
            self.debts -= usize::from(entry.debt.is_some());
        }
    }

    fn sweep(&mut self, steps: usize, now: f64) {
        for _ in 0..steps.min(self.entries.len()) {
            self.hand = if self.hand < self.entries.len() { self.hand } else { 0 };
            if self.entries[self.hand].expires <= now {
                self.remove(self.hand);
            } else {
                self.hand += 1;
            }
        }
    }

    fn evict(&mut self, now: f64) {
        let sample = [(); SAMPLE].map(|()| self.random.usize(..self.entries.len()));
        let worth = |&index: &usize| {
            let entry = &self.entries[index];
            (entry.expires > now, entry.refused, entry.fullness)
        };
        if let Some(index) = sample.into_iter().min_by_key(worth) {
            self.remove(index);
        }
    }

    fn edit<T>(&mut self, index: usize, edit: impl FnOnce(&mut Entry) -> T) -> T {
        let entry = &mut self.entries[index];
        let (weight, debts) = (entry.weight(), usize::from(entry.debt.is_some()));
        let result = edit(entry);
        self.weight = self.weight + entry.weight() - weight;
        self.debts = self.debts + usize::from(entry.debt.is_some()) - debts;
        result
    }
}

pub struct Table {
    shards: Box<[Mutex<Shard>]>,
}

impl Table {
    pub(super) fn new(max_keys: usize) -> Self {
        let count = (max_keys / 4096).next_power_of_two().min(MOST_SHARDS);
        let shard = |seed| Shard {
            entries: IndexMap::default(),
            weight: 0,
            room: (max_keys / count).max(1),
            debts: 0,
            hand: 0,
            random: fastrand::Rng::with_seed(seed),
        };
        Self { shards: (0..count as u64).map(|seed| Mutex::new(shard(seed))).collect() }
    }

    fn shard_of(&self, key: u128) -> usize {
        key::tag(key) as usize & (self.shards.len() - 1)
    }

    /// Locks the keys of `checks`, always in the same order.
    pub(super) fn lock<C: AsRef<Check>>(&self, checks: &[C]) -> Locked<'_> {
        self.lock_keys(checks.iter().map(|check| check.as_ref().key))
    }

    pub(super) fn lock_keys(&self, keys: impl IntoIterator<Item = u128>) -> Locked<'_> {
        let held = keys.into_iter().fold(0u64, |held, key| held | 1 << self.shard_of(key));
        let (mut guards, mut rest) = (SmallVec::new(), held);
        while rest != 0 {
            guards.push(self.shards[rest.trailing_zeros() as usize].lock());
            rest &= rest - 1;
        }
        Locked { table: self, held, guards }
    }

    pub fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().entries.len()).sum()
    }

    /// Drops some expired keys. New keys do the same, so this matters only once they stop coming.
    pub fn sweep(&self, now: f64) {
        self.shards.iter().for_each(|shard| shard.lock().sweep(256, now));
    }

    /// Shows `visit` the entries in debt from `cursor` on, until it returns false or a short
    /// stretch has been searched. Returns whether the end of the table was reached.
    pub(super) fn visit_debts(
        &self,
        cursor: &mut Cursor,
        mut visit: impl FnMut(u128, &mut Entry) -> bool,
    ) -> bool {
        let mut steps = 0;
        while let Some(shard) = self.shards.get(cursor.shard) {
            let mut shard = shard.lock();
            while shard.debts > 0
                && let Some((&key, entry)) = shard.entries.get_index(cursor.index)
            {
                let (index, owing) = (cursor.index, entry.debt.is_some());
                (cursor.index, steps) = (index + 1, steps + 1);
                if (owing && !shard.edit(index, |entry| visit(key, entry))) || steps == STRETCH {
                    return false;
                }
            }
            *cursor = Cursor { shard: cursor.shard + 1, index: 0 };
        }
        true
    }
}

#[derive(Default)]
pub struct Cursor {
    shard: usize,
    index: usize,
}

/// Access to the keys that were locked, and to no others.
pub struct Locked<'a> {
    table: &'a Table,
    held: u64,
    guards: SmallVec<[MutexGuard<'a, Shard>; 4]>,
}

impl Locked<'_> {
    fn guard_of(&self, key: u128) -> usize {
        (self.held & ((1 << self.table.shard_of(key)) - 1)).count_ones() as usize
    }

    pub fn get(&self, key: u128) -> Option<&Entry> {
        self.guards[self.guard_of(key)].entries.get(&key)
    }

    /// Reads a check's key. One that is not here goes by a clock `skew` ahead of `now`.
    pub fn open(&self, check: &Check, now: f64, skew: f64) -> Cell {
        match self.get(check.key) {
            Some(entry) => Cell::open(&entry.state, &check.shape, now + entry.skew),
            None => Cell::open(&[], &check.shape, now + skew),
        }
    }

    /// Edits a key's entry, making one if there is none, and then keeps the table in bounds.
    pub fn update<T>(&mut self, key: u128, now: f64, edit: impl FnOnce(&mut Entry) -> T) -> T {
        let guard = self.guard_of(key);
        let shard = &mut *self.guards[guard];
        let count = shard.entries.len();
        let slot = shard.entries.entry(key);
        let index = slot.index();
        slot.or_default();
        shard.weight += usize::from(index == count);
        let result = shard.edit(index, edit);
        if index == count {
            shard.sweep(3, now);
        }
        while shard.weight > shard.room && shard.entries.len() > 1 {
            shard.evict(now);
        }
        result
    }
}
