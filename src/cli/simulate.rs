//! `weir simulate`, and the arguments that it shares with `weir advise`.

use std::{io::Write, iter::once, path::PathBuf, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::Args;

use super::{descriptors::pairs, load_rules, read_rules, table};
use crate::{
    replay::{
        html,
        log::{Input, Log, Origin},
        simulation::{Conditions, Outcome, RULES_SHOWN, RuleOutcome, simulate},
    },
    rules::{Rules, printable},
    settings::{self, Env, Flags},
};

#[derive(Args)]
pub struct Replay {
    /// A rule file, or a folder of them. May be repeated
    #[arg(long, env = "WEIR_RULES", required = true, value_name = "PATH")]
    rules: Vec<PathBuf>,
    /// The domain of the log's requests, where the rules have several
    #[arg(long)]
    domain: Option<String>,
    /// A descriptor for each line: entries of KEY=FIELD, KEY=@TEXT or FIELD, separated by commas.
    /// May be repeated. Fields include remote_address, method, path, status, user_agent, authority,
    /// user, and any name in a JSON line
    #[arg(long, default_value = "remote_address", value_name = "ENTRIES")]
    descriptor: Vec<String>,
    /// The callers' deadline, which bounds a leaky bucket's queue [default: none]
    #[arg(long, value_name = "DURATION", value_parser = settings::duration)]
    timeout: Option<Duration>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    /// An Envoy, nginx or Apache access log, or JSON lines of timed RLS requests. It may be
    /// gzipped; - is standard input
    log: PathBuf,
}

impl Replay {
    pub fn open(&self, flags: &Flags) -> Result<(Rules, Log, Conditions)> {
        let rules = load_rules(&read_rules(&self.rules)?, flags)?;
        if rules.all().iter().any(|rule| rule.policy.gives_tickets()) {
            eprintln!(
                "note: a log does not tell when requests ended. So `in_flight` refuses nothing here, \
                 estimates stay charged, and rules with either get no advice"
            );
        }
        let names: Vec<&str> = rules.domains().iter().map(|domain| &*domain.name).collect();
        let listed = names.iter().map(printable).collect::<Vec<_>>().join(", ");
        let domain = match (&self.domain, &names[..]) {
            (Some(domain), _) => {
                ensure!(
                    names.contains(&domain.as_str()),
                    "the rules have no domain {domain:?}; they have: {listed}"
                );
                Ok(domain.clone())
            }
            (None, [only]) => Ok((*only).into()),
            (None, _) => Err(format!("choose a domain with --domain: {listed}")),
        };
        let entry = |(key, value): (String, Option<String>)| {
            let value = value.unwrap_or_else(|| key.clone());
            let constant =
                value.strip_prefix('@').map(|text| Origin::Constant(text.to_owned().into()));
            (key.into(), constant.unwrap_or(Origin::Field(value)))
        };
        let descriptors =
            self.descriptor.iter().map(|text| Ok(pairs(text)?.into_iter().map(entry).collect()));
        let log = Log {
            descriptors: descriptors.collect::<Result<_>>()?,
            domain,
            input: Input::open(&self.log)?,
        };
        Ok((
            rules,
            log,
            Conditions {
                timeout: self.timeout,
                all_quotas: settings::all_quotas(&Env::of_process())?,
            },
        ))
    }
}

#[derive(Args)]
pub struct Simulate {
    #[command(flatten)]
    replay: Replay,
    /// Compare with these rules
    #[arg(long, value_name = "PATH")]
    against: Vec<PathBuf>,
    /// Also write a report with plots over time
    #[arg(long, value_name = "PATH")]
    html: Option<PathBuf>,
}

impl Simulate {
    pub fn run(self, flags: &Flags, out: &mut impl Write) -> Result<()> {
        let (rules, log, conditions) = self.replay.open(flags)?;
        let other = (!self.against.is_empty())
            .then(|| load_rules(&read_rules(&self.against)?, flags))
            .transpose()?;
        if let Some(path) = self.html.as_ref().and_then(|path| path.canonicalize().ok()) {
            let mut inputs =
                self.replay.rules.iter().chain(&self.against).chain([&self.replay.log]);
            ensure!(
                !inputs.any(|input| input.canonicalize().is_ok_and(|input| input == path)),
                "--html would overwrite {}",
                path.display()
            );
        }
        let report = simulate(&log, &rules, other.as_ref(), conditions)?;
        let [name, other_name] = [&self.replay.rules, &self.against].map(|paths| {
            paths.iter().map(|path| path.display().to_string()).collect::<Vec<_>>().join(", ")
        });
        let saved = self.html.as_ref().map_or(Ok(()), |path| {
            let mut page = String::new();
            html::write(&mut page, &report, [&name, &other_name])?;
            std::fs::write(path, page).with_context(|| format!("cannot write {}", path.display()))
        });
        // The results are printed even if the report could not be saved.
        if self.replay.json {
            writeln!(out, "{}", serde_json::to_string_pretty(&report)?)?;
            return saved;
        }
        write!(out, "{}", report.log)?;
        describe(out, &name, &report.outcome)?;
        if let Some(against) = &report.against {
            describe(out, &other_name, &against.outcome)?;
            let (refused, admitted) = (against.newly_refused, against.newly_admitted);
            writeln!(
                out,
                "\nWith {other_name}: {refused} newly refused, {admitted} newly admitted"
            )?;
        }
        saved
    }
}

fn describe(out: &mut impl Write, name: &str, outcome: &Outcome) -> Result<()> {
    let Outcome { counts, rules, most_refused, .. } = outcome;
    writeln!(
        out,
        "\n{name}: {} admitted, {} refused ({:.1}%)",
        counts.admitted,
        counts.refused,
        counts.percent_refused()
    )?;
    if let Some(first) = &outcome.first_unmatched {
        writeln!(out, "Descriptors that match no rule: {}. The first: {first}", outcome.unmatched)?;
    }
    if !rules.is_empty() {
        let row = |RuleOutcome { heading, counts }: &RuleOutcome| {
            [
                counts.admitted.to_string(),
                counts.refused.to_string(),
                heading.domain.clone(),
                heading.rule.clone(),
                heading.limit.clone(),
            ]
        };
        writeln!(out)?;
        table::write(
            out,
            2,
            once(["admitted", "refused", "domain", "rule", "limit"].map(String::from))
                .chain(rules.iter().take(RULES_SHOWN).map(row)),
        )?;
    }
    if rules.len() > RULES_SHOWN {
        writeln!(out, "  and {} more rules, which --json lists", rules.len() - RULES_SHOWN)?;
    }
    if !most_refused.is_empty() {
        let column = if outcome.most_refused_exact { "refused" } else { "refused at least" };
        let rows = most_refused
            .iter()
            .map(|key| [key.refused.to_string(), key.domain.clone(), key.descriptor.clone()]);
        writeln!(out, "\nKeys hit hardest:")?;
        table::write(out, 1, once([column, "domain", "descriptor"].map(String::from)).chain(rows))?;
    }
    Ok(())
}
