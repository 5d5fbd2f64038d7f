//! Three regions, 80 ms apart, with one replica each.

use std::time::{Duration, Instant};

use futures_util::future::join_all;

use crate::{
    Options,
    fleet::{schedule, write_call},
    generator::{Generator, Pace, run_at, write_request},
    servers::{cpu_time, on_first_core},
    support::{
        client::{RUNTIME, request},
        regions::{Regions, wait_for_split},
        weir::{Setup, Weir, yearly},
    },
    throughput::{KEYS, in_turns},
};

const ALGORITHMS: [&str; 4] = ["fixed_window", "sliding_window", "sliding_log", "token_bucket"];
/// It takes a minute to spend.
const LIMIT: usize = 3000;
const PAUSE: Duration = Duration::from_millis(20);

/// The region of the call with that number.
type Spread = fn(usize) -> usize;
const SPREADS: [(&str, Spread); 3] = [
    ("evenly", |call| call % 3),
    ("90/5/5", |call| (call % 20).saturating_sub(17)),
    ("moving", |call| call / 250 % 3),
];

fn start(regions: &Regions, rules: &str) -> [Weir; 3] {
    let weirs =
        [0, 1, 2].map(|region| on_first_core(|| regions.join(region, Setup::new(rules)).start()));
    wait_for_split(&weirs, false);
    weirs
}

fn connect(weirs: &[Weir; 3], each: usize) -> Vec<Generator> {
    let connect = |index: usize| {
        Generator::connect(&format!("127.0.0.1:{}", weirs[index % 3].grpc), "10000m")
    };
    (0..3 * each).map(connect).collect()
}

/// How many of so many calls pass, at 50 a second.
async fn admitted(weirs: &[Weir; 3], key: String, calls: usize, spread: Spread) -> usize {
    let (mut pace, mut admitted) = (tokio::time::interval(PAUSE), 0);
    for call in 0..calls {
        pace.tick().await;
        admitted += usize::from(weirs[spread(call)].call(request(&key)).await.unwrap().passed());
    }
    admitted
}

fn percent(part: usize, whole: usize) -> String {
    format!("{:.1}%", 100.0 * part as f64 / whole as f64)
}

pub fn accuracy() {
    let limit = |name| {
        yearly(name, LIMIT as u64, &format!("algorithm: {name}, charge: admitted, scope: global"))
    };
    let rules = ALGORITHMS.map(limit).concat()
        + "- {key: user, rate_limit: {algorithm: token_bucket, unit: second, requests_per_unit: 1000, scope: global}}";
    let regions = Regions::start();
    let weirs = start(&regions, &rules);
    time_to_refuse(&weirs);

    println!("\n| calls spread | {} |\n{}|", ALGORITHMS.join(" | "), "|---".repeat(5));
    let all = SPREADS.iter().flat_map(|&(name, spread)| {
        ALGORITHMS.map(|algorithm| {
            admitted(&weirs, format!("{algorithm}={name}"), LIMIT * 11 / 10, spread)
        })
    });
    for ((name, _), row) in
        SPREADS.iter().zip(RUNTIME.block_on(join_all(all)).chunks(ALGORITHMS.len()))
    {
        println!(
            "| {name} | {} |",
            row.iter().map(|&count| percent(count, LIMIT)).collect::<Vec<_>>().join(" | ")
        );
    }

    let times: Vec<_> = (0..60)
        .flat_map(|second| {
            schedule(3000.0).into_iter().map(move |at| at + Duration::from_secs(second))
        })
        .collect();
    let (tally, _) =
        run_at(&mut connect(&weirs, 8), &times, |out| write_request(out, &[("user", 0)]));
    println!(
        "\nA bucket of 1,000 a second, offered 3,000 for a minute: {} of 60,000.",
        percent(tally.admitted, 60_000)
    );
    partition(&regions, &weirs);
}

fn time_to_refuse(weirs: &[Weir; 3]) {
    let time = |trial: usize| {
        std::thread::sleep(Duration::from_millis(fastrand::u64(..100)));
        let (key, started) = (format!("fixed_window={trial}"), Instant::now());
        assert!(weirs[trial % 3].passes(request(&key).hits(LIMIT as u64)));
        while weirs.iter().any(|weir| weir.left(&key) > 0) {
            std::thread::sleep(Duration::from_millis(1));
        }
        started.elapsed()
    };
    let mut times: Vec<_> = (0..51).map(time).collect();
    times.sort();
    println!(
        "\nA key spent in one region is refused in all after {:.0?}, and at most {:.0?}.",
        times[25], times[50]
    );
}

