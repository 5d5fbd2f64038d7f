//! What was seen from outside in one run of a scenario: by callers, on the wire and in Redis.

use std::{collections::BTreeMap, fmt::Write, time::Duration};

use super::scenario::{Event, Scenario};
use crate::store::{Outcome, shard::Health};

/// The time of Redis's clock when a history starts, in December 2026.
pub const EPOCH: Duration = Duration::from_secs(1_797_000_000);

#[derive(Default)]
pub struct History {
    pub calls: Vec<Call>,
    /// Work whose fate its sender never heard.
    pub losses: Vec<Loss>,
    /// When Redis ran a reset, and of which key.
    pub resets: Vec<(Duration, u128)>,
    /// For each key, the hits that were sent to be given back.
    pub given_back: BTreeMap<u128, f64>,
    /// Replicas that ended without having told Redis everything.
    pub cut_short: Vec<usize>,
    /// Replicas that still had something to tell, when all had long been quiet.
    pub restless: Vec<usize>,
    /// When a replica began to take a shard for slow or away.
    pub alarms: Vec<Alarm>,
    /// The longest that a reply took, of those that came.
    pub longest_trip: Duration,
    /// The longest that a call waited for its answer.
    pub longest_wait: Duration,
    pub end: Duration,
    /// Each key's usage in Redis at the end.
    pub held: BTreeMap<u128, f64>,
    pub board: super::board::Seen,
    pub tickets: super::tickets::Seen,
    pub regions: super::regions::Seen,
}

pub struct Call {
    pub at: Duration,
    pub replica: usize,
    pub descriptors: Vec<usize>,
    pub hits: u64,
    pub refund: bool,
    pub budget: Duration,
    /// The key of each verdict.
    pub keys: Vec<u128>,
    /// How many replicas were running, and how many this one counted.
    pub running: usize,
    pub counted: usize,
    /// How the replica judged the first descriptor's shard.
    pub health: Health,
    pub answer: Option<(Duration, Outcome)>,
}

pub struct Loss {
    pub at: Duration,
    pub key: u128,
    /// How many hits Redis may lack for it, and how many it may have too many.
    pub under: f64,
    pub over: f64,
}

pub struct Alarm {
    pub at: Duration,
    pub replica: usize,
    pub shard: usize,
    pub health: Health,
}

impl Call {
    fn describe(&self) -> String {
        let Self { replica, descriptors, hits, .. } = self;
        let verb = if self.refund { "refunds" } else { "asks for" };
        let mut text = format!("replica {replica} {verb} {hits} of {descriptors:?}: ");
        let Some((at, Outcome { verdicts, refused, source })) = &self.answer else {
            return text + "no answer";
        };
        let used: Vec<f64> = verdicts.iter().map(|verdict| verdict.used).collect();
        text += if *refused { "refused" } else { "passed" };
        text + &format!(" by {} after {:.1?}, with {used:?} in use", source.name(), *at - self.at)
    }
}

impl History {
    /// One line for each thing that happened.
    pub fn trace(&self, scenario: &Scenario) -> String {
        let is_call = |event: &Event| matches!(event, Event::Refund { .. });
        let events = scenario.events.iter().filter(|(_, event)| !is_call(event));
        let mut lines: Vec<_> = events.map(|(at, event)| (*at, format!("* {event}"))).collect();
        lines.push((scenario.end(), "* every fault is mended".into()));
        lines.extend(self.calls.iter().map(|call| (call.at, call.describe())));
        lines.extend(self.tickets.visits.iter().map(|visit| (visit.at, visit.describe())));
        lines.extend(self.resets.iter().map(|(at, _)| (*at, "Redis runs a reset".into())));
        for Loss { at, under, over, .. } in &self.losses {
            lines.push((*at, format!("work is lost: Redis may be {under} under or {over} over")));
        }
        for Alarm { at, replica, shard, health } in &self.alarms {
            let state = if matches!(health, Health::Slow { .. }) { "too slow" } else { "away" };
            lines.push((*at, format!("replica {replica} finds shard {shard} {state}")));
        }
        lines.sort_by_key(|(at, _)| *at);
        let mut trace = String::new();
        for (at, line) in lines {
            _ = writeln!(trace, "{:8.3} s  {line}", at.as_secs_f64());
        }
        trace
    }
}
