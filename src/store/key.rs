//! The layout of keys: stored format version 1.
//!
//! A key is 128 bits of BLAKE3, so no descriptor value is stored in the clear, no two descriptors
//! collide, and braces in a value cannot pick a shard. The top 32 bits depend on the descriptor
//! alone and are the Cluster hash tag: the limits of one descriptor share a slot. The size of a
//! limit is no part of its key, so changing it keeps the usage.

use fred::util::redis_keyslot;
use smallvec::SmallVec;

use crate::algorithm::global::LaneTask;

const VERSION: &str = "weir:1:";
/// Base 85 keeps a name within 30 bytes, the most that Redis fits in a 32-byte allocation.
const DIGITS: &[u8; 85] =
    b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]_~@%$#";

/// Hashes a list of byte strings, each behind its length.
#[derive(Default)]
pub struct Digest(SmallVec<[u8; 128]>);

impl Digest {
    pub fn push(&mut self, part: &[u8]) -> &mut Self {
        self.0.extend_from_slice(&(part.len() as u32).to_le_bytes());
        self.0.extend_from_slice(part);
        self
    }

    /// Adds a pattern that stands for many values, unlike any one value of the same text.
    pub fn push_pattern(&mut self, pattern: &[u8]) -> &mut Self {
        self.0.extend_from_slice(&u32::MAX.to_le_bytes());
        self.push(pattern)
    }

    pub fn finish(&self) -> u128 {
        let hash = blake3::hash(&self.0);
        hash.as_bytes().first_chunk().copied().map_or(0, u128::from_be_bytes)
    }
}

/// The key of one limit on one descriptor, from the digests of each.
pub fn combine(descriptor: u128, limit: u128) -> u128 {
    descriptor ^ (limit >> 32)
}

/// Global keys have one of these hash tags, and so share a slot with the other keys of their *lane*.
/// The last four bits of each are its index, and their slots are evenly spread.
const LANES: [u32; 16] =
    [3696, 4945, 1410, 4963, 948, 517, 4102, 791, 1560, 1417, 16794, 1067, 1484, 2733, 4894, 10223];

/// The key that stands for `key` under `scope: global`.
pub fn global(key: u128) -> u128 {
    u128::from(LANES[tag(key) as usize % LANES.len()]) << 96 | key << 32 >> 32
}

/// One key of each lane.
pub fn lanes() -> impl Iterator<Item = u128> {
    LANES.into_iter().map(|tag| u128::from(tag) << 96)
}

/// Keys with one tag are in one Cluster slot.
pub fn tag(key: u128) -> u32 {
    (key >> 96) as u32
}

fn digits(mut word: u32) -> [u8; 5] {
    [(); 5].map(|()| {
        let digit = DIGITS[(word % 85) as usize];
        word /= 85;
        digit
    })
}

pub type Name = SmallVec<[u8; 64]>;

/// Spells keys as Redis sees them.
#[derive(Clone)]
pub struct Names {
    prefix: String,
}

impl Names {
    pub fn new(prefix: &str) -> Self {
        Self { prefix: format!("{prefix}{VERSION}") }
    }

    pub fn counter(&self, key: u128) -> Name {
        let mut name = SmallVec::from_slice(self.prefix.as_bytes());
        let mut own = *b"{ttttt}aaaaabbbbbccccc";
        for (at, shift) in [(1, 96), (7, 64), (12, 32), (17, 0)] {
            own[at..at + 5].copy_from_slice(&digits((key >> shift) as u32));
        }
        name.extend_from_slice(&own);
        name
    }

    /// The key that holds the time of a counter's last reset. It has the counter's hash tag.
    pub fn last_reset(&self, key: u128) -> Name {
        let mut name = self.counter(key);
        name.extend_from_slice(b":reset");
        name
    }

    /// The key of a counter's roll of tickets. It has the counter's hash tag.
    pub fn roll(&self, key: u128) -> Name {
        let mut name = self.counter(key);
        name.extend_from_slice(b":roll");
        name
    }

    /// The keys of a run of claims or write-backs on global counters.
    pub fn of_globals(&self, keys: &[u128]) -> Vec<Name> {
        let three = |&key: &u128| {
            [self.of_lane(key, "state"), self.of_lane(key, "lines"), self.counter(key)]
        };
        keys.iter().flat_map(three).collect()
    }

    /// The keys of work on a lane.
    pub fn of_task(&self, task: &LaneTask) -> Vec<Name> {
        let own = ["state", "lines", "about"].map(|purpose| self.of_lane(task.lane, purpose));
        let feeds = task.feeds.iter().map(|peer| self.of_lane(task.lane, &format!("from:{peer}")));
        let counters = task.lines().iter().map(|line| self.counter(line.key));
        own.into_iter().chain(feeds).chain(counters).collect()
    }

    /// One of the keys of a global counter's lane.
    fn of_lane(&self, key: u128, purpose: &str) -> Name {
        let mut name = SmallVec::from_slice(self.prefix.as_bytes());
        for part in [b"{", &digits(tag(key))[..], b"}:", purpose.as_bytes()] {
            name.extend_from_slice(part);
        }
        name
    }

    /// The name of a key that replicas share for some other purpose.
    pub fn other(&self, purpose: &str) -> String {
        format!("{}{purpose}", self.prefix)
    }

    /// Matches every key, in an ACL.
    pub fn pattern(&self) -> String {
        format!("{}weir:*", self.prefix.trim_end_matches(VERSION))
    }

    /// The Cluster slot of a counter.
    pub fn slot(&self, key: u128) -> u16 {
        if self.prefix.contains('{') {
            redis_keyslot(&self.counter(key))
        } else {
            redis_keyslot(&digits(tag(key)))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn digest(parts: &[&str]) -> u128 {
        let mut digest = Digest::default();
        parts.iter().for_each(|part| _ = digest.push(part.as_bytes()));
        digest.finish()
    }

    #[test]
    fn the_borders_between_parts_count() {
        assert_ne!(digest(&["a_b", "c"]), digest(&["a", "b_c"]));
        assert_ne!(digest(&["ab", ""]), digest(&["a", "b"]));
        assert_ne!(digest(&["a*"]), Digest::default().push_pattern(b"a*").finish());
    }

    #[test]
    fn lanes_are_spread_over_the_slots_and_each_is_in_the_slot_of_its_keys() {
        let names = Names::new("");
        for (index, lane) in lanes().enumerate() {
            assert_eq!(usize::from(names.slot(lane)) / 1024, index);
            assert_eq!(global(lane), lane);
        }
        let key = global(digest(&["user"]));
        assert_eq!(redis_keyslot(&names.of_lane(key, "lines")), names.slot(key));
        assert_eq!(&*names.of_lane(global(0), "from:eu"), b"weir:1:{FH000}:from:eu");
    }

    #[test]
    fn the_limits_of_a_descriptor_share_the_slot_that_redis_computes() {
        for prefix in ["", "edge_", "{pinned}"] {
            let names = Names::new(prefix);
            let keys = ["a", "b"].map(|limit| combine(digest(&["{user}"]), digest(&[limit])));
            assert_ne!(keys[0], keys[1]);
            for key in keys {
                let name = names.counter(key);
                assert_eq!(name.len(), prefix.len() + 29);
                assert_eq!(redis_keyslot(&name), names.slot(keys[0]));
                assert_eq!(redis_keyslot(&names.last_reset(key)), names.slot(key));
            }
        }
    }
}
