//! Single histories of three regions, 80 ms apart, with two replicas each.

use crate::store::simulation::{
    cases::{Case, at},
    history::History,
    scenario::Event,
};

const ALGORITHMS: [&str; 5] =
    ["fixed_window", "sliding_window", "sliding_log", "token_bucket", "gcra"];

impl Case {
    fn global(limit: &str) -> Self {
        let mut case = Self::new(6, 1, &format!("scope: global, {limit}"));
        case.0.regions = 3;
        case
    }

    /// Calls through the first replica of a region.
    fn calls_in(self, region: usize, from: f64, calls: u32, a_second: u32) -> Self {
        let mut case = self.calls(from, calls, a_second);
        case.0.clients.last_mut().unwrap().through = Some(region);
        case
    }

    fn part_all(mut self, from: f64, until: f64) -> Self {
        for (one, other) in [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)] {
            self = self.event(from, Event::Part { from: one, to: other });
            self = self.event(until, Event::Rejoin { from: one, to: other });
        }
        self
    }
}

/// The calls that passed in a span of seconds, in each region.
fn admitted(history: &History, from: f64, until: f64) -> [u32; 3] {
    let mut counts = [0; 3];
    for call in
        history.calls.iter().filter(|call| !call.refund && (at(from)..at(until)).contains(&call.at))
    {
        counts[call.replica % 3] += u32::from(!call.answer.as_ref().unwrap().1.refused);
    }
    counts
}

fn held(history: &History) -> &[f64] {
    history.regions.held.values().next().unwrap()
}

fn yearly(algorithm: &str, hits: u32) -> Case {
    Case::global(&format!(
        "algorithm: {algorithm}, unit: year, requests_per_unit: {hits}, charge: admitted"
    ))
}

#[test]
fn one_region_may_use_all_and_the_others_refuse_within_a_quarter_of_a_second() {
    for algorithm in ALGORITHMS {
        let history = yearly(algorithm, 50).calls_in(0, 0.0, 50, 100).calls(0.75, 30, 100).run();
        assert_eq!(admitted(&history, 0.0, 9.0), [50, 0, 0], "{algorithm}");
    }
}

#[test]
fn a_limit_that_takes_a_minute_to_spend_is_met_however_its_calls_are_spread() {
    let evenly = yearly("fixed_window", 600).calls(0.0, 650, 10);
    let unevenly = yearly("sliding_window", 600)
        .calls_in(0, 0.0, 500, 8)
        .calls_in(1, 0.0, 65, 1)
        .calls_in(2, 0.0, 65, 1);
    let moving = (0..3).fold(yearly("sliding_log", 600), |case, region| {
        case.calls_in(region, 22.0 * region as f64, 220, 10)
    });
    for case in [evenly, unevenly, moving] {
        let total: u32 = admitted(&case.run(), 0.0, 99.0).iter().sum();
        assert!((600..=602).contains(&total), "{total}");
    }
}

#[test]
fn a_bucket_that_is_offered_its_rate_in_each_region_gives_it_once() {
    let history = Case::global("algorithm: token_bucket, unit: second, requests_per_unit: 100")
        .calls(0.0, 4500, 300)
        .run();
    let total: u32 = admitted(&history, 2.0, 15.0).iter().sum();
    assert!((1250..=1350).contains(&total), "{total}");
}

#[test]
fn hits_that_come_late_do_not_fill_a_small_bucket_that_had_time_for_them() {
    let case = Case::global("algorithm: gcra, unit: second, requests_per_unit: 200, burst: 4");
    let history = case.calls_in(0, 0.0, 300, 100).calls_in(1, 0.0, 60, 20).run();
    assert_eq!(admitted(&history, 0.0, 9.0), [300, 60, 0]);
}

#[test]
fn in_a_partition_the_shares_add_up_to_what_was_left_and_the_counts_merge_afterwards() {
    for algorithm in ALGORITHMS {
        let case = yearly(algorithm, 110).calls_in(1, 0.0, 10, 100).part_all(0.5, 6.0);
        let history = case.calls(2.6, 150, 100).calls(9.0, 30, 100).run();
        assert_eq!(admitted(&history, 1.0, 20.0), [33, 33, 34], "{algorithm}");
        assert_eq!(held(&history), [110.0; 3], "{algorithm}");
    }
}

