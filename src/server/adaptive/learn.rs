//! `learn: true`: finds out how much the backend can take, and holds the admitted rate just under that.
//!
//! It keeps the rates at which the backend was well and at which it failed. Signals lag, so each change
//! is given `stale_after` to show. Rates are the hits a second that the whole fleet admits.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::rules::Controller;

/// How far under its estimate the limit is held.
const MARGIN: f64 = 0.9;
/// A rate that is this close to the limit has put it to the test.
const NEARLY: f64 = 0.95;
/// The seconds until a higher rate is tried, after one failure and at most. Each in a row doubles them.
const FIRST_WAIT: f64 = 1200.0;
const LONGEST_WAIT: f64 = 3600.0;
/// After so many rises in a row, each is twice as large, and after twice as many four times.
const BOLDER_AFTER: u32 = 6;
/// Strain that has grown so many times since the last cut could show wants another.
const WORSE: f64 = 1.25;
/// Signals that stay between their thresholds after so many cuts are up for some other reason.
const MOST_TRIMS: u32 = 3;
/// What is admitted beyond so many times the limit is taken for a burst, unless it lasts.
const BURST: f64 = 1.25;
const HOURS: u64 = 7 * 24;

/// The hits a second that all replicas admit and refuse under a controller's limits.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub admitted: f64,
    pub refused: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
enum Phase {
    /// Trying rates above what is known. Trouble leads to `Recovering`.
    #[default]
    Climbing,
    /// Under the estimate. Trouble leads to `Recovering`; the end of the wait to `Climbing`.
    Holding,
    /// The signals still show the trouble that the last cut was for. Their end leads to `Holding` if a
    /// rate is known at which the backend is well, and else to `Climbing`.
    Recovering,
}

/// Part of stored format 1, as JSON. Times are seconds since the epoch.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Learned {
    /// How many steps it has taken. Of two, the one with more knows more.
    pub steps: u64,
    phase: Phase,
    /// The highest rate at which the backend has been well since its capacity last fell.
    well: f64,
    /// The lowest above that at which it has failed.
    failed: Option<f64>,
    /// The rate that the limits are set for.
    pub target: Option<f64>,
    /// What is admitted at a factor of 1.
    unit_rate: f64,
    changed: f64,
    /// The rate at the last step.
    last_rate: f64,
    /// The highest rate of late, which the signals may be telling of.
    peak: f64,
    /// The strain once the last cut could show in it, and how many cuts this trouble has had.
    strain: f64,
    cuts: u32,
    rises: u32,
    /// Tries in a row that have failed at once.
    setbacks: u32,
    hour: u64,
    /// The estimate at the end of each hour of the week, and the hour since the epoch that it is from.
    hours: BTreeMap<u64, (u64, f64)>,
}

impl Learned {
    pub fn capacity(&self) -> Option<f64> {
        self.failed.filter(|_| self.well > 0.0).map(|failed| (self.well + failed) / 2.0)
    }

    /// For the status page.
    pub fn describe(&self) -> String {
        let found = match (self.capacity(), self.failed) {
            (Some(capacity), Some(failed)) => format!(
                "about {capacity:.0} hits a second: well at {:.0}, failed at {failed:.0}",
                self.well
            ),
            (_, Some(failed)) => format!("under {failed:.0} hits a second"),
            _ if self.well > 0.0 => format!("at least {:.0} hits a second", self.well),
            _ => "nothing yet".into(),
        };
        format!("{found}; {} of {HOURS} hours of the week are known", self.hours.len())
    }

    /// Returns the factor that is wanted, and why if its aim has changed. `factor` is the present one.
    /// The `strain` of the worst signal is 0 up to its `low`, and 1 at its `high`.
    pub fn step(
        &mut self,
        controller: &Controller,
        strain: f64,
        traffic: Traffic,
        factor: f64,
        now: f64,
    ) -> (f64, Option<String>) {
        let rate = traffic.admitted;
        self.steps += 1;
        self.changed = self.changed.min(now);
        // The step after a change is partly at the old rate.
        let is_steady = now - self.changed > 1.5 * controller.interval.as_secs_f64();
        let is_limiting = traffic.refused > rate * (1.0 - NEARLY);
        let lasting = rate.min(self.last_rate) / factor;
        if is_steady && lasting > self.unit_rate * BURST {
            self.unit_rate = lasting;
        } else if is_steady && is_limiting && self.unit_rate > 0.0 {
            self.unit_rate += ((rate / factor).min(self.unit_rate * BURST) - self.unit_rate) / 4.0;
        } else if is_steady || self.unit_rate == 0.0 {
            self.unit_rate = self.unit_rate.max(rate / factor);
        }
        self.peak = (self.peak * 0.98).max(rate);

        let expectation = self.turn_hour(now);
        let reason = match strain > 0.0 {
            _ if rate <= 0.0 => None,
            true => self.back_off(controller, strain, rate, now),
            false => {
                self.go_on(controller, (rate, factor * self.unit_rate / NEARLY), is_limiting, now)
            }
        };
        if strain > 0.0 {
            // A burst, as after a restart, can put the rate above the limit, and so a cut from it too.
            self.target = self.target.map(|target| target.min(factor * self.unit_rate));
        }
        let reason = reason.or(expectation);
        self.last_rate = rate;
        (
            self.target
                .filter(|_| self.unit_rate > 0.0)
                .map_or(factor, |target| target / self.unit_rate),
            reason,
        )
    }

