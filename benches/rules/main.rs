//! `cargo bench --bench rules`: loading and matching, with few rules and with many.
#![allow(clippy::unwrap_used, reason = "in a benchmark, a panic is the report")]

use std::{
    hint::black_box,
    time::{Duration, Instant},
};

use weir::{algorithm, limiter, net, rules, store, telemetry, tls};

/// weir exports no library, so that only its command line has to stay the same.
#[allow(unused, clippy::all, reason = "checked as part of the binary")]
#[path = "../../src"]
mod weir {
    pub mod algorithm;
    pub mod limiter;
    pub mod net;
    pub mod rules;
    pub mod store;
    pub mod telemetry;
    pub mod tls;
}

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The median time to resolve a request for one of the first `values` rules, and to `check` it.
fn time(rules: &rules::Rules, values: usize, check: fn(&rules::Resolved) -> bool) -> Duration {
    let request =
        |_| rules::tests::request(&format!("customer=customer-{}", fastrand::usize(..values)));
    let requests: Vec<_> = (0..1_000_000).map(request).collect();
    let mut times = [(); 5].map(|()| {
        let started = Instant::now();
        assert!(requests.iter().all(|request| check(black_box(&rules.resolve(request)))));
        started.elapsed() / requests.len() as u32
    });
    times.sort();
    times[2]
}

fn main() {
    println!(
        "| rules | load | match, 100 in use | match, all in use | and read the limit |\n{}|",
        "|---".repeat(5)
    );
    for count in [100, 100_000] {
        let rule = |n| {
            format!(
                "  - key: customer\n    value: customer-{n}\n    rate_limit:\n      unit: minute\n      requests_per_unit: {n}\n"
            )
        };
        let text = format!("domain: d\ndescriptors:\n{}", (0..count).map(rule).collect::<String>());
        let sources = [rules::Source::File { name: "rules.yaml".into(), bytes: text.into() }];
        let started = Instant::now();
        let rules = rules::load(&sources, &rules::Options::default()).0.unwrap();
        let load = started.elapsed();
        let [few, all] =
            [100, count].map(|values| time(&rules, values, |found| found.rules[0].is_some()));
        let read = time(&rules, count, |found| found.demands[0].policy.limits.len() == 1);
        println!("| {count} | {load:.1?} | {few:?} | {all:?} | {read:?} |");
    }
}
