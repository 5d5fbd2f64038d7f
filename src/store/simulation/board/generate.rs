//! Gives the scenario of a seed bans and overrides.

use std::{sync::Arc, time::Duration};

use crate::store::{
    board::Ban,
    simulation::{
        self,
        scenario::{Event, START, Scenario},
    },
};

pub fn scenario(seed: u64) -> Scenario {
    let (mut scenario, mut random) =
        (simulation::generate::scenario(seed), fastrand::Rng::with_seed(!seed));
    scenario.has_board = true;
    // The closest promises hold without faults.
    let is_calm = random.u8(..4) == 0;
    scenario.events.retain(|(_, event)| !is_calm && !matches!(event, Event::Resize { .. }));
    for policy in scenario.policies.iter_mut().filter(|policy| !policy.additive) {
        let (first, longest) =
            (Duration::from_millis(random.u64(300..4000)), Duration::from_hours(1));
        policy.limits[0].ban =
            Some(Arc::new(Ban { after: random.u32(1..12), first, growth: 2.0, longest }));
    }
    let length = scenario.end() - START;
    for _ in 0..random.u8(..6) {
        let (replica, descriptor) =
            (random.usize(..scenario.replicas), random.usize(..scenario.policies.len()));
        let size =
            [None, Some(None), Some(Some(0)), Some(Some(3)), Some(Some(500))][random.usize(..5)];
        scenario.events.push((
            START + length.mul_f64(random.f64()),
            Event::Override { replica, descriptor, size },
        ));
    }
    scenario.events.sort_by_key(|(at, _)| *at);
    scenario
}
