//! How a log uses each rule, and limits that would fit it.
//!
//! Limits are fitted to the first three quarters of the requests, and checked on the rest. The first pass
//! finds each key's peaks, from which a few proposals follow, each setting fewer keys aside. The second
//! finds their bursts, and the third replays them through the limiter. The tightest that refuses few
//! enough requests is the advice.

mod outline;
mod proposal;
mod trial;
mod usage;

use std::ptr;

use anyhow::Result;
use foldhash::HashMap;
pub use outline::Outline;
pub use proposal::Proposal;
use proposal::{NEEDS, PERIODS};
use serde::Serialize;
use trial::Trial;
use usage::{LimitUse, PeriodUse, Usage, set_aside};
pub use usage::{Refusals, Spread};

use super::{
    log::{Sorted, Summary},
    simulation::{Conditions, Heading, Limiter},
};
use crate::{
    rules::{Request, Resolved, Rule, Rules, printable},
    telemetry::refused::Refused,
};

/// Fewer justify no limit.
const LEAST_REQUESTS: u64 = 100;
/// With fewer, the busiest key says little of the next to come.
const FEW_KEYS: usize = 30;
/// The keys that may be set aside are divided by each of these, for a proposal each.
const TRIALS: [usize; 5] = [1, 2, 4, 10, usize::MAX];
const KEYS_SHOWN: usize = 5;

/// What a proposal is to achieve.
#[derive(Clone, Copy)]
pub struct Aims {
    /// The parts of a rule's keys and of its requests that it may refuse.
    pub share: f64,
    pub request_share: f64,
    /// What the peaks of the other keys are multiplied by.
    pub headroom: f64,
}

#[derive(Serialize)]
pub struct RuleAdvice<'r> {
    #[serde(skip)]
    pub of: &'r Rule,
    #[serde(flatten)]
    pub heading: Heading,
    pub keys: usize,
    pub requests: u64,
    pub refused_now: Refusals,
    pub limits: Vec<LimitUse>,
    pub periods: Vec<PeriodUse>,
    /// `None` if the log justifies no limit.
    pub proposal: Option<Proposal>,
    /// In the whole log.
    pub refused_by_proposal: Refusals,
    /// The requests that it was not fitted to, and those of them that it refuses.
    pub held_out: u64,
    pub refused_when_held_out: Refusals,
    pub most_refused: Vec<Refused>,
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub struct Advice<'r> {
    #[serde(flatten)]
    pub log: Summary,
    pub rules: Vec<RuleAdvice<'r>>,
    /// The first descriptor that matched no rule, and why.
    pub first_unmatched: Option<String>,
}

/// One request, as a pass over the log meets it.
struct Met<'a, 'r> {
    time: i64,
    request: &'a Request,
    resolved: &'a Resolved<'r>,
    is_held_out: bool,
}

impl<'r> Met<'_, 'r> {
    /// The descriptors that a rule's own limits apply to, each with its cost in hits.
    fn studied(&self) -> impl Iterator<Item = (usize, &'r Rule, u64)> {
        self.request.descriptors.iter().enumerate().filter_map(|(index, descriptor)| {
            let rule = self.resolved.rules[index]
                .filter(|rule| !rule.policy.unlimited && !rule.policy.gives_tickets())?;
            let cost = rule.policy.limits.first().map_or(1, |limit| limit.cost);
            let hits = self.resolved.demands[index].hits.saturating_mul(cost);
            (descriptor.limit.is_none() && !descriptor.refund).then_some((index, rule, hits))
        })
    }
}

struct Study<'r> {
    usage: Usage<'r>,
    /// The tightest first.
    trials: Vec<Trial>,
}

