//! turn.lua, on a real Redis with an injected clock.

use super::TURN;
use crate::algorithm::tests::server::Redis;

/// Whether it is the replica's turn, and what the fleet admits and refuses. The interval is a second.
fn report(redis: &Redis, millis: u64, replica: u32, rates: [u32; 2]) -> (bool, [u32; 2]) {
    let script = [include_str!("../../../tests/support/clock.lua"), TURN].concat();
    let (_, is_due, admitted, refused): (String, _, _, _) = redis::cmd("EVAL")
        .arg((script, 1, "controller", 1000, 3_600_000, replica, &rates))
        .arg((millis / 1000, millis % 1000 * 1000))
        .query(&mut redis.connect())
        .unwrap();
    (is_due, [admitted, refused])
}

#[test]
fn the_first_replica_to_ask_in_an_interval_takes_the_step() {
    let redis = Redis::start();
    let asks = [(10_000, 1), (10_000, 2), (10_999, 1), (11_000, 2), (11_001, 1)];
    let turns = asks.map(|(millis, replica)| report(&redis, millis, replica, [0, 0]).0);
    assert_eq!(turns, [true, false, false, true, false]);
    // Redis's clock has been set back.
    assert!(report(&redis, 5000, 1, [0, 0]).0);
}

#[test]
fn each_replicas_last_report_counts_once_and_for_three_seconds() {
    let redis = Redis::start();
    assert_eq!(report(&redis, 10_000, 1, [500, 10]).1, [500, 10]);
    assert_eq!(report(&redis, 10_100, 2, [400, 20]).1, [900, 30]);
    assert_eq!(report(&redis, 10_200, 1, [450, 0]).1, [850, 20]);
    assert_eq!(report(&redis, 13_099, 1, [450, 0]).1, [850, 20]);
    assert_eq!(report(&redis, 13_100, 1, [450, 0]).1, [450, 0]);
}
