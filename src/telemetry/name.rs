//! The name of a rule's series, in each of its spellings.

use std::sync::{Arc, LazyLock};

use regex::Regex;

use super::metrics::label;

/// A domain, and the key and shown value of each level.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Name {
    pub domain: Arc<str>,
    pub levels: Vec<(String, Option<String>)>,
}

impl Name {
    fn joined(&self, separator: char) -> Vec<String> {
        let join = |(key, value): &(String, Option<String>)| match value {
            Some(value) => format!("{key}{separator}{value}"),
            None => key.clone(),
        };
        self.levels.iter().map(join).collect()
    }

    /// As a descriptor is typed: `tier=free,user`.
    pub fn path(&self) -> String {
        self.joined('=').join(",")
    }

    /// Each level as envoyproxy/ratelimit spells it. `plain_dots` turns the dots within one to `_`.
    fn stat_levels(&self, plain_dots: bool) -> Vec<String> {
        let spell = |level: &String| match plain_dots {
            true => stat_name(&level.replace('.', "_")),
            false => stat_name(level),
        };
        self.joined('_').iter().map(spell).collect()
    }

    /// The whole name in that spelling: `api.tier_free.user`.
    pub fn dotted(&self, plain_dots: bool) -> String {
        let domain = stat_name(&self.domain.escape_debug().to_string());
        [vec![domain], self.stat_levels(plain_dots)].concat().join(".")
    }

    pub(super) fn labels(&self, plain_dots: bool) -> String {
        let mut labels = vec![label("domain", &stat_name(&self.domain))];
        for (name, value) in ["key1", "key2"].into_iter().zip(self.stat_levels(plain_dots)) {
            labels.push(label(name, &value));
        }
        labels.extend((!self.levels.is_empty()).then(|| label("rule", &self.path())));
        labels.join(",")
    }
}

/// envoyproxy/ratelimit writes `_` for `:`, `|` and the dots of an IPv4 address.
fn stat_name(text: &str) -> String {
    static ADDRESS: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r"(?-u)(\d{1,3})\.(\d{1,3})\.(\d{1,3})\.(\d{1,3})").ok());
    let text = text.replace([':', '|'], "_");
    match ADDRESS.as_ref().filter(|_| text.contains('.')) {
        Some(address) => address.replace_all(&text, "${1}_${2}_${3}_${4}").into(),
        None => text,
    }
}
