//! The board: overrides, bans and secrets. Every replica holds all of it, so a call never waits for it.
//!
//! Each is a record under an id, and a later record replaces an earlier one. So records may arrive in
//! any order, any number of times. Like the replica, the board has no socket, task or clock.

mod bans;
mod exchange;
mod overrides;
mod peers;
mod record;
mod secrets;

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

pub use bans::{Ban, MOST_BANS, Strike, Struck};
use exchange::Backlog;
pub use exchange::{Offer, Page};
use foldhash::HashMap;
pub use overrides::{Full, MOST_OVERRIDES, Override};
use parking_lot::{RwLock, RwLockReadGuard};
pub use peers::Bookmark;
pub use record::{About, Effect, Record, Terms};

use super::units::{Clock, LocalTime, RedisTime};

/// How long what has ended is remembered, for a replica that was cut off and still has it.
const AFTERLIFE: Duration = Duration::from_hours(24);
/// So many records are forgotten at a time, which keeps calls waiting only briefly.
const STRETCH: usize = 2000;

struct Held {
    terms: Terms,
    /// As it is stored, to the byte: that is how Redis knows it.
    line: Arc<str>,
}

#[derive(Default)]
struct State {
    records: HashMap<u128, Held>,
    /// When each record is forgotten, of those that ever are.
    ends: BTreeSet<(RedisTime, u128)>,
    /// How many of the records are about bans.
    bans: usize,
    secrets: BTreeSet<(RedisTime, u128)>,
    /// Of the Redis that holds the board.
    clock: Clock,
    /// `None` without Redis.
    backlog: Option<Backlog>,
}

#[derive(Default)]
pub struct Board {
    state: RwLock<State>,
    /// Spares calls the lock until there is a first record.
    in_use: AtomicBool,
}

/// The board at one moment. It keeps changes waiting, so it must not be held for long.
pub struct View<'a> {
    state: RwLockReadGuard<'a, State>,
    pub now: RedisTime,
}

impl View<'_> {
    /// The record with this id, even if it has ended.
    pub fn get(&self, id: u128) -> Option<&Terms> {
        self.state.records.get(&id).map(|held| &held.terms)
    }
}

impl Board {
    /// A board that is exchanged with Redis.
    pub fn shared() -> Self {
        let state = State { backlog: Some(Backlog::default()), ..State::default() };
        Self { state: state.into(), in_use: false.into() }
    }

    /// `None` if it has never had a record. `now` is only read otherwise.
    pub fn view(&self, now: impl FnOnce() -> LocalTime) -> Option<View<'_>> {
        let state = self.in_use.load(Relaxed).then(|| self.state.read())?;
        Some(View { now: state.clock.redis(now()), state })
    }

    pub fn in_force(&self, id: u128, now: LocalTime) -> Option<Record> {
        let View { state, now } = self.view(|| now)?;
        Record::parse(&state.records.get(&id)?.line).filter(|record| record.terms.holds_at(now))
    }

    /// The records in force whose effect is `wanted`, oldest first. With many, this takes a while.
    pub fn list(&self, wanted: fn(Effect) -> bool, now: LocalTime) -> Vec<Record> {
        let lines: Vec<_> =
            self.state.read().in_force(wanted, now).map(|held| held.line.clone()).collect();
        let mut records: Vec<_> = lines.iter().filter_map(|line| Record::parse(line)).collect();
        records.sort_by_key(|record| (record.terms.at, record.id));
        records
    }

    pub fn count(&self, wanted: fn(Effect) -> bool, now: LocalTime) -> usize {
        self.state.read().in_force(wanted, now).count()
    }

    /// Forgets some of the records whose time has come.
    pub fn sweep(&self, now: LocalTime) {
        if self.in_use.load(Relaxed) {
            self.state.write().sweep(now);
        }
    }

    /// Changes the board as of Redis's time.
    fn change<T>(&self, now: LocalTime, change: impl FnOnce(&mut State, RedisTime) -> T) -> T {
        let mut state = self.state.write();
        let time = state.clock.redis(now);
        let result = change(&mut state, time);
        self.in_use.fetch_or(!state.records.is_empty(), Relaxed);
        result
    }
}

impl State {
    fn in_force(&self, wanted: fn(Effect) -> bool, now: LocalTime) -> impl Iterator<Item = &Held> {
        let time = self.clock.redis(now);
        self.records
            .values()
            .filter(move |held| wanted(held.terms.effect) && held.terms.holds_at(time))
    }

    fn terms(&self, id: u128) -> Option<Terms> {
        self.records.get(&id).map(|held| held.terms)
    }

    /// Makes a record here. It outranks the one that it replaces, whatever the clocks have done.
    fn post(&mut self, mut record: Record) -> Record {
        if let Some(earlier) = self.terms(record.id) {
            record.terms.at = record.terms.at.max(earlier.at + Duration::from_micros(1));
            // Other regions have the earlier one, and must hear of its end.
            record.terms.global |= earlier.global;
        }
        self.put_unsent(record.id, Held { terms: record.terms, line: record.line().into() });
        record
    }

    fn put_unsent(&mut self, id: u128, held: Held) {
        self.put(id, held);
        if let Some(backlog) = &mut self.backlog {
            backlog.unsent.insert(id);
        }
    }

    fn put(&mut self, id: u128, held: Held) {
        self.remove(id);
        self.ends.extend(held.terms.keep.map(|keep| (keep, id)));
        self.bans += usize::from(held.terms.effect.is_about_a_ban());
        self.secrets.extend((held.terms.effect == Effect::Secret).then_some((held.terms.at, id)));
        self.records.insert(id, held);
    }

    fn remove(&mut self, id: u128) {
        let Some(Held { terms, line }) = self.records.remove(&id) else { return };
        if let Some(keep) = terms.keep {
            self.ends.remove(&(keep, id));
        }
        self.secrets.remove(&(terms.at, id));
        self.bans -= usize::from(terms.effect.is_about_a_ban());
        if let Some(backlog) = &mut self.backlog {
            backlog.unsent.remove(&id);
            backlog.retire(line);
        }
    }

    fn sweep(&mut self, now: LocalTime) {
        let time = self.clock.redis(now);
        self.forget_spare_secret(time);
        let due = self.ends.iter().take(STRETCH).take_while(|(keep, _)| *keep <= time);
        for id in due.map(|(_, id)| *id).collect::<Vec<_>>() {
            self.remove(id);
        }
    }
}
