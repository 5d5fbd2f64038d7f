//! The arguments that `weir simulate` and `weir advise` share.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::Args;

use super::{complain, descriptors::pairs};
use crate::{
    replay::{
        log::{Input, Log, Origin, Pattern},
        simulation::Conditions,
    },
    rules::{Rules, printable},
    settings::{self, Env},
};

/// That of a rule file which `advise` writes.
const DEFAULT_DOMAIN: &str = "api";

#[derive(Args)]
pub struct Logs {
    /// The domain of the log's requests, where the rules have several
    #[arg(long)]
    domain: Option<String>,
    /// A descriptor for each line: entries of KEY=FIELD, KEY=@TEXT or FIELD, separated by commas.
    /// May be repeated. Fields include remote_address, method, path, status, user_agent, authority,
    /// user, and any name in a JSON line, with dots between nested ones
    #[arg(long, default_value = "remote_address", value_name = "ENTRIES")]
    descriptor: Vec<String>,
    /// A format string of Envoy or nginx, for lines that are in no format that weir knows
    #[arg(long, value_name = "FORMAT")]
    line_format: Option<String>,
    /// Sort a log that is far out of order, through a temporary file. Several logs always are
    #[arg(long)]
    sort: bool,
    /// The callers' deadline, which bounds a leaky bucket's queue [default: none]
    #[arg(long, value_name = "DURATION", value_parser = settings::duration)]
    timeout: Option<Duration>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    /// Access logs, or JSON lines of timed RLS requests, also as a container's output and with gzip or
    /// zstd; - is standard input
    #[arg(required = true, value_name = "LOG")]
    pub logs: Vec<PathBuf>,
}

impl Logs {
    /// The domain of lines that name none, or why there is none.
    fn domain(&self, rules: Option<&Rules>) -> Result<Result<String, String>> {
        let Some(rules) = rules else {
            return Ok(Ok(self.domain.clone().unwrap_or(DEFAULT_DOMAIN.into())));
        };
        let names: Vec<&str> = rules.domains().iter().map(|domain| &*domain.name).collect();
        let listed = names.iter().map(printable).collect::<Vec<_>>().join(", ");
        Ok(match (&self.domain, &names[..]) {
            (Some(domain), _) => {
                ensure!(
                    names.contains(&domain.as_str()),
                    "the rules have no domain {domain:?}; they have: {listed}"
                );
                Ok(domain.clone())
            }
            (None, [only]) => Ok((*only).into()),
            (None, _) => Err(format!("choose a domain with --domain: {listed}")),
        })
    }

    pub fn open(&self, rules: Option<&Rules>) -> Result<(Log, Conditions)> {
        if rules.is_some_and(|rules| rules.all().iter().any(|rule| rule.policy.gives_tickets())) {
            complain(
                "note: a log does not tell when requests ended. So `in_flight` refuses nothing here, \
                 estimates stay charged, and rules with either get no advice\n",
            );
        }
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
            domain: self.domain(rules)?,
            pattern: self
                .line_format
                .as_deref()
                .map(Pattern::new)
                .transpose()
                .context("--line-format")?,
            sort: self.sort,
            inputs: Input::all(&self.logs)?,
        };
        Ok((
            log,
            Conditions {
                timeout: self.timeout,
                all_quotas: settings::all_quotas(&Env::of_process())?,
            },
        ))
    }
}
