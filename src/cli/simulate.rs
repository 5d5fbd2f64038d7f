//! `weir simulate`.

use std::{
    fs::{self, File},
    io::{Read, Write},
    iter::once,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use clap::Args;

use super::{load_rules, logs::Logs, read_rules, table};
use crate::{
    replay::{
        html,
        simulation::{Outcome, RULES_SHOWN, RuleOutcome, simulate},
    },
    settings::Flags,
};

#[derive(Args)]
pub struct Simulate {
    /// A rule file, or a folder of them. May be repeated
    #[arg(long, env = "WEIR_RULES", required = true, value_name = "PATH")]
    rules: Vec<PathBuf>,
    #[command(flatten)]
    logs: Logs,
    /// Compare with these rules
    #[arg(long, value_name = "PATH")]
    against: Vec<PathBuf>,
    /// Also write a report with plots over time. Only an earlier report is overwritten
    #[arg(long, value_name = "PATH")]
    html: Option<PathBuf>,
}

impl Simulate {
    pub fn run(self, flags: &Flags, out: &mut impl Write) -> Result<()> {
        self.html.as_deref().map_or(Ok(()), spare)?;
        let rules = load_rules(&read_rules(&self.rules)?, flags)?;
        let (log, conditions) = self.logs.open(Some(&rules))?;
        let other = (!self.against.is_empty())
            .then(|| load_rules(&read_rules(&self.against)?, flags))
            .transpose()?;
        let report = simulate(&log, &rules, other.as_ref(), conditions)?;
        let [name, other_name] = [&self.rules, &self.against].map(|paths| {
            paths.iter().map(|path| path.display().to_string()).collect::<Vec<_>>().join(", ")
        });
        let saved = self.html.as_ref().map_or(Ok(()), |path| {
            let mut page = String::new();
            html::write(&mut page, &report, [&name, &other_name])?;
            fs::write(path, page).with_context(|| format!("cannot write {}", path.display()))
        });
        // The results are printed even if the report could not be saved.
        if self.logs.json {
            writeln!(out, "{}", serde_json::to_string_pretty(&report)?)?;
            return saved;
        }
        write!(out, "{:#}", report.log)?;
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

/// Fails if writing a report to `path` would lose anything else.
fn spare(path: &Path) -> Result<()> {
    ensure!(path != "-", "--html takes a file's name, such as report.html");
    if !path.is_file() {
        return Ok(());
    }
    let (name, mut start) = (path.display(), Vec::new());
    File::open(path)
        .and_then(|file| file.take(512).read_to_end(&mut start))
        .with_context(|| format!("--html: cannot read {name}"))?;
    ensure!(
        start.is_empty() || html::is_report(&start),
        "--html would overwrite {name}, which is no report; give it a name such as report.html"
    );
    Ok(())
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
