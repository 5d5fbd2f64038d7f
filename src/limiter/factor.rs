//! What passes between a controller and the calls under its limits.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Debug)]
pub struct Factor {
    /// What the limits are multiplied by, as the bits of a double.
    value: AtomicU64,
    /// Admitted and refused.
    hits: [AtomicU64; 2],
}

impl Default for Factor {
    fn default() -> Self {
        Self { value: AtomicU64::new(1.0_f64.to_bits()), hits: Default::default() }
    }
}

impl Factor {
    pub fn get(&self) -> f64 {
        f64::from_bits(self.value.load(Relaxed))
    }

    pub fn set(&self, factor: f64) {
        self.value.store(factor.to_bits(), Relaxed);
    }

    /// Those admitted and those refused so far. They wrap around.
    pub fn hits(&self) -> [u64; 2] {
        self.hits.each_ref().map(|hits| hits.load(Relaxed))
    }

    pub(super) fn count(&self, hits: f64, refused: bool) {
        self.hits[usize::from(refused)].fetch_add(hits as u64, Relaxed);
    }
}
