//! How a log uses each rule, and limits that would fit it.
//!
//! The first pass finds each key's peaks, from which the rates follow. The second finds the burst
//! that those rates need, and the third replays the proposal through the limiter.

use std::borrow::Cow;

use anyhow::Result;
use foldhash::{HashMap, HashSet};
use serde::Serialize;
use smallvec::SmallVec;

use super::{
    log::{Log, Summary},
    proposal::{PERIODS, Proposal},
    simulation::{Conditions, Heading, Limiter},
};
use crate::{
    limiter::{Demand, Policy, Status},
    rules::{Request, Rule, Rules},
};

const UNDERUSED: f64 = 0.3;
const OVERUSED: f64 = 0.9;

/// A number across a rule's keys.
#[derive(Serialize)]
pub struct Spread {
    pub median: f64,
    /// The highest, once the share of keys that may be refused is set aside.
    pub high: f64,
    pub highest: f64,
}

#[derive(Serialize)]
pub struct LimitUse {
    pub limit: String,
    /// Each key's peak, as a part of the allowance.
    pub used: Spread,
    /// `under` 30% or `over` 90%, going by `used.high`.
    pub flag: Option<&'static str>,
}

#[derive(Serialize)]
pub struct PeriodUse {
    pub period: &'static str,
    /// Each key's hits in its busiest period.
    pub hits: Spread,
}

#[derive(Default, Serialize)]
pub struct Refusals {
    pub keys: usize,
    pub requests: u64,
}

#[derive(Serialize)]
pub struct RuleAdvice {
    #[serde(flatten)]
    pub heading: Heading,
    pub keys: usize,
    pub requests: u64,
    pub refused_now: Refusals,
    pub limits: Vec<LimitUse>,
    pub periods: Vec<PeriodUse>,
    pub proposal: Proposal,
    pub refused_by_proposal: Refusals,
}

#[derive(Serialize)]
pub struct Advice {
    #[serde(flatten)]
    pub log: Summary,
    pub rules: Vec<RuleAdvice>,
    /// The first descriptor that matched no rule, and why.
    pub first_unmatched: Option<String>,
}

#[derive(Default)]
struct Key {
    /// For each period: the number of the current one, its hits, and the most in any.
    periods: [(u64, u64, u64); 4],
    total: u64,
    /// The peak use of each of the rule's limits.
    used: SmallVec<[f32; 2]>,
    refused: bool,
}

impl Key {
    fn add(&mut self, time: i64, hits: u64, status: &Status) {
        self.total = self.total.saturating_add(hits);
        for ((current, count, peak), unit) in self.periods.iter_mut().zip(PERIODS) {
            let number = time as u64 / 1_000_000 / unit.seconds();
            *count = if std::mem::replace(current, number) == number {
                count.saturating_add(hits)
            } else {
                hits
            };
            *peak = (*peak).max(*count);
        }
        self.used.resize(status.readings.len().max(self.used.len()), 0.0);
        for (peak, reading) in self.used.iter_mut().zip(&status.readings) {
            let asked = reading
                .before
                .saturating_add(status.demand.hits.saturating_mul(reading.limit.cost));
            *peak = peak.max(asked as f32 / reading.allowance.max(1) as f32);
        }
        self.refused |= status.is_over();
    }
}

/// One rule, on its way through the passes.
struct Study<'r> {
    rule: &'r Rule,
    keys: HashMap<u128, Key>,
    requests: u64,
    refused: u64,
}

/// The descriptors that a rule's own limits apply to, each with its cost in hits.
fn studied<'a, 'r>(
    request: &'a Request,
    rules: &'a [Option<&'r Rule>],
    demands: &'a [Demand],
) -> impl Iterator<Item = (usize, &'r Rule, u64)> {
    rules.iter().zip(&request.descriptors).enumerate().filter_map(|(index, (rule, descriptor))| {
        let rule = rule.filter(|rule| {
            descriptor.limit.is_none()
                && !descriptor.refund
                && !rule.policy.unlimited
                && !rule.policy.gives_tickets()
        })?;
        Some((
            index,
            rule,
            demands[index]
                .hits
                .saturating_mul(rule.policy.limits.first().map_or(1, |limit| limit.cost)),
        ))
    })
}

