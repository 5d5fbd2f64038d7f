//! Targets for fuzzing the parsers that weir has of its own. `tests/fuzz` runs them under libFuzzer.
//! The test below runs each briefly on seeded mutations, and on every input that once broke it.
#![allow(clippy::unwrap_used, clippy::panic, reason = "a panic is the finding")]

mod rules;

use crate::{replay, server, store::redis::Target as RedisTarget};

pub struct Target {
    pub name: &'static str,
    /// Panics if the input shows a fault.
    pub run: fn(&[u8]),
    /// Good inputs to start from, and those that have shown a fault.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

const TARGETS: [Target; 7] = [
    server::grpc::fuzz::AUTHORITY,
    server::grpc::fuzz::CONNECTION,
    server::grpc::fuzz::FRAMING,
    server::wire::fuzz::JSON,
    rules::RULES,
    replay::log::fuzz::LOG,
    REDIS_ADDRESS,
];

pub fn texts(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.as_bytes().into()).collect()
}

const REDIS_ADDRESS: Target = Target {
    name: "redis-address",
    run: |bytes| {
        // Whatever else a password holds, no address or error may show it.
        const SECRET: &str = "hunter2";
        let text = String::from_utf8_lossy(bytes).replace(SECRET, "");
        let texts =
            [format!("redis://me:{SECRET}{text}@host"), format!("host:1,password={SECRET}{text}")];
        _ = RedisTarget::parse(&text);
        for text in texts {
            let shown = RedisTarget::parse(&text)
                .map_or_else(|error| format!("{error:#}"), |target| target.to_string());
            assert!(!shown.contains(SECRET), "{text} shows as {shown}");
        }
    },
    seeds: || {
        texts(&[
            "redis://user:p%40@a:1,b/2",
            "rediss+sentinel://:p@[::1]:7,redis://b/main/3",
            "unix:///run/redis.sock",
            "a:6380,password=p=,ssl=True,defaultDatabase=1,abortConnect=False",
        ])
    },
};

#[cfg(feature = "fuzz")]
mod under_libfuzzer {
    use std::{env, fs, path::Path, sync::LazyLock};

    use super::{TARGETS, Target};

    static CHOSEN: LazyLock<&Target> = LazyLock::new(|| {
        let name = env::var("WEIR_FUZZ_TARGET").unwrap();
        let known = TARGETS.each_ref().map(|target| target.name);
        TARGETS
            .iter()
            .find(|target| target.name == name)
            .unwrap_or_else(|| panic!("choose from {known:?}"))
    });

    fn write_seeds() {
        let corpus = env::var("WEIR_FUZZ_CORPUS").unwrap();
        for (number, seed) in (CHOSEN.seeds)().iter().enumerate() {
            fs::write(Path::new(&corpus).join(format!("seed-{number}")), seed).unwrap();
        }
    }

    libfuzzer_sys::fuzz_target!(init: write_seeds(), |bytes: &[u8]| (CHOSEN.run)(bytes));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mutate(bytes: &mut Vec<u8>, donor: &[u8], random: &mut fastrand::Rng) {
        let mut span = |length: usize| {
            let start = random.usize(..=length);
            start..random.usize(start..=length.min(start + 12))
        };
        let (replaced, taken) = (span(bytes.len()), span(donor.len()));
        let new = match random.u8(..3) {
            0 => vec![random.u8(..)],
            1 => donor[taken].into(),
            _ => Vec::new(),
        };
        bytes.splice(replaced, new);
    }

    #[test]
    fn every_target_takes_its_seeds_and_mutations_of_them() {
        for Target { name, run, seeds } in TARGETS {
            let (seeds, mut random) = (seeds(), fastrand::Rng::with_seed(1));
            for number in 0..1500 {
                let mut input = seeds[number % seeds.len()].clone();
                for _ in 0..number / seeds.len() % 4 {
                    mutate(&mut input, &seeds[random.usize(..seeds.len())], &mut random);
                }
                let outcome = std::panic::catch_unwind(|| run(&input));
                assert!(outcome.is_ok(), "{name} fails on b\"{}\"", input.escape_ascii());
            }
        }
    }
}
