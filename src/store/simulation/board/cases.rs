//! Single histories of overrides and bans, with exact answers.

use std::time::Duration;

use crate::store::{
    board::Effect,
    simulation::{
        cases::{ALL, Case, at},
        history::History,
        scenario::{Event, Links},
    },
};

fn case(replicas: usize, limit: &str) -> Case {
    let mut case = Case::new(replicas, 1, limit);
    case.0.has_board = true;
    case
}

/// How many calls passed, of those between two seconds.
fn passed(history: &History, from: f64, to: f64) -> usize {
    let calls = history.calls.iter().filter(|call| (at(from)..at(to)).contains(&call.at));
    calls.filter(|call| !call.answer.as_ref().unwrap().1.refused).count()
}

/// The number and the length of each ban.
fn bans(history: &History) -> Vec<(u32, u64)> {
    let ban = |terms: crate::store::board::Terms| match terms.effect {
        Effect::Ban { number } => Some((number, terms.until?.since(terms.at).as_secs())),
        _ => None,
    };
    history.board.posts.iter().filter_map(|(.., record)| ban(record.terms)).collect()
}

fn set(replica: usize, size: Option<Option<u32>>) -> Event {
    Event::Override { replica, descriptor: 0, size }
}

#[test]
fn bans_grow_up_to_the_longest_and_a_quiet_spell_forgets_them() {
    let limit = "algorithm: sliding_log, unit: minute, requests_per_unit: 1, ban: {after: 3, for: 2s, growth: 3, longest: 10s}";
    let history = case(3, limit).calls(0.0, 33, 1).calls(60.0, 5, 1).run();
    assert_eq!(bans(&history), [(1, 2), (2, 6), (3, 10), (4, 10), (1, 2)]);
}

#[test]
fn a_ban_outlasts_its_window_and_an_outage_on_every_replica() {
    let limit = "unit: second, requests_per_unit: 5, on_store_failure: allow, ban: {after: 3, for: 8s, growth: 2}";
    let outage =
        case(3, limit).event(3.0, Event::Kill { shard: 0 }).event(5.0, Event::Recover { shard: 0 });
    let history = outage.calls(0.1, 8, 20).calls(1.5, 30, 3).run();
    assert_eq!(
        [passed(&history, 0.0, 1.0), passed(&history, 1.0, 8.4), passed(&history, 8.6, 12.0)],
        [5, 0, 8]
    );
}

#[test]
fn being_refused_because_redis_is_away_is_no_offence() {
    let limit =
        "unit: minute, requests_per_unit: 100, on_store_failure: deny, ban: {after: 3, for: 1h}";
    let outage =
        case(3, limit).event(0.0, Event::Kill { shard: 0 }).event(3.0, Event::Recover { shard: 0 });
    let history = outage.calls(0.1, 60, 10).run();
    assert_eq!(
        (bans(&history), passed(&history, 0.0, 3.0), passed(&history, 4.05, 7.0)),
        (vec![], 0, 20)
    );
}

#[test]
fn without_redis_a_replica_bans_for_its_own_refusals_and_tells_the_others_later() {
    let limit = "unit: year, requests_per_unit: 3, ban: {after: 6, for: 1h}";
    let cut = |calls| {
        let outage = case(3, limit).event(0.0, Event::Cut(ALL)).event(5.0, Event::Heal(ALL));
        outage.calls(2.0, calls, 10).with(|client| client.through = Some(1)).run()
    };
    assert_eq!([bans(&cut(6)), bans(&cut(7))], [vec![], vec![(1, 3600)]]);
}

#[test]
fn an_override_holds_through_an_outage_and_for_a_replica_that_joins_an_emptied_redis() {
    let history = case(2, "unit: year, requests_per_unit: 1000")
        .event(0.5, set(0, Some(Some(0))))
        .event(2.0, Event::Kill { shard: 0 })
        .event(3.0, Event::Crash { replica: 0 })
        .event(4.0, Event::Recover { shard: 0 })
        .event(5.5, Event::Join { clock_error: 0 })
        .event(6.0, Event::Crash { replica: 1 })
        .calls(1.5, 20, 5)
        .calls(6.0, 10, 5)
        .run();
    assert_eq!(passed(&history, 0.0, 9.0), 0);
}

#[test]
fn a_removed_override_comes_back_neither_from_a_snapshot_nor_from_a_replica_that_was_cut_off() {
    let second = Links { replica: Some(1), shard: None };
    let history = case(2, "unit: year, requests_per_unit: 1000")
        .event(0.5, set(0, Some(Some(0))))
        .event(1.5, Event::Save { shard: 0 })
        .event(1.6, Event::Cut(second))
        .event(2.0, set(0, None))
        .event(2.1, Event::Kill { shard: 0 })
        .event(2.2, Event::Recover { shard: 0 })
        .event(4.0, Event::Heal(second))
        .calls(6.0, 10, 5)
        .run();
    assert_eq!(passed(&history, 6.0, 9.0), 10);
    assert!(history.longest_wait < Duration::from_millis(1));
}
