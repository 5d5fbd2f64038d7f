//! What one set of rules would have done to a log.

use std::{cmp::Reverse, time::Duration};

use foldhash::HashMap;
use serde::Serialize;

use super::timeline::Timeline;
use crate::{
    limiter::{Call, Decision, Demand, Plan},
    rules::{Request, Rule, Rules, printable},
    store::{LocalTime, Memory, board::About},
    telemetry::refused::{MostRefused, Refused},
};

const KEYS_TRACKED: usize = 10_000;
const KEYS_SHOWN: usize = 10;
/// The text and the HTML list so many rules; the JSON lists all.
pub const RULES_SHOWN: usize = 50;
/// Only the first so many rules to be hit are plotted.
const RULES_PLOTTED: usize = 1000;

/// How the service is called.
#[derive(Clone, Copy)]
pub struct Conditions {
    pub timeout: Option<Duration>,
    pub all_quotas: bool,
}

/// The service's own limiter, on a store that forgets no live key.
pub struct Limiter {
    memory: Memory,
    conditions: Conditions,
}

impl Limiter {
    pub fn new(conditions: Conditions) -> Self {
        Self { memory: Memory::new(usize::MAX), conditions }
    }

    pub fn decide<'a>(&self, time: i64, demands: &'a [Demand<'a>]) -> Decision<'a> {
        let call = Call::new(time as f64, self.conditions.timeout, self.conditions.all_quotas);
        let (memory, now) = (&self.memory, LocalTime::from_micros(call.now));
        let plan = Plan::under(demands, call, memory.board.view(|| now).as_ref());
        let decision = plan.conclude(&memory.decide(&plan.items, call.now));
        for strike in decision.strikes(|_| About::default()) {
            let outcome = memory.decide(&[strike.item()], call.now);
            memory.board.conclude(strike, &outcome, now);
        }
        decision
    }
}

/// Which rule a row tells of.
#[derive(Serialize)]
pub struct Heading {
    pub domain: String,
    pub rule: String,
    pub place: String,
    pub limit: String,
}

impl From<&Rule> for Heading {
    fn from(rule: &Rule) -> Self {
        Self {
            domain: printable(&*rule.domain),
            rule: rule.name().path(),
            place: rule.place.to_string(),
            limit: rule.policy.to_string(),
        }
    }
}

#[derive(Default, Serialize)]
pub struct Counts {
    pub admitted: u64,
    pub refused: u64,
    #[serde(skip)]
    pub timeline: Option<Timeline>,
}

impl Counts {
    fn new(plotted: bool) -> Self {
        Self { timeline: plotted.then(Timeline::default), ..Self::default() }
    }

    fn add(&mut self, second: u64, refused: bool) {
        *(if refused { &mut self.refused } else { &mut self.admitted }) += 1;
        self.timeline.iter_mut().for_each(|timeline| timeline.add(second, refused));
    }

    pub fn percent_refused(&self) -> f64 {
        100.0 * self.refused as f64 / (self.admitted + self.refused).max(1) as f64
    }
}

/// A rule counts descriptors by its own answer, also in shadow mode.
#[derive(Serialize)]
pub struct RuleOutcome {
    #[serde(flatten)]
    pub heading: Heading,
    #[serde(flatten)]
    pub counts: Counts,
}

#[derive(Serialize)]
pub struct Outcome {
    #[serde(flatten)]
    pub counts: Counts,
    /// The rules that were hit, the one that refused most first.
    pub rules: Vec<RuleOutcome>,
    pub most_refused: Vec<Refused>,
    /// If not, the counts of `most_refused` are lower bounds.
    pub most_refused_exact: bool,
    pub unmatched: u64,
    /// The first descriptor that matched no rule, and why.
    pub first_unmatched: Option<String>,
}

struct Simulation<'r> {
    rules: &'r Rules,
    limiter: Limiter,
    start: Option<i64>,
    total: Counts,
    by_rule: HashMap<*const Rule, (&'r Rule, Counts)>,
    most_refused: MostRefused,
    unmatched: u64,
    first_unmatched: Option<String>,
}

impl<'r> Simulation<'r> {
    fn new(rules: &'r Rules, conditions: Conditions) -> Self {
        Self {
            rules,
            limiter: Limiter::new(conditions),
            start: None,
            total: Counts::new(true),
            by_rule: HashMap::default(),
            most_refused: MostRefused::new(KEYS_TRACKED),
            unmatched: 0,
            first_unmatched: None,
        }
    }

