//! Tickets: what an admitted call holds under `in_flight` and `reserve`, until Envoy sends it back.
//!
//! A ticket says all that is needed to end it, under a seal. So any replica can take it, whatever has
//! become of the rules or of Redis. The rolls that it is on see to it that it ends only once.

mod admission;
mod book;
mod seal;
mod tally;

use std::time::Duration;

pub use admission::{Admission, Admitted};
pub use book::{Book, Sheet, place};
pub use seal::{Seal, Unread, unseal};
use serde::{Deserialize, Serialize};
pub use tally::{Event, Tally};

use super::request::{Outcome, Source};
use crate::algorithm::{MOST, Meter, SECOND, Shape, Spot, Verdict, Verdicts};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    #[default]
    Slot,
    Reservation,
}

/// What a limit's tickets hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticketing {
    pub kind: Kind,
    /// `release_after`.
    pub millis: u32,
    /// What the true hits are multiplied by.
    pub cost: u32,
}

impl Ticketing {
    pub fn life(self) -> Duration {
        Duration::from_millis(self.millis.into())
    }

    pub fn spot(self, key: u128, id: u64, at: f64) -> Spot {
        Spot { key, id, at, until: at + self.life().as_micros() as f64 }
    }
}

/// What a ticket holds of one limit. Other releases read this, so its form must not change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hold {
    pub spot: Spot,
    /// Whether Redis had it on its roll before the ticket was given out.
    pub confirmed: bool,
    /// Without one, it is a slot.
    pub reservation: Option<Box<Reservation>>,
}

impl Hold {
    pub fn kind(&self) -> Kind {
        if self.reservation.is_some() { Kind::Reservation } else { Kind::Slot }
    }
}

/// An estimate that has been charged.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reservation {
    pub shape: Shape,
    pub charged: f64,
    pub cost: u32,
    /// When the counter will have forgotten it.
    pub forgets: f64,
}

impl Reservation {
    /// What is to be charged at `now` for the true `hits`; negative to give back. What the counter has
    /// already forgotten is not given back, or that would cancel the hits of others.
    pub fn correction(&self, hits: u64, now: f64) -> f64 {
        let Shape { meter, window, rate, .. } = &self.shape;
        let left = match meter {
            _ if now >= self.forgets => 0.0,
            Meter::Bucket if *rate > 0.0 => ((self.forgets - now) * rate / window).ceil(),
            _ => self.charged,
        };
        ((hits.saturating_mul(self.cost.into()) as f64).min(MOST) - self.charged).max(-left)
    }
}

/// How a ticket ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// Frees its slots.
    Release,
    /// Corrects its reservations to so many hits.
    Settle(u64),
    /// Nobody got it: all that it holds is given back.
    Undo,
}

impl Ending {
    pub fn ends(self, hold: &Hold) -> bool {
        match self {
            Self::Release => hold.kind() == Kind::Slot,
            Self::Settle(_) => hold.kind() == Kind::Reservation,
            Self::Undo => true,
        }
    }

    pub fn hits(self) -> u64 {
        if let Self::Settle(hits) = self { hits } else { 0 }
    }
}

/// The tickets of one key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Holders {
    pub open: u32,
    pub expired: u32,
}

/// The answer to a call for a slot at the time `at`, after which so many are `open`.
pub fn slot_outcome(taken: bool, open: u32, capacity: f64, at: f64, source: Source) -> Outcome {
    // Nobody knows when a slot will be free.
    let wait = if capacity > 0.0 { SECOND } else { f64::INFINITY };
    let verdict = Verdict {
        refused: !taken,
        charged: u8::from(taken).into(),
        used: open.max(taken.into()).into(),
        wait: if taken { 0.0 } else { wait },
        now: at,
        whole_at: at,
        ..Verdict::default()
    };
    Outcome { verdicts: Verdicts::from_buf([verdict]), refused: !taken, source }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_correction_gives_back_only_what_still_counts_and_charges_all_that_is_more() {
        let corrections = |meter, hits| {
            let shape = Shape::of(meter, SECOND, 10.0);
            let reserved = Reservation { shape, charged: 400.0, cost: 2, forgets: 40.0 * SECOND };
            [0.0, 30.0, 40.0].map(|second| reserved.correction(hits, second * SECOND))
        };
        assert_eq!(corrections(Meter::Log, 50), [-300.0, -300.0, 0.0]);
        assert_eq!(corrections(Meter::Bucket, 50), [-300.0, -100.0, 0.0]);
        assert_eq!(corrections(Meter::Bucket, 250), [100.0; 3]);
        assert_eq!(corrections(Meter::Log, u64::MAX), [MOST - 400.0; 3]);
    }
}
