//! `weir override`.

use std::io::Write;

use anyhow::Result;
use clap::{ArgGroup, Args, Subcommand};
use reqwest::Method;

use super::{
    admin::Admin,
    descriptors::{Typed, pairs},
};
use crate::server::{
    admin::{Change, Overrides},
    herald::Listed,
};

#[derive(Subcommand)]
pub enum Action {
    /// Change the size of a descriptor's limit, on every replica. Its usage stays
    Set(Set),
    /// Show the overrides in force
    List(Admin),
    /// Give a descriptor its rule's limits again
    Remove(Which),
}

#[derive(Args)]
pub struct Which {
    #[command(flatten)]
    admin: Admin,
    /// One of the descriptor's limits: its name, or else its period, such as `day`
    #[arg(long, value_name = "LIMIT")]
    name: Option<String>,
    #[command(flatten)]
    typed: Typed,
}

#[derive(Args)]
#[command(group = ArgGroup::new("size").required(true))]
pub struct Set {
    /// Hits a window; 0 blocks
    #[arg(long, value_name = "N", group = "size", value_parser = size)]
    limit: Option<u32>,
    /// Exempt it
    #[arg(long, group = "size")]
    unlimited: bool,
    /// End after this long, such as 24h [default: never]
    #[arg(long = "for", value_name = "DURATION")]
    life: Option<String>,
    /// Why, for the list and the log
    #[arg(long, value_name = "TEXT")]
    note: Option<String>,
    #[command(flatten)]
    which: Which,
}

fn size(text: &str) -> Result<u32, &'static str> {
    text.parse().or(Err("must be a whole number up to 4294967295; the rule gives the unit"))
}

impl Which {
    /// The body that names these descriptors, with the other fields of `rest`.
    fn body(&self, rest: Change) -> Result<String> {
        let descriptor = |text: &String| {
            Ok(pairs(text)?
                .into_iter()
                .map(|(key, value)| (key, value.unwrap_or_default()))
                .collect())
        };
        let descriptors = self.typed.descriptors.iter().map(descriptor).collect::<Result<_>>()?;
        Ok(serde_json::to_string(&Change {
            domain: self.typed.domain.clone(),
            descriptors,
            name: self.name.clone(),
            ..rest
        })?)
    }
}

impl Action {
    pub fn run(self, out: &mut impl Write) -> Result<()> {
        let (admin, method, body, done) = match self {
            Self::Set(Set { limit, unlimited, life, note, which }) => {
                let body = which.body(Change {
                    limit,
                    unlimited,
                    r#for: life,
                    note,
                    ..Change::default()
                })?;
                (which.admin, Method::POST, body, "set ")
            }
            Self::List(admin) => (admin, Method::GET, String::new(), ""),
            Self::Remove(which) => {
                let body = which.body(Change::default())?;
                (which.admin, Method::DELETE, body, "removed ")
            }
        };
        let Some(Overrides { overrides, replaced }) = admin.ask(method, "overrides", body, out)?
        else {
            return Ok(());
        };
        let gone = replaced.iter().map(|listed| ("replaced ", listed));
        for (done, listed) in gone.chain(overrides.iter().map(|listed| (done, listed))) {
            writeln!(
                out,
                "{done}{} {}: {}",
                listed.about.domain,
                listed.about.descriptor,
                describe(listed)
            )?;
        }
        if overrides.is_empty() {
            writeln!(out, "There are no overrides.")?;
        }
        Ok(())
    }
}

/// "500 for daily, until 2026-03-02T09:30:00Z (a note)".
pub fn describe(Listed { about, limit, until, .. }: &Listed) -> String {
    let mut text = match limit {
        None => "unlimited".into(),
        Some(0) => "blocked".into(),
        Some(size) => size.to_string(),
    };
    text.extend(about.name.iter().map(|name| format!(" for {name}")));
    text.extend(until.iter().map(|until| format!(", until {until}")));
    text.extend(about.note.iter().map(|note| format!(" ({note})")));
    text
}
