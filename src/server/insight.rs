//! Recent traffic for the status page, in bounded memory.

use std::{
    hash::{BuildHasher, Hasher},
    time::{Duration, Instant},
};

use bytes::Bytes;
use foldhash::{HashMap, fast::FixedState};
use parking_lot::Mutex;
use serde::Serialize;

use crate::rules::Entry;

const KEYS_TRACKED: usize = 256;
const KEYS_SHOWN: usize = 20;
const SHAPES: usize = 20;
/// Of a longer key or value, an example keeps the start.
const BYTES_KEPT: usize = 1024;

#[derive(Clone, Serialize)]
pub struct Refused {
    domain: String,
    descriptor: String,
    /// A lower bound, short by at most 1/257 of all refusals.
    refused: u64,
}

/// Descriptors of one domain and one list of keys that matched nothing, and a recent one of them.
#[derive(Clone)]
pub struct Unmatched {
    pub domain: String,
    pub entries: Vec<Entry>,
    pub count: u64,
    pub seen: Instant,
}

#[derive(Default)]
pub struct Insight {
    /// This period's keys, then the last one's.
    refused: Mutex<[HashMap<u128, Refused>; 2]>,
    unmatched: Mutex<HashMap<u64, Unmatched>>,
}

impl Insight {
    /// Counts by the method of Misra and Gries: with no room for a new key, every key loses one.
    pub fn refused(&self, identity: u128, show: impl FnOnce() -> (String, String)) {
        let keys = &mut self.refused.lock()[0];
        if let Some(key) = keys.get_mut(&identity) {
            key.refused += 1;
        } else if keys.len() < KEYS_TRACKED {
            let (domain, descriptor) = show();
            keys.insert(identity, Refused { domain, descriptor, refused: 1 });
        } else {
            keys.values_mut().for_each(|key| key.refused -= 1);
            keys.retain(|_, key| key.refused > 0);
        }
    }

    pub fn start_period(&self) {
        let [current, last] = &mut *self.refused.lock();
        *last = std::mem::take(current);
    }

    pub fn most_refused(&self) -> Vec<Refused> {
        let [mut keys, last] = self.refused.lock().clone();
        for (identity, old) in last {
            keys.entry(identity).and_modify(|key| key.refused += old.refused).or_insert(old);
        }
        let mut keys: Vec<_> = keys.into_values().collect();
        keys.sort_by(|a, b| (b.refused, &a.descriptor).cmp(&(a.refused, &b.descriptor)));
        keys.truncate(KEYS_SHOWN);
        keys
    }

    pub fn unmatched(&self, domain: &str, entries: &[Entry]) {
        let mut shape = FixedState::default().build_hasher();
        shape.write(domain.as_bytes());
        entries.iter().for_each(|entry| shape.write(&entry.key));
        let (shape, seen) = (shape.finish(), Instant::now());
        let mut shapes = self.unmatched.lock();
        let count = match shapes.get_mut(&shape) {
            Some(known) if seen - known.seen < Duration::from_secs(1) => return known.count += 1,
            known => known.map_or(0, |known| known.count) + 1,
        };
        // Copied, since a slice would keep its connection's whole buffer alive.
        let copy = |bytes: &[u8]| Bytes::copy_from_slice(&bytes[..bytes.len().min(BYTES_KEPT)]);
        let entries = entries
            .iter()
            .map(|entry| Entry { key: copy(&entry.key), value: copy(&entry.value) })
            .collect();
        let domain = domain[..domain.floor_char_boundary(BYTES_KEPT)].into();
        shapes.insert(shape, Unmatched { domain, entries, count, seen });
        if shapes.len() > SHAPES
            && let Some((&oldest, _)) = shapes.iter().min_by_key(|(_, shape)| shape.seen)
        {
            shapes.remove(&oldest);
        }
    }

    /// The latest first.
    pub fn recent_unmatched(&self) -> Vec<Unmatched> {
        let mut shapes: Vec<_> = self.unmatched.lock().values().cloned().collect();
        shapes.sort_by_key(|shape| std::cmp::Reverse(shape.seen));
        shapes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_heavy_key_stands_out_from_a_flood_of_others() {
        let insight = Insight::default();
        for n in 1..=100_000 {
            let key = if n % 20 == 0 { 0 } else { n };
            insight.refused(key, || ("d".into(), key.to_string()));
            insight.unmatched(&n.to_string(), &[]);
        }
        let top = &insight.most_refused()[0];
        assert_eq!(top.descriptor, "0");
        assert!((4600..=5000).contains(&top.refused), "{}", top.refused);
        assert!(insight.refused.lock()[0].len() <= KEYS_TRACKED);
        assert_eq!(insight.recent_unmatched().len(), SHAPES);
    }
}
