//! Limits that fit a rule's traffic, as YAML and as the policy that the YAML loads to.

use std::fmt::Write;

use anyhow::{Context, Result};
use serde::Serialize;

use crate::{
    algorithm::Op,
    limiter::{Algorithm, Policy, Unit},
    rules::{self, Rule, Source},
};

pub const PERIODS: [Unit; 4] = [Unit::Minute, Unit::Hour, Unit::Day, Unit::Month];

/// In hits, after `cost` and `scale`.
#[derive(Default, Serialize)]
pub struct Proposal {
    pub per_second: u64,
    pub burst: u64,
    pub per_minute: u64,
    pub per_hour: u64,
    pub per_day: u64,
    pub per_month: u64,
    /// The periods that are longer than the log.
    pub extrapolated: Vec<&'static str>,
    pub yaml: String,
}

impl Proposal {
    /// `peaks` and `total` are the most that a key which must pass asked for, in each period and in
    /// the whole log of so many `seconds`. The burst is left to be found.
    pub fn fitting(peaks: [u64; 4], total: u64, seconds: f64) -> Self {
        let (mut sizes, mut extrapolated) = (peaks.map(|peak| peak.max(1)), Vec::new());
        for (size, unit) in
            sizes.iter_mut().zip(PERIODS).filter(|(_, unit)| unit.seconds() as f64 > seconds)
        {
            // A log shorter than a minute is taken for a whole one, rather than stretched.
            *size = (total as f64 * unit.seconds() as f64 / seconds.max(60.0))
                .ceil()
                .max(*size as f64) as u64;
            extrapolated.push(unit.name());
        }
        let [per_minute, per_hour, per_day, per_month] = sizes;
        Self {
            per_second: per_minute.div_ceil(60),
            per_minute,
            per_hour,
            per_day,
            per_month,
            extrapolated,
            ..Self::default()
        }
    }

    /// Writes the YAML that takes the place of `rule`'s limits, and loads it.
    pub fn write(&mut self, rule: &Rule) -> Result<Policy> {
        let old = rule.policy.limits.first();
        let written = |hits: u64| (hits as f64 / rule.scale).ceil().clamp(1.0, u32::MAX.into());
        // What the old limit may have had from `defaults` is spelled out.
        let owes = old
            .is_some_and(|old| old.charge == Op::Always && old.algorithm != Algorithm::FixedWindow);
        let mut common = format!("charge: {}", if owes { "always" } else { "admitted" });
        if let Some(old) = old.filter(|old| old.cost != 1) {
            write!(common, ", cost: {}", old.cost)?;
        }
        if old.is_some_and(|old| old.multiplier != 1) {
            common += ", unit_multiplier: 1";
        }
        let mut yaml = format!(
            "rate_limits:\n  - {{algorithm: token_bucket, unit: second, requests_per_unit: {}, burst: {}, {common}}}\n",
            written(self.per_second),
            written(self.burst)
        );
        for (size, unit) in [self.per_minute, self.per_hour, self.per_day, self.per_month]
            .into_iter()
            .zip(PERIODS.map(Unit::name))
        {
            let note = if self.extrapolated.contains(&unit) { "  # extrapolated" } else { "" };
            writeln!(
                yaml,
                "  - {{algorithm: fixed_window, unit: {unit}, requests_per_unit: {}, {common}}}{note}",
                written(size)
            )?;
        }

        let file = format!(
            "domain: d\ndescriptors:\n- key: k\n  scale: {:e}\n  {}",
            rule.scale.clamp(1e-6, 1e6),
            yaml.replace('\n', "\n  ")
        );
        let (loaded, report) = rules::load(
            &[Source::File { name: "proposal".into(), bytes: file.into() }],
            &rules::Options::default(),
        );
        self.yaml = yaml;
        let policy = loaded.and_then(|loaded| Some(loaded.all().first()?.policy.clone()));
        policy.with_context(|| report.summary())
    }
}
