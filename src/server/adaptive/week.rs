//! A week of a controller and its backend, on a virtual clock. Errors are the only signal.

use std::{collections::VecDeque, f64::consts::TAU};

use fastrand::Rng;

use super::{learn::Traffic, step::State};
use crate::rules::{Controller, tests::rules};

/// A Monday, in seconds since the epoch.
const START: f64 = 1_772_409_600.0;
const STEP: f64 = 15.0;
/// The limit at a factor of 1.
const LIMIT: f64 = 1000.0;

struct Model {
    /// For each hour of the week.
    capacity: Vec<f64>,
    /// Whether that changes bit by bit, and not on the hour.
    is_smooth: bool,
    /// How many requests fail for each one beyond the capacity. Above 1, overload harms the others too.
    harm: f64,
    /// The mean of the requests offered, and by what part of it they swing over a day.
    demand: (f64, f64),
    /// The steps that the signal is a mean of, and by how many it comes late.
    window: usize,
    delay: usize,
    /// By what part the capacity and the measured rate are off at any step.
    noise: f64,
}

/// A day's rhythm, a nightly batch job, some chance, and from one hour on a lasting drop.
fn hours(random: &mut Rng, swing: f64, chance: f64, (from, drop): (usize, f64)) -> Vec<f64> {
    let phase = random.f64() * TAU;
    let capacity = |hour: usize| {
        let rhythm = 1.0 + swing * (hour as f64 / 24.0 * TAU + phase).sin();
        let batch = if hour % 24 == 2 { 0.8 } else { 1.0 };
        1000.0
            * rhythm
            * batch
            * (1.0 + chance * (2.0 * random.f64() - 1.0))
            * if hour >= from { 1.0 - drop } else { 1.0 }
    };
    (0..=168).map(capacity).collect()
}

impl Model {
    /// The controller's constants were chosen on this one, and on the random ones of the seeds 0 to 39.
    fn plain() -> Self {
        let capacity = hours(&mut Rng::with_seed(0), 0.3, 0.0, (84, 0.4));
        Self {
            capacity,
            is_smooth: false,
            harm: 1.0,
            demand: (3000.0, 0.0),
            window: 4,
            delay: 0,
            noise: 0.0,
        }
    }

    fn random(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let (swing, chance) = (0.1 + 0.3 * random.f64(), random.choice([0.0, 0.03, 0.08]).unwrap());
        let drop = (random.usize(24..150), 0.2 + 0.4 * random.f64());
        Self {
            capacity: hours(&mut random, swing, chance, drop),
            is_smooth: random.bool(),
            harm: random.choice([1.0, 1.0, 2.0, 5.0]).unwrap(),
            demand: random.choice([(3000.0, 0.0), (1200.0, 0.6)]).unwrap(),
            window: random.usize(2..=4),
            delay: random.usize(0..=1),
            noise: random.choice([0.0, 0.01]).unwrap(),
        }
    }

    /// The backend's errors, and the part that was served of what it could have.
    fn run(&self, learn: bool) -> (f64, f64) {
        let (controller, mut state, mut random) =
            (controller(learn), State::default(), Rng::with_seed(1));
        let (mut recent, mut totals) =
            (VecDeque::from(vec![[0.0, 1.0]; self.window + self.delay]), [0.0; 3]);
        for step in 0..168 * 240 {
            let (hour, part) =
                (step / 240, if self.is_smooth { (step % 240) as f64 / 240.0 } else { 0.0 });
            let mut jitter = || 1.0 + self.noise * (2.0 * random.f64() - 1.0);
            let capacity =
                (self.capacity[hour] * (1.0 - part) + self.capacity[hour + 1] * part) * jitter();
            let demand = self.demand.0 * (1.0 + self.demand.1 * (step as f64 / 5760.0 * TAU).sin());
            let admitted = demand.min(LIMIT * state.factor);
            let errors = ((admitted - capacity).max(0.0) * self.harm).min(admitted);
            totals = [
                totals[0] + errors,
                totals[1] + admitted - errors,
                totals[2] + demand.min(capacity),
            ];

            recent.pop_front();
            recent.push_back([errors, admitted]);
            let [failed, all] = [0, 1]
                .map(|side| recent.iter().take(self.window).map(|step| step[side]).sum::<f64>());
            let traffic = Traffic { admitted: admitted * jitter(), refused: demand - admitted };
            state = state.step(
                &controller,
                &[Ok(failed / all)],
                traffic,
                START + (step + 1) as f64 * STEP,
            );
            assert!((controller.floor..=controller.ceiling).contains(&state.factor));
        }
        (totals[0], totals[1] / totals[2])
    }

