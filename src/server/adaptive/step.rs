//! One step of a controller: from its signals' values to its next factor.

use serde::{Deserialize, Serialize};

use super::learn::{Learned, Traffic};
use crate::rules::{Controller, Signal};

/// Smaller changes are not made.
const LEAST_CHANGE: f64 = 0.05;
/// The same for a controller that learns, and only follows the traffic.
const LEAST_CORRECTION: f64 = 0.02;
/// A high signal whose excess has shrunk to this part of the last one is taken to be recovering.
const RECOVERING: f64 = 0.9;

/// What replicas share. Part of stored format 1, as JSON.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct State {
    pub factor: f64,
    /// Why the factor last changed.
    pub reason: String,
    /// How far the worst signal was above its threshold at the last step, as a part of it.
    excess: f64,
    /// Steps in a row at which a signal had no value.
    missed: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub learned: Option<Learned>,
}

impl Default for State {
    fn default() -> Self {
        Self { factor: 1.0, reason: "no change yet".into(), excess: 0.0, missed: 0, learned: None }
    }
}

impl State {
    /// `values` has each signal's value, or why it has none. `now` is in seconds since the epoch.
    pub fn step(
        &self,
        controller: &Controller,
        values: &[Result<f64, String>],
        traffic: Traffic,
        now: f64,
    ) -> Self {
        let signals = || controller.signals.iter().zip(values);
        let present =
            || signals().filter_map(|(signal, value)| Some((signal, *value.as_ref().ok()?)));
        let excess = |(signal, value): (&Signal, f64)| {
            ((value - signal.high) / signal.high.abs().max(1e-9)).min(1e18)
        };
        let high = present()
            .filter(|(signal, value)| *value > signal.high)
            .max_by(|a, b| excess(*a).total_cmp(&excess(*b)));
        let missing = signals().find_map(|(signal, value)| Some((signal, value.as_ref().err()?)));

        let mut next = Self { excess: high.map_or(0.0, excess), missed: 0, ..self.clone() };
        if controller.learn && (high.is_some() || missing.is_none()) {
            let strain = |(signal, value): (&Signal, f64)| {
                ((value - signal.low) / (signal.high - signal.low).max(1e-9)).min(1e18)
            };
            next.learn(controller, present().map(strain).fold(0.0, f64::max), traffic, now);
            return next;
        }
        let (wanted, reason) = match (high, missing) {
            // A rate over a range lags. Cutting again while it falls would overshoot.
            (Some(_), _) if next.excess < self.excess * RECOVERING => return next,
            (Some((Signal { name, high, .. }, value)), _) => (
                self.factor * (1.0 - controller.decrease),
                format!("{name} is {value:.4}, above {high}"),
            ),
            (None, Some((signal, cause))) => {
                // One failed query must not lift the limits from a backend that is still weak.
                next.missed = self.missed.saturating_add(1);
                if controller.interval * next.missed >= controller.stale_after && self.factor != 1.0
                {
                    (next.factor, next.reason) =
                        (1.0, format!("{} has no value: {cause}", signal.name));
                }
                return next;
            }
            (None, None) if present().all(|(signal, value)| value <= signal.low) => {
                (self.factor * (1.0 + controller.increase), "every signal is low".into())
            }
            (None, None) => return next,
        };
        let wanted = wanted.clamp(controller.floor, controller.ceiling);
        if (wanted / self.factor - 1.0).abs() > LEAST_CHANGE - 1e-9 {
            (next.factor, next.reason) = (wanted, reason);
        }
        next
    }

    fn learn(&mut self, controller: &Controller, strain: f64, traffic: Traffic, now: f64) {
        let learned = self.learned.get_or_insert_default();
        let (wanted, reason) = learned.step(controller, strain, traffic, self.factor, now);
        // The quotient of two rates may be a rounding above the factor that it stands for.
        let wanted = if strain > 0.0 { wanted.min(self.factor) } else { wanted };
        let wanted = wanted.clamp(controller.floor, controller.ceiling);
        let least = if reason.is_some() { 0.0 } else { LEAST_CORRECTION };
        if (wanted / self.factor - 1.0).abs() > least {
            self.factor = wanted;
            self.reason = reason.unwrap_or_else(|| {
                format!(
                    "{:.0} a second were admitted, and {:.0} are aimed at",
                    traffic.admitted,
                    learned.target.unwrap_or_default()
                )
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::tests::rules;

    /// The factor after each step, in percent. NaN stands for a missing value.
    fn factors(steps: &[[f64; 2]]) -> Vec<u32> {
        let rules = rules(
            "{domain: d, controllers: [{name: c, prometheus: 'http://p', interval: 10s, stale_after: 20s, signals: [
              {query: errors, low: 0.01, high: 0.05}, {query: latency, low: 100, high: 200}]}]}",
        );
        let step = |state: &mut State, values: &[f64; 2]| {
            let values =
                values.map(|value| if value.is_nan() { Err("gone".into()) } else { Ok(value) });
            *state = state.step(&rules.controllers[0], &values, Traffic::default(), 0.0);
            Some((state.factor * 100.0).round() as u32)
        };
        steps.iter().scan(State::default(), step).collect()
    }

    #[test]
    fn any_high_signal_cuts_and_only_all_low_ones_raise() {
        assert_eq!(
            factors(&[[0.0, 300.0], [0.5, 0.0], [0.0, 150.0], [0.0, 50.0]]),
            [75, 56, 56, 59]
        );
    }

    #[test]
    fn the_factor_stops_within_five_percent_of_its_floor_and_ceiling() {
        assert_eq!(factors(&[[1.0, 0.0]; 20])[19], 10);
        assert_eq!(factors(&[[0.0, 0.0]; 40])[39], 198);
    }

    #[test]
    fn a_high_signal_that_is_falling_is_given_time() {
        assert_eq!(factors(&[[0.4, 0.0], [0.3, 0.0], [0.2, 0.0], [0.2, 0.0]]), [75, 75, 75, 56]);
    }

    #[test]
    fn without_a_signal_it_holds_and_then_returns_to_one() {
        let gone = [f64::NAN, 0.0];
        assert_eq!(
            factors(&[[1.0, 0.0], gone, gone, gone, [f64::NAN, 300.0]]),
            [75, 75, 100, 100, 75]
        );
    }
}