/// `share` of each rule's keys may be refused.
pub fn advise(log: &Log, rules: &Rules, share: f64, conditions: Conditions) -> Result<Advice> {
    let (mut studies, mut first_unmatched) = (HashMap::<*const Rule, Study>::default(), None);
    let limiter = Limiter::new(conditions);
    let summary = log.replay(|time, request| {
        let resolved = rules.resolve(request);
        let decision = limiter.decide(time, &resolved.demands);
        for (index, rule, hits) in studied(request, &resolved.rules, &resolved.demands) {
            let study = studies.entry(rule).or_insert_with(|| Study {
                rule,
                keys: HashMap::default(),
                requests: 0,
                refused: 0,
            });
            let status = &decision.statuses[index];
            study.keys.entry(status.demand.identity).or_default().add(time, hits, status);
            (study.requests, study.refused) =
                (study.requests + 1, study.refused + u64::from(status.is_over()));
        }
        if let Some(index) = resolved
            .rules
            .iter()
            .zip(&decision.statuses)
            .position(|(rule, status)| rule.is_none() && status.readings.is_empty())
        {
            first_unmatched.get_or_insert_with(|| {
                rules
                    .explain(&request.domain, &resolved.as_read(request).descriptors[index].entries)
            });
        }
    })?;

    let seconds = (summary.to - summary.from) as f64 / 1e6;
    let mut drafts: HashMap<_, _> =
        studies.into_iter().map(|(id, study)| (id, study.draft(share, seconds))).collect();
    find_bursts(log, rules, &mut drafts)?;
    prove(log, rules, conditions, &mut drafts)?;
    let advice = rules
        .all()
        .into_iter()
        .filter_map(|rule| Some(drafts.remove(&std::ptr::from_ref(rule))?.advice));
    Ok(Advice { log: summary, rules: advice.collect(), first_unmatched })
}

struct Draft<'r> {
    rule: &'r Rule,
    advice: RuleAdvice,
    /// The keys that must pass, each with a bucket: its level in millionths of a hit, and its time.
    kept: HashMap<u128, (u128, i64)>,
}

impl<'r> Study<'r> {
    fn draft(self, share: f64, seconds: f64) -> Draft<'r> {
        let Self { rule, keys, requests, refused } = self;
        let spared = ((keys.len() as f64 * share + 1e-9) as usize).min(keys.len() - 1);
        let spread = |of: &dyn Fn(&Key) -> f64| {
            let mut values: Vec<f64> = keys.values().map(of).collect();
            values.sort_by(|a, b| b.total_cmp(a));
            Spread { median: values[values.len() / 2], high: values[spared], highest: values[0] }
        };
        let periods = PERIODS.iter().enumerate().map(|(index, unit)| PeriodUse {
            period: unit.name(),
            hits: spread(&|key| key.periods[index].2 as f64),
        });
        let periods: Vec<_> = periods.collect();
        let names: Vec<String> = match rule.policy.additive {
            true => vec![rule.policy.to_string()],
            false => rule.policy.limits.iter().map(ToString::to_string).collect(),
        };
        let limits = names.into_iter().enumerate().map(|(index, limit)| {
            let used = spread(&|key| {
                key.used.get(index).map_or(0.0, |used| (f64::from(*used) * 1e4).round() / 1e4)
            });
            let flag = (used.high < UNDERUSED)
                .then_some("under")
                .or((used.high > OVERUSED).then_some("over"));
            LimitUse { limit, used, flag }
        });
        let limits = limits.collect();