    fn aim(&mut self, target: f64, phase: Phase, now: f64) {
        (self.target, self.phase, self.changed) = (Some(target), phase, now);
    }

    fn safe_rate(&self) -> f64 {
        self.capacity().map_or(self.well, |capacity| self.well.min(capacity * MARGIN))
    }

    fn go_on(
        &mut self,
        controller: &Controller,
        (rate, limit): (f64, f64),
        is_limiting: bool,
        now: f64,
    ) -> Option<String> {
        let (waited, settling) = (now - self.changed, controller.stale_after.as_secs_f64());
        if self.phase == Phase::Recovering {
            self.phase = if self.well > 0.0 { Phase::Holding } else { Phase::Climbing };
        }
        if waited < settling * 0.75 {
            return None;
        }
        self.well = self.well.max(rate.min(self.last_rate).min(limit));
        if self.failed.take_if(|failed| *failed <= self.well).is_some() {
            self.setbacks = 0;
        }
        let wait =
            (FIRST_WAIT * f64::from(self.setbacks.saturating_sub(1)).exp2()).min(LONGEST_WAIT);
        let is_due = self.phase == Phase::Climbing || waited >= wait;
        let target = self.target.unwrap_or(rate);
        if !is_due || !is_limiting || self.well == 0.0 || rate < target * NEARLY {
            return None;
        }
        if self.phase == Phase::Holding {
            // The capacity may have sunk meanwhile, so the climb starts from where it is known to be well.
            self.well = self.well.min(target);
        }
        let boldness = f64::from((self.rises / BOLDER_AFTER).min(2)).exp2();
        self.rises += 1;
        self.aim(
            target.max(self.well) * (1.0 + controller.increase * boldness),
            Phase::Climbing,
            now,
        );
        Some(format!("the backend was well at {:.0} a second, so more is tried", self.well))
    }

    fn back_off(
        &mut self,
        controller: &Controller,
        strain: f64,
        rate: f64,
        now: f64,
    ) -> Option<String> {
        let (waited, settling) = (now - self.changed, controller.stale_after.as_secs_f64());
        let was_trying = self.phase == Phase::Climbing
            && self.rises > 0
            && self.peak > self.well
            && self.well > 0.0;
        let is_again = self.phase == Phase::Recovering;
        if is_again {
            if waited <= settling / 2.0 {
                self.strain = self.strain.max(strain);
            }
            let is_stuck = waited > settling * 1.25;
            if !(is_stuck || strain > self.strain * WORSE)
                || (strain <= 1.0 && self.cuts >= MOST_TRIMS)
            {
                return None;
            }
        }
        let failed = if is_again { rate } else { self.peak };
        self.cuts = if is_again { self.cuts + 1 } else { 1 };
        (self.failed, self.strain, self.rises, self.peak) = (Some(failed), strain, 0, 0.0);
        if was_trying {
            self.setbacks += 1;
            self.aim(self.safe_rate(), Phase::Recovering, now);
            return Some(format!(
                "the backend was well at {:.0} a second, and not at {failed:.0}",
                self.well
            ));
        }
        (self.well, self.setbacks) = (0.0, 0);
        let cut = if strain > 1.0 { controller.decrease } else { 1.0 - MARGIN };
        self.aim(failed * (1.0 - cut), Phase::Recovering, now);
        Some(format!("the backend no longer takes {failed:.0} a second"))
    }

    /// Notes the hour that has ended, and expects of the new one the change that it brought a week ago,
    /// or else on the last day that is known. So a lasting change of capacity shows in every hour at once.
    fn turn_hour(&mut self, now: f64) -> Option<String> {
        let (last, hour) = (self.hour, now as u64 / 3600);
        if last == hour {
            return None;
        }
        self.hour = hour;
        let then = |hour: u64| {
            self.hours
                .get(&(hour % HOURS))
                .filter(|(when, _)| *when == hour)
                .map(|(_, capacity)| *capacity)
        };
        let change_of = |days: u64| {
            Some(then(hour.checked_sub(24 * days)?)? / then(last.checked_sub(24 * days)?)?)
        };
        let change = [7, 1, 2, 3, 4, 5, 6].into_iter().find_map(change_of);
        let remembered = self.hours.get(&(hour % HOURS)).map(|(_, capacity)| *capacity);
        let capacity = self.capacity();
        self.hours
            .extend(capacity.map(|capacity| (last % HOURS, (last, capacity.round().max(1.0)))));

        // An outage of that hour is no reason to expect one every week.
        let expected = match capacity.zip(change) {
            Some((capacity, change)) => capacity * change.max(0.5),
            None if hour > last + 1 || capacity.is_none() && self.failed.is_none() => {
                remembered?.max(self.well / 2.0)
            }
            None => {
                self.setbacks = 0;
                return None;
            }
        };
        if self.phase == Phase::Recovering {
            return None;
        }
        let present = capacity.or(self.target).unwrap_or(f64::INFINITY);
        if expected > present / MARGIN {
            (self.phase, self.setbacks) = (Phase::Climbing, 0);
        } else if expected < present * (1.0 + MARGIN) / 2.0 {
            (self.well, self.failed) =
                (expected * (1.0 + MARGIN) / 2.0, Some(expected * (3.0 - MARGIN) / 2.0));
            (self.rises, self.setbacks, self.peak) = (0, 0, 0.0);
            self.aim(self.safe_rate(), Phase::Holding, now);
            return Some(format!(
                "the backend is expected to take {expected:.0} a second at this hour"
            ));
        }
        None
    }
}
