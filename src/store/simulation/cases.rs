//! Single histories with exact answers. Callers have Envoy's deadline, and the timeout is the
//! default.

use std::time::Duration;

use super::{
    history::{Call, History},
    promises,
    scenario::{Client, ENVOY, Event, Links, START, Scenario},
    world,
};
use crate::{
    limiter::Policy,
    rules::tests::{request, rules},
    store::{Source, shard::Health},
};

pub const ALL: Links = Links { replica: None, shard: None };

pub struct Case(pub Scenario);

/// Seconds from the first moment at which anything happens.
pub fn at(seconds: f64) -> Duration {
    START + Duration::from_secs_f64(seconds)
}

/// `limits` are the items of a `rate_limits`.
pub fn policy_of(limits: &str) -> Policy {
    let rules =
        rules(&format!("{{domain: d, descriptors: [{{key: k, rate_limits: [{limits}]}}]}}"));
    rules.resolve(&request("k=v")).demands[0].policy.clone().into_owned()
}

impl Case {
    /// `limit` is the fields of a `rate_limit`, which each of so many keys gets.
    pub fn new(replicas: usize, keys: usize, limit: &str) -> Self {
        let policy = policy_of(&format!("{{{limit}}}"));
        Self(Scenario { replicas, policies: vec![policy; keys], ..Scenario::default() })
    }

    pub fn event(mut self, seconds: f64, event: Event) -> Self {
        self.0.events.push((at(seconds), event));
        self
    }

    fn away_by(self, millis: u64) -> Self {
        self.event(0.0, Event::Delay(ALL, Duration::from_millis(millis)))
    }

    /// Calls of the first key, through the replicas in turn.
    pub fn calls(mut self, from: f64, calls: u32, a_second: u32) -> Self {
        let (from, every) = (at(from), Duration::from_secs(1) / a_second);
        let client = Client {
            descriptors: vec![0],
            hits: 1,
            from,
            every,
            calls,
            through: None,
            budget: ENVOY,
        };
        self.0.clients.push(client);
        self
    }

    /// Changes the last calls.
    pub fn with(mut self, change: impl FnOnce(&mut Client)) -> Self {
        change(self.0.clients.last_mut().unwrap());
        self
    }

    pub fn run(mut self) -> History {
        self.0.events.sort_by_key(|(at, _)| *at);
        let history = world::run(&self.0);
        eprintln!("{}", history.trace(&self.0));
        if let Err(breach) = promises::check(&self.0, &history) {
            panic!("{}. {}", breach.promise, breach.detail);
        }
        history
    }
}

impl Call {
    fn passed(&self) -> bool {
        !self.answer.as_ref().unwrap().1.refused
    }
}

impl History {
    fn passed(&self) -> usize {
        self.calls.iter().filter(|call| call.passed()).count()
    }

    fn usage(&self) -> Vec<f64> {
        self.held.values().copied().collect()
    }

    /// Each replica that took Redis for too slow, as often as it did. None may take it for away.
    fn warnings(&self) -> Vec<usize> {
        assert!(self.alarms.iter().all(|alarm| matches!(alarm.health, Health::Slow { .. })));
        let mut replicas: Vec<usize> = self.alarms.iter().map(|alarm| alarm.replica).collect();
        replicas.sort();
        replicas
    }
}

const LOG_OF_FIVE: &str = "algorithm: sliding_log, unit: year, requests_per_unit: 5";

#[test]
fn a_hit_whose_reply_is_late_counts_once() {
    for a_second in [5, 20, 50, 90] {
        let history = Case::new(1, 1, LOG_OF_FIVE).away_by(15).calls(0.0, 7, a_second).run();
        assert_eq!((history.passed(), history.usage()), (5, vec![5.0]));
    }
}

#[test]
fn a_denied_call_whose_reply_is_late_costs_nothing() {
    for charge in ["admitted", "always"] {
        let limit = format!("{LOG_OF_FIVE}, on_store_failure: deny, charge: {charge}");
        let history = Case::new(1, 1, &limit).away_by(15).calls(0.0, 5, 50).run();
        assert_eq!((history.passed(), history.usage()), (0, vec![0.0]));
    }
}

#[test]
fn three_replicas_keep_a_bucket_near_its_limit_with_a_slow_redis_and_say_so() {
    let bucket = "algorithm: token_bucket, unit: second, requests_per_unit: 20, burst: 5";
    let history = Case::new(3, 1, bucket).away_by(30).calls(0.0, 900, 300).run();
    assert!((60..=68).contains(&history.passed()), "{}", history.passed());
    assert_eq!(history.warnings(), [0, 1, 2]);
}

#[test]
fn a_key_near_its_limit_is_not_held_up_by_a_flood_of_other_debts() {
    let mut case =
        Case::new(3, 300, "unit: year, requests_per_unit: 30, charge: admitted").away_by(100);
    case = case.calls(2.0, 60, 6);
    for key in 1..300 {
        case.0.policies[key].limits[0].scale(1000.0);
        case = case
            .calls(f64::from(key as u32) / 900.0, 36, 3)
            .with(|client| client.descriptors = vec![key]);
    }
    let history = case.run();
    let passed =
        history.calls.iter().filter(|call| call.descriptors == [0] && call.passed()).count();
    assert!((30..=33).contains(&passed), "{passed}");
}

