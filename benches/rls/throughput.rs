//! CPU, throughput and latency for each server and workload.

use std::time::Duration;

use crate::{
    Options,
    generator::{Generator, Pace, Tally, write_request},
    servers::{Store, Target, cpu_time, memory},
    support::redis::Redis,
};

pub const PLENTY: u32 = 4_000_000_000;
const ABUSERS_LIMIT: u32 = 1000;
/// The limits of the domain `d`, each so many a year.
pub const LIMITS: [(&str, u32); 6] = [
    ("user", PLENTY),
    ("tenant", PLENTY),
    ("route", PLENTY),
    ("address", PLENTY),
    ("leased", PLENTY),
    ("abuser", ABUSERS_LIMIT),
];
pub const KEYS: u64 = 100_000;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Workload {
    /// One descriptor, drawn from 100,000 keys
    Keys,
    /// The same from 1,000,000 keys
    Million,
    /// One key
    Hot,
    /// One key with `consistency: leased`
    Leased,
    /// Four descriptors: 100,000 users and addresses, 1,000 tenants, 20 routes
    Four,
    /// A few keys, each called 100 times as often as its limit allows
    Flood,
    /// Like keys, in an open loop
    Open,
    /// Like keys, without overrides and with one for each key
    Overrides,
}

impl Workload {
    fn keys(self) -> u64 {
        match self {
            Self::Million => 10 * KEYS,
            Self::Keys | Self::Four | Self::Open | Self::Overrides => KEYS,
            Self::Hot | Self::Leased | Self::Flood => 1000,
        }
    }

    /// `abusers` are the values of a flood, new for each run.
    fn write(self, number: u64, abusers: (u64, u64), out: &mut Vec<u8>) {
        match self {
            Self::Keys | Self::Million | Self::Open | Self::Overrides => {
                write_request(out, &[("user", number)])
            }
            Self::Hot => write_request(out, &[("user", 0)]),
            Self::Leased => write_request(out, &[("leased", 0)]),
            Self::Flood => write_request(out, &[("abuser", abusers.0 + number % abusers.1)]),
            Self::Four => write_request(
                out,
                &[
                    ("user", number),
                    ("tenant", number % 1000),
                    ("route", number % 20),
                    ("address", number),
                ],
            ),
        }
    }
}

struct Run {
    tally: Tally,
    expected: usize,
    /// These three are for one call: microseconds, and commands that Redis ran.
    server: f64,
    redis: f64,
    commands: f64,
}

pub fn counters(target: &Target) -> [f64; 3] {
    let micros = |pid| cpu_time(pid).as_secs_f64() * 1e6;
    let commands = |redis: &Redis| redis.info("total_commands_processed").parse::<f64>().unwrap();
    let redis = target.redis.iter().map(|redis| micros(redis.process.id())).sum();
    [target.pid.map_or(f64::NAN, micros), redis, target.redis.iter().map(commands).sum()]
}

fn run(target: &Target, generator: &mut Generator, workload: Workload, options: &Options) -> Run {
    let (pace, calls) = match workload {
        Workload::Open => (Pace::Open(options.rate), options.rate as usize * 2),
        _ => (Pace::Closed(options.in_flight), options.calls),
    };
    let abusers = (
        u64::from(fastrand::u32(..)) << 16,
        (calls as u64 / 100 / u64::from(ABUSERS_LIMIT)).max(1),
    );
    let (before, mut random) = (counters(target), fastrand::Rng::new());
    let tally = generator
        .run(pace, calls, |_, out| workload.write(random.u64(..workload.keys()), abusers, out));
    let after = counters(target);
    let [server, redis, commands] =
        std::array::from_fn(|index| (after[index] - before[index]) / calls as f64);
    let expected = if workload == Workload::Flood {
        calls.min((abusers.1 as u32 * ABUSERS_LIMIT) as usize)
    } else {
        calls
    };
    Run { tally, expected, server, redis, commands }
}

/// So many runs of each subject. They take turns, so that a slow minute on the machine falls on all
/// alike, and in a new order each time, since a run is slower or faster for the one before it.
pub fn in_turns<T>(subjects: usize, runs: usize, mut run: impl FnMut(usize) -> T) -> Vec<Vec<T>> {
    let mut results: Vec<Vec<T>> = (0..subjects).map(|_| Vec::new()).collect();
    let mut order: Vec<usize> = (0..subjects).collect();
    for _ in 0..runs {
        fastrand::shuffle(&mut order);
        for &subject in &order {
            results[subject].push(run(subject));
        }
    }
    results
}

