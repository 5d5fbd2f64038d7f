//! This replica's reports: gathered from its counters, and kept for an hour, so that those of an
//! outage reach Redis afterwards.

use std::{cmp::Reverse, collections::VecDeque, sync::Arc, time::Instant};

use foldhash::HashMap;

use super::{
    PERIOD, Report, Vitals,
    report::{Calls, MINUTES, RuleCount},
};
use crate::{
    rules::{cut, printable},
    server::App,
    telemetry::{
        series::{Count, Tally},
        stats::Total,
    },
};

const MOST_RULES: usize = 30;
const MOST_KEYS: usize = 20;
/// Of a report's rules, and again of its keys.
const MOST_BYTES: usize = 4096;
const MOST_OF_A_TROUBLE: usize = 200;
/// Rates and latency are of this many periods.
const SAMPLES: usize = 5;

struct Entry {
    report: Arc<Report>,
    /// Where Redis has this minute, or 0.
    place: u64,
    is_sent: bool,
}

pub struct Outbox {
    pub replica: u32,
    /// The last is the current minute.
    entries: VecDeque<Entry>,
    /// The current minute's admitted and refused descriptors, by domain and rule.
    counts: HashMap<(String, String), [u64; 2]>,
    /// The running totals of calls, a period apart.
    samples: VecDeque<(Instant, Calls)>,
}

impl Default for Outbox {
    fn default() -> Self {
        Self {
            replica: fastrand::u32(..),
            entries: VecDeque::new(),
            counts: HashMap::default(),
            samples: VecDeque::new(),
        }
    }
}

impl Outbox {
    pub fn gather(&mut self, app: &App, minute: u64) {
        let recorder = &app.service.recorder;
        for series in recorder.stats.series.all(false) {
            let news = [Count::Admitted, Count::Refused].map(|count| series.take_news(count));
            if news != [0, 0] {
                let name = (printable(&*series.name.domain), series.name.path());
                let [admitted, refused] = self.counts.entry(name).or_default();
                (*admitted, *refused) = (*admitted + news[0], *refused + news[1]);
            }
        }
        // A clock that steps back prolongs the minute.
        let current = self.entries.back().map_or(minute, |entry| entry.report.minute);
        let vitals = Some(self.vitals(app));
        let keys = if minute > current {
            recorder.recent.take_refused().top(MOST_KEYS)
        } else {
            recorder.recent.most_refused(MOST_KEYS)
        };
        let keys = within_bytes(keys, |key| 2 * key.descriptor.len() + key.domain.len());
        let report = Report { keys, ..self.counted(current) };
        if minute > current {
            self.put(report);
            self.counts.clear();
            self.put(Report { vitals, ..self.counted(minute) });
        } else {
            self.put(Report { vitals, ..report });
        }
    }

    fn counted(&self, minute: u64) -> Report {
        let mut rules: Vec<_> = self.counts.iter().collect();
        rules.sort_unstable_by_key(|&(name, &[admitted, refused])| {
            (Reverse((refused, admitted)), name)
        });
        let rules = rules.into_iter().take(MOST_RULES).map(|((domain, rule), counts)| RuleCount {
            domain: domain.clone(),
            rule: rule.clone(),
            admitted: counts[0],
            refused: counts[1],
        });
        let total = |side: usize| self.counts.values().map(|counts| counts[side]).sum();
        Report {
            replica: self.replica,
            minute,
            admitted: total(0),
            refused: total(1),
            rules: within_bytes(rules, |count| count.domain.len() + count.rule.len()),
            ..Report::default()
        }
    }

    /// It takes the place of the last report if that is of the same minute, or counted nothing.
    fn put(&mut self, report: Report) {
        let replaced = self.entries.pop_back_if(|last| {
            let last = &last.report;
            last.minute == report.minute || (last.admitted + last.refused == 0)
        });
        self.entries.retain(|entry| entry.report.minute + MINUTES > report.minute);
        let place = replaced.map_or(0, |entry| entry.place);
        self.entries.push_back(Entry { report: report.into(), place, is_sent: false });
    }

    fn vitals(&mut self, app: &App) -> Vitals {
        Vitals {
            name: std::env::var("HOSTNAME")
                .map_or_else(|_| format!("process {}", std::process::id()), printable),
            version: env!("CARGO_PKG_VERSION").into(),
            troubles: troubles(app).into_iter().map(|text| cut(text, MOST_OF_A_TROUBLE)).collect(),
            calls: self.recent_calls(app),
        }
    }

