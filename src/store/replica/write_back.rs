//! When debts are sent: ahead of a key's next claim, at once if they are urgent, and otherwise by a
//! search of the table.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use super::{
    Layout, Purpose, Receipt, Replica, Turn,
    known::{Known, Parcel},
};
use crate::{
    algorithm::{Check, Shape},
    store::{
        shard::{Health, Shard},
        table::{Cursor, Entry},
        work::{Fate, Task, Work},
    },
};

/// So many write-backs may be out to one shard, apart from those that go with claims.
const MOST_OUT: u32 = 128;
/// The same while it is in trouble. A Redis that is slow from its load must not be kept so by the
/// write-backs of the calls that it was too slow for. Keys that are filling up are not held to this:
/// it is they that replicas must hear about from each other.
const MOST_OUT_IN_TROUBLE: u32 = 32;
/// The same for a replica that is leaving, which has no calls and little time.
const MOST_OUT_AT_THE_END: u32 = 1024;

/// How a stretch of the search for debts ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Search {
    /// There is more of the table to search.
    Unfinished,
    /// A shard has all the write-backs that it may. Go on after a pause.
    Blocked,
    /// The end of the table was reached. The cursor is at its start again.
    Done,
}

impl Replica {
    /// Sends what Redis must know before it decides `check`: a debt, or a state that it has lost.
    pub(super) fn write_back_before<L: Layout, C>(
        &self,
        check: &Check,
        shard: &Arc<Shard>,
        budget: Duration,
        turn: &mut Turn<L, C>,
    ) {
        let outlook = shard.outlook();
        self.table.lock_keys([check.key]).edit(check.key, |entry| {
            let known = &mut entry.value;
            let lost = known.seen_at().is_some_and(|time| outlook.may_have_lost(time));
            // Also if another thread has just taken it: this claim may be the first to be sent.
            if known.has_news() || lost {
                self.send(known, (check.key, &check.shape), shard.clone(), budget, turn);
            }
        });
    }

    pub(super) fn write_back_touched<L: Layout, C>(&self, turn: &mut Turn<L, C>) {
        for key in std::mem::take(&mut turn.touched) {
            let mut locked = self.table.lock_keys([key]);
            locked.edit(key, |entry| self.send_if_due(key, entry, false, turn));
        }
    }

    /// Searches a stretch of the table for debts that are due. To a replica that is `leaving`, all
    /// are.
    pub fn pay_debts<L: Layout, C>(
        &self,
        cursor: &mut Cursor,
        leaving: bool,
        turn: &mut Turn<L, C>,
    ) -> Search {
        let mut blocked = false;
        // The search does not stop at a full shard, which would hold up the debts to the others.
        let done = self.table.visit_pending(cursor, |key, entry| {
            blocked |= !self.send_if_due(key, entry, leaving, turn);
        });
        match (blocked, done) {
            (true, _) => Search::Blocked,
            (false, true) => Search::Done,
            (false, false) => Search::Unfinished,
        }
    }

    /// How many keys have something that Redis is not known to have heard.
    pub fn unsettled_keys(&self) -> usize {
        self.table.pending()
    }

    /// Whether Redis has been told everything, and no lease holds or awaits tokens.
    pub fn is_settled(&self) -> bool {
        self.unsettled_keys() == 0 && self.leases.is_empty() && self.rolls.lock().tickets() == 0
    }

    /// Returns false if the debt must wait for room.
    fn send_if_due<L: Layout, C>(
        &self,
        key: u128,
        entry: &mut Entry<Known>,
        leaving: bool,
        turn: &mut Turn<L, C>,
    ) -> bool {
        let due_by = if leaving { turn.now + Duration::MAX } else { turn.now };
        let Some(shape) = entry.value.due(due_by) else { return true };
        let shard = turn.layout.shard(key, shape);
        let outlook = shard.outlook();
        if !outlook.replying {
            return true;
        }
        let most = match outlook.health {
            _ if leaving => MOST_OUT_AT_THE_END,
            Health::Well => MOST_OUT,
            _ if entry.is_filling_up() => MOST_OUT,
            _ => MOST_OUT_IN_TROUBLE,
        };
        if shard.write_backs.load(Relaxed) >= most {
            return false;
        }
        let (shape, patience) = (shape.clone(), shard.longest_silence());
        self.send(&mut entry.value, (key, &shape), shard, patience, turn);
        true
    }

    fn send<L: Layout, C>(
        &self,
        known: &mut Known,
        (key, shape): (u128, &Shape),
        shard: Arc<Shard>,
        budget: Duration,
        turn: &mut Turn<L, C>,
    ) {
        let (outlook, parcel) = (shard.outlook(), self.new_parcel());
        let lost = known.seen_at().filter(|&time| outlook.may_have_lost(time));
        let lost = lost.map(|time| outlook.clock.redis(time));
        let task = known.write_back((key, shape), parcel, lost, outlook.clock.redis(turn.now));
        shard.write_backs.fetch_add(1, Relaxed);
        turn.work.push(Work {
            task: Task::WriteBack(Box::new(task)),
            deadline: turn.now + budget,
            receipt: Receipt(Purpose::WriteBack { key, parcel, shard }),
        });
    }

    pub(super) fn end_write_back(&self, key: u128, parcel: Parcel, shard: &Shard, fate: &Fate) {
        shard.write_backs.fetch_sub(1, Relaxed);
        self.table.lock_keys([key]).edit(key, |entry| entry.value.end_parcel(parcel, fate));
    }
}