/// Prints each server's median run. The first is the floor.
fn compare(workload: Workload, targets: &[(String, Target)], options: &Options) {
    // Far off, so that every call is exact, but sent, as Envoy sends one.
    let mut generators: Vec<_> =
        targets.iter().map(|(_, target)| Generator::connect(&target.address, "10000m")).collect();
    for generator in &mut generators {
        generator.run(Pace::Closed(64), workload.keys() as usize, |number, out| {
            workload.write(number as u64, (0, 1), out)
        });
    }
    let runs = in_turns(targets.len(), options.runs, |at| {
        run(&targets[at].1, &mut generators[at], workload, options)
    });
    let mut floor = None;
    for ((name, target), mut runs) in targets.iter().zip(runs) {
        match workload {
            Workload::Open => runs.sort_by_cached_key(|run| {
                Tally { latencies: run.tally.latencies.clone(), ..Tally::default() }
                    .percentiles([99.0])[0]
                    .to_bits()
            }),
            _ => runs.sort_by(|a, b| a.server.total_cmp(&b.server)),
        }
        let Run { mut tally, expected, server, redis, commands } = runs.swap_remove(runs.len() / 2);
        let [p50, p99, p999] = tally.percentiles([50.0, 99.0, 99.9]);
        let workload = clap::ValueEnum::to_possible_value(&workload).unwrap();
        println!(
            "| {:7} | {name:18} | {:7.0} | {server:6.2} | {:5.2} | {redis:5.2} | {:6.2} | {p50:5.2} | {p99:5.2} | {p999:5.2} | {:4.0} | {} of {expected}, {} errors |",
            workload.get_name(),
            tally.calls() as f64 / tally.took.as_secs_f64(),
            server / *floor.get_or_insert(server),
            commands * 100.0,
            target.pid.map_or(f64::NAN, |pid| memory(pid, "VmRSS")),
            tally.admitted,
            tally.errors(),
        );
    }
}

pub fn all(options: &Options) {
    println!(
        "| load | server | calls/s | CPU µs | × floor | Redis µs | commands per 100 | p50 ms | p99 | p99.9 | MB | admitted |"
    );
    println!("{}|", "|---".repeat(12));
    for &workload in &options.workloads {
        let mut targets = vec![("floor".to_owned(), Target::floor())];
        if let Some(address) = &options.addr {
            targets.push((address.clone(), Target::running_at(address.clone(), options.pid)));
        } else {
            let mut stores = vec![
                ("memory", Store::Memory),
                ("Redis", Store::Redis),
                ("Cluster", Store::Cluster),
            ];
            if workload == Workload::Keys {
                stores.push(("one shard", Store::OneShard));
            }
            stores.retain(|(_, store)| options.stores.contains(store));
            for (kind, store) in stores {
                for (name, binary) in options.weirs() {
                    targets.push((
                        format!("{name}, {kind}"),
                        Target::weir(binary, store, &options.algorithm),
                    ));
                }
                if workload == Workload::Overrides {
                    let target = Target::weir_with_overrides(store, &options.algorithm);
                    targets.push((format!("overrides, {kind}"), target));
                }
            }
        }
        let comparable =
            matches!(workload, Workload::Keys | Workload::Hot | Workload::Flood | Workload::Open);
        if let Some(binary) = options.limitador.as_ref().filter(|_| comparable) {
            let stores = [("Limitador, memory", Store::Memory), ("Limitador, Redis", Store::Redis)];
            targets.extend(
                stores.map(|(name, store)| (name.into(), Target::limitador(binary, store))),
            );
        }
        compare(workload, &targets, options);
    }
}

/// What Redis spends on one script a call, and on each of weir's keys.
pub fn redis_costs(options: &Options) {
    let redis = Redis::start();
    let mut connection = redis.connect_by_tcp();
    let sha: String = redis::cmd("SCRIPT")
        .arg("LOAD")
        .arg(include_str!("one_a_call.lua"))
        .query(&mut connection)
        .unwrap();
    let mut measure = |_| {
        let before = cpu_time(redis.process.id());
        for _ in 0..options.calls / options.in_flight {
            let mut batch = redis::pipe();
            for _ in 0..options.in_flight {
                batch
                    .cmd("EVALSHA")
                    .arg(&sha)
                    .arg(1)
                    .arg(format!("{:029}", fastrand::u64(..KEYS)))
                    .arg(PLENTY)
                    .arg(31_536_000);
            }
            batch.exec(&mut connection).unwrap();
        }
        (cpu_time(redis.process.id()) - before) / options.calls as u32
    };
    let mut costs: Vec<Duration> = (0..options.runs).map(&mut measure).collect();
    costs.sort();
    println!(
        "\nOne script a call, in full pipelines of {}: {:?} of Redis's CPU a call.",
        options.in_flight,
        costs[costs.len() / 2]
    );

    println!("\n| algorithm | MEMORY USAGE of a key | used_memory a key |\n|---|---|---|");
    for algorithm in ["fixed_window", "token_bucket", "sliding_window"] {
        let target = Target::weir(None, Store::Redis, algorithm);
        let used = || target.redis[0].info("used_memory").parse::<u64>().unwrap();
        let before = used();
        let write = |number, out: &mut _| write_request(out, &[("abuser", number as u64)]);
        Generator::connect(&target.address, "10S").run(Pace::Closed(64), KEYS as usize, write);
        let each = (used() - before) / KEYS;
        let usage: u64 =
            target.redis[0].ask(&format!("MEMORY USAGE {}", target.redis[0].counters()[0]));
        println!("| {algorithm} | {usage} | {each} |");
    }
}
