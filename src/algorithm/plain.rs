//! Runs that need none of claim.lua's machinery, and get the short script in plain.lua.
//!
//! A run is plain if all its limits are fixed windows with no calendar and no carry, no check's charge
//! depends on another check, and the checks of each key are alike. Rules written for
//! envoyproxy/ratelimit nearly always give such runs.

use smallvec::SmallVec;

use super::{Check, Link, Meter, Op};

/// What becomes of a key, in the order in which plain.lua reads it.
#[derive(Clone, Copy, PartialEq)]
struct Terms {
    /// How many such checks there are.
    times: u16,
    window: f64,
    /// A check is charged if at most so many hits are in use.
    most: f64,
    amount: f64,
    capacity: f64,
}

#[derive(Default)]
pub struct Plain {
    /// One for each key.
    terms: SmallVec<[Terms; 1]>,
    within_a_claim: bool,
    ruled_out: bool,
}

impl Plain {
    /// Whether the checks so far make a plain run.
    pub fn holds(&self) -> bool {
        !self.ruled_out
    }

    /// Appends a check on the key at `place`, which is at most one past the last.
    pub fn push(&mut self, check: &Check, place: usize) {
        if self.ruled_out {
            return;
        }
        match (self.terms_of(check), self.terms.get_mut(place)) {
            (Some(new), None) => self.terms.push(new),
            (Some(new), Some(old)) if new == Terms { times: 1, ..*old } => old.times += 1,
            _ => self.ruled_out = true,
        }
        self.within_a_claim = check.link != Link::End;
    }

    fn terms_of(&self, check: &Check) -> Option<Terms> {
        let Meter::Fixed { carry: 0.0, edges: None } = check.shape.meter else { return None };
        let alone = !self.within_a_claim && check.link == Link::End;
        let even_if_refused = if check.stops_when_over { check.capacity } else { f64::INFINITY };
        let most = match check.op {
            Op::Always if check.link != Link::Pool => even_if_refused,
            Op::AdmittedOrRefusing if alone => even_if_refused,
            Op::Admitted if alone => check.capacity - check.need,
            _ => return None,
        };
        let Check { amount, capacity, .. } = *check;
        Some(Terms { times: 1, window: check.shape.window, most, amount, capacity })
    }

    /// Keys in a row that have the same terms share one entry, which starts with the last one's number.
    pub fn input(&self) -> SmallVec<[u8; 64]> {
        let (mut bytes, mut last) = (SmallVec::new(), 0);
        for alike in self.terms.chunk_by(PartialEq::eq) {
            let Terms { times, window, most, amount, capacity } = alike[0];
            last += alike.len() as u16;
            bytes.extend_from_slice([last, times].map(u16::to_le_bytes).as_flattened());
            bytes.extend_from_slice(
                [window, most, amount, capacity].map(f64::to_le_bytes).as_flattened(),
            );
        }
        bytes
    }
}
