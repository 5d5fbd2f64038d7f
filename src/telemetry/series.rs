//! The counters of each rule, and of the values that requests bring.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use foldhash::HashMap;
use parking_lot::Mutex;

pub use super::name::Name;

/// The most series that are named after values from requests.
pub const MOST_DETAILED: usize = 2000;
const MOST_UNKNOWN_DOMAINS: usize = 100;
/// Stands for the names that found no room.
pub const OTHER: &str = "(other)";

#[derive(Clone, Copy, PartialEq)]
pub enum Count {
    Total,
    Within,
    Near,
    Over,
    /// Those of `Over` that were refused from memory.
    Remembered,
    Shadow,
    Refunded,
    Overage,
    /// These count descriptors rather than hits. The first two are always on the rule's own series.
    Admitted,
    Refused,
    DomainNotFound,
}

pub const COUNTS: usize = Count::DomainNotFound as usize + 1;

/// A counter that also knows how far it has been passed on.
#[derive(Default)]
pub struct Tally {
    value: AtomicU64,
    taken: AtomicU64,
}

impl Tally {
    pub fn add(&self, amount: u64) {
        self.value.fetch_add(amount, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.value.load(Relaxed)
    }

    /// What has been added since the last call. Only one reader may use this.
    pub fn take_news(&self) -> u64 {
        let value = self.get();
        value.wrapping_sub(self.taken.swap(value, Relaxed))
    }
}

pub struct Series {
    pub name: Name,
    pub(super) counts: [Tally; COUNTS],
    /// The sum of the counts at the last search for idle series.
    swept: AtomicU64,
}

impl Series {
    pub fn add(&self, count: Count, amount: u64) {
        // Hits go up to 2^64, and a counter that wrapped would read as a restart.
        if amount > 0 {
            self.counts[count as usize].add(amount.min(u32::MAX.into()));
        }
    }

    pub fn get(&self, count: Count) -> u64 {
        self.counts[count as usize].get()
    }

    pub fn take_news(&self, count: Count) -> u64 {
        self.counts[count as usize].take_news()
    }
}

type Table = Mutex<HashMap<Name, Arc<Series>>>;

/// Outlives reloads, so that a rule which stays keeps its counts.
#[derive(Default)]
pub struct Registry {
    of_rules: Table,
    detailed: Table,
    unknown_domains: Table,
}

fn find_or_add(table: &Table, name: Name, room: usize) -> Option<Arc<Series>> {
    let mut table = table.lock();
    if let Some(series) = table.get(&name) {
        return Some(series.clone());
    }
    (table.len() < room).then(|| add(&mut table, name))
}

fn add(table: &mut HashMap<Name, Arc<Series>>, name: Name) -> Arc<Series> {
    let series =
        |name: &Name| Series { name: name.clone(), counts: Default::default(), swept: 0.into() };
    table.entry(name).or_insert_with_key(|name| Arc::new(series(name))).clone()
}

impl Registry {
    pub fn of_rule(&self, name: Name) -> Arc<Series> {
        add(&mut self.of_rules.lock(), name)
    }

    pub fn existing(&self, name: Name) -> Option<Arc<Series>> {
        find_or_add(&self.of_rules, name, 0)
    }

    /// `None` once there are too many.
    pub fn detailed(&self, name: Name) -> Option<Arc<Series>> {
        find_or_add(&self.detailed, name, MOST_DETAILED)
    }

    pub fn of_unknown_domain(&self, domain: &str) -> Arc<Series> {
        let name = |domain: &str| Name { domain: domain.into(), levels: Vec::new() };
        find_or_add(&self.unknown_domains, name(domain), MOST_UNKNOWN_DOMAINS)
            .unwrap_or_else(|| add(&mut self.unknown_domains.lock(), name(OTHER)))
    }

    /// Forgets the series that no rule holds any more.
    pub fn drop_orphans(&self) {
        self.of_rules.lock().retain(|_, series| Arc::strong_count(series) > 1);
    }

    pub fn drop_detailed(&self) {
        self.detailed.lock().clear();
    }

    /// Forgets the series named by requests that have counted nothing since the last call.
    pub fn drop_idle(&self) {
        let busy = |series: &Series| {
            let sum = series.counts.iter().map(Tally::get).fold(0, u64::wrapping_add);
            series.swept.swap(sum, Relaxed) != sum
        };
        for table in [&self.detailed, &self.unknown_domains] {
            table.lock().retain(|_, series| busy(series));
        }
    }

    /// With or without those that are named `by_requests`.
    pub fn all(&self, by_requests: bool) -> Vec<Arc<Series>> {
        let mut all: Vec<_> = self.of_rules.lock().values().cloned().collect();
        if by_requests {
            all.extend(self.detailed.lock().values().cloned());
            all.extend(self.unknown_domains.lock().values().cloned());
        }
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_million_values_fill_the_cap_and_idle_ones_make_room() {
        let registry = Registry::default();
        let domain = Arc::<str>::from("d");
        let name = |n: usize| Name {
            domain: domain.clone(),
            levels: vec![("k".into(), Some(n.to_string()))],
        };
        let given = (0..1_000_000).filter_map(|n| registry.detailed(name(n)));
        assert_eq!(given.map(|series| series.add(Count::Total, 1)).count(), MOST_DETAILED);
        registry.drop_idle();
        registry.detailed(name(0)).unwrap().add(Count::Total, 1);
        registry.drop_idle();
        assert_eq!(registry.detailed(name(0)).unwrap().get(Count::Total), 2);
        assert!(registry.detailed(name(999_999)).is_some());
    }
}