pub fn advise<'r>(
    (log, summary): (&Sorted, Summary),
    rules: &'r Rules,
    aims: Aims,
    conditions: Conditions,
) -> Result<Advice<'r>> {
    let pass = |visit: &mut dyn FnMut(Met<'_, 'r>)| {
        let mut number = 0;
        log.each(|time, request| {
            number += 1;
            let is_held_out = number > summary.requests - summary.requests / 4;
            visit(Met { time, request: &request, resolved: &rules.resolve(&request), is_held_out });
        })
    };

    let (mut studies, mut first_unmatched) = (HashMap::<*const Rule, Study>::default(), None);
    let (limiter, mut fitted_until) = (Limiter::new(conditions), summary.from);
    pass(&mut |met| {
        let decision = limiter.decide(met.time, &met.resolved.demands);
        for (index, rule, hits) in met.studied() {
            let study = studies
                .entry(rule)
                .or_insert_with(|| Study { usage: Usage::new(rule), trials: Vec::new() });
            study.usage.add(met.time, hits, &decision.statuses[index], met.is_held_out);
        }
        if !met.is_held_out {
            fitted_until = met.time;
        }
        let is_unmatched = |index: &usize| {
            met.resolved.rules[*index].is_none() && decision.statuses[*index].readings.is_empty()
        };
        if let Some(index) = (0..decision.statuses.len()).find(is_unmatched) {
            let read = met.resolved.as_read(met.request);
            first_unmatched.get_or_insert_with(|| {
                rules.explain(&read.domain, &read.descriptors[index].entries)
            });
        }
    })?;

    let [fitted, seconds] =
        [fitted_until, summary.to].map(|end| (end - summary.from) as u64 / 1_000_000);
    let periods = NEEDS.iter().take_while(|needed| **needed <= fitted).count();
    studies.values_mut().for_each(|study| study.draft(periods, aims));
    pass(&mut |met| {
        for (index, rule, hits) in met.studied().filter(|_| !met.is_held_out) {
            for trial in studies
                .get_mut(&ptr::from_ref(rule))
                .into_iter()
                .flat_map(|study| &mut study.trials)
            {
                trial.fill(met.time, met.resolved.demands[index].identity, hits);
            }
        }
    })?;

    for Study { usage, trials } in studies.values_mut() {
        trials.iter_mut().try_for_each(|trial| trial.write(aims.headroom, usage.rule, rules))?;
    }
    let limiters = TRIALS.map(|_| Limiter::new(conditions));
    pass(&mut |met| {
        for (index, rule, _) in met.studied() {
            let show = || {
                (
                    printable(&met.request.domain),
                    rules.show(&met.resolved.as_read(met.request).descriptors[index].entries),
                )
            };
            let trials = studies
                .get_mut(&ptr::from_ref(rule))
                .into_iter()
                .flat_map(|study| &mut study.trials);
            for (trial, limiter) in trials.zip(&limiters) {
                trial.decide(
                    limiter,
                    met.time,
                    &met.resolved.demands[index],
                    met.is_held_out,
                    show,
                );
            }
        }
    })?;

    let all = rules.all();
    let advice = all.iter().filter_map(|&rule| {
        Some(studies.remove(&ptr::from_ref(rule))?.conclude(aims, &all, fitted, seconds))
    });
    Ok(Advice { rules: advice.collect(), log: summary, first_unmatched })
}

fn percent(part: u64, whole: u64) -> String {
    format!("{:.1}%", 100.0 * part as f64 / whole.max(1) as f64)
}

impl<'r> Study<'r> {
    /// Makes the proposals, with limits for the first so many periods.
    fn draft(&mut self, periods: usize, aims: Aims) {
        if periods == 0 || self.usage.requests[0] < LEAST_REQUESTS {
            return;
        }
        let ranked = self.usage.ranked(aims.share, periods);
        let mut counts =
            TRIALS.map(|divisor| set_aside(ranked.len(), aims.share) / divisor).to_vec();
        counts.dedup();
        self.trials = counts
            .into_iter()
            .map(|count| Trial::new(&ranked, count, periods, aims.headroom))
            .collect();
    }

    /// The log has so many `seconds`, of which so many were `fitted` to.
    fn conclude(self, aims: Aims, all: &[&Rule], fitted: u64, seconds: u64) -> RuleAdvice<'r> {
        let Self { usage, trials } = self;
        let [requests, held_out] = usage.requests;
        let refuses_few = |trial: &&Trial| {
            trial.refusals()[0].requests as f64 <= aims.request_share * requests as f64
        };
        let chosen = trials.iter().find(refuses_few).or(trials.last());
        let [_, refused_when_held_out, refused_by_proposal] =
            chosen.map(Trial::refusals).unwrap_or_default();

