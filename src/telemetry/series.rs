//! The counters of each rule, under the names that envoyproxy/ratelimit gives them.

use std::{
    collections::BTreeMap,
    fmt::Write,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::metrics::write_family;
pub use super::name::Name;

/// The most series that are named after values from requests.
pub const MOST_DETAILED: usize = 2000;

#[derive(Clone, Copy)]
pub enum Count {
    Total,
    Within,
    Near,
    Over,
    Shadow,
    Overage,
    /// These two count descriptors rather than hits, and always on the rule's own series.
    Admitted,
    Refused,
}

/// A counter's last word in the metric's name and in `/stats`, and its help.
const FAMILIES: [(Count, &str, &str); 5] = [
    (Count::Total, "total_hits", "Hits asked for."),
    (Count::Within, "within_limit", "Hits admitted."),
    (Count::Near, "near_limit", "Hits in the last part of the allowance."),
    (Count::Over, "over_limit", "Hits beyond the limit."),
    (Count::Shadow, "shadow_mode", "Hits beyond the limit that shadow mode let pass."),
];

pub struct Series {
    name: Name,
    counts: [AtomicU64; 8],
    /// The total at the last search for idle series.
    swept: AtomicU64,
}

impl Series {
    pub fn add(&self, count: Count, amount: u64) {
        // Hits go up to 2^64, and a counter that wrapped would read as a restart.
        if amount > 0 {
            self.counts[count as usize].fetch_add(amount.min(u32::MAX.into()), Relaxed);
        }
    }

    pub fn get(&self, count: Count) -> u64 {
        self.counts[count as usize].load(Relaxed)
    }
}

type Table = Mutex<HashMap<Name, Arc<Series>>>;

/// Outlives reloads, so that a rule which stays keeps its counts.
#[derive(Default)]
pub struct Registry {
    of_rules: Table,
    detailed: Table,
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

    /// Forgets the series that no rule holds any more.
    pub fn drop_orphans(&self) {
        self.of_rules.lock().retain(|_, series| Arc::strong_count(series) > 1);
    }

    pub fn drop_detailed(&self) {
        self.detailed.lock().clear();
    }

    /// Forgets the detailed series that have counted nothing since the last call.
    pub fn drop_idle(&self) {
        let busy = |series: &Series| {
            series.swept.swap(series.get(Count::Total), Relaxed) != series.get(Count::Total)
        };
        self.detailed.lock().retain(|_, series| busy(series));
    }

    /// Counts by `key`. A detailed series can bear the name of a rule's, and then they add up.
    fn summed(&self, detailed: bool, key: fn(&Name) -> String) -> BTreeMap<String, [u64; 8]> {
        let mut all: Vec<_> = self.of_rules.lock().values().cloned().collect();
        if detailed {
            all.extend(self.detailed.lock().values().cloned());
        }
        let mut sums = BTreeMap::<_, [u64; 8]>::new();
        for series in all {
            let sum = sums.entry(key(&series.name)).or_default();
            sum.iter_mut().zip(&series.counts).for_each(|(sum, count)| *sum += count.load(Relaxed));
        }
        sums
    }

    pub fn write_metrics(&self, out: &mut String) {
        let sums = self.summed(true, Name::labels);
        let of = |count: Count| sums.iter().map(move |(labels, sum)| (labels, sum[count as usize]));
        for (count, name, help) in FAMILIES {
            write_family(
                out,
                [&format!("ratelimit_service_rate_limit_{name}"), "counter", help],
                of(count),
            );
        }
        let overage = ["weir_overage_hits_total", "counter", "Hits admitted as overage."];
        write_family(out, overage, of(Count::Overage).filter(|(_, hits)| *hits > 0));
    }

    /// The text of `/stats`.
    pub fn stats(&self, detailed: bool) -> String {
        let mut out = String::new();
        for (rule, sum) in self.summed(detailed, Name::dotted) {
            for (count, name, _) in FAMILIES {
                _ = writeln!(
                    out,
                    "ratelimit.service.rate_limit.{rule}.{name}: {}",
                    sum[count as usize]
                );
            }
        }
        out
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
