//! How hard the keys of one rule use it, over the whole log and in the part that is fitted to.

use foldhash::HashMap;
use serde::Serialize;
use smallvec::SmallVec;

use super::proposal::PERIODS;
use crate::{
    limiter::{Status, Unit},
    rules::Rule,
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

#[derive(Clone, Copy, Default, Serialize)]
pub struct Refusals {
    pub keys: usize,
    pub requests: u64,
}

#[derive(Default)]
struct Key {
    /// For each period: the number of the current one, its hits, and the most in any.
    periods: [(u64, u64, u64); 4],
    /// The most in any period of the part that is fitted to, if the key is in that.
    fitted: Option<[u64; 4]>,
    /// The peak use of each of the rule's limits.
    used: SmallVec<[f32; 2]>,
    refused: bool,
}

pub struct Usage<'r> {
    pub rule: &'r Rule,
    keys: HashMap<u128, Key>,
    /// In the part that is fitted to, and in the rest.
    pub requests: [u64; 2],
    refused: u64,
}

impl<'r> Usage<'r> {
    pub fn new(rule: &'r Rule) -> Self {
        Self { rule, keys: HashMap::default(), requests: [0; 2], refused: 0 }
    }

    pub fn add(&mut self, time: i64, hits: u64, status: &Status, is_held_out: bool) {
        let key = self.keys.entry(status.demand.identity).or_default();
        for ((current, count, peak), unit) in key.periods.iter_mut().zip(PERIODS) {
            let number = time as u64 / 1_000_000 / unit.seconds();
            let earlier = if std::mem::replace(current, number) == number { *count } else { 0 };
            *count = earlier.saturating_add(hits);
            *peak = (*peak).max(*count);
        }
        if !is_held_out {
            key.fitted = Some(key.periods.map(|(.., peak)| peak));
        }
        key.used.resize(status.readings.len().max(key.used.len()), 0.0);
        for (peak, reading) in key.used.iter_mut().zip(&status.readings) {
            let asked = reading
                .before
                .saturating_add(status.demand.hits.saturating_mul(reading.limit.cost));
            *peak = peak.max(asked as f32 / reading.allowance.max(1) as f32);
        }
        key.refused |= status.is_over();
        self.requests[usize::from(is_held_out)] += 1;
        self.refused += u64::from(status.is_over());
    }

    pub fn keys(&self) -> usize {
        self.keys.len()
    }

    pub fn refused(&self) -> Refusals {
        Refusals {
            keys: self.keys.values().filter(|key| key.refused).count(),
            requests: self.refused,
        }
    }

    fn spread(&self, share: f64, of: impl Fn(&Key) -> f64) -> Spread {
        let mut values: Vec<f64> = self.keys.values().map(of).collect();
        values.sort_by(|a, b| b.total_cmp(a));
        Spread {
            median: values[values.len() / 2],
            high: values[set_aside(values.len(), share)],
            highest: values[0],
        }
    }

    /// Only of the periods that fit in a log of so many seconds.
    pub fn periods(&self, share: f64, seconds: u64) -> Vec<PeriodUse> {
        let fitting =
            PERIODS.iter().enumerate().filter(|(_, unit)| unit.seconds() <= seconds.max(60));
        let of_period = |(index, unit): (usize, &Unit)| PeriodUse {
            period: unit.name(),
            hits: self.spread(share, |key| key.periods[index].2 as f64),
        };
        fitting.map(of_period).collect()
    }

    pub fn limits(&self, share: f64) -> Vec<LimitUse> {
        let policy = &self.rule.policy;
        let names: Vec<String> = match policy.additive {
            true => vec![policy.to_string()],
            false => policy.limits.iter().map(ToString::to_string).collect(),
        };
        let of_limit = |(index, limit)| {
            let peak = |key: &Key| {
                key.used.get(index).map_or(0.0, |used: &f32| (f64::from(*used) * 1e4).round() / 1e4)
            };
            let used = self.spread(share, peak);
            let flag = (used.high < UNDERUSED)
                .then_some("under")
                .or((used.high > OVERUSED).then_some("over"));
            LimitUse { limit, used, flag }
        };
        names.into_iter().enumerate().map(of_limit).collect()
    }

    /// The keys of the part that is fitted to, each with its peaks, the heaviest first. A key is as heavy
    /// as it stands out in any of the first so many periods: the same keys must be set aside for all,
    /// or the shares would add up.
    pub fn ranked(&self, share: f64, periods: usize) -> Vec<(u128, [u64; 4])> {
        let mut keys: Vec<_> =
            self.keys.iter().filter_map(|(identity, key)| Some((*identity, key.fitted?))).collect();
        let high = |period: usize| {
            let mut peaks: Vec<u64> = keys.iter().map(|(_, peaks)| peaks[period]).collect();
            peaks.sort_unstable_by(|a, b| b.cmp(a));
            peaks.get(set_aside(peaks.len(), share)).map_or(1, |peak| *peak.max(&1)) as f64
        };
        let highs: Vec<f64> = (0..periods).map(high).collect();
        let excess = |peaks: &[u64; 4]| {
            peaks.iter().zip(&highs).map(|(peak, high)| *peak as f64 / high).fold(0.0, f64::max)
        };
        keys.sort_by(|a, b| excess(&b.1).total_cmp(&excess(&a.1)).then(a.0.cmp(&b.0)));
        keys
    }
}

/// How many of so many keys make up `share`. One always stays.
pub fn set_aside(keys: usize, share: f64) -> usize {
    ((keys as f64 * share + 1e-9) as usize).min(keys.saturating_sub(1))
}