        let mut warnings = Vec::new();
        if let Some(tightest) = trials.first().filter(|first| !refuses_few(first)) {
            let Refusals { keys, requests: refused } = tightest.refusals()[0];
            let top: Vec<_> =
                tightest.most_refused.top(3).into_iter().map(|key| key.descriptor).collect();
            warnings.push(format!(
                "Heavy keys have raised these limits: {} a minute would do for the others, but would refuse {} of the \
                 requests, from {keys} of the keys, such as {}. If those are to be refused, give --request-share {}%",
                tightest.proposal.per_minute.unwrap_or(0),
                percent(refused, requests),
                top.join("; "),
                (100 * refused).div_ceil(requests),
            ));
        }
        if refused_when_held_out.requests as f64 > aims.request_share * held_out as f64 {
            warnings.push(format!(
                "These limits fail their check: they refuse {} of the requests that they were not fitted to. \
                 Unless the keys named are to be refused, raise --headroom or take a longer log",
                percent(refused_when_held_out.requests, held_out)
            ));
        }
        if chosen.is_some() {
            warnings.extend(of_pasting(usage.rule, all));
        }
        warnings.extend(doubts(&usage, fitted));
        RuleAdvice {
            of: usage.rule,
            heading: usage.rule.into(),
            keys: usage.keys(),
            requests: requests + held_out,
            refused_now: usage.refused(),
            limits: usage.limits(aims.share),
            periods: usage.periods(aims.share, seconds),
            proposal: chosen.map(|trial| trial.proposal.clone()),
            refused_by_proposal,
            held_out,
            refused_when_held_out,
            most_refused: chosen
                .map(|trial| trial.most_refused.top(KEYS_SHOWN))
                .unwrap_or_default(),
            warnings,
        }
    }
}

/// What else the lines of `rule` stand for.
fn of_pasting(rule: &Rule, all: &[&Rule]) -> impl Iterator<Item = String> {
    let is_there = |other: &&&Rule| {
        (&other.place.file, other.place.line, other.column)
            == (&rule.place.file, rule.place.line, rule.column)
    };
    let sharers = all.iter().filter(is_there).count();
    let shared = (sharers > 1).then(|| {
        format!(
            "{sharers} rules share these lines through a YAML anchor, and pasting there changes them all. \
             Give this rule lines of its own first"
        )
    });
    let scaled = (rule.scale != 1.0)
        .then(|| format!("The sizes below are divided by the rule's scale of {}", rule.scale));
    shared.into_iter().chain(scaled)
}

/// What the log cannot tell of a rule, when so many seconds of it are fitted to.
fn doubts(usage: &Usage, seconds: u64) -> Vec<String> {
    let time = |seconds| humantime::format_duration(std::time::Duration::from_secs(seconds));
    let [requests, held_out] = usage.requests;
    if requests < LEAST_REQUESTS || seconds < NEEDS[0] {
        return vec![format!(
            "No limit is proposed. That takes {LEAST_REQUESTS} requests over {} in the first three quarters of the log, \
             which have {requests} over {}",
            time(NEEDS[0]),
            time(seconds)
        )];
    }
    let (mut doubts, policy) = (Vec::new(), &usage.rule.policy);
    if let Some((unit, needed)) =
        PERIODS.into_iter().zip(NEEDS).find(|(_, needed)| *needed > seconds)
    {
        let whole = time(needed / 3 * 4);
        doubts.push(format!(
            "The log is too short for a limit per {} or longer, which takes about {whole} of it",
            unit.name()
        ));
    }
    let more = [
        (seconds < 86_400, "Less than a day was fitted to, which may leave out its busiest hour"),
        (
            usage.keys() < FEW_KEYS,
            "There are few keys, so a new one may well be busier than all of these",
        ),
        (
            held_out < LEAST_REQUESTS / 4,
            "The last quarter of the log has too few requests for this rule to check anything",
        ),
        (
            policy.additive,
            "Take `combine: additive` out of the rule, as each of these limits must pass",
        ),
        (
            policy.limits.iter().skip(1).any(|limit| !limit.name.is_empty()),
            "These replace all of the rule's limits, also any quota, and take the name and the other fields of its first",
        ),
    ];
    doubts.extend(
        more.into_iter().filter(|(applies, _)| *applies).map(|(_, doubt)| doubt.to_owned()),
    );
    doubts
}
