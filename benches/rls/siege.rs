//! Memory, and the latency of ordinary calls, under every kind of hostile client at once.

use crate::{
    Options,
    generator::{Generator, Pace, write_request},
    servers::{memory, on_first_core, rules, setup_of},
    support::{redis::Redis, siege},
    throughput::KEYS,
};

const RATE: f64 = 1000.0;
const SECONDS: usize = 20;

pub fn all(options: &Options) {
    println!();
    for (name, binary) in options.weirs() {
        let (redis, setup) = (Redis::start(), setup_of(binary).rules(&rules(&options.algorithm)));
        let weir = on_first_core(|| setup.redis(&redis.url()).start());
        let mut generator = Generator::connect(&format!("127.0.0.1:{}", weir.grpc), "10S");
        let write = |_, out: &mut _| write_request(out, &[("user", fastrand::u64(..KEYS))]);
        siege::lay(&weir, 1300, || {
            let mut tally = generator.run(Pace::Open(RATE), RATE as usize * SECONDS, write);
            let [p50, p99, longest] = tally.percentiles([50.0, 99.0, 100.0]);
            println!(
                "{name} under siege: {} of {} ordinary calls admitted; p50 {p50:.1} ms, p99 {p99:.1}, longest {longest:.1}.",
                tally.admitted,
                tally.calls()
            );
        });
        println!(
            "At most {:.0} MB; /metrics is {:.1} MB.",
            memory(weir.process.id(), "VmHWM"),
            weir.metrics().len() as f64 / 1e6
        );
    }
}
