//! Makes a scenario of several regions from a seed.

use std::time::Duration;

use fastrand::Rng;

use crate::store::simulation::{
    cases::policy_of,
    scenario::{Client, ENVOY, Event, Links, START, Scenario},
};

/// Keeps a history quick.
const MOST_CALLS: f64 = 150.0;

pub fn scenario(seed: u64) -> Scenario {
    let mut random = Rng::with_seed(seed);
    let (regions, length) = (random.usize(2..=3), Duration::from_millis(random.u64(4000..12_000)));
    let mut scenario = Scenario {
        seed,
        regions,
        replicas: regions * random.usize(1..=2),
        shards: random.usize(1..=2),
        ..Scenario::default()
    };
    for descriptor in 0..random.usize(1..=2) {
        add_key(&mut scenario, descriptor, length, &mut random);
    }
    // The closest promises hold when only the links between regions fail.
    let kinds = random.choice([0, 4, 4, 8, 8, 13]).unwrap();
    for _ in 0..if kinds == 0 { 0 } else { random.u8(1..4) } {
        let (kind, at) = (random.u8(..kinds), START + length.mul_f64(random.f64() * 0.7));
        let until = at + length.mul_f64(random.f64());
        for (begin, end) in fault(&scenario, kind, &mut random) {
            scenario.events.push((at, begin));
            scenario.events.extend(end.map(|end| (until, end)));
        }
    }
    scenario.events.sort_by_key(|(at, _)| *at);
    scenario
}

fn add_key(scenario: &mut Scenario, descriptor: usize, length: Duration, random: &mut Rng) {
    let algorithms =
        ["fixed_window", "sliding_window", "sliding_log", "token_bucket", "gcra", "leaky_bucket"];
    let (algorithm, rate) =
        (random.choice(algorithms).unwrap(), random.choice([1, 2, 10, 20, 50]).unwrap());
    // Under a yearly window nothing fades, so what each Redis holds can be checked to the hit.
    let seconds = random.choice([0, 0, 0, 3, 5, 20]).unwrap();
    let window =
        if seconds == 0 { "year".into() } else { format!("second, unit_multiplier: {seconds}") };
    let charge = random.choice(["admitted", "admitted", "always"]).unwrap();
    scenario.policies.push(policy_of(&format!(
        "{{scope: global, algorithm: {algorithm}, requests_per_unit: {rate}, charge: {charge}, unit: {window}}}"
    )));
    for _ in 0..random.u8(1..=3) {
        let lasts = length.mul_f64(0.1 + 0.9 * random.f64());
        let windows =
            if seconds == 0 { 1.0 } else { (lasts.as_secs_f64() / f64::from(seconds)).max(1.0) };
        let calls = (random.choice([0.2, 0.6, 3.0]).unwrap() * f64::from(rate) * windows).ceil();
        scenario.clients.push(Client {
            descriptors: vec![descriptor],
            hits: random.choice([1, 1, 1, 3]).unwrap(),
            from: START + (length - lasts).mul_f64(random.f64()),
            every: lasts.div_f64(calls),
            calls: calls.min(MOST_CALLS) as u32,
            through: random.bool().then(|| random.usize(..scenario.replicas)),
            budget: ENVOY,
        });
    }
}

/// The events that begin a fault, each with the one that ends it.
fn fault(scenario: &Scenario, kind: u8, random: &mut Rng) -> Vec<(Event, Option<Event>)> {
    let Scenario { regions, replicas, shards, .. } = *scenario;
    let (replica, descriptor) = (random.usize(..replicas), random.usize(..scenario.policies.len()));
    let region = scenario.region_of(replica);
    let other = (region + random.usize(1..regions)) % regions;
    let [near, far] = [region, other].map(|region| region * shards + random.usize(..shards));
    let link = |shard| Links { replica: Some(replica), shard: Some(shard) };
    let part = |from, to| (Event::Part { from, to }, Some(Event::Rejoin { from, to }));
    let delay = |shard, millis| {
        vec![(
            Event::Delay(link(shard), Duration::from_millis(millis)),
            Some(Event::Delay(link(shard), Duration::ZERO)),
        )]
    };
    let once = |event| vec![(event, None)];
    match kind {
        0 | 1 => (0..regions)
            .filter(|peer| *peer != region)
            .flat_map(|peer| [part(region, peer), part(peer, region)])
            .collect(),
        2 => vec![part(region, other), part(other, region)],
        3 => vec![part(region, other)],
        4 => delay(far, random.u64(100..2500)),
        5 => once(
            random.choice([Event::LoseRequest(link(far)), Event::LoseReply(link(far))]).unwrap(),
        ),
        // Its region must have another.
        6 if replicas > regions => once(Event::Crash { replica: region }),
        6 | 7 => once(Event::Reset { replica, descriptor }),
        8 => once(Event::Refund { replica, descriptor, hits: random.u64(1..10) }),
        9 => once(
            random.choice([Event::LoseRequest(link(near)), Event::LoseReply(link(near))]).unwrap(),
        ),
        10 => delay(near, random.u64(20..100)),
        11 => vec![(Event::Cut(link(near)), Some(Event::Heal(link(near))))],
        _ => vec![(Event::Kill { shard: near }, Some(Event::Recover { shard: near }))],
    }
}