/// Each region is offered 50 calls a second, from the moment of the cut, on a key that has 600 left.
fn partition(regions: &Regions, weirs: &[Weir; 3]) {
    let (key, left) = ("fixed_window=partition", 600);
    assert!(weirs[0].passes(request(key).hits((LIMIT - left) as u64)));
    while weirs.iter().any(|weir| weir.left(key) as usize > left) {}
    regions.cut_off(0, true);
    let spreads: [Spread; 3] = [|_| 0, |_| 1, |_| 2];
    let all = spreads.map(|spread| admitted(weirs, key.into(), 400, spread));
    let total: usize = RUNTIME.block_on(join_all(all)).into_iter().sum();
    let healed = Instant::now();
    regions.cut_off(0, false);
    wait_for_split(weirs, false);
    println!(
        "A partition, with {left} left and 300 offered in its first two seconds: {total} admitted."
    );
    println!("The regions were whole again after {:.1?}.", healed.elapsed());
}

/// Three replicas and their Redis, with connections to each.
struct Subject {
    generators: Vec<Generator>,
    weirs: [Weir; 3],
    regions: Regions,
}

impl Subject {
    /// The regional limit is that of replicas that have no peers at all.
    fn start(scope: &str, algorithm: &str) -> Self {
        let regions = Regions::start();
        let rules =
            yearly("user", 4_000_000_000, &format!("algorithm: {algorithm}, scope: {scope}"));
        let alone = |region: usize| {
            on_first_core(|| Setup::new(&rules).redis(&regions.redis[region][0].url()).start())
        };
        let weirs = if scope == "global" { start(&regions, &rules) } else { [0, 1, 2].map(alone) };
        let mut generators = connect(&weirs, 11);
        for generator in &mut generators[..3] {
            generator.run(Pace::Closed(64), KEYS as usize, |number, out| {
                write_request(out, &[("user", number as u64)])
            });
        }
        let subject = Self { generators, weirs, regions };
        subject.catch_up();
        subject
    }

    fn catch_up(&self) {
        let lags = |weir: &Weir| {
            ["ap", "eu", "us"].map(|peer| weir.metric("weir_peer_lag_seconds", &[peer]))
        };
        while self.weirs.iter().flat_map(lags).any(|lag| lag > 0.3) {
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    /// The microseconds of CPU so far: of the replicas, and of Redis.
    fn cpu(&self) -> [f64; 2] {
        let micros = |pid| cpu_time(pid).as_secs_f64() * 1e6;
        let redis = self.regions.redis.iter().map(|redis| micros(redis[0].process.id()));
        [self.weirs.iter().map(|weir| micros(weir.process.id())).sum(), redis.sum()]
    }

    /// The CPU for a call. Without a `rate` for each region, they take turns at full speed.
    fn run(&mut self, rate: Option<f64>) -> [f64; 2] {
        let (before, mut calls) = (self.cpu(), 0);
        for turn in 0..3 {
            calls += match rate {
                Some(rate) => {
                    run_at(&mut self.generators, &schedule(3.0 * rate), write_call).0.calls()
                }
                None => self.generators[turn]
                    .run(Pace::Closed(64), 15_000, |_, out| write_call(out))
                    .calls(),
            };
        }
        if rate.is_none() {
            std::thread::sleep(Duration::from_millis(300));
            self.catch_up();
        }
        let after = self.cpu();
        [0, 1].map(|side| (after[side] - before[side]) / calls as f64)
    }
}

pub fn costs(options: &Options) {
    println!(
        "\n| calls/s a region | weir, regional | global | ratio | Redis, regional | global | ratio |\n{}|",
        "|---".repeat(7)
    );
    let mut subjects = ["region", "global"].map(|scope| Subject::start(scope, &options.algorithm));
    for rate in [Some(500.0), Some(1000.0), Some(2000.0), None] {
        let runs = in_turns(2, options.runs, |at| subjects[at].run(rate));
        print!("| {} |", rate.map_or("flat out".into(), |rate| rate.to_string()));
        for side in [0, 1] {
            let [regional, global] = [0, 1].map(|at| {
                let mut figures: Vec<f64> = runs[at].iter().map(|run| run[side]).collect();
                figures.sort_by(f64::total_cmp);
                figures[figures.len() / 2]
            });
            print!(" {regional:.1} | {global:.1} | {:.2} |", global / regional);
        }
        println!();
    }
}