    /// Returns whether the request is refused.
    fn decide(&mut self, time: i64, request: &Request) -> bool {
        let rules = self.rules;
        let resolved = rules.resolve(request);
        let request = resolved.as_read(request);
        let decision = self.limiter.decide(time, &resolved.demands);
        let second = (time - *self.start.get_or_insert(time)) as u64 / 1_000_000;
        self.total.add(second, decision.refused);
        for ((status, descriptor), rule) in
            decision.statuses.iter().zip(&request.descriptors).zip(&resolved.rules)
        {
            if status.is_over() {
                self.most_refused.add(status.demand.identity, || {
                    (printable(&request.domain), rules.show(&descriptor.entries))
                });
            }
            match *rule {
                Some(_) if descriptor.refund => {}
                Some(rule) => {
                    let plotted = self.by_rule.len() < RULES_PLOTTED;
                    self.by_rule
                        .entry(rule)
                        .or_insert_with(|| (rule, Counts::new(plotted)))
                        .1
                        .add(second, status.is_over());
                }
                None if status.readings.is_empty() => {
                    self.unmatched += 1;
                    self.first_unmatched
                        .get_or_insert_with(|| rules.explain(&request.domain, &descriptor.entries));
                }
                None => {}
            }
        }
        decision.refused
    }

    fn finish(self) -> Outcome {
        let mut rules: Vec<_> = self.by_rule.into_values().collect();
        rules.sort_by_cached_key(|(rule, counts)| {
            (Reverse((counts.refused, counts.admitted)), rule.name().dotted(false))
        });
        Outcome {
            counts: self.total,
            rules: rules
                .into_iter()
                .map(|(rule, counts)| RuleOutcome { heading: rule.into(), counts })
                .collect(),
            most_refused: self.most_refused.top(KEYS_SHOWN),
            most_refused_exact: self.most_refused.exact,
            unmatched: self.unmatched,
            first_unmatched: self.first_unmatched,
        }
    }
}

/// A second set of rules on the same log.
#[derive(Serialize)]
pub struct Against {
    #[serde(flatten)]
    pub outcome: Outcome,
    /// Requests that only these rules refuse, and requests that only they admit.
    pub newly_refused: u64,
    pub newly_admitted: u64,
}

#[derive(Serialize)]
pub struct Report {
    #[serde(flatten)]
    pub log: super::log::Summary,
    #[serde(flatten)]
    pub outcome: Outcome,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub against: Option<Against>,
}

pub fn simulate(
    log: &super::log::Log,
    rules: &Rules,
    other: Option<&Rules>,
    conditions: Conditions,
) -> anyhow::Result<Report> {
    let (mut first, mut second) =
        (Simulation::new(rules, conditions), other.map(|rules| Simulation::new(rules, conditions)));
    let (mut newly_refused, mut newly_admitted) = (0, 0);
    let log = log.replay(|time, request| {
        let refused = first.decide(time, request);
        if let Some(other) = second.as_mut().map(|second| second.decide(time, request)) {
            newly_refused += u64::from(other && !refused);
            newly_admitted += u64::from(refused && !other);
        }
    })?;
    let against =
        second.map(|second| Against { outcome: second.finish(), newly_refused, newly_admitted });
    Ok(Report { log, outcome: first.finish(), against })
}