    fn recent_calls(&mut self, app: &App) -> Calls {
        let (recorder, now) = (&app.service.recorder, Instant::now());
        let totals = Calls {
            seconds: 0.0,
            refused: recorder.refused_calls.get(),
            local: recorder.local_calls.get(),
            errors: recorder.stats.total(Total::Errors),
            times: recorder.stats.times.counts(Tally::get),
        };
        if self.samples.back().is_none_or(|(at, _)| now - *at >= PERIOD) {
            self.samples.push_back((now, totals.clone()));
        }
        self.samples.drain(..self.samples.len().saturating_sub(SAMPLES + 1));
        let (since, before) = &self.samples[0];
        let times = totals.times.iter().zip(&before.times);
        let times = times.map(|(&(micros, count), (_, before))| (micros, count - before));
        Calls {
            seconds: (now - *since).as_secs_f64(),
            refused: totals.refused - before.refused,
            local: totals.local - before.local,
            errors: totals.errors - before.errors,
            times: times.filter(|&(_, count)| count > 0).collect(),
        }
    }

    pub fn close(&mut self) {
        if let Some(last) = self.entries.back() {
            self.put(Report { vitals: None, ..Report::clone(&last.report) });
        }
    }

    /// The oldest report that Redis lacks, and the place of the one that it replaces.
    pub fn unsent(&self) -> Option<(Arc<Report>, u64)> {
        let entry = self.entries.iter().find(|entry| !entry.is_sent)?;
        Some((entry.report.clone(), entry.place))
    }

    /// A page may have had the report replaced meanwhile. That one waits for the next round.
    pub fn sent(&mut self, report: &Arc<Report>, place: u64) {
        if let Some(entry) = self.entries.iter_mut().find(|own| own.report.minute >= report.minute)
        {
            let is_alike = entry.report.vitals.is_some() == report.vitals.is_some();
            (entry.place, entry.is_sent) = (place, is_alike);
        }
    }

    /// For when Redis has lost data. A line that it still has is only moved.
    pub fn send_all_again(&mut self) {
        self.entries.iter_mut().for_each(|entry| (entry.place, entry.is_sent) = (0, false));
    }

    pub fn reports(&self) -> Vec<Arc<Report>> {
        self.entries.iter().map(|entry| entry.report.clone()).collect()
    }
}

fn within_bytes<T>(items: impl IntoIterator<Item = T>, size: fn(&T) -> usize) -> Vec<T> {
    let mut left = MOST_BYTES;
    let fits = |item: &T| left.checked_sub(size(item)).map(|rest| left = rest).is_some();
    items.into_iter().filter(fits).collect()
}

/// Each is a sentence.
fn troubles(app: &App) -> Vec<String> {
    let store = &app.service.store;
    let shards = store.shared().map(|shared| shared.shards()).unwrap_or_default();
    let region = store.region_status();
    let plain = [
        (
            shards.iter().any(|shard| !shard.up),
            "Redis is away for some keys, which are limited locally.",
        ),
        (
            shards.iter().any(|shard| shard.slow),
            "Redis is too slow for some calls, which are limited locally.",
        ),
        (
            shards.iter().any(|shard| shard.failing),
            "Redis answers some calls with an error, and they are limited locally.",
        ),
        (
            shards.iter().any(|shard| shard.evicted > 0),
            "Redis has evicted keys, whose limits started again.",
        ),
        (
            region.as_ref().is_some_and(|region| region.split),
            "The regions are split, so this one admits only its share of global limits.",
        ),
        (
            region.iter().flat_map(|region| &region.peers).any(|peer| !peer.in_reach),
            "Another region is out of reach.",
        ),
        (
            app.last_load.lock().as_ref().is_some_and(|load| load.error.is_some()),
            "The latest rules were refused.",
        ),
    ];
    let unhealthy = app.health.trouble(&app.service).map(|why| format!("Unhealthy: {why}."));
    let wrong = region.and_then(|region| region.trouble);
    let wrong = wrong.map(|why| format!("Global limits are counted wrongly: {why}."));
    let plain = plain.into_iter().filter(|(holds, _)| *holds).map(|(_, text)| text.into());
    unhealthy.into_iter().chain(plain).chain(wrong).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(minute: u64, refused: u64) -> Report {
        Report { minute, refused, ..Report::default() }
    }

    /// Gives the minute and the replaced place of each line that is sent.
    fn flush(outbox: &mut Outbox) -> Vec<(u64, u64)> {
        let next = || {
            let (report, replaces) = outbox.unsent()?;
            outbox.sent(&report, 1000 + report.minute);
            Some((report.minute, replaces))
        };
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn a_minute_replaces_itself_and_an_idle_one_and_an_outage_is_made_up_for() {
        let mut outbox = Outbox::default();
        outbox.put(report(1, 0));
        assert_eq!(flush(&mut outbox), [(1, 0)]);
        outbox.put(report(2, 1));
        assert_eq!(flush(&mut outbox), [(2, 1001)]);
        [2, 3, 4].into_iter().for_each(|minute| outbox.put(report(minute, 5)));
        assert_eq!(flush(&mut outbox), [(2, 1002), (3, 0), (4, 0)]);
        (5..500).for_each(|minute| outbox.put(report(minute, 5)));
        assert_eq!(flush(&mut outbox).len(), MINUTES as usize);
        outbox.send_all_again();
        assert_eq!(flush(&mut outbox), (440..500).map(|minute| (minute, 0)).collect::<Vec<_>>());
    }
}
