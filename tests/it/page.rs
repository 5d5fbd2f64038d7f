//! The status page in Chromium, and the reports that it is made from.

use serde_json::{Value, json};

use crate::{prelude::*, support::browser::Browser};

fn status(server: &Weir) -> Value {
    serde_json::from_str(&get(server.admin, "/api/status").1).unwrap()
}

/// The refusals of the last hour.
fn refused(minutes: &Value) -> u64 {
    minutes.as_object().unwrap().values().map(|counts| counts[1].as_u64().unwrap()).sum()
}

#[test]
fn an_operator_finds_a_refused_customer_and_helps_them_by_keyboard_alone() {
    let mut redis = Redis::start();
    let rules = yearly("k", 2, "charge: admitted")
        + &yearly("strict", 9, "on_store_failure: deny")
        + &yearly("b", 1, "ban: {after: 2, for: 1h}")
        + "- {key: two, defaults: {requests_per_unit: 9}, rate_limits: [{name: first, unit: day}, {unit: year}]}";
    let start = |name| {
        let setup = Setup::new(&rules).redis(&redis.url());
        setup.env("WEIR_ADMIN_TOKEN", "sésame").env("HOSTNAME", name).start()
    };
    let (shown, other) = (start("first"), start("second"));
    let odd = r#"{"domain":"d","descriptors":[{"entries":[{"key":"k","value":"<b>a,b=c\\"}]}]}"#;
    let call = || send(HTTP.post(url(other.http, "/json")).body(odd)).0;
    assert_eq!([(); 5].map(|()| call()), [200, 200, 429, 429, 429]);

    let mut page = Browser::open(&url(shown.admin, "/"));
    page.wait_for("keys", r"d k=<b>a,b=c\ 3");
    page.wait_for("replicas", "first (this one)");
    assert_has(&page.text("replicas"), &["Replicas: 2", " second ", " well "]);
    page.enter("#keys button", "");
    page.wait_for("limits", "used up 2 0");
    assert_has(&page.text("target"), &["Actions need the admin token"]);
    page.enter("#token", "wrong");
    page.wait_for("token-state", "That token is wrong");
    page.enter("#token", "sésame");
    page.wait_for("target", r"For k=<b>a,b=c\ in d");

    page.enter("#size", "3");
    page.wait_for("done", "the override is set");
    assert_has(&page.text("limits"), &["overridden to 3 has room 2 1"]);
    other.wait_for("weir_overrides", &[], 1.0);
    assert_eq!([call(), call()], [200, 429]);
    page.enter("#remove", "");
    page.wait_for("done", "its overrides were removed");
    page.enter("#reset", "");
    page.wait_for("limits", "has room 0 2");

    wait_until("the key is banned", || {
        shown.ask("b=bot");
        shown.metric("weir_bans", &[]) == 1.0
    });
    page.enter("#descriptor", "b=bot");
    page.wait_for("limits", "banned for 60 min");
    page.enter("#lift", "");
    page.wait_for("done", "b=bot: its ban was lifted");
    assert_has(&page.text("limits"), &["used up"]);
    other.wait_for("weir_bans", &[], 0.0);

    for (shown, cause) in [
        ("k=#2a0eead8", "type the value itself"),
        (r"k=a\nb", "control character"),
        ("k=a ", "ends with a blank"),
    ] {
        page.enter("#descriptor", shown);
        page.wait_for("found", cause);
    }
    // A limit that is lifted can still be named.
    page.enter("#descriptor", "two=v");
    page.wait_for("found", "two=v");
    for (size, override_shown) in [("unlimited", "first unlimited"), ("50", "first 50")] {
        page.enter("#size", size);
        page.wait_for("own-overrides", override_shown);
    }

    page.enter("#filter", "A,B");
    page.wait_for("caption", "of the keys that match. In the last hour: 4 refused");
    assert!(!page.text("keys").contains("bot"));
    let phone = json!({"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": false});
    page.call("Emulation.setDeviceMetricsOverride", phone);
    wait_until("it fits a phone", || {
        page.eval("document.documentElement.scrollWidth <= 360") == true
    });

    redis.process.kill();
    shown.wait_for_open_breakers(1);
    page.enter("#descriptor", "strict=v");
    page.wait_for("limits", "denied, unless Redis answers in time");
}

