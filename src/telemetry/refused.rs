//! The keys that are refused most, in bounded memory.

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Refused {
    pub domain: String,
    pub descriptor: String,
    pub refused: u64,
    /// The descriptor as it is typed, if it can be looked up.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub typed: Option<String>,
    /// The limit that its calls bring with them, as it is typed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub own_limit: Option<String>,
}

/// From a domain and a descriptor.
impl From<(String, String)> for Refused {
    fn from((domain, descriptor): (String, String)) -> Self {
        Self { domain, descriptor, ..Self::default() }
    }
}

/// Counts by the method of Misra and Gries: with no room for a new key, every key loses one. So a
/// count is exact until more than `room` keys have been refused, and then short by less than one
/// `room`th of all refusals.
#[derive(Clone)]
pub struct MostRefused {
    keys: HashMap<u128, Refused>,
    room: usize,
    pub exact: bool,
}

impl MostRefused {
    pub fn new(room: usize) -> Self {
        Self { keys: HashMap::default(), room, exact: true }
    }

    pub fn add<K: Into<Refused>>(&mut self, identity: u128, show: impl FnOnce() -> K) {
        if let Some(key) = self.keys.get_mut(&identity) {
            key.refused += 1;
        } else if self.keys.len() < self.room {
            self.keys.insert(identity, Refused { refused: 1, ..show().into() });
        } else {
            self.keys.values_mut().for_each(|key| key.refused -= 1);
            self.keys.retain(|_, key| key.refused > 0);
            self.exact = false;
        }
    }

    pub fn top(&self, count: usize) -> Vec<Refused> {
        let mut keys: Vec<_> = self.keys.values().collect();
        keys.sort_by_key(|key| (std::cmp::Reverse(key.refused), &key.domain, &key.descriptor));
        keys.into_iter().take(count).cloned().collect()
    }
}
