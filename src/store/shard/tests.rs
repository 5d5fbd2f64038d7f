use super::{health::GOOD_PERIODS, *};

const TIMEOUT: Duration = Duration::from_millis(250);
const BUDGET: Duration = Duration::from_millis(10);

struct Watch {
    shard: Shard,
    now: LocalTime,
}

impl Watch {
    fn new() -> Self {
        let now = LocalTime::default();
        Self { shard: Shard::new(TIMEOUT, Clock::default(), now), now }
    }

    /// A period with a reply after so many milliseconds, if any, and so many late calls of 100.
    fn period(&mut self, reply: Option<u64>, late: Option<u32>) -> Health {
        if let Some(millis) = reply {
            self.shard.replied_after(Duration::from_millis(millis));
        }
        for call in late.into_iter().flat_map(|late| (0..100).map(move |call| call < late)) {
            match call {
                true => self.shard.count_late_call(BUDGET, self.now),
                false => self.shard.count_timely_call(),
            }
        }
        self.now = self.now + PERIOD;
        self.shard.review(self.now);
        self.shard.outlook().health
    }

    /// A period with quick replies, and with so many failed calls beside its 100 others.
    fn period_with_errors(&mut self, failed: u32, late: Option<u32>) -> Health {
        for _ in 0..failed {
            self.shard.count_failed_call(self.now);
        }
        self.period(Some(1), late)
    }

    fn make_slow(&mut self) {
        self.period(Some(30), Some(100));
        assert!(matches!(self.period(Some(30), Some(100)), Health::Slow { .. }));
    }
}

#[test]
fn one_bad_period_is_not_slowness_and_one_slow_reply_turns_no_call_away() {
    let mut watch = Watch::new();
    assert!(matches!(watch.period(Some(200), Some(50)), Health::Doubtful { .. }));
    assert!(watch.shard.outlook().can_answer_within(BUDGET));
    assert_eq!(watch.period(Some(1), Some(0)), Health::Well);
}

#[test]
fn a_shard_on_the_edge_stays_as_it_is() {
    let mut watch = Watch::new();
    assert!((0..20).all(|_| watch.period(Some(6), Some(5)) == Health::Well));
    watch.make_slow();
    assert!((0..20).all(|_| watch.period(Some(6), Some(5)) != Health::Well));
    let to_well = (1..).find(|_| watch.period(Some(1), Some(0)) == Health::Well);
    assert_eq!(to_well, Some(GOOD_PERIODS));
}

#[test]
fn a_stall_now_and_then_neither_keeps_a_shard_slow_nor_runs_up_to_deny_after() {
    let mut watch = Watch::new();
    watch.make_slow();
    for late in [0, 0, 0, 12].repeat(5) {
        watch.period(Some(1), Some(late));
        assert!(watch.shard.outlook().trouble_for(watch.now) <= PERIOD);
    }
    assert_eq!(watch.period(Some(1), Some(0)), Health::Well);
}

#[test]
fn without_calls_a_shard_is_slow_until_its_replies_are_quick_enough_for_the_last() {
    let mut watch = Watch::new();
    watch.make_slow();
    assert!((0..20).all(|_| watch.period(Some(30), None) != Health::Well));
    assert!(!watch.shard.outlook().can_answer_within(BUDGET));
    assert!(watch.shard.outlook().can_answer_within(TIMEOUT));
    assert!((0..GOOD_PERIODS).any(|_| watch.period(Some(1), None) == Health::Well));
}

#[test]
fn silence_is_not_slowness_and_the_trouble_outlasts_a_new_connection() {
    let mut watch = Watch::new();
    let since = watch.now;
    watch.shard.silent_for(TIMEOUT);
    assert!((0..3).all(|_| watch.period(None, Some(100)) == Health::Doubtful { since }));
    for _ in 0..3 {
        watch.shard.failed(watch.now);
        assert_eq!(watch.period(None, Some(100)), Health::Away { since });
        watch.shard.connected(watch.now);
    }
    assert_eq!(watch.shard.outlook().trouble_for(watch.now), 6 * PERIOD);
    assert_eq!(watch.period(Some(1), Some(0)), Health::Well);
}

#[test]
fn a_caller_that_leaves_no_time_does_not_make_redis_slow() {
    let mut watch = Watch::new();
    for _ in 0..5 {
        watch.shard.count_late_call(Duration::from_micros(100), watch.now);
        assert_eq!(watch.period(Some(1), None), Health::Well);
    }
}

#[test]
fn errors_that_come_in_time_are_trouble_but_not_slowness() {
    let mut watch = Watch::new();
    let since = watch.now;
    for others in [Some(0), Some(0), Some(5), None] {
        assert_eq!(watch.period_with_errors(50, others), Health::Doubtful { since });
    }
    assert_eq!(watch.shard.outlook().trouble_for(watch.now), 4 * PERIOD);
    assert_eq!(watch.period_with_errors(5, Some(0)), Health::Well);
}

#[test]
fn errors_neither_hide_slowness_nor_prolong_it() {
    let mut watch = Watch::new();
    let since = watch.now;
    watch.period_with_errors(900, Some(20));
    assert_eq!(watch.period_with_errors(900, Some(20)), Health::Slow { since, good_periods: 0 });
    let is_quick = |_: &u8| watch.period_with_errors(900, Some(0)) == Health::Doubtful { since };
    assert_eq!((1..=20).find(is_quick), Some(GOOD_PERIODS));
}

#[test]
fn one_failed_call_is_told_of_for_a_while_or_until_a_new_connection() {
    let mut watch = Watch::new();
    assert_eq!(watch.period_with_errors(1, Some(0)), Health::Well);
    assert!(watch.shard.is_failing(watch.now) && !watch.shard.is_failing(watch.now + FAILING_FOR));
    watch.shard.connected(watch.now);
    assert!(!watch.shard.is_failing(watch.now));
}
