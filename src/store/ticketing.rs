//! The way of a ticket through either store: from a call's admission to its text, and back.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::time::timeout;

use super::{
    Item, Outcome, Store, local_now, now,
    ticket::{
        Admission, Admitted, Ending, Event, Hold, Holders, Kind, Seal, Tally, Ticketing, Unread,
        unseal,
    },
};
use crate::algorithm::Action;

/// What an admitted call holds. Unless it becomes a ticket, all of that is given back.
pub struct Granted {
    store: Store,
    holds: Vec<Hold>,
}

impl Granted {
    pub fn into_ticket(mut self) -> Option<String> {
        let ticket = Seal::new(self.store.secret()?).ticket(&self.holds)?;
        for hold in self.holds.drain(..) {
            self.store.tally().add(hold.kind(), Event::Issued, 1);
        }
        Some(ticket)
    }
}

impl Drop for Granted {
    fn drop(&mut self) {
        for hold in &self.holds {
            match &self.store {
                Store::Memory(memory) => memory.end(hold, Ending::Undo, now()),
                Store::Shared(shared) => drop(shared.end(hold, Ending::Undo)),
            }
        }
    }
}

impl Store {
    pub fn tally(&self) -> &Tally {
        match self {
            Self::Memory(memory) => &memory.tally,
            Self::Shared(shared) => shared.tally(),
        }
    }

    /// The secret to seal tickets with. If there is none, one is made, and goes to Redis at once.
    pub fn secret(&self) -> Option<u128> {
        let known = || self.board().secrets().first().copied();
        known().or_else(|| {
            self.board().offer_secret(Seal::new_secret()?, local_now());
            let store = self.clone();
            tokio::spawn(async move { store.sync_board().await });
            known()
        })
    }

    /// As [`Self::decide`], for items among which some give tickets. It must be run to its end.
    pub async fn admit(
        self,
        items: Vec<Item>,
        now: f64,
        budget: Duration,
    ) -> (Outcome, Option<Granted>) {
        let (admission, started) = (Admission::new(items, fastrand::u64(..)), Instant::now());
        let slots = join_all(admission.slots().map(|slot| self.take_slot(slot, now, budget))).await;
        let rest = budget.saturating_sub(started.elapsed());
        let counted = self.decide(&admission.counters(&slots), now, rest).await;
        let Admitted { outcome, holds, surplus } = admission.finish(&slots, &counted);
        drop(Granted { store: self.clone(), holds: surplus });
        for Hold { spot, .. } in holds.iter().filter(|hold| hold.kind() == Kind::Reservation) {
            match &self {
                Self::Memory(memory) => memory.add_reservation(*spot),
                Self::Shared(shared) => shared.add_reservation(*spot),
            }
        }
        (outcome, (!holds.is_empty()).then(|| Granted { store: self, holds }))
    }

    async fn take_slot(
        &self,
        slot: (&Item, Ticketing, u64),
        now: f64,
        budget: Duration,
    ) -> Outcome {
        match self {
            Self::Memory(memory) => memory.take_slot(slot, now),
            Self::Shared(shared) => shared.take_slot(slot, budget).await,
        }
    }

    /// Ends a ticket, if it is one. Waits at most `budget` for Redis to hear of that.
    pub async fn take_back(&self, ticket: &[u8], ending: Ending, budget: Duration) {
        let budget = self.shared().map_or(budget, |shared| budget.min(shared.timeout()));
        let (mut read, started) = (unseal(ticket, &self.board().secrets()), Instant::now());
        if let Err(Unread::UnknownSecret) = read {
            _ = timeout(budget, self.sync_board()).await;
            read = unseal(ticket, &self.board().secrets());
        }
        let Ok(holds) = read else {
            let kind = if ending == Ending::Release { Kind::Slot } else { Kind::Reservation };
            return self.tally().came_back(kind, ending, false);
        };
        let holds = holds.iter().filter(|hold| ending.ends(hold));
        match self {
            Self::Memory(memory) => holds.for_each(|hold| memory.end(hold, ending, now())),
            Self::Shared(shared) => {
                let heard = join_all(holds.map(|hold| shared.end(hold, ending)));
                _ = timeout(budget.saturating_sub(started.elapsed()), heard).await;
            }
        }
    }

    /// The tickets on an item's key, if its limit gives any. With `reset` they are forgotten. If Redis
    /// did not answer, the error is this replica's estimate.
    pub async fn holders(&self, item: &Item, reset: bool) -> Option<Result<Holders, Holders>> {
        let (key, ticketing) = (item.check.key, item.handling.ticketing?);
        let action = if reset { Action::Reset } else { Action::Read };
        Some(match self {
            Self::Memory(memory) => Ok(memory.holders(key, ticketing.kind, reset, now())),
            Self::Shared(shared) => shared.holders(key, ticketing, action).await,
        })
    }
}