        // The same keys must be set aside for every period, or the shares would add up.
        let excess = |key: &Key| {
            key.periods
                .iter()
                .zip(&periods)
                .map(|((.., peak), own)| *peak as f64 / own.hits.high.max(1.0))
                .fold(0.0, f64::max)
        };
        let mut ranked: Vec<_> =
            keys.iter().map(|(identity, key)| (excess(key), *identity, key)).collect();
        ranked.sort_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
        // A key that is no heavier than those kept is not set aside.
        let kept =
            &ranked[ranked.iter().take_while(|(excess, ..)| *excess > ranked[spared].0).count()..];
        let most =
            |of: &dyn Fn(&Key) -> u64| kept.iter().map(|(.., key)| of(key)).max().unwrap_or(0);
        let peaks = std::array::from_fn(|index| most(&|key| key.periods[index].2));
        let advice = RuleAdvice {
            heading: rule.into(),
            keys: keys.len(),
            requests,
            refused_now: Refusals {
                keys: keys.values().filter(|key| key.refused).count(),
                requests: refused,
            },
            limits,
            periods,
            proposal: Proposal::fitting(peaks, most(&|key| key.total), seconds),
            refused_by_proposal: Refusals::default(),
        };
        Draft {
            rule,
            advice,
            kept: kept.iter().map(|(_, identity, _)| (*identity, (0, 0))).collect(),
        }
    }
}

/// The deepest that any kept key fills a bucket which drains at the proposed rate.
fn find_bursts(
    log: &Log,
    rules: &Rules,
    drafts: &mut HashMap<*const Rule, Draft>,
) -> Result<Summary> {
    const HIT: u128 = 1_000_000;
    log.replay(|time, request| {
        let resolved = rules.resolve(request);
        for (index, rule, hits) in studied(request, &resolved.rules, &resolved.demands) {
            if let Some(Draft { advice: RuleAdvice { proposal, .. }, kept, .. }) =
                drafts.get_mut(&std::ptr::from_ref(rule))
                && let Some((level, at)) = kept.get_mut(&resolved.demands[index].identity)
            {
                *level = level.saturating_sub(
                    (time - std::mem::replace(at, time)) as u128 * u128::from(proposal.per_second),
                );
                // Asking without spending needs room for one hit.
                let needed = level.div_ceil(HIT) + u128::from(hits.max(1));
                proposal.burst = proposal.burst.max(needed.try_into().unwrap_or(u64::MAX));
                *level += u128::from(hits) * HIT;
            }
        }
    })
}

/// Replays the log with each rule's limits replaced by its proposal.
fn prove(
    log: &Log,
    rules: &Rules,
    conditions: Conditions,
    drafts: &mut HashMap<*const Rule, Draft>,
) -> Result<Summary> {
    let policies =
        drafts.iter_mut().map(|(id, draft)| Ok((*id, draft.advice.proposal.write(draft.rule)?)));
    let policies: HashMap<_, Policy> = policies.collect::<Result<_>>()?;
    let (limiter, mut refused) = (Limiter::new(conditions), HashSet::default());
    log.replay(|time, request| {
        let resolved = rules.resolve(request);
        let own = |(index, rule, _): (usize, &Rule, u64)| {
            let (id, Demand { identity, hits, .. }) =
                (std::ptr::from_ref(rule), &resolved.demands[index]);
            Some((
                id,
                Demand {
                    identity: *identity,
                    policy: Cow::Borrowed(policies.get(&id)?),
                    hits: *hits,
                    refund: false,
                    stem: None,
                },
            ))
        };
        let (ids, demands): (Vec<_>, Vec<_>) =
            studied(request, &resolved.rules, &resolved.demands).filter_map(own).unzip();
        for (id, status) in ids.iter().zip(&limiter.decide(time, &demands).statuses) {
            if let Some(Draft { advice, .. }) = drafts.get_mut(id).filter(|_| status.is_over()) {
                advice.refused_by_proposal.requests += 1;
                advice.refused_by_proposal.keys +=
                    usize::from(refused.insert(status.demand.identity));
            }
        }
    })
}
