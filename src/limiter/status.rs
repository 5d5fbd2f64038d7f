//! Where each descriptor stands after a decision.

use smallvec::SmallVec;

use super::{Demand, Limit, limit::Size, standing::Standing};
use crate::algorithm::{Check, Meter, SECOND, Verdict};

/// One limit of one descriptor.
#[derive(Clone)]
pub struct Reading<'a> {
    pub limit: &'a Limit,
    /// Hits a window, as scaled at this moment.
    pub rate: u64,
    /// The most hits that may be in use without overage.
    pub allowance: u64,
    /// The hits in use without this request's.
    pub before: u64,
    pub remaining: u64,
    pub refused: bool,
    /// Admitted beyond the limit.
    pub overage: bool,
    /// Microseconds until the same request would pass this limit; infinite for never.
    pub wait: f64,
    /// Microseconds until the allowance is whole.
    pub whole_in: f64,
    /// The store's clock.
    pub now: f64,
    pub standing: Standing,
}

impl<'a> Reading<'a> {
    pub(super) fn new(
        limit: &'a Limit,
        size: Size,
        standing: Standing,
        check: &Check,
        verdict: &Verdict,
    ) -> Self {
        let allowance = size.burst + verdict.bonus;
        let beyond = check.capacity > size.burst && verdict.used > allowance;
        let whole_in = verdict.whole_at - verdict.now;
        let is_spent_window =
            matches!(check.shape.meter, Meter::Fixed { .. }) && verdict.used >= allowance;
        let wait = match standing.bar {
            Some(bar) if bar.is_ban && is_spent_window => bar.lasts.max(whole_in),
            Some(bar) => bar.lasts,
            None => verdict.wait,
        };
        Self {
            limit,
            rate: size.rate as u64,
            allowance: allowance as u64,
            before: (verdict.used - verdict.charged) as u64,
            remaining: (allowance - verdict.used) as u64,
            refused: verdict.refused,
            overage: beyond && !verdict.refused && check.op.decides(),
            wait,
            whole_in,
            standing,
            now: verdict.now,
        }
    }

    /// Its limit in words.
    pub fn describe(&self) -> String {
        self.standing.describe(self.limit)
    }

    /// What is left as the client is told: nothing, after a refusal.
    pub fn left(&self) -> u64 {
        if self.refused { 0 } else { self.remaining }
    }

    /// Microseconds until a refused request would pass, else until the allowance is whole.
    pub fn reset(&self) -> f64 {
        if self.refused && self.wait.is_finite() { self.wait } else { self.whole_in }
    }

    pub fn reset_seconds(&self) -> u64 {
        (self.reset() / SECOND).ceil() as u64
    }

    /// Orders readings so that the one a client most needs to know of comes first.
    pub fn urgency(&self, other: &Self) -> std::cmp::Ordering {
        match (self.refused, other.refused) {
            (true, true) => other.wait.total_cmp(&self.wait),
            (false, false) => self.remaining.cmp(&other.remaining),
            (own, others) => others.cmp(&own),
        }
    }
}

pub struct Status<'a> {
    pub demand: &'a Demand<'a>,
    /// By its rule, or by an override.
    pub unlimited: bool,
    /// Empty if no limit applied.
    pub readings: SmallVec<[Reading<'a>; 1]>,
}

impl<'a> Status<'a> {
    pub(super) fn new(demand: &'a Demand<'a>) -> Self {
        Self { demand, unlimited: demand.policy.unlimited, readings: SmallVec::new() }
    }

    /// Whether a limit refused, if only in shadow mode.
    pub fn is_over(&self) -> bool {
        self.readings.iter().any(|reading| reading.refused)
    }

    pub fn is_refused(&self) -> bool {
        self.is_over() && !self.demand.policy.shadow
    }

    /// The limit that refuses longest, else the one with least left.
    pub fn shown(&self) -> Option<&Reading<'a>> {
        self.readings.iter().min_by(|a, b| a.urgency(b))
    }

    /// Makes the readings tell of the descriptor as a whole.
    pub(super) fn combine(&mut self) {
        let readings = &mut self.readings;
        if self.demand.policy.additive && readings.len() > 1 {
            // One allowance, under the name of the part being drawn on.
            let drawn = readings.iter().find(|reading| reading.remaining > 0);
            let mut sum = drawn.unwrap_or(&readings[0]).clone();
            let total = |of: fn(&Reading) -> u64| readings.iter().map(of).sum();
            (sum.rate, sum.allowance) = (total(|r| r.rate), total(|r| r.allowance));
            (sum.before, sum.remaining) = (total(|r| r.before), total(|r| r.remaining));
            sum.overage = readings.iter().any(|reading| reading.overage);
            sum.whole_in = readings.iter().map(|reading| reading.whole_in).fold(0.0, f64::max);
            *readings = SmallVec::from_buf([sum]);
        } else if readings.len() > 1 {
            // A limit that passed may have been charged its last hit, and will refuse the retry.
            let waits =
                readings.iter().filter(|reading| !reading.refused).map(|reading| reading.wait);
            let longest = waits.fold(0.0, f64::max);
            readings.iter_mut().for_each(|reading| reading.wait = reading.wait.max(longest));
        }
    }
}
