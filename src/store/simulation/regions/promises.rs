//! What docs/regions.md promises, as checks on a history. Times are in seconds.

use std::time::Duration;

use crate::{
    algorithm::Op,
    limiter::{Algorithm, Limit},
    store::{
        Source,
        simulation::{
            history::{EPOCH, History},
            promises::{Breach, ensure},
            scenario::{Event, Scenario},
        },
    },
};

/// How long a hit takes to every other region: a period, a round trip of 80 ms, and a little.
const LAG: f64 = 0.25;
/// How long trouble can go unnoticed.
const UNNOTICED: f64 = 2.0;

/// A call that was no refund, with one of its keys.
struct Hit {
    at: f64,
    region: usize,
    hits: f64,
    admitted: bool,
    is_local: bool,
}

struct Account<'a> {
    scenario: &'a Scenario,
    history: &'a History,
    limit: &'a Limit,
    key: u128,
    hits: Vec<Hit>,
}

pub fn check(scenario: &Scenario, history: &History) -> Result<(), Breach> {
    for (descriptor, policy) in scenario.policies.iter().enumerate() {
        let calls =
            || history.calls.iter().filter(|call| !call.refund && call.descriptors == [descriptor]);
        let Some(key) = calls().next().map(|call| call.keys[0]) else { continue };
        let hits = calls().filter_map(|call| {
            let (at, outcome) = call.answer.as_ref()?;
            Some(Hit {
                at: at.as_secs_f64(),
                region: scenario.region_of(call.replica),
                hits: call.hits as f64,
                admitted: !outcome.refused,
                is_local: outcome.source == Source::Fallback,
            })
        });
        let account =
            Account { scenario, history, limit: &policy.limits[0], key, hits: hits.collect() };
        account.keeps_to_the_formula()?;
        account.refuses_only_at_the_limit()?;
        account.counts_each_hit_once_everywhere()?;
    }
    let is_well = |status: &crate::store::RegionStatus| {
        !status.split && status.peers.iter().all(|peer| peer.in_reach && peer.trouble.is_none())
    };
    ensure(
        history.regions.statuses.iter().all(is_well),
        "the regions find each other again",
        || serde_json::to_string(&history.regions.statuses).unwrap(),
    )
}