#[test]
fn a_region_that_hears_all_keeps_to_its_share_while_two_others_do_not_hear_each_other() {
    let case = yearly("fixed_window", 90).event(0.0, Event::Part { from: 0, to: 1 });
    let history = case.calls_in(2, 2.5, 60, 100).calls_in(1, 3.5, 60, 100).run();
    assert_eq!(admitted(&history, 0.0, 9.0), [0, 20, 30]);
}

#[test]
fn a_bucket_keeps_its_rate_through_a_partition_and_owes_nothing_for_it() {
    let case = Case::global("algorithm: token_bucket, unit: second, requests_per_unit: 30");
    let history = case.part_all(0.0, 12.0).calls(2.5, 1600, 90).run();
    assert_eq!(admitted(&history, 6.0, 11.0), [50; 3]);
    let afterwards: u32 = admitted(&history, 11.0, 20.0).iter().sum();
    assert!((260..=300).contains(&afterwards), "{afterwards}");
}

#[test]
fn hits_of_a_window_that_ended_in_a_partition_do_not_count_after_it() {
    for algorithm in ["fixed_window", "sliding_window", "sliding_log"] {
        let case = Case::global(&format!(
            "algorithm: {algorithm}, unit: second, unit_multiplier: 2, requests_per_unit: 30"
        ));
        let history = case.part_all(0.0, 8.0).calls(2.5, 30, 100).calls_in(0, 11.0, 30, 100).run();
        assert_eq!(admitted(&history, 8.0, 20.0), [30, 0, 0], "{algorithm}");
        assert!(history.regions.lines <= 32, "{}", history.regions.lines);
    }
}

#[test]
fn another_replica_takes_over_from_one_that_dies_before_the_regions_split() {
    for replica in [1, 4] {
        let case = yearly("fixed_window", 100).event(0.5, Event::Crash { replica });
        let history = case.calls_in(0, 0.0, 100, 25).run();
        assert_eq!((admitted(&history, 0.0, 9.0), held(&history)), ([100, 0, 0], &[100.0; 3][..]));
    }
}

#[test]
fn a_reset_reaches_a_region_that_was_cut_off_and_voids_what_that_admitted_meanwhile() {
    let case = yearly("sliding_log", 90).calls(0.0, 30, 100).part_all(0.5, 4.0);
    let case = case.event(3.0, Event::Reset { replica: 0, descriptor: 0 });
    let history =
        case.calls_in(0, 3.2, 5, 100).calls_in(1, 3.2, 7, 100).calls_in(2, 8.0, 2, 100).run();
    assert_eq!(held(&history), [7.0; 3]);
}

#[test]
fn a_redis_that_comes_back_empty_gets_the_hits_of_the_others_again_and_none_twice() {
    let case = yearly("fixed_window", 100).calls_in(1, 0.0, 40, 100).calls_in(0, 1.0, 1, 1);
    let case = case.event(2.0, Event::Kill { shard: 0 }).event(3.0, Event::Recover { shard: 0 });
    assert_eq!(held(&case.calls_in(0, 2.5, 1, 1).run()), [42.0; 3]);
}

#[test]
fn a_restored_count_adds_up_with_the_hits_that_peers_admitted_after_it_was_seen() {
    for algorithm in ALGORITHMS {
        let case = yearly(algorithm, 100).calls_in(0, 0.0, 50, 100).calls_in(1, 1.0, 40, 100);
        let case =
            case.event(2.0, Event::Kill { shard: 0 }).event(2.5, Event::Recover { shard: 0 });
        assert_eq!(
            admitted(&case.calls_in(0, 6.0, 20, 100).run(), 5.0, 9.0),
            [10, 0, 0],
            "{algorithm}"
        );
    }
}

#[test]
fn a_redis_that_goes_back_to_a_snapshot_takes_no_hits_from_its_peers() {
    for algorithm in ALGORITHMS {
        let case =
            yearly(algorithm, 100).calls_in(0, 0.0, 10, 100).event(0.5, Event::Save { shard: 0 });
        let case = case.calls_in(0, 2.0, 60, 100).event(4.0, Event::Kill { shard: 0 });
        let case = case.event(4.5, Event::Recover { shard: 0 }).calls_in(0, 7.0, 5, 100);
        assert_eq!(held(&case.run()), [75.0; 3], "{algorithm}");
    }
}
