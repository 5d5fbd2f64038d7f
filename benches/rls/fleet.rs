//! The load that a fleet of Envoys makes: many connections, and calls at random times.

use std::{
    io::{Read, Write},
    net::TcpStream,
    time::{Duration, Instant},
};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::{
    Options,
    generator::{Generator, Pace, Tally, run_at, write_request},
    servers::{Store, Target, cpu_time, on_first_core, rules, setup_of},
    support::{proxy::Proxy, redis::Redis},
    throughput::{KEYS, in_turns},
};

const CONNECTIONS: usize = 32;
const RUN: Duration = Duration::from_secs(1);
/// The least that a script can do and still count by Redis's clock.
const LEAST_SCRIPT: &str = "redis.call('TIME') local used = redis.call('GET', KEYS[1]) \
    if used then redis.call('SET', KEYS[1], '1', 'KEEPTTL') else redis.call('SET', KEYS[1], '1', 'EX', '3600') end \
    return used";

/// The times of one run's calls: a Poisson process.
pub fn schedule(rate: f64) -> Vec<Duration> {
    let mut seconds = 0.0;
    let next = || {
        seconds -= (1.0 - fastrand::f64()).ln() / rate;
        Duration::from_secs_f64(seconds)
    };
    std::iter::repeat_with(next).take_while(|&due| due < RUN).collect()
}

pub fn write_call(out: &mut Vec<u8>) {
    write_request(out, &[("user", fastrand::u64(..KEYS))]);
}

/// Something that takes the load, and the processes whose CPU that costs.
enum Subject {
    Service(Target, Vec<Generator>),
    /// Redis is sent these commands for each call, with `KEY` replaced, from the server's core.
    Commands(Redis, TcpStream, String),
}

struct Figures {
    /// Microseconds of CPU a call.
    server: f64,
    redis: f64,
    calls_a_run: f64,
    tally: Tally,
    /// How late the generator sent each call.
    lateness: Tally,
}

impl Subject {
    fn service(target: Target) -> Self {
        let connect = |_| Generator::connect(&target.address, "10000m");
        let mut generators: Vec<_> = (0..CONNECTIONS).map(connect).collect();
        let every_key = |number, out: &mut _| write_request(out, &[("user", number as u64)]);
        generators[0].run(Pace::Closed(64), KEYS as usize, every_key);
        Self::Service(target, generators)
    }

    fn commands(commands: impl Fn(&Redis) -> String) -> Self {
        let redis = Redis::start();
        let fill = format!(
            "for i = 0, {KEYS} do redis.call('SET', string.format('%029d', i), 1, 'EX', 3600) end"
        );
        redis::cmd("EVAL").arg(fill).arg(0).exec(&mut redis.connect()).unwrap();
        let socket = TcpStream::connect(("127.0.0.1", redis.port)).unwrap();
        socket.set_nodelay(true).unwrap();
        let commands = commands(&redis);
        Self::Commands(redis, socket, commands)
    }

    /// The CPU of the server and of Redis so far, and the scripts that Redis has run.
    fn counters(&self) -> [f64; 3] {
        let (pid, servers) = match self {
            Self::Service(target, _) => (target.pid, &target.redis[..]),
            Self::Commands(redis, ..) => (None, std::slice::from_ref(redis)),
        };
        let micros = |pid| cpu_time(pid).as_secs_f64() * 1e6;
        let runs = |redis: &Redis| {
            let stat = redis.info("cmdstat_evalsha");
            stat.split(['=', ',']).nth(1).map_or(0.0, |calls| calls.parse().unwrap())
        };
        let redis = servers.iter().map(|redis| micros(redis.process.id())).sum();
        [pid.map_or(0.0, micros), redis, servers.iter().map(runs).sum()]
    }

    fn run(&mut self, rate: f64) -> Figures {
        let (times, before) = (schedule(rate), self.counters());
        let (tally, lateness) = match self {
            Self::Service(_, generators) => run_at(generators, &times, write_call),
            Self::Commands(_, socket, commands) => {
                (Tally::default(), on_first_core(|| send_at(socket, commands, &times)))
            }
        };
        let after = self.counters();
        let [server, redis, runs] =
            [0, 1, 2].map(|at| (after[at] - before[at]) / times.len() as f64);
        Figures { server, redis, calls_a_run: 1.0 / runs, tally, lateness }
    }
}

/// Waits for replies between sends, as a server would: waking it is part of what a call costs Redis.
/// Returns how late each was sent.
fn send_at(socket: &mut TcpStream, commands: &str, times: &[Duration]) -> Tally {
    rustix::thread::set_current_timer_slack(std::num::NonZero::new(1)).unwrap();
    let (started, mut lateness, mut replies) = (Instant::now(), Tally::default(), vec![0; 1 << 16]);
    for &due in times {
        while let Some(wait) = due.checked_sub(started.elapsed()) {
            let wait = Timespec::try_from(wait).unwrap();
            if poll(&mut [PollFd::new(socket, PollFlags::IN)], Some(&wait)).unwrap_or(0) > 0 {
                let count = socket.read(&mut replies).unwrap();
                assert!(!replies[..count].contains(&b'-'), "{}", replies[..count].escape_ascii());
            }
        }
        lateness.latencies.push((started.elapsed() - due).as_micros() as u32);
        let key = format!("{:029}", fastrand::u64(..KEYS));
        socket.write_all(commands.replace("KEY", &key).as_bytes()).unwrap();
    }
    lateness
}