#[test]
fn deny_after_counts_from_when_redis_became_too_slow() {
    let limit = "unit: year, requests_per_unit: 1000, on_store_failure: allow, deny_after: 2s";
    let history = Case::new(1, 1, limit).away_by(400).calls(0.0, 200, 20).run();
    for call in history.calls.iter().filter(|call| call.at != at(2.0)) {
        assert_eq!(call.passed(), call.at < at(2.0), "{:?}", call.at);
    }
    assert_eq!(history.warnings(), [0]);
}

#[test]
fn the_hits_of_an_outage_keep_their_age() {
    for algorithm in ["sliding_log", "sliding_window", "sliding_window, sub_windows: 60"] {
        for (replicas, start) in [(1, 3.0), (3, 3.0), (3, 6.5), (3, 9.0)] {
            let limit = format!(
                "algorithm: {algorithm}, unit: second, unit_multiplier: 10, requests_per_unit: 100"
            );
            let case = Case::new(replicas, 1, &limit).calls(0.0, 7 * 30, 7);
            let history =
                case.event(start, Event::Cut(ALL)).event(start + 10.0, Event::Heal(ALL)).run();
            assert_eq!(history.passed(), 7 * 30, "{limit}");
        }
    }
}

#[test]
fn a_key_that_one_replica_saw_spent_is_spent_when_redis_returns_empty() {
    let mut case = Case::new(3, 30, "algorithm: gcra, unit: year, requests_per_unit: 9");
    for key in 0..30 {
        case = case.calls(0.0, 9, 100).with(|client| {
            (client.descriptors, client.through) = (vec![key], Some(key % 3));
        });
        case = case.calls(3.0, 3, 100).with(|client| client.descriptors = vec![key]);
    }
    let history =
        case.event(2.0, Event::Kill { shard: 0 }).event(4.0, Event::Recover { shard: 0 }).run();
    assert!(history.usage().iter().all(|&used| used >= 9.0), "{:?}", history.usage());
}

#[test]
fn a_key_that_redis_lost_unnoticed_is_restored_by_its_next_call() {
    let case = Case::new(1, 1, LOG_OF_FIVE).calls(0.0, 3, 100).calls(5.0, 5, 100);
    let history =
        case.event(1.0, Event::Kill { shard: 0 }).event(1.1, Event::Recover { shard: 0 }).run();
    assert_eq!((history.passed(), history.usage()), (5, vec![5.0]));
}

#[test]
fn what_a_snapshot_lacks_is_restored() {
    let case = Case::new(1, 1, LOG_OF_FIVE).calls(0.0, 1, 1).calls(1.0, 3, 100).calls(6.0, 5, 100);
    let case = case.event(0.5, Event::Save { shard: 0 }).event(3.0, Event::Kill { shard: 0 });
    let history = case.event(4.0, Event::Recover { shard: 0 }).run();
    assert_eq!((history.passed(), history.usage()), (5, vec![5.0]));
}

#[test]
fn a_replica_that_was_cut_off_does_not_undo_a_refund() {
    let one = Links { replica: Some(1), shard: None };
    let case =
        Case::new(2, 1, LOG_OF_FIVE).calls(0.0, 5, 100).with(|client| client.through = Some(1));
    let case = case.event(1.0, Event::Cut(one)).event(4.0, Event::Heal(one));
    let case = case.event(2.0, Event::Refund { replica: 0, descriptor: 0, hits: 5 });
    assert_eq!(case.calls(3.5, 1, 1).with(|client| client.through = Some(1)).run().usage(), [0.0]);
}

#[test]
fn a_reset_voids_what_other_replicas_owe_from_before_it() {
    let through_one = |client: &mut Client| client.through = Some(1);
    let reset = Event::Reset { replica: 0, descriptor: 0 };
    let case = || Case::new(2, 1, "unit: year, requests_per_unit: 10");
    let history = case().calls(0.0, 50, 500).with(through_one).event(0.2, reset).run();
    assert!(
        history
            .calls
            .iter()
            .any(|call| call.answer.as_ref().unwrap().1.source == Source::Remembered)
    );
    assert_eq!(history.usage(), [0.0]);

    // Of a replica that was cut off, only the hits that came after it count.
    let one = Links { replica: Some(1), shard: None };
    let cut_off = case().event(0.0, Event::Cut(one)).event(6.0, Event::Heal(one)).event(4.0, reset);
    let history =
        cut_off.calls(3.0, 50, 500).with(through_one).calls(5.0, 3, 500).with(through_one).run();
    assert_eq!(history.usage(), [3.0]);
}

#[test]
fn a_call_too_large_for_a_share_is_told_to_wait_unless_it_is_too_large_for_the_limit() {
    for (hits, finite) in [(40, true), (100, true), (101, false)] {
        let case = Case::new(3, 1, "algorithm: token_bucket, unit: hour, requests_per_unit: 100");
        let case = case.event(0.0, Event::Kill { shard: 0 }).calls(1.0, 1, 1);
        let history = case.with(|client| client.hits = hits).run();
        let verdict = history.calls[0].answer.as_ref().unwrap().1.verdicts[0];
        assert_eq!((verdict.refused, verdict.wait.is_finite()), (true, finite), "{hits}");
    }
}
