//! `weir advise`. All that it prints is YAML: what is no rule is a comment.

use std::{io::Write, iter::once, path::PathBuf};

use anyhow::{Context, Result, bail};
use clap::Args;

use super::{counted, load_rules, logs::Logs, read_rules, table};
use crate::{
    replay::advice::{Advice, Aims, Outline, Refusals, RuleAdvice, Spread, advise},
    rules::{self, Rule, Source, printable},
    settings::{self, Flags},
};

#[derive(Args)]
pub struct Advise {
    /// A rule file, or a folder of them. May be repeated. Without it, a whole rule file is printed
    #[arg(long, env = "WEIR_RULES", value_name = "PATH")]
    rules: Vec<PathBuf>,
    #[command(flatten)]
    logs: Logs,
    /// The share of each rule's keys that the proposal may refuse, as 0.01 or 1%
    #[arg(long, default_value = "1%", value_parser = settings::fraction)]
    share: f64,
    /// The same of its requests
    #[arg(long, default_value = "1%", value_parser = settings::fraction, value_name = "SHARE")]
    request_share: f64,
    /// What the peaks of all other keys are multiplied by
    #[arg(long, default_value = "2", value_parser = headroom, value_name = "FACTOR")]
    headroom: f64,
}

fn headroom(text: &str) -> Result<f64> {
    text.parse()
        .ok()
        .filter(|factor| (1.0..=100.0).contains(factor))
        .context("must be a number from 1 to 100, such as 1.5")
}

/// Indented by so many spaces.
fn comment(text: &str, indent: usize) -> String {
    // YAML 1.1 ends a line at these too, and a key's value may hold them.
    let text = text.replace(['\u{2028}', '\u{2029}'], " ");
    text.lines()
        .map(|line| format!("{:indent$}# {line}", "").trim_end().to_owned() + "\n")
        .collect()
}

impl Advise {
    pub fn run(self, flags: &Flags, out: &mut impl Write) -> Result<()> {
        let sources = read_rules(&self.rules)?;
        let given = (!sources.is_empty()).then(|| load_rules(&sources, flags)).transpose()?;
        let (log, conditions) = self.logs.open(given.as_ref())?;
        let (log, summary) = log.keep()?;
        let (rules, outline) = match given {
            Some(rules) => (rules, None),
            None => {
                let outline = Outline::of(&log)?;
                // An empty limit would make no rule of a descriptor that has others below it.
                let stub = |_: (&str, &[&str]), indent| {
                    format!(
                        "{:indent$}rate_limit: {{unit: second, requests_per_unit: {}}}\n",
                        "",
                        u32::MAX
                    )
                };
                let source =
                    Source::File { name: "the log".into(), bytes: outline.write(&stub).into() };
                let (rules, report) = rules::load(&[source], &rules::Options::default());
                (rules.with_context(|| report.summary())?, Some(outline))
            }
        };
        let aims =
            Aims { share: self.share, request_share: self.request_share, headroom: self.headroom };
        let mut advice = advise((&log, summary), &rules, aims, conditions)?;
        if outline.is_some() {
            advice.rules.iter_mut().for_each(|rule| rule.limits.clear());
            if let [first, ..] = &advice.rules[..]
                && advice.rules.iter().all(|rule| rule.proposal.is_none())
            {
                bail!("{}", first.warnings.join(". "));
            }
        }
        if self.logs.json {
            return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&advice)?)?);
        }
        write!(out, "{}", comment(&advice.log.to_string(), 0))?;
        match outline {
            Some(outline) => Ok(write!(
                out,
                "{}",
                outline.write(&|path, indent| self.rule_in_file(&advice, path, indent))
            )?),
            None => self.write_pieces(out, &advice, &sources),
        }
    }

    fn rule_in_file(
        &self,
        advice: &Advice,
        (domain, keys): (&str, &[&str]),
        indent: usize,
    ) -> String {
        let is_meant = |own: &&RuleAdvice| {
            *own.of.domain == *domain
                && own
                    .of
                    .name()
                    .levels
                    .iter()
                    .map(|(key, _)| key.clone())
                    .eq(keys.iter().map(printable))
        };
        let Some(own) = advice.rules.iter().find(is_meant) else { return String::new() };
        comment(&self.findings(own), indent)
            + &own.proposal.as_ref().map(|proposal| proposal.block(indent)).unwrap_or_default()
    }

    /// For each rule, what takes the place of its limits.
    fn write_pieces(
        &self,
        out: &mut impl Write,
        advice: &Advice,
        sources: &[Source],
    ) -> Result<()> {
        if let Some(first) = &advice.first_unmatched {
            write!(
                out,
                "{}",
                comment(&format!("Some descriptors match no rule. The first: {first}"), 0)
            )?;
        }
        for own @ RuleAdvice { heading, of: rule, .. } in &advice.rules {
            let title = format!(
                "{}: {} ({})\nRefused now: {}\n",
                heading.domain,
                heading.rule,
                heading.place,
                own.in_words(own.refused_now)
            );
            write!(out, "\n{}", comment(&(title + &self.findings(own)), 0))?;
            let Some(proposal) = &own.proposal else { continue };
            writeln!(out, "# In place of the rule's limits:")?;
            match indent_of(rule, sources) {
                Some(indent) => write!(out, "{}", proposal.block(indent))?,
                None => writeln!(out, "rate_limits: [{}]", proposal.limits.join(", "))?,
            }
        }
        Ok(())
    }

    fn findings(&self, advice: &RuleAdvice) -> String {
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
        let heading = ["median".into(), percentile, "highest".into(), String::new()];
        let mut text = table::text(3, once(heading).chain(periods).chain(limits));

        if advice.proposal.is_some() {
            text += &format!(
                "With a headroom of {}, the limits below refuse {}.\nOf the last quarter of the log, which they were not fitted to, they refuse {} of {} requests.\n",
                self.headroom,
                advice.in_words(advice.refused_by_proposal),
                advice.refused_when_held_out.requests,
                advice.held_out
            );
        }
        if !advice.most_refused.is_empty() {
            let keys = advice
                .most_refused
                .iter()
                .map(|key| [key.refused.to_string(), key.descriptor.clone()]);
            text += &table::text(1, once(["refused", "key"].map(String::from)).chain(keys));
        }
        text + &advice
            .warnings
            .iter()
            .map(|warning| format!("WARNING: {warning}.\n"))
            .collect::<String>()
    }
}

impl RuleAdvice<'_> {
    fn in_words(&self, Refusals { keys, requests }: Refusals) -> String {
        let percent = 100.0 * requests as f64 / self.requests as f64;
        format!(
            "{keys} of {}, and {requests} of {} requests ({percent:.2}%)",
            counted(self.keys, "key"),
            self.requests
        )
    }
}

/// How far the rule's fields are indented in its file, unless they stand between braces.
fn indent_of(rule: &Rule, sources: &[Source]) -> Option<usize> {
    let line_in = |source: &Source| match source {
        Source::File { name, bytes } if *name == rule.place.file => {
            let line = bytes
                .split(|&byte| byte == b'\n')
                .nth((rule.place.line as usize).checked_sub(1)?)?;
            line.get(rule.column as usize).copied()
        }
        _ => None,
    };
    (sources.iter().find_map(line_in) != Some(b'{')).then_some(rule.column as usize)
}
