//! Drives the Rust and the Lua form side by side, on a real Redis with an injected clock.

pub mod global;
#[allow(dead_code, reason = "shared with the integration tests")]
#[path = "../../../tests/support/process.rs"]
mod process;
mod properties;
pub mod roll;
#[allow(dead_code, reason = "shared with the integration tests")]
#[path = "../../../tests/support/redis.rs"]
pub mod server;

use std::collections::HashMap;

use proptest::{
    strategy::Strategy,
    test_runner::{Config, RngSeed, TestRunner},
};
use redis::{Commands, Value};

use super::{
    Cell, Check, Link, SECOND, Shape, State, Verdicts, WriteBack,
    script::{self, Script},
    settle,
};

/// Runs a property test from a fixed seed.
pub fn check_all<S: Strategy>(cases: u32, strategy: S, test: impl Fn(S::Value)) {
    let cases = std::env::var("PROPTEST_CASES").map_or(cases, |cases| cases.parse().unwrap());
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let result = TestRunner::new(config).run(&strategy, |value| {
        test(value);
        Ok(())
    });
    result.unwrap_or_else(|failure| panic!("{failure}"));
}

/// A key's value and its expiry in seconds, where it has them.
type InRedis = (Option<Vec<u8>>, Option<f64>);

struct Stored {
    state: State,
    shape: Shape,
    expires: f64,
}

pub struct Twins {
    _server: server::Redis,
    redis: redis::Connection,
    /// One for each script.
    shas: [String; Script::ALL.len()],
    /// What the Rust form has stored.
    keys: HashMap<u128, Stored>,
    resets: HashMap<u128, f64>,
    plain_runs: usize,
}

impl Twins {
    pub fn start() -> Self {
        let server = server::Redis::start();
        let mut redis = server.connect();
        let shas = Script::ALL.map(|script| {
            let source =
                [include_str!("../../../tests/support/clock.lua"), script.source()].concat();
            redis::cmd("SCRIPT").arg("LOAD").arg(source).query(&mut redis).unwrap()
        });
        Self {
            _server: server,
            redis,
            shas,
            keys: HashMap::new(),
            resets: HashMap::new(),
            plain_runs: 0,
        }
    }

    pub fn clear(&mut self) {
        self.keys.clear();
        self.resets.clear();
        redis::cmd("FLUSHALL").exec(&mut self.redis).unwrap();
    }

    /// Expires keys as Redis would, having checked that nothing is lost by it.
    fn expire(&mut self, now: f64) {
        for (key, stored) in self.keys.extract_if(|_, stored| stored.expires < now) {
            let cell = Cell::open(&stored.state, &stored.shape, now);
            assert!(
                cell.used + cell.bonus == 0.0 || stored.shape.rate == 0.0,
                "expired early: {cell:?}"
            );
            self.redis.del::<_, ()>(key.to_string()).unwrap();
        }
    }

    /// Runs claims as one batch in both forms, and demands the same refusals and stored bytes.
    pub fn run(&mut self, now: f64, claims: &[Vec<Check>]) -> Vec<Verdicts> {
        self.expire(now);
        let (mut firsts, mut cells, mut packed) =
            (Vec::<Check>::new(), Vec::new(), script::Packed::default());
        let mut answers = Vec::new();
        for claim in claims {
            let (mut claim, mut places) = (claim.clone(), Vec::new());
            claim.last_mut().unwrap().link = Link::End;
            for check in &claim {
                let place =
                    firsts.iter().position(|first| first.key == check.key).unwrap_or_else(|| {
                        let stored =
                            self.keys.get(&check.key).map_or(&[][..], |stored| &stored.state);
                        cells.push(Cell::open(stored, &check.shape, now));
                        firsts.push(check.clone());
                        firsts.len() - 1
                    });
                packed.push(check, place);
                places.push(place);
            }
            answers.push(settle(&claim, &places, &mut cells));
        }

        let names: Vec<String> = firsts.iter().map(|check| check.key.to_string()).collect();
        let (reply, stored) = self.eval(now, &names, &packed);
        let refusals = answers.iter().filter(|own| own.iter().any(|verdict| verdict.refused));
        if packed.script() == Script::Plain {
            self.plain_runs += 1;
        } else {
            assert_eq!(reply[names.len()..], [Value::Int(refusals.count() as i64)], "{claims:?}");
        }
        for ((check, cell), stored) in firsts.into_iter().zip(&cells).zip(stored) {
            let agree = self.agree(check.key, check.shape, cell.changed(), stored);
            agree.unwrap_or_else(|difference| panic!("{difference} at {now}: {claims:?}"));
        }
        answers
    }

    /// Runs write-backs of distinct keys in both forms, and demands the same stored bytes.
    pub fn write_back(&mut self, now: f64, tasks: &[WriteBack]) {
        self.expire(now);
        let (mut names, mut packed) = (Vec::new(), script::Packed::default());
        for task in tasks {
            names.extend([task.key.to_string(), format!("{}:reset", task.key)]);
            packed.push_write_back(task);
        }
        let (reply, stored) = self.eval(now, &names, &packed);
        assert_eq!(reply.len(), names.len());
        for (task, stored) in tasks.iter().zip(stored.as_chunks::<2>().0) {
            let reset_at = self.resets.get(&task.key).copied().unwrap_or(0.0);
            let written = task.run(&self.state(task.key), reset_at, now);
            let [counter, (reset, _)] = stored.clone();
            assert_eq!(script::decode_reset(&reset.unwrap_or_default()), written.reset_at);
            self.resets.insert(task.key, written.reset_at);
            let changed = written.changed.then(|| written.cell.state());
            let agree = self.agree(task.key, task.shape.clone(), changed, counter);
            agree.unwrap_or_else(|difference| panic!("{difference} at {now}: {task:?}"));
        }
    }

    pub fn state(&self, key: u128) -> State {
        self.keys.get(&key).map(|stored| stored.state.clone()).unwrap_or_default()
    }

    /// The script's reply after the time, and what it left in each key.
    fn eval(
        &mut self,
        now: f64,
        names: &[String],
        packed: &script::Packed,
    ) -> (Vec<Value>, Vec<InRedis>) {
        let time = [now as u64 / SECOND as u64, now as u64 % SECOND as u64];
        let (mut reply, values, expiries): (Vec<Value>, Vec<_>, Vec<_>) = redis::pipe()
            .cmd("EVALSHA")
            .arg(&self.shas[packed.script() as usize])
            .arg(names.len())
            .arg(names)
            .arg(&packed.input()[..])
            .arg(&time)
            .cmd("MGET")
            .arg(names)
            .cmd("HMGET")
            .arg("expiries")
            .arg(names)
            .query(&mut self.redis)
            .unwrap();
        assert_eq!(reply.remove(0), Value::Int(now as i64));
        (reply, values.into_iter().zip(expiries).collect())
    }

    /// Stores what the Rust form `changed`, and compares the key with Redis's.
    fn agree(
        &mut self,
        key: u128,
        shape: Shape,
        changed: Option<&State>,
        (value, expiry): InRedis,
    ) -> Result<(), String> {
        let lua = script::decode_state(&value.unwrap_or_default(), &shape, 0.0);
        match changed {
            Some(state) if shape.fits(state) => {
                let expires = expiry.ok_or("no expiry")? * SECOND;
                self.keys.insert(key, Stored { state: state.clone(), shape, expires });
            }
            Some(_) => _ = self.keys.remove(&key),
            None => {}
        }
        let rust = self.state(key);
        if lua == rust { Ok(()) } else { Err(format!("{lua:?} in Lua, {rust:?} in Rust")) }
    }
}
