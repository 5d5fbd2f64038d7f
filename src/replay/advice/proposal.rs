//! Limits that fit a rule's traffic, as YAML and as the policy that the YAML loads to.

use anyhow::{Context, Result};
use serde::Serialize;

use crate::{
    algorithm::Op,
    limiter::{Algorithm, Policy, Unit},
    rules::{self, Rule, Rules, Source},
};

pub const PERIODS: [Unit; 4] = [Unit::Minute, Unit::Hour, Unit::Day, Unit::Month];
/// For each period, the seconds of log that justify a limit: three of it, but a whole week of days.
pub const NEEDS: [u64; 4] = [180, 3 * 3600, 7 * 86_400, 90 * 86_400];
/// However calm the log, a client may load a page, or try again.
const LEAST_BURST: u64 = 10;
/// The fields of the old limits that say nothing of their size, with the values that need no mention.
const KEPT: [(&str, &str); 8] = [
    ("name", ""),
    ("cost", "1"),
    ("scope", "region"),
    ("consistency", "exact"),
    ("on_store_failure", "local"),
    ("deny_after", ""),
    ("adaptive", ""),
    ("ban", ""),
];

/// In hits, after `cost` and `scale`. A period that has no limit has no number.
#[derive(Clone, Default, Serialize)]
pub struct Proposal {
    pub per_second: u64,
    pub burst: u64,
    pub per_minute: Option<u64>,
    pub per_hour: Option<u64>,
    pub per_day: Option<u64>,
    pub per_month: Option<u64>,
    /// Each as a YAML map on one line.
    #[serde(skip)]
    pub limits: Vec<String>,
    pub yaml: String,
}

/// Up to a number of two digits and then zeros, as a person would choose.
fn round_up(hits: f64) -> u64 {
    let step = 10_f64.powf((hits.log10().floor() - 1.0).max(0.0));
    ((hits / step - 1e-9).ceil() * step).max(1.0) as u64
}

impl Proposal {
    /// `peaks` are the most that a key which must pass asked for, in each period that is justified.
    /// The burst is left to be found.
    pub fn fitting(peaks: &[u64], headroom: f64) -> Self {
        let mut sizes = [None; 4];
        let mut shorter: Option<(u64, Unit)> = None;
        for ((size, peak), unit) in sizes.iter_mut().zip(peaks).zip(PERIODS) {
            // A client that comes back is to have more than one that never does.
            let least = shorter.map_or(0, |(hits, _)| hits.saturating_mul(2));
            let hits = round_up((*peak as f64 * headroom).max(least as f64));
            let can_refuse = shorter.is_none_or(|(shorter, its)| {
                hits < shorter.saturating_mul(unit.seconds() / its.seconds())
            });
            if can_refuse {
                (*size, shorter) = (Some(hits), Some((hits, unit)));
            }
        }
        let [per_minute, per_hour, per_day, per_month] = sizes;
        let per_second = round_up(per_minute.unwrap_or(0) as f64 / 60.0);
        Self { per_second, per_minute, per_hour, per_day, per_month, ..Self::default() }
    }

    /// Sets the burst from the deepest that a key which must pass filled the bucket, and writes the
    /// limits that take the place of `rule`'s. Returns what they load to.
    pub fn finish(
        &mut self,
        depth: u64,
        headroom: f64,
        rule: &Rule,
        rules: &Rules,
    ) -> Result<Policy> {
        let old = rule.policy.limits.first();
        let cost = old.map_or(1, |old| old.cost.max(1));
        let most = self.per_minute.unwrap_or(u64::MAX);
        self.burst = round_up((depth as f64 * headroom).max((LEAST_BURST * cost).min(most) as f64));

        // What the old limit may have had from `defaults` is spelled out.
        let owes = old
            .is_some_and(|old| old.charge == Op::Always && old.algorithm != Algorithm::FixedWindow);
        let mut common = format!("charge: {}", if owes { "always" } else { "admitted" });
        if old.is_some_and(|old| old.multiplier != 1) {
            common += ", unit_multiplier: 1";
        }
        let of_size = common.clone() + &format!(", cost: {}", old.map_or(1, |old| old.cost));
        for (name, value) in old.map(|old| rules.fields_of(old)).unwrap_or_default() {
            if KEPT.iter().any(|(kept, plain)| *kept == name && *plain != value) {
                common += &format!(", {name}: {value}");
            }
        }

        let written = |hits: u64| (hits as f64 / rule.scale).ceil().clamp(1.0, u32::MAX.into());
        let (rate, burst) = (written(self.per_second), written(self.burst));
        let mut sizes = vec![format!(
            "algorithm: token_bucket, unit: second, requests_per_unit: {rate}, burst: {burst}"
        )];
        for (size, unit) in
            [self.per_minute, self.per_hour, self.per_day, self.per_month].into_iter().zip(PERIODS)
        {
            sizes.extend(size.map(|size| {
                format!(
                    "algorithm: fixed_window, unit: {}, requests_per_unit: {}",
                    unit.name(),
                    written(size)
                )
            }));
        }
        self.limits = sizes.iter().map(|size| format!("{{{size}, {common}}}")).collect();
        if !rule.policy.replaces.is_empty() {
            let names: Vec<_> =
                rule.policy.replaces.iter().map(|name| serde_json::json!({"name": name})).collect();
            self.limits[0] =
                format!("{{{}, {common}, replaces: {}}}", sizes[0], serde_json::Value::from(names));
        }
        self.yaml = self.block(0);

        let limits: Vec<_> = sizes.iter().map(|size| format!("{{{size}, {of_size}}}")).collect();
        let scale = rule.scale.clamp(1e-6, 1e6);
        let file = format!(
            "{{domain: d, descriptors: [{{key: k, scale: {scale:e}, rate_limits: [{}]}}]}}",
            limits.join(", ")
        );
        let source = Source::File { name: "proposal".into(), bytes: file.into() };
        let (loaded, report) = rules::load(&[source], &rules::Options::default());
        loaded
            .and_then(|loaded| Some(loaded.all().first()?.policy.clone()))
            .with_context(|| report.summary())
    }

    /// The field `rate_limits`, indented by so many spaces.
    pub fn block(&self, indent: usize) -> String {
        let items = self.limits.iter().map(|limit| format!("{:indent$}  - {limit}\n", ""));
        format!("{:indent$}rate_limits:\n{}", "", items.collect::<String>())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_round_leave_headroom_and_each_can_refuse_something() {
        let sizes = |peaks: &[u64]| {
            let own = Proposal::fitting(peaks, 2.0);
            (own.per_second, [own.per_minute, own.per_hour, own.per_day])
        };
        assert_eq!(sizes(&[38, 41, 43]), (2, [Some(76), Some(160), Some(320)]));
        assert_eq!(sizes(&[6170, 370_000]), (220, [Some(13_000), Some(740_000), None]));
        assert_eq!(sizes(&[50, 3000, 9000]), (2, [Some(100), None, Some(18_000)]));
    }
}
