//! turn.lua, on a real Redis with an injected clock.

use super::TURN;
use crate::algorithm::tests::server::Redis;

/// Whether it is the replica's turn, and what the fleet admits and refuses. Times are milliseconds.
fn report(
    redis: &Redis,
    interval: u64,
    now: u64,
    replica: u32,
    rates: [u32; 2],
) -> (bool, [u32; 2]) {
    let script = [include_str!("../../../tests/support/clock.lua"), TURN].concat();
    let (_, is_due, admitted, refused): (String, _, _, _) = redis::cmd("EVAL")
        .arg((script, 1, "controller", interval, 3_600_000, replica, &rates))
        .arg((now / 1000, now % 1000 * 1000))
        .query(&mut redis.connect())
        .unwrap();
    (is_due, [admitted, refused])
}

#[test]
fn the_first_replica_to_ask_in_an_interval_takes_the_step() {
    let redis = Redis::start();
    let has_turn = |(now, replica)| report(&redis, 1000, now, replica, [0, 0]).0;
    let asks = [(10_000, 1), (10_000, 2), (10_999, 1), (11_000, 2), (11_001, 1)];
    assert_eq!(asks.map(has_turn), [true, false, false, true, false]);
    // Redis's clock has been set back.
    assert!(has_turn((5000, 1)));
}

#[test]
fn each_replicas_last_report_counts_once_and_for_three_seconds() {
    let redis = Redis::start();
    let traffic = |now, replica, rates| report(&redis, 15_000, now, replica, rates).1;
    assert_eq!(traffic(10_000, 1, [500, 10]), [500, 10]);
    assert_eq!(traffic(10_100, 2, [400, 20]), [900, 30]);
    assert_eq!(traffic(10_200, 1, [450, 0]), [850, 20]);
    assert_eq!(traffic(13_099, 1, [450, 0]), [850, 20]);
    assert_eq!(traffic(13_100, 1, [450, 0]), [450, 0]);
}

#[test]
fn a_replica_that_has_ended_counts_in_one_step_at_most() {
    let redis = Redis::start();
    let ask = |now, replica, rates| report(&redis, 500, now, replica, rates);
    assert_eq!(ask(10_000, 1, [900, 50]), (true, [900, 50]));
    assert_eq!(ask(10_499, 1, [900, 50]), (false, [900, 50]));
    assert_eq!(ask(10_500, 2, [0, 0]), (true, [900, 50]));
    assert_eq!(ask(11_000, 2, [0, 0]), (true, [0, 0]));
}
