//! Real replicas against a model of Redis, under a virtual clock and a seeded schedule of faults.
//!
//! A seed gives a scenario, running that gives a history, and the history is held to the promises
//! of docs/failure.md. `WEIR_SEEDS` picks other seeds: `200000`, `17..18`.

mod board;
mod cases;
mod events;
mod generate;
mod history;
mod link;
mod promises;
mod regions;
mod scenario;
mod server;
mod shrink;
mod tickets;
mod world;

use std::{
    ops::Range,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use promises::Breach;
use scenario::Scenario;

const SEEDS: Range<u64> = 0..2000;

fn breach_in(scenario: &Scenario) -> Option<Breach> {
    let check = || promises::check(scenario, &world::run(scenario)).err();
    let panicked = |_| Some(Breach { promise: "nothing panics", detail: "see above".into() });
    catch_unwind(AssertUnwindSafe(check)).unwrap_or_else(panicked)
}

/// The smallest scenario that breaks the same promise, and what happens in it.
fn explain(scenario: Scenario, breach: Breach) -> String {
    let same = |other: &Scenario| breach_in(other).is_some_and(|own| own.promise == breach.promise);
    let scenario = shrink::shrink(scenario, same);
    let Breach { promise, detail } = breach_in(&scenario).unwrap_or(breach);
    let trace = catch_unwind(AssertUnwindSafe(|| world::run(&scenario).trace(&scenario)));
    format!("{scenario}\n{}\nBroken: {promise}.\n{detail}", trace.unwrap_or_default())
}

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("WEIR_SEEDS") else { return SEEDS };
    let (first, end) = text.split_once("..").unwrap_or(("0", &text));
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn every_history_keeps_the_promises() {
    assert_no_breach(seeds(), generate::scenario);
}

#[test]
fn every_history_with_bans_and_overrides_keeps_theirs() {
    let Range { start, end } = seeds();
    assert_no_breach(start..start + (end - start).div_ceil(8), board::generate::scenario);
}

#[test]
fn every_history_with_tickets_keeps_theirs() {
    let Range { start, end } = seeds();
    assert_no_breach(start..start + (end - start).div_ceil(4), tickets::generate::scenario);
}

#[test]
fn every_history_in_several_regions_keeps_theirs() {
    let Range { start, end } = seeds();
    assert_no_breach(start..start + (end - start).div_ceil(16), regions::generate::scenario);
}

fn assert_no_breach(seeds: Range<u64>, scenario_of: fn(u64) -> Scenario) {
    let (next, first_failing) = (AtomicU64::new(seeds.start), AtomicU64::new(seeds.end));
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let seed = next.fetch_add(1, Relaxed)
                    && seed < first_failing.load(Relaxed)
                {
                    if breach_in(&scenario_of(seed)).is_some() {
                        first_failing.fetch_min(seed, Relaxed);
                    }
                }
            });
        }
    });
    let seed = first_failing.into_inner();
    if seed < seeds.end {
        let scenario = scenario_of(seed);
        let breach = breach_in(&scenario).expect("a seed gave two different histories");
        let story = explain(scenario, breach);
        panic!(
            "seed {seed} fails; WEIR_SEEDS={seed}..{} runs it alone. Shrunk:\n\n{story}",
            seed + 1
        );
    }
}

#[test]
fn a_seed_gives_the_same_history_every_time() {
    for seed in 0..20 {
        let trace = || {
            let scenario = generate::scenario(seed);
            world::run(&scenario).trace(&scenario)
        };
        assert_eq!(trace(), trace());
    }
}
