//! Makes a scenario from a seed.
//!
//! The closest promises hold under one kind of fault, so half of the scenarios have only one kind.
//! The others mix everything.

use std::time::Duration;

use fastrand::Rng;

use super::scenario::{Client, ENVOY, Event, Links, START, Scenario, TIMEOUT};
use crate::{
    algorithm::Op,
    limiter::{Algorithm, Limit, Policy, Unit},
    store::OnFailure,
};

/// Keeps a history quick.
const MOST_CALLS: f64 = 150.0;

struct Generator {
    random: Rng,
    scenario: Scenario,
    /// How long clients call and faults come.
    length: Duration,
    /// A moment at which several things are likely to change together.
    turn: Duration,
}

pub fn scenario(seed: u64) -> Scenario {
    let mut random = Rng::with_seed(seed);
    let scenario = Scenario {
        seed,
        replicas: random.usize(1..=5),
        shards: random.usize(1..=2),
        ..Scenario::default()
    };
    let length = Duration::from_millis(random.u64(2000..12_000));
    let turn = START + length.mul_f64(0.2 + 0.6 * random.f64());
    let mut generator = Generator { random, scenario, length, turn };
    generator.rules_and_clients();
    generator.faults();
    generator.scenario.events.sort_by_key(|(at, _)| *at);
    generator.scenario
}

