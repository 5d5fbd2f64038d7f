//! Recent traffic for the status page, in bounded memory.

use std::{
    hash::{BuildHasher, Hasher},
    time::{Duration, Instant},
};

use bytes::Bytes;
use foldhash::{HashMap, fast::FixedState};
use parking_lot::Mutex;

use crate::{
    rules::Entry,
    telemetry::refused::{MostRefused, Refused},
};

const KEYS_TRACKED: usize = 256;
const SHAPES: usize = 20;
/// Of a longer key or value, an example keeps the start.
const BYTES_KEPT: usize = 1024;

/// Descriptors of one domain and one list of keys that matched nothing, and a recent one of them.
#[derive(Clone)]
pub struct Unmatched {
    pub domain: String,
    pub entries: Vec<Entry>,
    pub count: u64,
    pub seen: Instant,
}

pub struct RecentTraffic {
    /// In the current minute.
    refused: Mutex<MostRefused>,
    unmatched: Mutex<HashMap<u64, Unmatched>>,
}

impl Default for RecentTraffic {
    fn default() -> Self {
        Self { refused: MostRefused::new(KEYS_TRACKED).into(), unmatched: Mutex::default() }
    }
}

impl RecentTraffic {
    pub fn refused(&self, identity: u128, show: impl FnOnce() -> Refused) {
        self.refused.lock().add(identity, show);
    }

    pub fn most_refused(&self, count: usize) -> Vec<Refused> {
        self.refused.lock().top(count)
    }

    /// Starts counting afresh, and returns what was counted.
    pub fn take_refused(&self) -> MostRefused {
        std::mem::replace(&mut self.refused.lock(), MostRefused::new(KEYS_TRACKED))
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
        let recent = RecentTraffic::default();
        for n in 1..=100_000 {
            let key = if n % 20 == 0 { 0 } else { n };
            recent.refused(key, || ("d".to_owned(), key.to_string()).into());
            recent.unmatched(&n.to_string(), &[]);
        }
        let top = &recent.most_refused(1)[0];
        assert_eq!(top.descriptor, "0");
        assert!((4600..=5000).contains(&top.refused), "{}", top.refused);
        assert!(recent.most_refused(usize::MAX).len() <= KEYS_TRACKED);
        assert_eq!(recent.recent_unmatched().len(), SHAPES);
    }
}