impl Account<'_> {
    fn has(&self, wanted: impl Fn(&Event) -> bool) -> bool {
        self.scenario.events.iter().any(|(_, event)| wanted(event))
    }

    /// Whether anything but time has taken hits off a count.
    fn has_lost_hits(&self) -> bool {
        self.has(|event| {
            matches!(event, Event::Reset { .. } | Event::Refund { .. } | Event::Kill { .. })
        })
    }

    /// When each fault began and ended. Messages between regions can be held up in between.
    fn troubles(&self) -> Vec<(f64, f64)> {
        let events = &self.scenario.events;
        let span = |&(from, event): &(Duration, Event)| {
            let end = match event {
                Event::Part { from, to } => Event::Rejoin { from, to },
                Event::Cut(links) => Event::Heal(links),
                Event::Delay(links, trip) if !trip.is_zero() => Event::Delay(links, Duration::ZERO),
                Event::Crash { .. } | Event::LoseRequest(_) | Event::LoseReply(_) => event,
                _ => return None,
            };
            let until = events.iter().rfind(|(at, other)| *at >= from && *other == end);
            Some((
                from.as_secs_f64(),
                until.map_or(self.scenario.end(), |(at, _)| *at).as_secs_f64(),
            ))
        };
        events.iter().filter_map(span).collect()
    }

    /// The time before `at` from which a region may not have known of others' hits, without knowing that.
    fn blind_spans(&self, at: f64) -> Vec<(f64, f64)> {
        let is_slow = self.has(|event| matches!(event, Event::Delay(..)));
        // A link that is slow, or has just come back, can be on the edge of a split for as long as it likes.
        let spans = self.troubles().into_iter().flat_map(|(from, until)| match is_slow {
            true => vec![(from - 2.0 * LAG, until + 2.0 * UNNOTICED)],
            false => vec![(from - 2.0 * LAG, from + UNNOTICED)],
        });
        spans.chain([(at - LAG, at)]).collect()
    }

    /// The most that the limit allows from `from` to `to`, if one count covers those.
    fn allowance(&self, from: f64, to: f64) -> Option<f64> {
        let (limit, window) = (self.limit, self.limit.window_seconds() as f64);
        let period = |at: f64| ((EPOCH.as_secs_f64() + at) / window).floor();
        match limit.algorithm {
            // An answer comes a moment after its hit was counted.
            Algorithm::FixedWindow | Algorithm::SlidingWindow => {
                (period(from - 0.1) == period(to)).then_some(limit.rate)
            }
            Algorithm::SlidingLog => (to - from < window - 0.1).then_some(limit.rate),
            _ => {
                let refill = limit.rate * (to - from + 0.1) / window;
                let has_ended = |(_, end): &&(f64, f64)| (from - 2.0 * UNNOTICED..to).contains(end);
                let again = self.troubles().iter().filter(has_ended).count() as f64;
                Some(limit.burst + refill + again * limit.burst.min(limit.rate * to / window))
            }
        }
    }

    fn keeps_to_the_formula(&self) -> Result<(), Breach> {
        if self.has_lost_hits() {
            return Ok(());
        }
        let admitted: Vec<&Hit> = self.hits.iter().filter(|hit| hit.admitted).collect();
        let others = self.scenario.regions as f64 - 1.0;
        let is_rounded =
            self.limit.burst <= others || self.limit.algorithm == Algorithm::LeakyBucket;
        let rounding = if is_rounded {
            others * admitted.iter().map(|hit| hit.hits).fold(0.0, f64::max)
        } else {
            0.0
        };
        let lost: f64 = self
            .history
            .losses
            .iter()
            .filter(|loss| loss.key == self.key)
            .map(|loss| loss.under)
            .sum();
        for (index, last) in admitted.iter().enumerate() {
            let blind = self.blind_spans(last.at);
            let is_unseen = |hit: &Hit| {
                hit.is_local
                    || blind.iter().any(|(from, to)| {
                        (*from..=*to).contains(&hit.at)
                            && (hit.region != last.region || *to != last.at)
                    })
            };
            let mut seen = 0.0;
            for first in admitted[..=index].iter().rev() {
                seen += if is_unseen(first) { 0.0 } else { first.hits };
                let Some(allowance) = self.allowance(first.at, last.at) else { break };
                ensure(
                    last.is_local || seen <= allowance + rounding + lost,
                    "a global key keeps to the formula",
                    || {
                        format!(
                            "From {:.3} to {:.3} s, {seen} of {allowance:.1} were admitted beside the unseen.",
                            first.at, last.at
                        )
                    },
                )?;
            }
        }
        Ok(())
    }

    /// Any region may use all of a limit.
    fn refuses_only_at_the_limit(&self) -> Result<(), Breach> {
        if !self.scenario.events.is_empty() || self.limit.algorithm == Algorithm::LeakyBucket {
            return Ok(());
        }
        let window = self.limit.window_seconds() as f64;
        let reach = match self.limit.algorithm {
            Algorithm::FixedWindow | Algorithm::SlidingLog => window + LAG,
            Algorithm::SlidingWindow => 2.0 * window,
            _ => f64::INFINITY,
        };
        for refused in self.hits.iter().filter(|hit| !hit.admitted) {
            let counts = |hit: &&Hit| (refused.at - reach..=refused.at + 0.001).contains(&hit.at);
            let used: f64 = self
                .hits
                .iter()
                .filter(counts)
                .filter(|hit| self.is_charged(hit))
                .map(|hit| hit.hits)
                .sum();
            ensure(
                used + refused.hits > self.limit.burst,
                "a global key is refused only at its limit",
                || format!("At {:.3} s, at most {used} were in use.", refused.at),
            )?;
        }
        Ok(())
    }

    fn is_charged(&self, hit: &Hit) -> bool {
        hit.admitted || self.limit.charge == Op::Always
    }

    fn counts_each_hit_once_everywhere(&self) -> Result<(), Breach> {
        let held = &self.history.regions.held[&self.key];
        if self.limit.window_seconds() < 3600 {
            return Ok(());
        }
        let charged: f64 =
            self.hits.iter().filter(|hit| self.is_charged(hit)).map(|hit| hit.hits).sum();
        let losses = || self.history.losses.iter().filter(|loss| loss.key == self.key);
        let (under, over): (f64, f64) =
            (losses().map(|loss| loss.under).sum(), losses().map(|loss| loss.over).sum());
        let unanswered = self
            .history
            .calls
            .iter()
            .filter(|call| call.answer.is_none())
            .map(|call| call.hits as f64)
            .sum::<f64>();
        let is_whole =
            !self.has_lost_hits() && !self.has(|event| matches!(event, Event::Crash { .. }));
        let (least, most) =
            (if is_whole { charged - under } else { 0.0 }, charged + over + unanswered);
        let is_right = held.iter().all(|held| (least..=most).contains(held));
        // A refund stops at none in use, which need not be the same everywhere.
        let may_differ =
            self.has(|event| matches!(event, Event::Refund { .. } | Event::Kill { .. }));
        let is_alike = may_differ || held.iter().all(|own| *own == held[0]);
        ensure(is_right && is_alike, "each hit counts once in every region", || {
            format!("The regions hold {held:?}, of {least} to {most}.")
        })
    }
}