impl Generator {
    fn one_in(&mut self, times: u32) -> bool {
        self.random.u32(..times) == 0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    fn moment(&mut self) -> Duration {
        START + Duration::from_micros(self.random.u64(..self.length.as_micros() as u64))
    }

    fn limit(&mut self) -> Limit {
        let charge = self.pick(&[Op::Admitted, Op::Always]);
        let rate = self.pick(&[1.0, 5.0, 10.0, 20.0, 40.0, 40.0, 100.0]);
        // Under a yearly window nothing fades, so what Redis holds can be checked to the hit.
        let (unit, multiplier) = match self.pick(&[1, 2, 3, 5, 10, 20, 0, 0, 0, 0]) {
            0 => (Unit::Year, 1),
            seconds => (Unit::Second, seconds),
        };
        let mut limit = Limit { multiplier, charge, ..Limit::new(rate, unit) };
        limit.algorithm = self.pick(&Algorithm::NAMES).1;
        match limit.algorithm {
            Algorithm::SlidingWindow => limit.sub_windows = self.pick(&[1, 1, 4, 60]),
            Algorithm::TokenBucket | Algorithm::Gcra | Algorithm::LeakyBucket => {
                limit.burst = (rate * self.pick(&[0.25, 1.0, 1.0])).ceil();
            }
            Algorithm::FixedWindow | Algorithm::InFlight | Algorithm::SlidingLog => {}
        }
        limit.handling.on_failure = match self.random.u8(..8) {
            0 => OnFailure::Deny,
            1 | 2 => OnFailure::Allow,
            _ => OnFailure::Local,
        };
        let odds = if limit.handling.on_failure == OnFailure::Allow { 2 } else { 10 };
        if self.one_in(odds) {
            limit.handling.deny_after = Some(Duration::from_secs(self.random.u64(1..=2)));
        }
        limit
    }

    fn policy(&mut self) -> Policy {
        let mut policy = Policy { limits: vec![self.limit()], ..Policy::default() };
        let first = &mut policy.limits[0];
        let shapes_traffic = first.algorithm == Algorithm::LeakyBucket;
        match self.random.u8(..16) {
            0 | 1 => policy.limits.push(self.limit()),
            2 if !shapes_traffic => {
                (first.unit, first.multiplier) = (Unit::Year, 1);
                let top_up = Limit { rate: 7.0, burst: 7.0, ..first.clone() };
                policy.limits.push(top_up);
                policy.additive = true;
            }
            3 if !shapes_traffic => {
                // The least that is served in blocks.
                let size = (128 * self.scenario.replicas) as f64 * self.pick(&[1.0, 2.0]);
                (first.rate, first.burst, first.handling.leased) = (size, size, true);
            }
            _ => {}
        }
        for index in 0..policy.limits.len() {
            let (earlier, rest) = policy.limits.split_at_mut(index);
            rest[0].identify(earlier);
        }
        policy
    }

    /// Offers a multiple of what its first descriptor's first limit allows.
    fn client(&mut self, descriptors: Vec<usize>) -> Client {
        let limit = self.scenario.policies[descriptors[0]].limits[0].clone();
        let load = self.pick(&[0.4, 0.7, 0.7, 1.2, 3.0, 8.0]);
        let hits = match self.random.u8(..8) {
            0 if !limit.handling.leased => (limit.burst * 0.4).ceil() as u64,
            1 => 2,
            _ => 1,
        };
        let mut length = if self.one_in(3) { self.length.mul_f64(0.2) } else { self.length };
        if limit.handling.leased {
            length = length.min(Duration::from_secs(3));
        }
        let windows = (length.as_secs_f64() / limit.window_seconds() as f64).max(1.0);
        let calls = (load * limit.rate * windows / hits as f64).ceil();
        let most = if limit.handling.leased { 2.0 * limit.rate.min(400.0) } else { MOST_CALLS };
        Client {
            descriptors,
            hits,
            from: START + (self.length - length).mul_f64(self.random.f64()),
            every: Duration::from_micros((length.as_micros() as f64 / calls) as u64),
            calls: calls.min(most) as u32,
            through: self.one_in(6).then(|| self.replica()),
            budget: self.pick(&[ENVOY, ENVOY, ENVOY, TIMEOUT]),
        }
    }

    fn rules_and_clients(&mut self) {
        let count = self.pick(&[1, 1, 2, 3]);
        self.scenario.policies = (0..count).map(|_| self.policy()).collect();
        let mut calls: Vec<Vec<usize>> = match self.one_in(2) {
            true => vec![(0..count).collect()],
            false => (0..count).map(|descriptor| vec![descriptor]).collect(),
        };
        if self.one_in(5) {
            // Perhaps the same one twice.
            calls.push(vec![self.descriptor(), self.descriptor()]);
        }
        self.scenario.clients = calls.into_iter().map(|call| self.client(call)).collect();
        if self.one_in(4) {
            self.move_first_client();
        }
    }

    /// Up to the turn it calls one replica, so that the others then know nothing of its keys.
    fn move_first_client(&mut self) {
        let (replica, turn) = (self.replica(), self.turn);
        let client = &mut self.scenario.clients[0];
        let early = turn.saturating_sub(client.from).div_duration_f64(client.every) as u32;
        if (1..client.calls).contains(&early) {
            let before = Client { calls: early, through: Some(replica), ..client.clone() };
            (client.from, client.calls, client.through) =
                (before.until(), client.calls - early, None);
            self.scenario.clients.push(before);
        }
    }

    fn replica(&mut self) -> usize {
        self.random.usize(..self.scenario.replicas)
    }

    fn shard(&mut self) -> usize {
        self.random.usize(..self.scenario.shards)
    }

    fn descriptor(&mut self) -> usize {
        self.random.usize(..self.scenario.policies.len())
    }

    fn some_links(&mut self) -> Links {
        let replica = self.random.bool().then(|| self.replica());
        Links { replica, shard: self.one_in(3).then(|| self.shard()) }
    }

    fn once(&mut self, event: Event) {
        let at = self.moment();
        self.scenario.events.push((at, event));
    }

    fn spell(&mut self, start: Event, end: Event) {
        let moment = self.moment();
        let from = self.pick(&[START, self.turn, moment]);
        let until = from + (START + self.length - from).mul_f64(self.random.f64());
        self.scenario.events.extend([(from, start), (until, end)]);
    }

    fn slow_spell(&mut self, links: Links) {
        // Around Envoy's deadline, some replies are in time and some are not.
        let most = self.pick(&[15, 15, 50, 500, 500]);
        let trip = Duration::from_millis(self.random.u64(..=most));
        self.spell(Event::Delay(links, trip), Event::Delay(links, Duration::ZERO));
    }

    fn outage(&mut self, links: Links) {
        let shard = self.shard();
        match self.random.u8(..4) {
            0 if links.replica.is_none() => {
                self.spell(Event::Refuse { shard }, Event::Recover { shard })
            }
            1 | 2 if links.replica.is_none() => {
                self.spell(Event::Kill { shard }, Event::Recover { shard });
                if self.one_in(3) {
                    self.once(Event::Save { shard });
                }
            }
            _ => self.spell(Event::Cut(links), Event::Heal(links)),
        }
    }

    fn any_fault(&mut self) {
        let (links, replica, shard) = (self.some_links(), self.replica(), self.shard());
        let millis = self.random.i32(-1500..=1500);
        match self.random.u8(..14) {
            0..4 => self.slow_spell(links),
            4..7 => self.outage(links),
            7 => self.once(Event::LoseRequest(links)),
            8 => self.once(Event::LoseReply(links)),
            9 if self.scenario.replicas < 5 => self.once(Event::Join { clock_error: millis / 5 }),
            9 | 10 => self.once(Event::Leave { replica }),
            11 => self.once(Event::Crash { replica }),
            12 => self.once(Event::StepRedisClock { shard, millis }),
            _ => self.once(Event::StepReplicaClock { replica, millis: millis.unsigned_abs() }),
        }
    }

    fn faults(&mut self) {
        let one_replica = Links { replica: Some(self.replica()), shard: None };
        match self.random.u8(..12) {
            0 => {}
            1 | 2 => self.slow_spell(Links::default()),
            3 | 4 => self.outage(Links::default()),
            5 => self.outage(one_replica),
            _ => {
                for _ in 0..self.random.u8(2..=6) {
                    self.any_fault();
                }
            }
        }
        while self.one_in(3) {
            let (replica, descriptor) = (self.replica(), self.descriptor());
            let event = match self.random.u8(..5) {
                0 | 1 => Event::Refund { replica, descriptor, hits: self.pick(&[1, 3, 10, 1000]) },
                2 | 3 => Event::Reset { replica, descriptor },
                _ => Event::Resize { descriptor, factor: self.pick(&[0.5, 2.0]) },
            };
            self.once(event);
        }
    }
}
