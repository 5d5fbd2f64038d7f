//! The name of a rule's series, in each of its spellings.

use std::sync::{Arc, LazyLock};

use regex_lite::Regex;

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

    /// As envoyproxy/ratelimit spells it: `api.tier_free.user`.
    pub fn dotted(&self) -> String {
        let levels: Vec<_> = self.joined('_').iter().map(|level| stat_name(level)).collect();
        format!("{}.{}", stat_name(&self.domain.escape_debug().to_string()), levels.join("."))
    }

    pub(super) fn labels(&self) -> String {
        let levels = ["key1", "key2"].into_iter().zip(self.joined('_'));
        let mut labels = vec![label("domain", &stat_name(&self.domain))];
        labels.extend(levels.map(|(name, value)| label(name, &stat_name(&value))));
        labels.push(label("rule", &self.path()));
        labels.join(",")
    }
}

/// envoyproxy/ratelimit writes `_` for `:`, `|` and the dots of an IPv4 address.
fn stat_name(text: &str) -> String {
    static ADDRESS: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r"(\d{1,3})\.(\d{1,3})\.(\d{1,3})\.(\d{1,3})").ok());
    let text = text.replace([':', '|'], "_");
    match ADDRESS.as_ref().filter(|_| text.contains('.')) {
        Some(address) => address.replace_all(&text, "${1}_${2}_${3}_${4}").into(),
        None => text,
    }
}
