//! Environment variables, read as envoyproxy/ratelimit reads them.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    fmt::Display,
    path::PathBuf,
    str::FromStr,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail};

use crate::tls::Identity;

/// An empty variable counts as unset.
pub struct Env {
    values: BTreeMap<String, String>,
    /// The names that have been read, so that the others can be reported.
    followed: RefCell<BTreeSet<String>>,
}

impl<K: Into<String>, V: Into<String>> FromIterator<(K, V)> for Env {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(pairs: I) -> Self {
        let pairs = pairs.into_iter().map(|(name, value)| (name.into(), value.into()));
        let values = pairs.filter(|(_, value): &(String, String)| !value.is_empty()).collect();
        Self { values, followed: RefCell::default() }
    }
}

impl Env {
    pub fn of_process() -> Self {
        let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        std::env::vars_os().map(|(name, value)| (text(name), text(value))).collect()
    }

    pub(super) fn text(&self, name: &str) -> Option<&str> {
        self.followed.borrow_mut().insert(name.into());
        self.values.get(name).map(String::as_str)
    }

    /// Asking does not count as following it.
    pub(super) fn has(&self, name: &str) -> bool {
        self.values.contains_key(name)
    }

    pub(super) fn owned(&self, name: &str) -> Option<String> {
        self.text(name).map(str::to_owned)
    }

    pub(super) fn path(&self, name: &str) -> Option<PathBuf> {
        self.text(name).map(PathBuf::from)
    }

    /// The names of the variables that are set and have not been read.
    pub(super) fn unread(&self) -> Vec<&str> {
        let names = self.values.keys().filter(|name| !self.followed.borrow().contains(*name));
        names.map(String::as_str).collect()
    }

    /// Not for secrets: an error quotes the value.
    pub(super) fn with<T, E: Display>(
        &self,
        name: &str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Option<T>> {
        let parse =
            |text: &str| parse(text.trim()).map_err(|why| anyhow!("{name}={text:?}: {why}"));
        self.text(name).map(parse).transpose()
    }

    pub(super) fn parsed<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>> {
        self.with(name, str::parse)
    }

    pub(super) fn flag_or(&self, name: &str, default: bool) -> Result<bool> {
        let flag = self.with(name, |text| match text.to_ascii_lowercase().as_str() {
            "1" | "t" | "true" => Ok(true),
            "0" | "f" | "false" => Ok(false),
            _ => Err("must be true or false"),
        });
        Ok(flag?.unwrap_or(default))
    }

    pub(super) fn flag(&self, name: &str) -> Result<bool> {
        self.flag_or(name, false)
    }

    pub(super) fn duration(&self, name: &str) -> Result<Option<Duration>> {
        self.with(name, duration)
    }

    /// One of `choices`, in any case. The first is the default.
    pub(super) fn choice(&self, name: &str, choices: &[&'static str]) -> Result<&'static str> {
        let chosen = self.with(name, |text| {
            let found = choices.iter().find(|choice| choice.eq_ignore_ascii_case(text));
            found.with_context(|| format!("must be one of {}", choices.join(", ")))
        });
        Ok(chosen?.unwrap_or(&choices[0]))
    }

    /// A list of pairs, each split at the first of `separators` that it has. It may hold a token, so
    /// an error does not quote it.
    pub(super) fn pairs(&self, name: &str, separators: &[char]) -> Result<Vec<(String, String)>> {
        let pair = |item: &str| {
            let split = separators.iter().find_map(|separator| item.split_once(*separator));
            let form = || format!("{name} must be a list of NAME{}VALUE", separators[0]);
            split.map(|(key, value)| (key.trim().into(), value.trim().into())).with_context(form)
        };
        self.text(name)
            .into_iter()
            .flat_map(|text| text.split(','))
            .filter(|item| !item.trim().is_empty())
            .map(pair)
            .collect()
    }

    pub(super) fn identity(&self, cert: &str, key: &str) -> Result<Option<Identity>> {
        match (self.path(cert), self.path(key)) {
            (Some(cert), Some(key)) => Ok(Some(Identity { cert, key })),
            (None, None) => Ok(None),
            _ => bail!("{cert} and {key} must be set together"),
        }
    }
}

/// Go's `1h30m` and `1.5s`, among others. More than a century is as good as one.
pub fn duration(text: &str) -> Result<Duration> {
    let zero = if text.starts_with('.') { "0" } else { "" };
    let parsed = humantime::parse_duration(&format!("{zero}{text}")).ok();
    let parsed = parsed.context("must be a duration such as 250ms, 30s or 1h30m")?;
    Ok(parsed.min(Duration::from_hours(100 * 365 * 24)))
}

pub fn fraction(text: &str) -> Result<f64> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |percent| (percent, 100.0));
    let number = number.parse().ok().map(|number: f64| number / whole);
    let fraction = number.filter(|number| (0.0..=1.0).contains(number));
    fraction.context("must be a number from 0 to 1, or a percentage such as 5%")
}
