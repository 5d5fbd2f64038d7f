//! The keys that are refused most, in bounded memory.

use foldhash::HashMap;
use serde::Serialize;

#[derive(Clone, Serialize)]
pub struct Refused {
    pub domain: String,
    pub descriptor: String,
    pub refused: u64,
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

    /// `show` gives the domain and the descriptor.
    pub fn add(&mut self, identity: u128, show: impl FnOnce() -> (String, String)) {
        if let Some(key) = self.keys.get_mut(&identity) {
            key.refused += 1;
        } else if self.keys.len() < self.room {
            let (domain, descriptor) = show();
            self.keys.insert(identity, Refused { domain, descriptor, refused: 1 });
        } else {
            self.keys.values_mut().for_each(|key| key.refused -= 1);
            self.keys.retain(|_, key| key.refused > 0);
            self.exact = false;
        }
    }

    pub fn merged(mut self, other: Self) -> Self {
        for (identity, more) in other.keys {
            self.keys.entry(identity).and_modify(|key| key.refused += more.refused).or_insert(more);
        }
        self
    }

    pub fn top(&self, count: usize) -> Vec<Refused> {
        let mut keys: Vec<_> = self.keys.values().collect();
        keys.sort_by_key(|key| (std::cmp::Reverse(key.refused), &key.domain, &key.descriptor));
        keys.into_iter().take(count).cloned().collect()
    }
}
