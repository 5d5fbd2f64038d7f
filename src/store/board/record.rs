//! One entry of the board, and the line of JSON that it is stored as.

use serde::{Deserialize, Serialize};

use crate::store::units::RedisTime;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", tag = "kind")]
pub enum Effect {
    /// An override. Without a size, it exempts.
    Override { size: Option<u32> },
    /// An override has been removed.
    Removed,
    /// The key's first ban has the number 1.
    Ban { number: u32 },
    /// A ban has been lifted, and the earlier ones forgotten.
    Lifted,
    /// Tickets are sealed with its id.
    Secret,
    /// From a later release. It is kept and passed on.
    #[serde(other)]
    Unknown,
}

impl Effect {
    pub(super) fn is_about_a_ban(self) -> bool {
        matches!(self, Self::Ban { .. } | Self::Lifted)
    }
}

/// What a call needs to know of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    #[serde(flatten)]
    pub effect: Effect,
    /// When it was made. Of two records with one id, the later wins.
    pub at: RedisTime,
    /// When its effect ends, if ever.
    pub until: Option<RedisTime>,
    /// When it is forgotten, if ever. Up to then it keeps an earlier record from coming back.
    pub keep: Option<RedisTime>,
    /// Whether other regions take it on.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub global: bool,
}

impl Terms {
    pub fn holds_at(&self, now: RedisTime) -> bool {
        self.until.is_none_or(|until| now < until)
    }
}

/// What people need to know of a record. It is all fit to be shown.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct About {
    pub domain: String,
    pub descriptor: String,
    /// Of the limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    #[serde(with = "hex")]
    pub id: u128,
    #[serde(flatten)]
    pub terms: Terms,
    #[serde(flatten)]
    pub about: About,
}

impl Record {
    pub(super) fn parse(line: &str) -> Option<Self> {
        serde_json::from_str(line).ok()
    }

    pub(super) fn line(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }
}

mod hex {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(id: &u128, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&format!("{id:032x}"))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(text: D) -> Result<u128, D::Error> {
        u128::from_str_radix(&String::deserialize(text)?, 16).map_err(Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_stays_readable() {
        let line = r#"{"id":"0000000000000000000000000000002a","kind":"override","size":5,"at":7,"until":null,"keep":null,"domain":"d","descriptor":"k=v"}"#;
        let record = Record::parse(line).unwrap();
        assert_eq!((record.id, record.terms.effect), (42, Effect::Override { size: Some(5) }));
        assert_eq!(record.line(), line);
        let later = Record::parse(r#"{"id":"1","kind":"new","at":1,"more":[]}"#).unwrap();
        assert_eq!(later.terms.effect, Effect::Unknown);
    }
}
