//! How many replicas there are, which is what a limit is divided by without Redis.

use std::{
    collections::VecDeque,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;

use crate::{algorithm::Shape, store::units::Replicas};

/// The count falls only after this many lower readings, since after an outage the replicas come
/// back one by one.
const READINGS: usize = 6;

pub struct Fleet {
    /// Set by the operator, in place of the readings.
    fixed: Option<Replicas>,
    regions: u8,
    readings: Mutex<VecDeque<u32>>,
    highest: AtomicU32,
}

impl Fleet {
    /// How often a replica announces itself in Redis, and reads how many have.
    pub const BEAT: Duration = Duration::from_millis(500);
    /// A replica counts as alive for this long after its last beat.
    pub const ALIVE_FOR: Duration = Duration::from_secs(5);

    pub fn new(fixed: Option<Replicas>, regions: u8) -> Self {
        Self { fixed, regions, readings: Mutex::default(), highest: AtomicU32::new(1) }
    }

    pub fn size(&self) -> Replicas {
        self.fixed.unwrap_or_else(|| Replicas::new(self.highest.load(Relaxed)))
    }

    /// How many replicas share a key of this shape. The other regions are taken to have as many.
    pub fn sharing(&self, shape: &Shape) -> Replicas {
        let regions = if shape.is_global() { self.regions } else { 1 };
        Replicas::new(self.size().get().saturating_mul(regions.into()))
    }

    pub fn counted(&self, replicas: u32) {
        let mut readings = self.readings.lock();
        readings.push_front(replicas);
        readings.truncate(READINGS);
        self.highest.store(readings.iter().copied().fold(1, u32::max), Relaxed);
    }
}
