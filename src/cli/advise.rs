//! `weir advise`.

use std::{io::Write, iter::once};

use anyhow::{Context, Result};
use clap::Args;

use super::{counted, simulate::Replay, table};
use crate::{
    replay::advice::{Refusals, RuleAdvice, Spread, advise},
    settings::Flags,
};

#[derive(Args)]
pub struct Advise {
    #[command(flatten)]
    replay: Replay,
    /// The share of each rule's keys that the proposal may refuse, as 0.01 or 1%
    #[arg(long, default_value = "1%", value_parser = share)]
    share: f64,
}

fn share(text: &str) -> Result<f64> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |percent| (percent, 100.0));
    let share = number
        .parse::<f64>()
        .ok()
        .map(|number| number / whole)
        .filter(|share| (0.0..1.0).contains(share));
    share.context("must be at least 0 and below 1, or a percentage such as 5%")
}

impl Advise {
    pub fn run(self, flags: &Flags, out: &mut impl Write) -> Result<()> {
        let (rules, mut log, conditions) = self.replay.open(flags)?;
        log.input.keep()?;
        let advice = advise(&log, &rules, self.share, conditions)?;
        if self.replay.json {
            return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&advice)?)?);
        }
        write!(out, "{}", advice.log)?;
        if let Some(first) = &advice.first_unmatched {
            writeln!(out, "Some descriptors match no rule. The first: {first}")?;
        }
        advice.rules.iter().try_for_each(|rule| self.describe(out, rule))
    }

    fn describe(&self, out: &mut impl Write, advice: &RuleAdvice) -> Result<()> {
        let RuleAdvice { heading, keys, requests, .. } = advice;
        let refusals = |Refusals { keys: some, requests: few }: &Refusals| {
            format!(
                "{some} of {} ({:.2}%), {few} of {requests} requests",
                counted(*keys, "key"),
                100.0 * *some as f64 / *keys as f64
            )
        };
        writeln!(
            out,
            "\n{}: {} ({})\nRefused now: {}\n",
            heading.domain,
            heading.rule,
            heading.place,
            refusals(&advice.refused_now)
        )?;

        let row = |Spread { median, high, highest }: &Spread, show: fn(f64) -> String, what| {
            [show(*median), show(*high), show(*highest), what]
        };
        let periods = advice.periods.iter().map(|own| {
            row(
                &own.hits,
                |hits| hits.to_string(),
                format!("hits in a key's busiest {}", own.period),
            )
        });
        let limits = advice.limits.iter().map(|own| {
            let flag = match own.flag {
                Some("under") => ": USED UNDER 30%",
                Some(_) => ": USED OVER 90%",
                None => "",
            };
            row(
                &own.used,
                |used| format!("{:.0}%", used * 100.0),
                format!("of {}{flag}", own.limit),
            )
        });
        let percentile = format!("p{}", ((1.0 - self.share) * 1e6).round() / 1e4);
        table::write(
            out,
            3,
            once(["median".into(), percentile, "highest".into(), String::new()])
                .chain(periods)
                .chain(limits),
        )?;

        writeln!(out, "\nIn place of the rule's limits:\n\n{}", advice.proposal.yaml)?;
        Ok(writeln!(
            out,
            "Refused when that is replayed: {}",
            refusals(&advice.refused_by_proposal)
        )?)
    }
}
