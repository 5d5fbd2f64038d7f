//! What it costs to take a ticket and bring it back.

use futures_util::future::join_all;

use crate::{
    Options,
    servers::{Store, Target},
    support::{
        client::{Client, RUNTIME, request},
        weir::Setup,
    },
    throughput::{counters, in_turns},
};

const RULES: &str = "- {key: plain, rate_limit: {unit: year, requests_per_unit: 4000000000}}
- {key: few, rate_limit: {in_flight: 10, release_after: 1h}}
- {key: many, rate_limit: {in_flight: 10000, release_after: 1h}}
- {key: budget, rate_limit: {unit: year, requests_per_unit: 4000000000, reserve: true}}";
/// So many callers take turns on one key.
const CALLERS: usize = 8;
/// Each row's name, its key, and the key under which its ticket comes back.
const ROWS: [[&str; 3]; 4] = [
    ["two plain calls", "plain", "plain"],
    ["take and release, cap 10", "few", "weir_release"],
    ["the same, cap 10,000", "many", "weir_release"],
    ["reserve and settle", "budget", "weir_settle"],
];

/// The microseconds of CPU for a pair of calls: weir's and Redis's.
fn run(target: &Target, client: &Client, [_, key, back]: [&str; 3], pairs: usize) -> [f64; 2] {
    let caller = async |_| {
        for _ in 0..pairs / CALLERS {
            let answer = client.call(request(&format!("{key}=v")).hits(400)).await.unwrap();
            assert!(answer.passed());
            let ticket = answer.ticket().unwrap_or("v");
            client.call(request(&format!("{back}={ticket}")).hits(100)).await.unwrap();
        }
    };
    let before = counters(target);
    RUNTIME.block_on(join_all((0..CALLERS).map(caller)));
    let after = counters(target);
    [0, 1].map(|side| (after[side] - before[side]) / pairs as f64)
}

pub fn all(options: &Options) {
    println!("\n| store | a pair of calls | CPU µs | Redis µs |\n{}|", "|---".repeat(4));
    for (name, store) in
        [("memory", Store::Memory), ("Redis", Store::Redis), ("Cluster", Store::Cluster)]
    {
        let (weir, redis) = store.under(Setup::new(RULES));
        let (client, target) = (Client::clone(&weir), Target::of_weir(weir, redis));
        // Both caps are full but for the callers' own slots.
        assert_eq!(
            [client.admitted(10 - CALLERS, "few=v"), client.admitted(10_000 - CALLERS, "many=v")],
            [2, 9992]
        );
        let runs = in_turns(ROWS.len(), options.runs, |row| {
            run(&target, &client, ROWS[row], options.calls / 25)
        });
        for ([row, ..], mut runs) in ROWS.into_iter().zip(runs) {
            runs.sort_by(|a, b| a[0].total_cmp(&b[0]));
            let [server, redis] = runs[runs.len() / 2];
            println!("| {name:7} | {row:24} | {server:6.1} | {redis:6.1} |");
        }
    }
}
