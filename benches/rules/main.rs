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

fn load(text: String) -> (rules::Rules, Duration) {
    let sources = [rules::Source::File { name: "rules.yaml".into(), bytes: text.into() }];
    let started = Instant::now();
    (rules::load(&sources, &rules::Options::default()).0.unwrap(), started.elapsed())
}

fn customer(values: usize) -> impl Fn() -> String {
    move || format!("customer=customer-{}", fastrand::usize(..values))
}

/// The median time to resolve a request for a `descriptor`, and to `check` it.
fn time(
    rules: &rules::Rules,
    descriptor: impl Fn() -> String,
    check: fn(&rules::Resolved) -> bool,
) -> Duration {
    let request = |_| rules::tests::request(&descriptor());
    let requests: Vec<_> = (0..1_000_000).map(request).collect();
    let mut times = [(); 5].map(|()| {
        let started = Instant::now();
        assert!(requests.iter().all(|request| check(black_box(&rules.resolve(request)))));
        started.elapsed() / requests.len() as u32
    });
    times.sort();
    times[2]
}

fn regexes() {
    println!("\n| regexes | load | match, all in use |\n{}|", "|---".repeat(3));
    for count in [10, 1000] {
        let rule =
            |n| format!("- {{key: path, regex: '/v[0-9]+/kind{n}/[^/]+(/items/[0-9]+)?'}}\n");
        let (rules, load) =
            load(format!("domain: d\ndescriptors:\n{}", (0..count).map(rule).collect::<String>()));
        let path =
            || format!("path=/v2/kind{}/{:x}/items/7", fastrand::usize(..count), fastrand::u32(..));
        println!(
            "| {count} | {load:.1?} | {:?} |",
            time(&rules, path, |found| found.rules[0].is_some())
        );
    }
}

fn main() {
    values();
    regexes();
}

fn values() {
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
        let (rules, load) = load(text);
        let [few, all] = [100, count]
            .map(|values| time(&rules, customer(values), |found| found.rules[0].is_some()));
        let read = time(&rules, customer(count), |found| found.demands[0].policy.limits.len() == 1);
        println!("| {count} | {load:.1?} | {few:?} | {all:?} | {read:?} |");
    }
}
