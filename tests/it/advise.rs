//! `weir advise`.

use serde_json::{Value, json};

use crate::{
    prelude::*,
    simulate::{Desk, combined},
};

/// Visits of so many clients, of different paces and rhythms, and a crawler that makes a tenth of all requests.
fn traffic(clients: u32, hours: i64) -> String {
    let (mut random, mut calls, millis) =
        (fastrand::Rng::with_seed(1), Vec::new(), hours * 3_600_000);
    for client in 1..=clients {
        let pages = random.u32(1..6);
        for _ in 0..random.u32(1..4) {
            let start = random.i64(0..millis);
            calls.extend((0..pages).map(|_| (start + random.i64(0..4000), client)));
        }
    }
    for _ in 0..calls.len() / 900 {
        let start = random.i64(0..millis);
        calls.extend((0..100).map(|page| (start + page * 200, 0)));
    }
    calls.sort();
    let line = |(millis, client): (i64, u32)| {
        combined(millis, &std::net::Ipv4Addr::from(0x0A00_0000 + client).to_string())
    };
    calls.into_iter().map(line).collect()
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
fn without_rules_it_prints_a_rule_file_with_headroom_that_the_log_can_justify() {
    let desk = Desk::new("", traffic(1500, 84));
    let file = desk.run_without_rules("advise -").ok();
    assert_has(
        &file,
        &[
            "too short for a limit per day",
            "Heavy keys have raised these limits",
            "remote_address=10.0.0.0",
            "unit: hour",
        ],
    );
    assert!(!file.contains("unit: day"), "{file}");
    desk.write("rules.yaml", &file);
    desk.run("check --strict").ok();
    assert_eq!(desk.json("simulate log")["refused"], 0);

    // The crawler is refused only when that is asked for, and the others could be twice as busy.
    let advice = &desk.json("advise log --request-share 20%")["rules"][0];
    desk.write("rules.yaml", desk.run_without_rules("advise log --request-share 20%").ok());
    let replayed = desk.json("simulate log");
    assert_eq!(refused_keys(&replayed), ["remote_address=10.0.0.0"]);
    assert_eq!(advice["most_refused"], replayed["most_refused"]);
    assert_eq!(advice["refused_by_proposal"], json!({"keys": 1, "requests": replayed["refused"]}));
    assert_eq!(
        [&advice["periods"][0]["hits"]["high"], &advice["proposal"]["per_minute"]],
        [&json!(5.0), &json!(10)]
    );
}

#[test]
fn each_list_of_keys_in_a_log_of_requests_gets_its_rule() {
    let line = |call: i64| {
        let user = json!({"key": "user", "value": (call % 7).to_string()});
        let descriptors =
            json!([{"entries": [user]}, {"entries": [user, {"key": "no: #1", "value": "x"}]}]);
        json!({"ts": 1_772_409_600 + call, "domain": (["a", "b"][call as usize % 2]), "descriptors": descriptors}).to_string() + "\n"
    };
    let desk = Desk::new("", (0..600).map(line).collect::<String>());
    desk.write("rules.yaml", desk.run_without_rules("advise log").ok());
    assert_eq!(desk.run("check --strict").ok(), "ok: 1 file, 2 domains, 4 rules\n");
    let replayed = desk.json("simulate log");
    assert_eq!([&replayed["refused"], &replayed["unmatched"]], [0, 0]);
}

#[test]
fn a_proposal_takes_the_place_of_a_rules_limits_as_it_is_and_keeps_their_other_fields() {
    let old = "rate_limit: {name: web, unit: minute, requests_per_unit: 12, scope: global, ban: {after: 900, for: 1m}}";
    let inherited = "defaults: {cost: 3, unit_multiplier: 2}";
    for rule in [
        format!("  - key: remote_address\n    scale: 0.5\n    {inherited}\nLIMITS"),
        format!("- {{key: remote_address, {inherited}, LIMITS}}"),
    ] {
        let desk = Desk::new(&rule.replace("LIMITS", &format!("    {old}")), traffic(400, 5));
        let advice = &desk.json("advise log --request-share 20%")["rules"][0];
        assert!(advice["refused_now"]["keys"].as_u64().unwrap() > 8);
        let printed = desk.run("advise log --request-share 20%").ok();
        let piece = if rule.contains("{key") { printed.lines().last().unwrap() } else { &printed };
        desk.write("rules.yaml", domain(&rule.replace("LIMITS", piece)));
        let replayed = desk.json("simulate log");
        assert_eq!(
            advice["refused_by_proposal"],
            json!({"keys": 1, "requests": replayed["refused"]})
        );
        assert_has(
            replayed["rules"][0]["limit"].as_str().unwrap(),
            &["global, ban for 1m after 900 refusals (web)"],
        );
    }
}

#[test]
fn limits_are_checked_on_the_end_of_the_log_and_whoever_they_refuse_there_is_named() {
    let rush: String =
        (0..60).map(|call| combined(5 * 3_600_000 + call * 100, "192.0.2.9")).collect();
    let calm: String =
        (0..600).map(|call| combined(call * 30_000, &format!("10.0.0.{}", call % 50))).collect();
    let printed = Desk::new("", calm + &rush).run_without_rules("advise log").ok();
    assert_has(
        &printed,
        &[
            "they refuse 58 of 165 requests",
            "58  remote_address=192.0.2.9",
            "These limits fail their check",
        ],
    );
}

#[test]
fn lines_that_rules_share_and_a_scale_are_warned_of() {
    let rules = "- {key: tier, value: free, descriptors: &all [{key: user, rate_limit: {unit: day, requests_per_unit: 9}}]}
- {key: tier, value: pro, scale: 10, descriptors: *all}";
    let desk = Desk::new(rules, traffic(300, 1));
    let out = desk.run("advise --descriptor tier=@pro,user=remote_address log").ok();
    assert_has(&out, &["2 rules share these lines", "divided by the rule's scale of 10"]);
}

#[test]
fn four_lines_justify_no_limit() {
    let log: String = (0..4).map(|call| combined(call * 100_000, "192.0.2.1")).collect();
    let desk =
        Desk::new("- {key: remote_address, rate_limit: {unit: day, requests_per_unit: 9}}", log);
    let (alone, printed) = (desk.run_without_rules("advise log"), desk.run("advise log").ok());
    assert_eq!((alone.code, alone.out.as_str()), (Some(1), ""));
    assert_has(&alone.err, &["No limit is proposed. That takes 100 requests"]);
    assert!(
        printed.contains("WARNING: No limit is proposed") && !printed.contains("burst"),
        "{printed}"
    );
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
    assert_has(
        &desk.run("advise log").ok(),
        &["100 per minute, fixed_window: USED UNDER 30%", "USED OVER 90%"],
    );
    assert_has(&desk.run("advise log --share 5").err, &["a percentage such as 5%"]);
}
