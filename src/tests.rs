//! Worked examples on an injected clock. Each call goes from rule text to a decision in memory,
//! and its checks also run as Lua on a real Redis, which must agree.

use crate::{
    algorithm::{SECOND, tests::Twins},
    limiter::{Call, Plan},
    rules::{
        Rules,
        tests::{request, rules},
    },
    store::Memory,
};

/// 2026-03-02T00:00Z, a Monday.
const START: f64 = 1_772_409_600.0;
const DAY: f64 = 86_400.0;

struct Bench {
    rules: Rules,
    memory: Memory,
    twins: Twins,
}

#[derive(Debug, PartialEq)]
struct Answer {
    passed: bool,
    left: u64,
    reset: u64,
    delay: f64,
    overage: bool,
}

impl Bench {
    /// `descriptors` are those of a rule file, in flow style.
    fn with(descriptors: &str) -> Self {
        Self {
            rules: rules(&format!("{{domain: d, descriptors: [{descriptors}]}}")),
            memory: Memory::new(1000),
            twins: Twins::start(),
        }
    }

    /// One limit on the key `k`.
    fn new(limit: &str) -> Self {
        Self::with(&format!("{{key: k, rate_limit: {{{limit}}}}}"))
    }

    fn change_to(&mut self, limit: &str) {
        self.rules =
            rules(&format!("{{domain: d, descriptors: [{{key: k, rate_limit: {{{limit}}}}}]}}"));
    }

    /// Negative hits are a refund. The answer tells of the first descriptor.
    fn ask(&mut self, seconds: f64, descriptors: &str, hits: i128) -> Answer {
        let mut request = request(descriptors);
        for descriptor in &mut request.descriptors {
            (descriptor.hits, descriptor.refund) = (Some(hits.unsigned_abs() as u64), hits < 0);
        }
        let now = START * SECOND + (seconds * SECOND).round();
        let resolved = self.rules.resolve(&request);
        let plan = Plan::new(&resolved.demands, Call::new(now, None, false));
        let outcome = self.memory.decide(&plan.items, now);
        let claim = plan.items.iter().map(|item| item.check.clone()).collect();
        assert_eq!(self.twins.run(now, &[claim])[0], outcome.verdicts);
        let decision = plan.conclude(&outcome);
        let shown = decision.statuses[0].shown().unwrap();
        let (left, reset, delay) =
            (shown.left(), shown.reset_seconds(), decision.delay.as_secs_f64());
        Answer { passed: !decision.refused, left, reset, delay, overage: shown.overage }
    }

    fn hit(&mut self, seconds: f64, hits: i128) -> Answer {
        self.ask(seconds, "k=v", hits)
    }

    fn admitted(&mut self, seconds: f64, calls: usize) -> usize {
        (0..calls).filter(|_| self.hit(seconds, 1).passed).count()
    }
}

#[test]
fn a_token_bucket_admits_its_burst_and_then_its_rate() {
    let mut bench =
        Bench::new("algorithm: token_bucket, unit: second, requests_per_unit: 5, burst: 10");
    assert_eq!([bench.admitted(0.0, 10), bench.admitted(1.0, 20)], [10, 5]);
}

#[test]
fn a_token_bucket_loses_and_invents_no_fraction() {
    let mut bench = Bench::new("algorithm: token_bucket, unit: second, requests_per_unit: 10");
    assert_eq!(bench.admitted(0.0, 10), 10);
    assert_eq!((1..=333).map(|call| bench.admitted(f64::from(call) * 0.03, 1)).sum::<usize>(), 99);
}

#[test]
fn gcra_admits_exactly_its_burst() {
    assert_eq!(
        Bench::new("algorithm: gcra, unit: second, requests_per_unit: 3, burst: 10")
            .admitted(0.0, 12),
        10
    );
}

#[test]
fn a_sliding_window_weighs_the_last_window_by_its_overlap() {
    // 50 used, and 83.3, which leaves room for 16 whole hits.
    for (seconds, left) in [(45.0, 50), (20.0, 16)] {
        let mut bench =
            Bench::new("algorithm: sliding_window, unit: minute, requests_per_unit: 100");
        assert!(bench.hit(0.0, 80).passed && bench.hit(60.0 + seconds, 30).passed);
        assert_eq!(bench.hit(60.0 + seconds, 0).left, left);
        assert_eq!(bench.admitted(60.0 + seconds, 100) as u64, left);
    }
}