#[test]
fn another_site_can_neither_act_nor_read_even_with_the_token() {
    let server = Setup::new(&yearly("k", 1, "")).envs("WEIR_ADMIN_TOKEN=t").start();
    assert!(server.passes("k=v"));
    // Another port is another site.
    let mut site = Browser::open(&url(server.http, "/healthcheck"));
    let body = r#"'{"domain":"d","descriptors":[{"entries":[{"key":"k","value":"v"}]}]}'"#;
    for (route, mode, outcome) in
        [("reset", "cors", "stopped"), ("reset", "no-cors", "opaque"), ("usage", "cors", "stopped")]
    {
        let script = format!(
            "fetch('{}', {{method: 'POST', mode: '{mode}', headers: {{authorization: 'Bearer t'}}, body: {body}}})
              .then((answer) => answer.type, () => 'stopped')",
            url(server.admin, &format!("/api/{route}"))
        );
        assert_eq!(site.eval(&script), outcome);
    }
    assert!(!server.passes("k=v"));
    let lift = |token| {
        send(
            HTTP.delete(url(server.admin, "/api/bans"))
                .bearer_auth(token)
                .body(body.replace('\'', "")),
        )
    };
    assert_eq!((lift("").0, lift("t")), (401, (404, "k=v is not banned\n".into())));
}

#[test]
fn the_hour_outlasts_its_replicas_and_hides_what_has_become_sensitive() {
    let mut redis = Redis::start();
    let start = |more: &str| {
        let rules =
            format!("- {{key: k, rate_limit: {{unit: year, requests_per_unit: 0}}, {more}}}");
        Setup::new(&rules).redis(&redis.url()).start()
    };
    let mut gone = start("");
    gone.admitted(7, "k=hunter2");
    gone.process.signal(Signal::INT);
    wait_until("weir exits", || gone.process.exited().is_some());

    let (plain, hiding) = (start(""), start("sensitive: true"));
    hiding.admitted(2, "k=swordfish");
    wait_until("all is read", || refused(&status(&plain)["hour"]["all"]) == 9);
    let seen = status(&plain);
    assert_eq!(seen["fleet"]["replicas"].as_array().unwrap().len(), 2);
    assert_eq!(refused(&seen["hour"]["rules"][0]["minutes"]), 9);
    assert_eq!(seen["hour"]["keys"][0]["typed"], "k=hunter2");
    assert_eq!(seen["hour"]["keys"][1]["typed"], Value::Null);
    assert!(
        !seen.to_string().contains("swordfish") && !status(&hiding).to_string().contains("hunter2")
    );

    redis.process.kill();
    plain.wait_for_open_breakers(1);
    plain.admitted(1, "k=late");
    let seen = status(&plain);
    assert_eq!((refused(&seen["hour"]["all"]), &seen["whole"]), (10, &json!(false)));
    assert_has(&seen["fleet"]["replicas"][0]["troubles"].to_string(), &["Redis is away"]);
}

#[test]
fn it_shows_what_is_going_on_and_keeps_values_as_text() {
    let mut cluster = Cluster::start();
    let rules = yearly("user", 1, "name: <i>n</i>")
        + "- {key: token, sensitive: true, rate_limit: {unit: year, requests_per_unit: 0}}";
    let weir = Setup::new(&rules).redis(&cluster.url()).env("HOSTNAME", "<i>pod").start();
    weir.admitted(4, "user=<img/src/onerror=alert(1)> token=hunter2 usr=<b>");
    weir.rewrite("- {key: k, shadow_mod: true}");
    cluster.nodes[0].process.kill();
    weir.wait_for_open_breakers(1);
    let mut page = Browser::open(&url(weir.admin, "/"));
    page.wait_for("verdict", "Redis is away for some keys");
    for (id, text) in [
        ("verdict", "did you mean `shadow_mode`?"),
        ("facts", "Rules last refused: 20"),
        ("replicas", "Replicas: 1 Name Version State Calls/s 99th percentile <i>pod"),
        ("rules", "1 per year, fixed_window (<i>n</i>) 1 3"),
        ("keys", "user=<img/src/onerror=alert(1)> 3"),
        ("keys", "token=#"),
        ("unmatched", "usr=<b>"),
        ("unmatched", "did you mean `user`?"),
        ("caption", "1 admitted, 7 refused"),
    ] {
        assert_has(&page.text(id), &[text]);
    }
    let shards = page.text("shards");
    assert_eq!(
        [shards.matches("closed: in use").count(), shards.matches("open: ").count()],
        [2, 1]
    );
    assert_eq!(page.eval("document.querySelector('#chart .refused').getBBox().height > 0"), true);
    let markup = page.eval("document.documentElement.outerHTML").to_string();
    for text in ["<img", "<i>", "hunter2", "=\\\"http"] {
        assert!(!markup.replace("data-typed=\\\"user=<img", "").contains(text), "{text}");
    }
}

#[test]
fn it_names_the_right_that_reading_reports_takes() {
    let redis = Redis::with("user default on nopass ~* +@all -zrange");
    let weir = Setup::new(&yearly("k", 1, "")).redis(&redis.url()).start();
    Browser::open(&url(weir.admin, "/")).wait_for("verdict", "weir's Redis user has +zrange");
}
