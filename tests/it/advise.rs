//! `weir advise`.

use serde_json::{Value, json};

use crate::{
    prelude::*,
    simulate::{Desk, combined},
};

/// Three hours of 200 clients of different paces and rhythms, and two that are far busier.
fn traffic() -> String {
    let mut random = fastrand::Rng::with_seed(1);
    let mut calls = Vec::new();
    for client in 0..202 {
        let (visits, burst) =
            if client < 200 { (random.u32(1..12), random.u32(1..6)) } else { (40, 50) };
        for start in (0..visits).map(|_| random.i64(..).rem_euclid(10_800_000)).collect::<Vec<_>>()
        {
            calls.extend((0..burst).map(|_| (start + random.i64(0..4000), client)));
        }
    }
    calls.sort();
    calls
        .into_iter()
        .map(|(millis, client)| combined(millis, &format!("192.0.2.{client}")))
        .collect()
}

fn refused_keys(report: &Value) -> Vec<&str> {
    let mut keys: Vec<_> = report["most_refused"]
        .as_array()
        .unwrap()
        .iter()
        .map(|key| key["descriptor"].as_str().unwrap())
        .collect();
    keys.sort();
    keys
}

#[test]
fn the_proposal_can_be_pasted_and_refuses_no_more_than_the_share() {
    for (inherited, share, most) in [
        ("", "1%", 2),
        ("", "0", 0),
        ("", "0.04", 8),
        ("scale: 0.5\n  defaults: {cost: 3, unit_multiplier: 2}", "1%", 2),
    ] {
        let rule = |limits: &str| {
            format!("- key: remote_address\n  {inherited}\n  {}", limits.replace('\n', "\n  "))
        };
        let desk = Desk::new(&rule("rate_limit: {unit: minute, requests_per_unit: 4}"), traffic());
        let advice = &desk.json(&format!("advise - --share {share}"))["rules"][0];
        assert!(advice["keys"] == 202 && advice["refused_now"]["keys"].as_u64().unwrap() > 8);
        assert_eq!(advice["proposal"]["extrapolated"], json!(["day", "month"]));

        desk.write("rules.yaml", domain(&rule(advice["proposal"]["yaml"].as_str().unwrap())));
        let replayed = desk.json("simulate log");
        let refused = refused_keys(&replayed);
        assert!(refused.len() <= most, "{share}: {refused:?}");
        assert_eq!(
            advice["refused_by_proposal"],
            json!({"keys": refused.len(), "requests": replayed["refused"]})
        );
        if share == "1%" {
            assert_eq!(refused, ["remote_address=192.0.2.200", "remote_address=192.0.2.201"]);
        }
    }
}

#[test]
fn limits_that_are_barely_used_or_nearly_spent_are_flagged() {
    let limits = "rate_limits: [{unit: minute, requests_per_unit: 100}, {unit: hour, requests_per_unit: 40}, {unit: day, requests_per_unit: 21}]";
    let log: String = (0..20).map(|call| combined(call / 10 * 60_000, "192.0.2.1")).collect();
    let desk = Desk::new(&format!("- {{key: remote_address, {limits}}}"), log);
    let advice = &desk.json("advise log")["rules"][0];
    let uses: Vec<_> = advice["limits"]
        .as_array()
        .unwrap()
        .iter()
        .map(|own| json!([own["used"]["high"], own["flag"]]))
        .collect();
    assert_eq!(uses, [json!([0.1, "under"]), json!([0.5, null]), json!([0.9524, "over"])]);
    let proposal = ["per_second", "burst", "per_minute", "per_hour"]
        .map(|name| advice["proposal"][name].as_u64().unwrap());
    assert_eq!(proposal, [1, 10, 10, 1200]);
    assert_has(
        &desk.run("advise log").ok(),
        &[
            "100 per minute, fixed_window: USED UNDER 30%",
            "USED OVER 90%",
            "\nrate_limits:\n",
            "replayed: 0 of 1 key",
        ],
    );
    assert_has(&desk.run("advise log --share 5").err, &["a percentage such as 5%"]);
}
