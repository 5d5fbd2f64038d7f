//! `weir check` and `weir explain`.

use std::{io::Write, path::PathBuf};

use anyhow::{Result, anyhow, ensure};
use clap::Args;

use super::{counted, descriptors::Sent, load_and_count_warnings, load_rules, read_rules};
use crate::{
    limiter::{Call, Plan},
    rules::{Request, Rule, Rules, printable},
    settings::Flags,
};

#[derive(Args)]
pub struct Check {
    /// Rule files, Kubernetes manifests with rules in a ConfigMap, or folders of either; - is standard input
    #[arg(value_name = "PATH", required_unless_present = "rules")]
    paths: Vec<PathBuf>,
    /// The same as PATH
    #[arg(long, value_name = "PATH")]
    rules: Vec<PathBuf>,
    /// Fail on warnings too
    #[arg(long)]
    strict: bool,
}

impl Check {
    pub fn run(self, flags: &Flags, out: &mut impl Write) -> Result<()> {
        let sources = read_rules(&[self.paths, self.rules].concat())?;
        let (rules, warnings) = load_and_count_warnings(&sources, flags)?;
        ensure!(
            !self.strict || warnings == 0,
            "the rules have {}, and --strict allows none",
            counted(warnings, "warning")
        );
        let (domains, all) =
            (counted(rules.domains().len(), "domain"), counted(rules.all().len(), "rule"));
        Ok(writeln!(out, "ok: {}, {domains}, {all}", counted(sources.len(), "file"))?)
    }
}

#[derive(Args)]
pub struct Explain {
    /// A rule file, or a folder of them. May be repeated
    #[arg(long, env = "WEIR_RULES", required = true, value_name = "PATH")]
    rules: Vec<PathBuf>,
    #[command(flatten)]
    sent: Sent,
}

impl Explain {
    pub fn run(self, flags: &Flags, out: &mut impl Write) -> Result<()> {
        let rules = load_rules(&read_rules(&self.rules)?, flags)?;
        let request = Request::try_from(self.sent.request()?)
            .map_err(|status| anyhow!("{}", status.message()))?;
        let resolved = rules.resolve(&request);
        let plan = Plan::new(&resolved.demands, Call::new(crate::store::now(), None, false));
        for (index, (descriptor, rule)) in
            request.descriptors.iter().zip(&resolved.rules).enumerate()
        {
            writeln!(out, "{}", rules.show(&descriptor.entries))?;
            let (typed, descriptor) = (descriptor, &resolved.as_read(&request).descriptors[index]);
            if descriptor.entries != typed.entries {
                writeln!(out, "  read as {}", rules.show(&descriptor.entries))?;
            }
            let counted = resolved.domain.map(|domain| domain.counted(descriptor));
            if let Some(counted) = counted.filter(|counted| *counted != descriptor.entries) {
                writeln!(out, "  counted as {}", rules.show(&counted))?;
            }
            if descriptor.limit.is_some() && resolved.domain.is_some() {
                writeln!(out, "  brings its own limit\n  {}", resolved.demands[index].policy)?;
                continue;
            }
            let Some(rule) = rule else {
                let why = rules.mismatch(&request.domain, &descriptor.entries).unwrap_or_default();
                writeln!(out, "  no rule matches, so it is not limited\n  {why}")?;
                continue;
            };
            writeln!(out, "  matches {} at {}\n  {}", rule.name().path(), rule.place, rule.policy)?;
            spell_out(out, &rules, rule)?;
            if plan.items.iter().filter(|item| item.group == index).count()
                < rule.policy.limits.len()
            {
                writeln!(out, "  another limit of this request replaces this one")?;
            }
        }
        Ok(())
    }
}

/// Every field of the rule's limits, whether it was written, inherited or left at its default.
fn spell_out(out: &mut impl Write, rules: &Rules, rule: &Rule) -> Result<()> {
    for limit in &rule.policy.limits {
        for (index, (name, value)) in rules.fields_of(limit).into_iter().enumerate() {
            writeln!(out, "    {} {name}: {value}", if index == 0 { "-" } else { " " })?;
        }
    }
    let replaced: Vec<_> = rule.policy.replaces.iter().map(printable).collect();
    let notes = [
        (
            rule.scale != 1.0,
            format!("these numbers are after `scale`, which comes to {}", rule.scale),
        ),
        (!replaced.is_empty(), format!("replaces: {}", replaced.join(", "))),
        (rule.policy.hide_headers, "hide_headers: true".into()),
    ];
    notes
        .into_iter()
        .filter(|(applies, _)| *applies)
        .try_for_each(|(_, note)| Ok(writeln!(out, "    {note}")?))
}
