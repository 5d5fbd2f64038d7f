//! How the fleet is doing at this moment.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use serde::Serialize;

use super::{Aged, PERIOD, report::Calls};

/// A replica that has been silent for longer is taken to be gone.
const MISSED_FOR: Duration = Duration::from_mins(2);

#[derive(Serialize)]
pub struct Totals {
    /// Of the replicas that are not silent.
    traffic: Traffic,
    /// This one first.
    replicas: Vec<Replica>,
}

#[derive(Serialize)]
struct Replica {
    name: String,
    version: String,
    troubles: Vec<String>,
    /// Set if its reports have stopped coming.
    silent_seconds: Option<u64>,
    traffic: Traffic,
}

/// Rates are a second.
#[derive(Serialize, Debug, PartialEq)]
struct Traffic {
    calls: f64,
    refused: f64,
    local: f64,
    errors: f64,
    p50_micros: Option<u64>,
    p99_micros: Option<u64>,
}

impl Totals {
    /// `reports` start with this replica's, and each replica's run from its oldest minute.
    pub fn of(reports: &[Aged]) -> Self {
        let own = reports.first().map(|(report, _)| report.replica);
        let latest: BTreeMap<_, _> = reports
            .iter()
            .map(|(report, age)| ((Some(report.replica) != own, report.replica), (report, *age)))
            .collect();
        let (mut replicas, mut heard) = (Vec::new(), Vec::new());
        for (report, age) in latest.into_values().filter(|(_, age)| *age < MISSED_FOR) {
            let Some(vitals) = &report.vitals else { continue };
            let is_silent = age > 3 * PERIOD;
            heard.extend((!is_silent).then_some(&vitals.calls));
            replicas.push(Replica {
                name: vitals.name.clone(),
                version: vitals.version.clone(),
                troubles: vitals.troubles.clone(),
                silent_seconds: is_silent.then_some(age.as_secs()),
                traffic: Traffic::of(&[&vitals.calls]),
            });
        }
        // One that was killed has come back under its name.
        let live = replicas.iter().filter(|own| own.silent_seconds.is_none());
        let live: BTreeSet<_> = live.map(|own| own.name.clone()).collect();
        replicas.retain(|own| own.silent_seconds.is_none() || !live.contains(&own.name));
        Self { traffic: Traffic::of(&heard), replicas }
    }
}

impl Traffic {
    fn of(all: &[&Calls]) -> Self {
        let rate = |count: fn(&Calls) -> f64| {
            all.iter().fold(0.0, |sum, calls| sum + count(calls) / calls.seconds.max(1.0))
        };
        let mut times = BTreeMap::<u64, f64>::new();
        for &(micros, count) in all.iter().flat_map(|calls| &calls.times) {
            *times.entry(micros).or_default() += count as f64;
        }
        let quantile = |share: f64| {
            let mut left = share * times.values().sum::<f64>();
            times.iter().find_map(|(&micros, count)| {
                left -= count;
                (left <= 0.0).then_some(micros)
            })
        };
        Self {
            calls: rate(|calls| calls.times.iter().map(|&(_, count)| count as f64).sum()),
            refused: rate(|calls| calls.refused as f64),
            local: rate(|calls| calls.local as f64),
            errors: rate(|calls| calls.errors as f64),
            p50_micros: quantile(0.5),
            p99_micros: quantile(0.99),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{
        super::{Report, Vitals},
        *,
    };

    #[test]
    fn latency_is_of_all_calls_together_and_a_silent_replica_is_named_but_not_added() {
        let aged = |replica: u32, age, times: Option<Vec<(u64, u64)>>| {
            let calls = |times| Calls { seconds: 10.0, refused: 10, times, ..Calls::default() };
            let vitals = times.map(|times| Vitals {
                name: (replica % 8).to_string(),
                calls: calls(times),
                ..Vitals::default()
            });
            (Report { replica, vitals, ..Report::default() }.into(), Duration::from_secs(age))
        };
        let totals = Totals::of(&[
            aged(9, 0, Some(vec![(100, 980)])),
            aged(1, 1, Some(vec![(100, 5), (9000, 15)])),
            aged(2, 30, Some(vec![(50_000, 5000)])),
            aged(17, 30, Some(vec![])),
            aged(3, 600, Some(vec![])),
            aged(4, 3, Some(vec![(1, 1)])),
            aged(4, 1, None),
        ]);
        let Traffic { calls, refused, p50_micros, p99_micros, .. } = totals.traffic;
        assert_eq!((calls, refused, p50_micros, p99_micros), (100.0, 2.0, Some(100), Some(9000)));
        let silent: Vec<_> = totals.replicas.iter().map(|own| own.silent_seconds).collect();
        assert_eq!(silent, [None, None, Some(30)]);
    }
}
