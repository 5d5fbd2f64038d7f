//! Single histories of tickets, with exact answers.

use std::time::Duration;

use super::Habits;
use crate::store::simulation::{
    cases::{ALL, Case, at},
    history::History,
    scenario::Event,
};

/// Every ticket comes back once after so many seconds, at a quarter of its estimate.
fn case(replicas: usize, limit: &str, lasts: f64) -> Case {
    let mut case = Case::new(replicas, 1, limit);
    let lasts = [Duration::from_secs_f64(lasts); 2];
    case.0.habits = Some(Habits { lasts, lost: 0.0, repeated: 0.0, costs: [0.25; 2] });
    case
}

fn habits(mut case: Case, change: impl FnOnce(&mut Habits)) -> Case {
    change(case.0.habits.as_mut().unwrap());
    case
}

/// How many calls passed, of those between two seconds.
fn passed(history: &History, from: f64, to: f64) -> usize {
    let visits =
        history.tickets.visits.iter().filter(|visit| (at(from)..at(to)).contains(&visit.at));
    visits.filter(|visit| !visit.holds.is_empty()).count()
}

fn usage(history: &History) -> f64 {
    history.held.values().sum()
}

const BUDGET: &str = "unit: year, requests_per_unit: 1000, reserve: true, release_after: 2s";

#[test]
fn a_slot_whose_ticket_is_lost_comes_back_when_it_expires() {
    let case = habits(case(3, "in_flight: 4, release_after: 2s", 0.1), |habits| habits.lost = 1.0);
    let history = case.calls(0.0, 50, 10).run();
    assert_eq!([0.0, 2.0, 4.0].map(|from| passed(&history, from, from + 2.0)), [4, 4, 4]);
}

#[test]
fn a_ticket_that_is_late_and_repeated_frees_nobody_elses_slot() {
    let case =
        habits(case(3, "in_flight: 1, release_after: 1s", 1.5), |habits| habits.repeated = 1.0);
    assert_eq!(
        passed(
            &case.calls(0.0, 16, 4).with(|client| client.every += Duration::from_millis(1)).run(),
            0.0,
            9.0
        ),
        4
    );
}

#[test]
fn without_redis_slots_go_on_being_freed_and_the_cap_holds() {
    let outage =
        case(3, "in_flight: 30", 1.0).event(2.0, Event::Cut(ALL)).event(12.0, Event::Heal(ALL));
    let history = outage.calls(0.0, 1600, 100).run();
    for second in 0..15 {
        let passed = passed(&history, second.into(), f64::from(second) + 1.0);
        assert!((26..=33).contains(&passed), "{passed} in second {second}");
    }
    assert_eq!(history.tickets.open.values().sum::<u32>(), 0);
}

#[test]
fn a_replica_that_is_too_far_from_redis_still_hears_of_slots_that_are_freed() {
    let far = case(3, "in_flight: 3", 0.5).event(0.0, Event::Delay(ALL, Duration::from_millis(30)));
    let history = far.calls(1.0, 100, 10).with(|client| client.through = Some(0)).run();
    assert!((36..=60).contains(&passed(&history, 0.0, 12.0)), "{}", passed(&history, 0.0, 12.0));
}

#[test]
fn twenty_estimates_at_once_do_not_overrun_a_budget_and_are_corrected_once() {
    let case = habits(case(3, BUDGET, 1.0), |habits| habits.repeated = 1.0);
    let history = case.calls(0.0, 20, 100_000).with(|client| client.hits = 400).run();
    assert_eq!((passed(&history, 0.0, 1.0), usage(&history)), (2, 200.0));
}

#[test]
fn a_reservation_that_is_settled_too_late_stays_charged() {
    assert_eq!(
        usage(&case(3, BUDGET, 2.1).calls(0.0, 1, 1).with(|client| client.hits = 400).run()),
        400.0
    );
}

#[test]
fn tickets_from_before_an_outage_are_settled_in_it_once_however_it_began() {
    let limit = BUDGET.replace("1000", "100000").replace("2s", "1h");
    for (cost, fault) in [
        (0.25, Event::Refuse { shard: 0 }),
        (0.25, Event::Cut(ALL)),
        (1.5, Event::Refuse { shard: 0 }),
    ] {
        let case = habits(case(3, &limit, 2.0), |own| (own.repeated, own.costs) = (1.0, [cost; 2]));
        let outage = case.event(1.99, fault).event(6.0, Event::Heal(ALL));
        let history = outage.calls(0.0, 10, 9).with(|client| client.hits = 400).run();
        assert_eq!(usage(&history), 4000.0 * cost, "{fault}");
    }
}

#[test]
fn a_settlement_counts_though_the_outage_outlasts_its_ticket() {
    let outage = case(3, BUDGET, 1.0).event(0.5, Event::Refuse { shard: 0 });
    let case = outage.event(5.0, Event::Recover { shard: 0 }).calls(0.0, 2, 10);
    assert_eq!(usage(&case.with(|client| client.hits = 400).run()), 200.0);
}