#[test]
fn sub_windows_forget_a_slice_at_a_time() {
    let mut bench = Bench::new(
        "algorithm: sliding_window, unit: minute, requests_per_unit: 100, sub_windows: 6",
    );
    assert!(bench.hit(5.0, 60).passed && bench.hit(35.0, 40).passed);
    assert_eq!(
        [59.0, 65.0, 70.0, 100.0].map(|seconds| bench.hit(seconds, 0).left),
        [0, 30, 60, 100]
    );
}

#[test]
fn a_sliding_log_is_exact() {
    let mut bench = Bench::new("algorithm: sliding_log, unit: minute, requests_per_unit: 2");
    assert_eq!([1.0, 30.0, 50.0, 100.0].map(|seconds| bench.admitted(seconds, 1)), [1, 1, 0, 1]);
    let mut bench = Bench::new("algorithm: sliding_log, unit: minute, requests_per_unit: 5");
    assert_eq!((0..6).map(|call| bench.admitted(f64::from(call / 2) * 1e-4, 1)).sum::<usize>(), 5);
}

#[test]
fn a_sliding_log_weighs_hits_and_waits_for_enough_of_them() {
    let mut bench = Bench::new("algorithm: sliding_log, unit: minute, requests_per_unit: 10");
    assert!(
        [(0.0, 2), (10.0, 3), (20.0, 5)]
            .iter()
            .all(|&(seconds, hits)| bench.hit(seconds, hits).passed)
    );
    assert_eq!([2, 3, 6].map(|hits| bench.hit(30.0, hits).reset), [30, 40, 50]);
}

#[test]
fn a_leaky_bucket_spaces_its_answers() {
    let limit = "algorithm: leaky_bucket, unit: second, requests_per_unit: 2, burst: 10";
    let mut bench = Bench::new(limit);
    let answers = [(); 12].map(|()| bench.hit(0.0, 1)).map(|answer| (answer.passed, answer.delay));
    assert_eq!(
        answers,
        std::array::from_fn(|turn| if turn < 10 {
            (true, turn as f64 / 2.0)
        } else {
            (false, 0.0)
        })
    );

    let mut bench = Bench::new(&format!("{limit}, max_delay: 1s"));
    assert_eq!([bench.admitted(0.0, 12), bench.admitted(0.5, 12)], [3, 1]);
}

#[test]
fn the_edge_of_a_window_tells_the_algorithms_apart() {
    for (algorithm, total) in [("fixed_window", 200), ("sliding_log", 100), ("sliding_window", 101)]
    {
        let mut bench =
            Bench::new(&format!("algorithm: {algorithm}, unit: minute, requests_per_unit: 100"));
        assert_eq!(bench.admitted(58.0, 100) + bench.admitted(61.0, 100), total, "{algorithm}");
    }
}

#[test]
fn a_cost_reported_afterwards_is_a_debt_until_it_is_refilled() {
    let mut bench =
        Bench::new("algorithm: token_bucket, unit: hour, requests_per_unit: 1000, charge: always");
    assert!(bench.hit(0.0, 0).passed);
    assert!(!bench.hit(0.0, 1200).passed);
    // 201 tokens at 3.6 seconds each.
    let asked = bench.hit(0.0, 0);
    assert_eq!((asked.passed, asked.reset), (false, 724));
    assert_eq!([723.0, 724.0].map(|seconds| bench.hit(seconds, 0).passed), [false, true]);
}

#[test]
fn asking_at_the_limit_passes_only_a_fixed_window() {
    for (algorithm, passes) in [
        ("fixed_window", true),
        ("token_bucket", false),
        ("sliding_window", false),
        ("sliding_log", false),
    ] {
        let mut bench = Bench::new(&format!(
            "algorithm: {algorithm}, unit: hour, requests_per_unit: 3, charge: always"
        ));
        assert_eq!(
            [3, 0, 1, 0].map(|hits| bench.hit(0.0, hits).passed),
            [true, passes, false, false],
            "{algorithm}"
        );
    }
}

#[test]
fn huge_hits_saturate_and_a_refund_stops_at_a_whole_allowance() {
    for (algorithm, _) in crate::limiter::Algorithm::NAMES {
        let mut bench = Bench::new(&format!(
            "algorithm: {algorithm}, unit: day, requests_per_unit: 10, cost: 2, charge: always"
        ));
        let most = i128::from(u64::MAX);
        assert_eq!(
            [most, most, 1].map(|hits| bench.hit(0.0, hits).passed),
            [false; 3],
            "{algorithm}"
        );
        assert_eq!(
            [-most, -most, 1].map(|hits| bench.hit(0.0, hits).left),
            [10, 10, 8],
            "{algorithm}"
        );
    }
}

