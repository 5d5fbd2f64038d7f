//! For each rule with `in_flight`, the key that had most slots in use lately.

use foldhash::HashMap;
use parking_lot::Mutex;
use serde::Serialize;

#[derive(Clone, Serialize)]
pub struct Peak {
    pub domain: String,
    pub rule: String,
    pub descriptor: String,
    pub in_use: u64,
    pub slots: u64,
}

/// This period's peaks, then the last one's, by a number that stands for the rule.
#[derive(Default)]
pub struct Fullest(Mutex<[HashMap<usize, Peak>; 2]>);

impl Fullest {
    pub fn saw(&self, rule: usize, in_use: u64, peak: impl FnOnce() -> Peak) {
        let current = &mut self.0.lock()[0];
        if current.get(&rule).is_none_or(|known| known.in_use < in_use) {
            current.insert(rule, peak());
        }
    }

    pub fn start_period(&self) {
        let [current, last] = &mut *self.0.lock();
        *last = std::mem::take(current);
    }

    pub fn forget(&self) {
        *self.0.lock() = Default::default();
    }

    /// By domain and rule.
    pub fn peaks(&self) -> Vec<Peak> {
        let mut peaks: Vec<Peak> =
            self.0.lock().iter().flat_map(HashMap::values).cloned().collect();
        peaks.sort_by(|a, b| (&a.domain, &a.rule, b.in_use).cmp(&(&b.domain, &b.rule, a.in_use)));
        peaks.dedup_by(|a, b| (&a.domain, &a.rule) == (&b.domain, &b.rule));
        peaks
    }
}
