//! What a replica knows of one roll: how many tickets Redis last showed, and what it has yet to hear.

use std::collections::BTreeMap;

use super::end::End;
use crate::{
    algorithm::{Action, Spot, Step},
    store::{
        ticket::{Kind, Sheet, place},
        units::{RedisTime, Replicas},
    },
};

/// So many notes of one roll may be out before those that have waited go too.
const MOST_OUT: usize = 64;

/// A step that Redis is not known to have run. It is sent until it has, or its ticket has expired.
pub struct Note {
    action: Action,
    at: f64,
    /// What it adds to the open tickets: 1, -1, or 0 for one that began and ended here.
    change: i8,
    is_out: bool,
    pub end: Option<Box<End>>,
}

#[derive(Default)]
pub struct Notes {
    pub kind: Kind,
    /// How many tickets Redis showed, and when the last of those will have expired.
    seen: (u32, RedisTime),
    pub expired: u32,
    /// Whether a step is out only to see the roll.
    pub is_being_read: bool,
    notes: BTreeMap<(RedisTime, u64), Note>,
    /// The sum of their changes.
    balance: i64,
    out: usize,
    /// Ends whose tickets expired before Redis could hear of them, with the times of those tickets.
    pub unheard: Vec<(f64, End)>,
}

impl Sheet for Notes {
    fn tickets(&self) -> usize {
        self.notes.len() + self.unheard.len()
    }

    fn drop_oldest(&mut self) {
        if self.unheard.pop().is_none()
            && let Some(&place) = self.notes.keys().next()
        {
            self.remove(place);
        }
    }

    fn is_blank(&self) -> bool {
        self.tickets() == 0 && self.seen.0 == 0 && self.expired == 0 && !self.is_being_read
    }
}

impl Notes {
    /// Forgets what has expired.
    pub fn tidy(&mut self, time: RedisTime) {
        while let Some(&place) = self.notes.keys().next().filter(|(until, _)| *until <= time) {
            if let Some(Note { at, end: Some(end), .. }) = self.remove(place) {
                self.unheard.push((at, *end));
            }
        }
        if self.seen.1 <= time {
            (self.seen.0, self.expired) = (0, 0);
        }
    }

    /// The open tickets, if every replica has done as this one has. It is below zero on one that has
    /// ended more than its share: without Redis, a slot passes to the replica that frees it.
    pub fn estimate(&self, replicas: Replicas) -> i64 {
        i64::from(self.seen.0) + self.balance * i64::from(replicas.get())
    }

    /// Redis has shown so many `open` tickets, in running a step for `spot` at about `time`.
    pub fn saw(&mut self, open: u32, spot: Spot, time: RedisTime) {
        self.seen = (open, RedisTime::from_micros(time.micros() + spot.until - spot.at));
    }

    /// Notes a ticket that has been given out without Redis.
    pub fn add(&mut self, spot: Spot) {
        self.insert(spot, Action::Add, 1, None);
    }

    /// Notes that a call for a slot was refused here, though Redis may give it one.
    pub fn void(&mut self, spot: Spot) {
        self.insert(spot, Action::End { mark: Some(0) }, 0, None);
    }

    /// Notes a ticket's end. False if that has been noted already.
    pub fn end(&mut self, spot: Spot, end: End) -> bool {
        let change = match self.notes.get(&place(spot)).map(|note| note.action) {
            None => -1,
            Some(Action::Add) => 0,
            Some(_) => return false,
        };
        self.insert(spot, Action::End { mark: end.mark }, change, Some(end.into()));
        true
    }

    fn insert(&mut self, spot: Spot, action: Action, change: i8, end: Option<Box<End>>) {
        self.remove(place(spot));
        self.balance += i64::from(change);
        self.notes.insert(place(spot), Note { action, at: spot.at, change, is_out: false, end });
    }

    fn remove(&mut self, place: (RedisTime, u64)) -> Option<Note> {
        let note = self.notes.remove(&place)?;
        self.balance -= i64::from(note.change);
        self.out -= usize::from(note.is_out);
        Some(note)
    }

    pub fn has_waiting(&self) -> bool {
        self.notes.len() > self.out
    }

    /// The step of one ticket's note, which is now out.
    pub fn send(&mut self, spot: Spot) -> Option<Step> {
        let note = self.notes.get_mut(&place(spot)).filter(|note| !note.is_out)?;
        note.is_out = true;
        self.out += 1;
        Some(Step { spot, action: note.action })
    }

    /// The same for notes that have waited, of the roll `key`. The newest go first: their tickets are
    /// the most likely to be open still.
    pub fn send_waiting(&mut self, key: u128) -> Vec<Step> {
        let count = MOST_OUT.min(self.notes.len()).saturating_sub(self.out);
        let waiting = self.notes.iter().rev().filter(|(_, note)| !note.is_out).take(count);
        let spots: Vec<Spot> = waiting
            .map(|(&(until, id), note)| Spot { key, id, at: note.at, until: until.micros() })
            .collect();
        spots.into_iter().filter_map(|spot| self.send(spot)).collect()
    }

    /// Redis has run `step`. Returns its note, unless a later one has taken its place.
    pub fn ran(&mut self, step: &Step) -> Option<Note> {
        self.notes.get(&place(step.spot)).filter(|note| note.action == step.action)?;
        self.remove(place(step.spot))
    }

    /// `step` is not known to have run, so its note waits again.
    pub fn failed(&mut self, step: &Step) -> Option<&mut Note> {
        let note =
            self.notes.get_mut(&place(step.spot)).filter(|note| note.action == step.action)?;
        self.out -= usize::from(std::mem::take(&mut note.is_out));
        Some(note)
    }
}
