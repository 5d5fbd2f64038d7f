//! What the next call would get, told from a reading that charged nothing.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Plan;
use crate::{algorithm::Verdict, store::OnFailure};

/// Its names are those of `state` in `/api/usage`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Prospect {
    HasRoom,
    /// Admitted beyond the limit.
    Overage,
    /// A leaky bucket holds it for its turn, if its deadline allows.
    Queued,
    /// Its turn would come after `max_delay`.
    QueueTooLong,
    /// Less is left than it costs.
    UsedUp,
    /// By a limit or an override of 0.
    Blocked,
    Banned,
    /// Redis is in trouble, and calls that it does not decide pass whatever is left.
    Allowing,
    /// The same, and they are refused.
    Denying,
}

impl Plan<'_> {
    /// For one of the [`pools`](crate::algorithm::pools) of its items. `verdicts` are those of its
    /// [`peek`](Self::peek), and `outage` is what the pool does while Redis is in trouble.
    pub fn prospect(
        &self,
        pool: Range<usize>,
        verdicts: &[Verdict],
        outage: Option<OnFailure>,
    ) -> Prospect {
        let (first, (_, _, standing)) = (&self.items[pool.start].check, self.limits[pool.start]);
        let (mut capacity, mut room, mut is_overage) = (0.0, 0.0, false);
        for index in pool.clone() {
            let (check, (_, size, _)) = (&self.items[index].check, self.limits[index]);
            let taken = verdicts[index].used - verdicts[index].bonus;
            let own_room = (check.capacity - taken).max(0.0);
            // The parts are drawn on in order.
            let charge = (first.amount - room).clamp(0.0, own_room);
            is_overage |= check.capacity > size.burst && taken + charge > size.burst;
            capacity += check.capacity;
            room += own_room;
        }
        let need = first.need.max(1.0);
        let queue = verdicts[pool.start].whole_at - verdicts[pool.start].now;
        match (standing.bar, outage, first.bound) {
            (Some(bar), ..) if bar.is_ban => Prospect::Banned,
            (Some(_), ..) => Prospect::Blocked,
            (_, Some(OnFailure::Deny), _) => Prospect::Denying,
            (_, Some(OnFailure::Allow), _) => Prospect::Allowing,
            _ if room < need && capacity == 0.0 => Prospect::Blocked,
            _ if room < need => Prospect::UsedUp,
            _ if is_overage => Prospect::Overage,
            (.., Some(longest)) if queue > longest => Prospect::QueueTooLong,
            (.., Some(_)) if queue > 0.0 => Prospect::Queued,
            _ => Prospect::HasRoom,
        }
    }

    /// A pool's limits in words.
    pub fn describe(&self, pool: Range<usize>) -> String {
        let parts = self.limits[pool].iter().map(|(limit, _, standing)| standing.describe(limit));
        parts.collect::<Vec<_>>().join(" plus ")
    }
}