    /// Its errors with `learn` as a part of those without, and the part that is served with it.
    fn outcome(&self) -> (f64, f64) {
        let ((errors, served), (plain_errors, plain_served)) = (self.run(true), self.run(false));
        eprintln!(
            "errors {:.3} of the plain controller's; served {served:.3}, and {plain_served:.3} without",
            errors / plain_errors
        );
        (errors / plain_errors, served)
    }
}

fn controller(learn: bool) -> Controller {
    let signals = "signals: [{query: errors, low: 0.001, high: 0.02}]";
    rules(&format!("{{domain: d, controllers: [{{name: c, prometheus: 'http://p', learn: {learn}, {signals}}}]}}")).controllers.remove(0)
}

#[test]
fn learning_spares_four_fifths_of_the_errors_and_serves_most_of_what_could_be() {
    let (errors, served) = Model::plain().outcome();
    assert!(errors <= 0.2 && served >= 0.85, "{errors} {served}");
}

/// `WEIR_MODELS=100..200` tries others.
#[test]
fn so_it_does_on_models_that_it_was_not_tuned_on() {
    let seeds = std::env::var("WEIR_MODELS").unwrap_or("100..106".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let outcomes: Vec<_> = (first.parse().unwrap()..end.parse().unwrap())
        .map(|seed| Model::random(seed).outcome())
        .collect();
    assert!(
        outcomes.iter().all(|&(errors, served)| errors <= 0.2 && served >= 0.85),
        "{outcomes:.3?}"
    );
}

#[test]
fn without_its_signal_the_factor_returns_to_one_and_with_it_to_what_was_learned() {
    let (controller, mut state, mut now) = (controller(true), State::default(), START);
    let mut run = |steps, signal: &dyn Fn(f64) -> Result<f64, String>| {
        for _ in 0..steps {
            let traffic = Traffic { admitted: LIMIT * state.factor, refused: LIMIT };
            now += STEP;
            state = state.step(&controller, &[signal(traffic.admitted)], traffic, now);
        }
        (state.factor * 100.0).round()
    };
    let backend = |admitted: f64| Ok((1.0 - 500.0 / admitted).max(0.0));
    let (learned, gone) = (run(100, &backend), |_| Err("gone".into()));
    assert!((45.0..50.0).contains(&learned), "{learned}");
    assert_eq!([run(3, &gone), run(1, &gone), run(1, &|_| Ok(0.0))], [learned, 100.0, learned]);
    assert_eq!([run(200, &|_| Ok(1.0)), run(400, &|_| Ok(0.0))], [10.0, 200.0]);
}

#[test]
fn a_burst_above_the_limit_raises_no_factor_while_the_backend_fails() {
    let (controller, mut state) = (controller(true), State::default());
    for step in 0..60 {
        let burst = if step % 7 == 6 { 5.0 } else { 1.0 };
        let traffic = Traffic { admitted: burst * LIMIT * state.factor, refused: LIMIT };
        let next = state.step(&controller, &[Ok(0.6)], traffic, START + STEP * f64::from(step));
        assert!(next.factor <= state.factor, "{step}: {} to {}", state.factor, next.factor);
        state = next;
    }
}

#[test]
fn a_surge_after_a_quiet_time_lowers_no_factor_while_the_backend_is_well() {
    let (controller, mut state) = (controller(true), State::default());
    for step in 0..60 {
        let traffic = match step {
            ..10 => Traffic { admitted: LIMIT / 100.0, refused: 0.0 },
            _ => Traffic { admitted: LIMIT * state.factor, refused: LIMIT },
        };
        state = state.step(&controller, &[Ok(0.0)], traffic, START + STEP * f64::from(step));
        assert!(state.factor >= 1.0, "{step}: {}", state.factor);
    }
    assert!(state.factor > 1.2, "{}", state.factor);
}
