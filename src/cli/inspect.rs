//! `weir check` and `weir explain`.

use std::{io::Write, path::PathBuf};

use anyhow::{Result, anyhow};
use clap::Args;

use super::{counted, descriptors::Sent, load_rules, read_rules};
use crate::{
    limiter::{Call, Plan},
    rules::Request,
    settings::Flags,
};

#[derive(Args)]
pub struct Check {
    /// Rule files, or folders of .yaml, .yml and .json files
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

impl Check {
    pub fn run(self, flags: &Flags, out: &mut impl Write) -> Result<()> {
        let sources = read_rules(&self.paths)?;
        let rules = load_rules(&sources, flags)?;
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
            if plan.items.iter().filter(|item| item.group == index).count()
                < rule.policy.limits.len()
            {
                writeln!(out, "  another limit of this request replaces this one")?;
            }
        }
        Ok(())
    }
}
