//! Cuts a failing scenario down to what it takes to fail.

use super::scenario::Scenario;

/// Takes the first simpler scenario that still `fails`, until there is none.
pub fn shrink(mut scenario: Scenario, fails: impl Fn(&Scenario) -> bool) -> Scenario {
    while let Some(simpler) = simpler(&scenario).into_iter().find(&fails) {
        scenario = simpler;
    }
    scenario
}

/// The scenarios that are one step simpler, the boldest steps first.
fn simpler(scenario: &Scenario) -> Vec<Scenario> {
    let mut all = Vec::new();
    let mut with = |change: &dyn Fn(&mut Scenario)| {
        let mut changed = scenario.clone();
        change(&mut changed);
        all.push(changed);
    };
    for index in 0..scenario.clients.len() {
        with(&|scenario| _ = scenario.clients.remove(index));
    }
    for index in 0..scenario.events.len() {
        with(&|scenario| _ = scenario.events.remove(index));
    }
    if scenario.replicas > scenario.regions {
        with(&|scenario| scenario.replicas -= 1);
    }
    for (index, policy) in scenario.policies.iter().enumerate() {
        for limit in (0..policy.limits.len()).filter(|_| policy.limits.len() > 1) {
            with(&|scenario| _ = scenario.policies[index].limits.remove(limit));
        }
    }
    for (index, client) in scenario.clients.iter().enumerate() {
        for descriptor in (0..client.descriptors.len()).filter(|_| client.descriptors.len() > 1) {
            with(&|scenario| _ = scenario.clients[index].descriptors.remove(descriptor));
        }
        let cuts = std::iter::successors(Some(client.calls / 2), |cut| Some(cut / 2));
        for cut in cuts.take_while(|&cut| cut > 0) {
            with(&|scenario| scenario.clients[index].calls -= cut);
            with(&|scenario| {
                scenario.clients[index].calls -= cut;
                scenario.clients[index].from += client.every * cut;
            });
        }
    }
    all
}