/// In Redis's protocol, with room for a key of 29 bytes in place of `KEY`.
fn command(words: &[&str]) -> String {
    let word =
        |word: &&str| format!("${}\r\n{word}\r\n", if *word == "KEY" { 29 } else { word.len() });
    format!("*{}\r\n{}", words.len(), words.iter().map(word).collect::<String>())
}

fn subjects(options: &Options) -> Vec<(String, Subject)> {
    let counting =
        |_: &Redis| command(&["INCRBY", "KEY", "1"]) + &command(&["EXPIRE", "KEY", "3600"]);
    let least_script = |redis: &Redis| {
        let sha: String =
            redis::cmd("SCRIPT").arg("LOAD").arg(LEAST_SCRIPT).query(&mut redis.connect()).unwrap();
        command(&["EVALSHA", &sha, "1", "KEY"])
    };
    let mut all = vec![
        ("INCRBY and EXPIRE".to_owned(), Subject::commands(counting)),
        ("the least script".to_owned(), Subject::commands(least_script)),
    ];
    let mut add = |name: String, target| all.push((name, Subject::service(target)));
    add("weir, memory".into(), Target::weir(None, Store::Memory, &options.algorithm));
    let stores = [("Redis", Store::Redis), ("Cluster", Store::Cluster)];
    for (kind, store) in stores.into_iter().filter(|(_, store)| options.stores.contains(store)) {
        for (name, binary) in options.weirs() {
            add(format!("{name}, {kind}"), Target::weir(binary, store, &options.algorithm));
        }
    }
    add("weir on all cores, Redis".into(), Target::weir_on_every_core(&options.algorithm));
    if let Some(binary) = &options.limitador {
        add("Limitador, Redis".into(), Target::limitador(binary, Store::Redis));
    }
    all
}

pub fn costs(options: &Options) {
    println!(
        "\n| calls/s | server | CPU µs | Redis µs | calls a run | p50 ms | p99 | sent late, p50 ms | p99 | errors |\n{}|",
        "|---".repeat(10)
    );
    let mut subjects = subjects(options);
    for &rate in &options.rates {
        let runs = in_turns(subjects.len(), options.runs, |at| subjects[at].1.run(rate));
        for ((name, _), mut runs) in subjects.iter().zip(runs) {
            let mut median = |figure: fn(&Figures) -> f64| {
                runs.sort_by(|a, b| figure(a).total_cmp(&figure(b)));
                figure(&runs[runs.len() / 2])
            };
            let (calls_a_run, redis) = (median(|run| run.calls_a_run), median(|run| run.redis));
            let server = median(|run| run.server);
            let Figures { mut tally, mut lateness, .. } = runs.swap_remove(runs.len() / 2);
            let [p50, p99] =
                if tally.calls() == 0 { [f64::NAN; 2] } else { tally.percentiles([50.0, 99.0]) };
            let [late, latest] = lateness.percentiles([50.0, 99.0]);
            println!(
                "| {rate:4} | {name:24} | {server:6.1} | {redis:5.1} | {calls_a_run:4.2} | {p50:5.2} | {p99:5.2} | {late:5.2} | {latest:5.2} | {} |",
                tally.errors()
            );
        }
    }
}

/// How many calls a Redis that is 6 ms away decides, within Envoy's deadline.
pub fn distance(options: &Options) {
    println!();
    for (name, binary) in options.weirs() {
        let redis = Redis::start();
        let link = Proxy::to(redis.port);
        let setup = setup_of(binary);
        let weir = on_first_core(|| {
            setup.rules(&rules(&options.algorithm)).env("WEIR_REDIS", link.url()).start()
        });
        link.delay(6);
        let connect = |_| Generator::connect(&format!("127.0.0.1:{}", weir.grpc), "20m");
        let mut generators: Vec<_> = (0..CONNECTIONS).map(connect).collect();
        for _ in 0..options.runs {
            run_at(&mut generators, &schedule(2000.0), write_call);
        }
        let [exact, local] = ["redis", "fallback"].map(|source| weir.decided_by(source));
        let [sum, count] = ["sum", "count"]
            .map(|part| weir.metric(&format!("weir_store_latency_seconds_{part}"), &[]));
        println!(
            "{name}, 2,000 calls a second, a round trip of {:.1} ms: Redis decided {:.1}%.",
            sum / count * 1000.0,
            100.0 * exact / (exact + local)
        );
    }
}
