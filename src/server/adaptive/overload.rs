//! A controller with default settings and a backend that is overloaded for half an hour, on a virtual
//! clock. One signal rises before the backend fails, so the factor must come to rest.

use std::collections::VecDeque;

use fastrand::Rng;

use super::{learn::Traffic, step::State};
use crate::rules::{Controller, tests::rules};

/// The limit at a factor of 1. More than that is offered at all times.
const LIMIT: f64 = 1000.0;
const STEPS_A_MINUTE: usize = 4;

struct Model {
    controller: Controller,
    state: State,
    random: Rng,
    /// The part of its requests that failed and of its capacity that was asked for, at the last steps.
    recent: VecDeque<[f64; 2]>,
    /// The steps that a signal is a mean of. The rest of `recent` has yet to be scraped.
    window: usize,
}

impl Model {
    fn new(seed: u64) -> Self {
        let controller = rules(
            "{domain: d, controllers: [{name: c, prometheus: 'http://p', signals: [
              {query: errors, low: 0.001, high: 0.02}, {query: busy, low: 0.7, high: 0.95}]}]}",
        )
        .controllers
        .remove(0);
        let mut random = Rng::with_seed(seed);
        let (window, delay) = (random.usize(2..=4), random.usize(0..=1));
        let recent = VecDeque::from(vec![[0.0, 0.8]; window + delay]);
        Self { controller, state: State::default(), random, recent, window }
    }

    /// The rate that is admitted at each step. Now and then a query fails, but never for `stale_after`.
    fn run(&mut self, minutes: usize, capacity: f64) -> Vec<f64> {
        let mut rates = Vec::new();
        for step in 0..minutes * STEPS_A_MINUTE {
            let admitted = LIMIT * self.state.factor;
            rates.push(admitted);
            self.recent.pop_front();
            self.recent.push_back([(1.0 - capacity / admitted).max(0.0), admitted / capacity]);
            let values = [0, 1].map(|signal| {
                let sum: f64 = self.recent.iter().take(self.window).map(|step| step[signal]).sum();
                let fails = step % 2 == 0 && self.random.u8(..10) == 0;
                if fails { Err("timed out".into()) } else { Ok(sum / self.window as f64) }
            });
            self.state = self.state.step(&self.controller, &values, Traffic::default(), 0.0);
        }
        rates
    }
}

#[test]
fn the_rate_falls_under_the_capacity_comes_to_rest_and_recovers() {
    for seed in 0..500 {
        let mut model = Model::new(seed);
        let capacity = f64::from(model.random.u16(200..=800));

        let rates = model.run(30, capacity);
        let relieved = &rates[5 * STEPS_A_MINUTE..];
        assert!(relieved.iter().all(|&rate| rate < capacity), "{seed}: {capacity} {rates:.0?}");
        let resting = &rates[10 * STEPS_A_MINUTE..];
        assert!(resting.iter().all(|&rate| rate == resting[0]), "{seed}: {capacity} {rates:.0?}");
        assert!((0.7..=0.95).contains(&(resting[0] / capacity)), "{seed}: {capacity} {rates:.0?}");

        let rates = model.run(15, 100.0 * LIMIT);
        assert!(rates.is_sorted() && model.state.factor >= 1.0, "{seed}: {rates:.0?}");
    }
}
