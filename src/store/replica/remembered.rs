//! Refusing from memory.
//!
//! Other replicas only add to a key's usage, refunds and resets apart. So a refusal that follows
//! from what is known needs no round trip, as long as that knowledge is fresh.

use super::{Layout, Replica, Turn, debt::Owed};
use crate::{
    algorithm::Cell,
    store::{
        ledger::Ledger,
        request::{Item, Outcome, Role, Source},
        shard::Outlook,
        units::{Hits, LocalTime, Replicas},
    },
};

pub enum Recall {
    Refused(Outcome),
    Ask(Untold),
}

/// What this replica may have to tell Redis before a request's claims. It is gathered on the way,
/// so that the usual call, which has nothing to tell, need not look at its keys again.
#[derive(Clone, Copy, Default)]
pub struct Untold {
    news: bool,
    oldest_sighting: Option<LocalTime>,
}

impl Untold {
    pub fn may_matter(self, outlook: &Outlook) -> bool {
        self.news || self.oldest_sighting.is_some_and(|time| outlook.may_have_lost(time))
    }
}

impl Replica {
    /// Refuses a request if one of its keys has just refused, and would again. Hits that count
    /// although they are refused become debts.
    pub(super) fn recall<L: Layout, C>(&self, items: &[Item], turn: &Turn<L, C>) -> Recall {
        let now = turn.now;
        // Leases and reservations give hits back all the time.
        let exact = |Item { role, handling, .. }: &Item| {
            *role == Role::Enforce && !handling.leased && handling.ticketing.is_none()
        };
        let mut locked = self.table.lock(items);
        let (mut untold, mut refusing, mut certain) = (Untold::default(), false, true);
        for item in items {
            let Some(entry) = locked.get(item.check.key) else {
                certain = false;
                continue;
            };
            untold.news |= entry.value.has_news();
            untold.oldest_sighting =
                untold.oldest_sighting.into_iter().chain(entry.value.seen_at()).min();
            refusing |= exact(item) && entry.refused;
            certain &= item.check.op.decides() && entry.value.is_certain(now);
        }
        if !refusing || !certain {
            return Recall::Ask(untold);
        }

        let mut ledger = Ledger::open(items, |index| {
            let check = &items[index].check;
            let state = locked.get(check.key).map_or(&[][..], |entry| entry.value.state());
            let time = turn.shard_of(check).outlook().clock.redis(now);
            Cell::open(state, &check.shape, time.micros())
        });
        let outcome = ledger.decide(items, Source::Remembered);
        let mut verdicts = items.iter().zip(&outcome.verdicts);
        if !verdicts.any(|(item, verdict)| exact(item) && verdict.refused) {
            return Recall::Ask(untold);
        }
        for (first, cell) in ledger.keys().filter(|(_, cell)| cell.change() > 0.0) {
            let check = &items[first].check;
            let owed = Owed::dated(check, cell, Hits::from_count(cell.change()), Replicas::ONE);
            locked.update(check.key, now, |entry| {
                entry.estimate(&check.shape, cell, now);
                entry.value.owe(&check.shape, owed);
            });
        }
        Recall::Refused(outcome)
    }
}
