//! Gives the scenario of a seed slots and reservations, and tickets that are lost, late and repeated.

use std::time::Duration;

use super::Habits;
use crate::store::simulation::{
    self,
    cases::policy_of,
    scenario::{Event, Scenario},
};

pub fn scenario(seed: u64) -> Scenario {
    let (mut scenario, mut random) =
        (simulation::generate::scenario(seed), fastrand::Rng::with_seed(!seed));
    let is_calm = random.u8(..5) == 0;
    let of_counting = |event: &Event| {
        matches!(event, Event::Refund { .. } | Event::Reset { .. } | Event::Resize { .. })
    };
    scenario.events.retain(|(_, event)| !is_calm && !of_counting(event));
    for policy in &mut scenario.policies {
        let life = random.choice(["700ms", "1h"]).unwrap();
        let slots = format!("{{in_flight: {}, release_after: {life}}}", random.u32(1..20));
        let algorithm = random.choice(["fixed_window", "sliding_log", "sliding_window"]).unwrap();
        let budget = format!(
            "{{algorithm: {algorithm}, unit: year, requests_per_unit: {}, reserve: true, release_after: 1h}}",
            random.u32(100..4000)
        );
        *policy = policy_of(&random.choice([format!("{slots}, {budget}"), slots, budget]).unwrap());
    }
    for client in &mut scenario.clients {
        client.hits = random.u64(1..100);
    }
    let longest = Duration::from_millis(random.u64(20..1500));
    scenario.habits = Some(Habits {
        lasts: [longest / 10, longest],
        lost: random.choice([0.0, 0.0, 0.1]).unwrap(),
        repeated: random.choice([0.0, 0.3]).unwrap(),
        costs: [0.0, random.choice([1.0, 2.0]).unwrap()],
    });
    scenario
}
