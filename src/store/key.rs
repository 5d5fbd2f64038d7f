//! The layout of keys: stored format version 1.
//!
//! A key is 128 bits of BLAKE3, so no descriptor value is stored in the clear, no two descriptors
//! collide, and braces in a value cannot pick a shard. The top 32 bits depend on the descriptor
//! alone and are the Cluster hash tag: the limits of one descriptor share a slot. The size of a
//! limit is no part of its key, so changing it keeps the usage.

use fred::util::redis_keyslot;
use smallvec::SmallVec;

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

/// Spells keys as Redis sees them.
#[derive(Clone)]
pub struct Names {
    prefix: String,
}

impl Names {
    pub fn new(prefix: &str) -> Self {
        Self { prefix: format!("{prefix}{VERSION}") }
    }

    pub fn counter(&self, key: u128) -> SmallVec<[u8; 64]> {
        let mut name = SmallVec::from_slice(self.prefix.as_bytes());
        let mut own = *b"{ttttt}aaaaabbbbbccccc";
        for (at, shift) in [(1, 96), (7, 64), (12, 32), (17, 0)] {
            own[at..at + 5].copy_from_slice(&digits((key >> shift) as u32));
        }
        name.extend_from_slice(&own);
        name
    }

    /// The key that holds the time of a counter's last reset. It has the counter's hash tag.
    pub fn last_reset(&self, key: u128) -> SmallVec<[u8; 64]> {
        let mut name = self.counter(key);
        name.extend_from_slice(b":reset");
        name
    }

    /// The key of a counter's roll of tickets. It has the counter's hash tag.
    pub fn roll(&self, key: u128) -> SmallVec<[u8; 64]> {
        let mut name = self.counter(key);
        name.extend_from_slice(b":roll");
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