#[test]
fn the_status_shows_the_limit_that_refuses_longest() {
    let mut bench = Bench::with(
        "{key: k, defaults: {algorithm: token_bucket}, rate_limits: [{unit: second, requests_per_unit: 2}, {unit: hour, requests_per_unit: 4}]}",
    );
    assert_eq!([bench.hit(0.0, 2).left, bench.hit(0.0, 1).reset], [0, 1]);
    assert_eq!([bench.hit(1.0, 2).left, bench.hit(1.0, 1).reset], [0, 899]);
    assert_eq!(bench.hit(10.0, 1).reset, 890);
}

#[test]
fn a_top_up_is_spent_after_its_plan() {
    let mut bench = Bench::with(
        "{key: k, combine: additive, defaults: {charge: admitted}, rate_limits: [{unit: minute, requests_per_unit: 5}, {unit: day, requests_per_unit: 3}]}",
    );
    assert_eq!([bench.hit(0.0, 4).left, bench.hit(0.0, 2).left], [4, 2]);
    assert_eq!((bench.hit(10.0, 3).passed, bench.hit(10.0, 3).reset), (false, 50));
    assert_eq!([bench.admitted(60.0, 9), bench.admitted(120.0, 9)], [7, 5]);
}

#[test]
fn a_window_can_be_several_units() {
    let mut bench = Bench::new("unit: minute, unit_multiplier: 15, requests_per_unit: 2");
    assert_eq!([0.0, 899.0, 900.0].map(|seconds| bench.admitted(seconds, 3)), [2, 0, 2]);
}

#[test]
fn calendar_days_follow_daylight_saving() {
    let mut bench =
        Bench::new("unit: day, requests_per_unit: 1, calendar: true, timezone: America/New_York");
    // March 8 starts at 05:00 UTC and lasts 23 hours.
    let midnight = 6.0 * DAY + 5.0 * 3600.0;
    assert_eq!([bench.hit(midnight - 1.0, 1).reset, bench.hit(midnight, 1).reset], [1, 23 * 3600]);
    assert_eq!([-1.0, 0.0].map(|off| bench.admitted(midnight + 23.0 * 3600.0 + off, 2)), [0, 1]);
}

#[test]
fn unused_allowance_carries_over_up_to_its_fraction() {
    let mut bench = Bench::new(
        "unit: month, calendar: true, requests_per_unit: 100, carryover: 0.3, charge: admitted",
    );
    // March, April, May, nothing in June, July.
    let months = [(0.0, 90), (30.0, 1), (60.0, 130), (130.0, 0)];
    assert_eq!(months.map(|(days, hits)| bench.hit(days * DAY, hits).left), [10, 109, 0, 130]);
}

#[test]
fn overage_is_admitted_and_flagged() {
    let mut bench = Bench::new("unit: day, requests_per_unit: 10, overage: 0.2");
    let answers = [10, 1, 1, 1]
        .map(|hits| bench.hit(0.0, hits))
        .map(|answer| (answer.passed, answer.overage));
    assert_eq!(answers, [(true, false), (true, true), (true, true), (false, false)]);
}

#[test]
fn a_new_size_keeps_the_usage_and_a_new_algorithm_or_window_starts_clean() {
    let mut bench = Bench::new("unit: day, requests_per_unit: 1");
    for (algorithm, _) in crate::limiter::Algorithm::NAMES {
        for unit in ["hour", "day"] {
            for (size, left) in [(10, 6), (100, 92), (5, 0)] {
                bench.change_to(&format!(
                    "algorithm: {algorithm}, unit: {unit}, requests_per_unit: {size}"
                ));
                assert_eq!(bench.hit(0.0, 4).left, left, "{algorithm} {size} a {unit}");
            }
        }
    }
}

#[test]
fn a_refused_request_does_not_drain_the_wider_limit() {
    let mut bench = Bench::with(
        "{key: group, rate_limit: {algorithm: token_bucket, unit: day, requests_per_unit: 10}},
         {key: route, rate_limit: {algorithm: token_bucket, unit: day, requests_per_unit: 3}}",
    );
    assert_eq!((0..5).filter(|_| bench.ask(0.0, "group=a route=b", 1).passed).count(), 3);
    assert_eq!(bench.ask(0.0, "group=a", 0).left, 7);
}
