//! The admin API and events.

use serde_json::{Value, json};

use crate::prelude::*;

const KEY: &str = r#"{"domain":"d","descriptors":[{"entries":[{"key":"k","value":"alice"}]}]}"#;

#[test]
fn usage_spends_nothing_and_a_reset_reaches_every_replica() {
    let cluster = Cluster::start();
    let limits = ALGORITHMS[..5]
        .iter()
        .map(|name| format!("{{algorithm: {name}, charge: admitted}}"))
        .collect::<Vec<_>>()
        .join(", ");
    let rules = format!(
        "- {{key: k, defaults: {{unit: year, requests_per_unit: 5}}, rate_limits: [{limits}]}}"
    );
    let fleet =
        Weir::fleet(|_| Setup::new(&rules).redis(&cluster.url()).envs("WEIR_ADMIN_TOKEN=hunter2"));
    let ask = |line: &str| weir(&format!("{line} --addr 127.0.0.1:{} d k=alice", fleet[0].admin));
    assert_eq!(in_turn(&fleet, 3, "k=alice"), 3);
    for _ in 0..2 {
        let out =
            weir(&format!("usage --addr 127.0.0.1:{} d k=alice other=x", fleet[0].admin)).ok();
        assert_eq!(out.matches("3 used, 2 left").count(), 5, "{out}");
        assert_has(&out, &["k=alice: the rule at ", "rules.yaml:3", "other=x: matching stopped"]);
    }
    assert_eq!([in_turn(&fleet, 9, "k=alice"), in_turn(&fleet, 1, "k=bob")], [2, 1]);

    for line in ["reset", "reset --token wrong"] {
        assert_has(&ask(line).err, &["401 Unauthorized: the admin token is missing or wrong"]);
    }
    assert!(!fleet[1].passes("k=alice"));
    assert_has(&ask("reset --token hunter2").ok(), &["5 were used"]);
    fleet.iter().for_each(|weir| wait_until("the reset is seen", || weir.left("k=alice") == 5));
    assert_eq!(fleet[0].left("k=bob"), 4);
    assert!(fleet[0].log().contains("usage was reset") && !fleet[0].log().contains("hunter2"));
}

#[test]
fn a_reset_is_off_without_a_token_and_refused_without_redis() {
    let reset = |weir: &Weir, token| {
        send(HTTP.post(url(weir.admin, "/api/reset")).bearer_auth(token).body(KEY)).0
    };
    let weir = Setup::new(&yearly("k", 5, "")).env("WEIR_ADMIN_TOKEN", "").start();
    assert_eq!([reset(&weir, ""), reset(&weir, "t")], [403, 403]);
    let weir = Setup::new(&yearly("k", 5, ""))
        .envs("WEIR_ADMIN_TOKEN=t")
        .redis(&format!("redis://127.0.0.1:{}", free_port()))
        .start();
    assert_eq!((weir.admitted(2, "k=alice"), reset(&weir, "t"), weir.left("k=alice")), (2, 503, 3));
}

#[test]
fn off_loopback_values_need_the_token() {
    let rules = "- {key: k, detailed_metric: true, rate_limit: {unit: year, requests_per_unit: 0}}";
    for (listen_on, host, open) in [
        ("127.0.0.1", "localhost", true),
        ("127.0.0.1", "rebound.test", false),
        ("0.0.0.0", "localhost", false),
    ] {
        let weir =
            Setup::new(rules).env("DEBUG_HOST", listen_on).envs("WEIR_ADMIN_TOKEN=t").start();
        weir.ask("k=alice other=alice");
        for (token, shown) in [("wrong", open), ("t", true)] {
            let usage = HTTP.post(url(weir.admin, "/api/usage")).body(KEY);
            for request in [
                HTTP.get(url(weir.admin, "/api/status")),
                HTTP.get(url(weir.admin, "/stats")),
                usage,
            ] {
                let (_, body) = send(request.header("host", host).bearer_auth(token));
                assert_eq!(body.contains("alice"), shown, "{listen_on} {host} {token}: {body}");
            }
        }
    }
}

#[test]
fn events_are_json_lines_and_can_be_sampled() {
    let rules = yearly("k", 1, "overage: 1")
        + "- {key: token, sensitive: true, shadow_mode: true, rate_limit: {unit: year, requests_per_unit: 0}}";
    let events = |sample: &str, calls: &dyn Fn(&Weir)| {
        let setup = Setup::new(&rules);
        let path = setup.folder.path().join("events");
        let mut weir = setup.env("WEIR_EVENTS", &path).env("WEIR_EVENTS_SAMPLE", sample).start();
        calls(&weir);
        weir.process.signal(Signal::INT);
        wait_until("weir exits", || weir.process.exited().is_some());
        fs::read_to_string(path)
            .unwrap()
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect::<Vec<Value>>()
    };
    let all = events("1", &|weir| _ = (weir.admitted(3, "k=a\"\nb"), weir.ask("token=hunter2")));
    assert_eq!(
        all.iter().map(|event| &event["event"]).collect::<Vec<_>>(),
        ["overage", "over_limit", "shadow"]
    );
    assert_eq!(
        [&all[1]["descriptor"], &all[1]["rule"], &all[1]["hits"]],
        [&json!("k=a\"\\nb"), &json!("k"), &json!(1)]
    );
    assert!(!all[2].to_string().contains("hunter2"));
    let sampled = events("0.25", &|weir| _ = weir.ask(&vec!["token=v"; 1000].join(" "))).len();
    assert!((150..350).contains(&sampled), "{sampled}");
}

#[test]
fn a_reader_that_has_stopped_costs_events_and_blocks_no_call() {
    let setup = Setup::new(&yearly("k", 0, ""));
    let path = setup.folder.path().join("pipe");
    run(tool("mkfifo").arg(&path)).ok();
    let _never_read = fs::File::options().read(true).write(true).open(&path).unwrap();
    let weir = setup.env("WEIR_EVENTS", &path).start();
    let client = weir.within(Duration::from_secs(30));
    // Too few a second for the throttle to drop any. So only a full pipe and a full queue can.
    wait_until("events are dropped", || {
        assert!(!client.passes(&vec!["k=v"; 200].join(" ")));
        std::thread::sleep(Duration::from_millis(300));
        weir.metric("weir_events_dropped_total", &[]) > 0.0
    });
    assert!(!client.passes("k=v"));
}
