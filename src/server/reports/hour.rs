//! The fleet's last hour: in all, by rule and by key.

use std::{cmp::Reverse, collections::BTreeMap};

use serde::Serialize;

use super::{Aged, report::MINUTES};
use crate::telemetry::refused::Refused;

const MOST_ROWS: usize = 200;

/// Admitted and refused descriptors, by how many minutes ago. Idle minutes are left out.
type Minutes = BTreeMap<u64, [u64; 2]>;

#[derive(Serialize)]
pub struct Hour<'a> {
    /// The current minute, since 1970.
    minute: u64,
    all: Minutes,
    rules: Vec<Row<'a>>,
    /// A key counts only in the minutes in which it was among a replica's most refused.
    keys: Vec<Row<'a>>,
}

#[derive(Serialize)]
struct Row<'a> {
    #[serde(flatten)]
    subject: Subject<'a>,
    minutes: Minutes,
}

#[derive(Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
struct Subject<'a> {
    domain: &'a str,
    /// A rule's path, or a descriptor.
    name: &'a str,
    typed: Option<&'a str>,
    own_limit: Option<&'a str>,
}

impl<'a> Hour<'a> {
    pub fn of(reports: &'a [Aged], minute: u64, may_show: impl Fn(&Refused) -> bool) -> Self {
        let mut all = Minutes::new();
        let (mut rules, mut keys) = (BTreeMap::new(), BTreeMap::new());
        for (report, _) in reports {
            let ago = minute.saturating_sub(report.minute);
            if ago >= MINUTES {
                continue;
            }
            add(&mut all, ago, [report.admitted, report.refused]);
            for rule in &report.rules {
                let (domain, name) = (&*rule.domain, &*rule.rule);
                let minutes = rules.entry(Subject { domain, name, ..Subject::default() });
                add(minutes.or_default(), ago, [rule.admitted, rule.refused]);
            }
            for key in report.keys.iter().filter(|key| may_show(key)) {
                let minutes = keys.entry(Subject {
                    domain: &key.domain,
                    name: &key.descriptor,
                    typed: key.typed.as_deref(),
                    own_limit: key.own_limit.as_deref(),
                });
                add(minutes.or_default(), ago, [0, key.refused]);
            }
        }
        Self { minute, all, rules: most_refused(rules), keys: most_refused(keys) }
    }
}

fn add(minutes: &mut Minutes, ago: u64, more: [u64; 2]) {
    let counts = minutes.entry(ago).or_default();
    *counts = [0, 1].map(|side| counts[side].saturating_add(more[side]));
}

fn most_refused(rows: BTreeMap<Subject<'_>, Minutes>) -> Vec<Row<'_>> {
    let mut rows: Vec<_> = rows.into_iter().collect();
    rows.sort_by_cached_key(|(_, minutes)| {
        let sum = |side: usize| minutes.values().map(|own| own[side]).fold(0, u64::saturating_add);
        Reverse((sum(1), sum(0)))
    });
    rows.truncate(MOST_ROWS);
    rows.into_iter().map(|(subject, minutes)| Row { subject, minutes }).collect()
}

#[cfg(test)]
mod tests {
    use super::{super::Report, *};

    #[test]
    fn replicas_add_up_by_the_minute_and_an_hour_ago_is_over() {
        let aged = |minute, descriptor: &str, refused| {
            let keys =
                vec![Refused { descriptor: descriptor.into(), refused, ..Refused::default() }];
            (Report { minute, refused, keys, ..Report::default() }.into(), Default::default())
        };
        let reports = [
            aged(40, "old", 900),
            aged(41, "a", 1),
            aged(100, "b", 2),
            // Its clock is ahead.
            aged(101, "b", 4),
            aged(100, "hidden", 8),
        ];
        let hour = Hour::of(&reports, 100, |key| key.descriptor != "hidden");
        assert_eq!(hour.all, [(0, [0, 14]), (59, [0, 1])].into());
        let keys: Vec<_> =
            hour.keys.iter().map(|key| (key.subject.name, key.minutes.clone())).collect();
        assert_eq!(keys, [("b", [(0, [0, 6])].into()), ("a", [(59, [0, 1])].into())]);
    }
}
