//! deploy/envoy/models.yaml under the real Envoy, with three replicas on a Cluster.

use std::{io::Write, net::TcpStream, thread};

use serde_json::{Value, json};

use crate::{
    deploy::{envoy, read},
    prelude::*,
    support::{envoy::Envoy, model::Model},
    tickets::{total, usage},
};

struct Site {
    envoy: Envoy,
    fleet: [Weir; 3],
    model: Model,
    _cluster: Cluster,
}

impl Site {
    /// `changes` are made to the text of config/models.yaml.
    fn start(changes: &[(&str, &str)]) -> Self {
        let change = |rules: String, (from, to): &(&str, &str)| {
            assert_has(&rules, &[from]);
            rules.replace(from, to)
        };
        let (rules, cluster) =
            (changes.iter().fold(read("config/models.yaml"), change), Cluster::start());
        let (fleet, model) =
            (Weir::fleet(|_| Setup::new(&rules).redis(&cluster.url())), Model::start());
        let endpoint = |port| {
            format!(
                "              - endpoint: {{address: {{socket_address: {{address: weir, port_value: {port}}}}}}}\n"
            )
        };
        let all: String = fleet.iter().map(|weir| endpoint(weir.grpc)).collect();
        let config = read("deploy/envoy/models.yaml").replace(&endpoint(8081), &all);
        // A slow machine must not have a replica taken for dead.
        let config = config.replace("timeout: 1s", "timeout: 30s");
        Self {
            envoy: envoy(&config, &[(10_000, free_port()), (8000, model.port)]),
            fleet,
            model,
            _cluster: cluster,
        }
    }

    fn chat(&self, key: &str, body: impl ToString) -> u16 {
        let request = HTTP.post(url(self.envoy.port, "/v1/chat/completions")).bearer_auth(key);
        send(
            request
                .header("content-type", "application/json; charset=utf-8")
                .body(body.to_string()),
        )
        .0
    }

    fn hang_up(&self, key: &str, body: &Value, after: Duration) {
        let (mut socket, body) =
            (TcpStream::connect(("127.0.0.1", self.envoy.port)).unwrap(), body.to_string());
        let head = format!(
            "POST / HTTP/1.1\r\nhost: test\r\nauthorization: Bearer {key}\r\ncontent-type: application/json"
        );
        write!(socket, "{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).unwrap();
        thread::sleep(after);
    }

    /// A request for each of `keys`, all at once. The model answers none until so many have been `refused`,
    /// and `meanwhile` has run. Returns how many got 200, and how many 429.
    fn together(
        &self,
        keys: &[String],
        body: &Value,
        refused: usize,
        meanwhile: impl FnOnce(),
    ) -> [usize; 2] {
        self.model.load.lock().unwrap().paused = true;
        let statuses: Vec<u16> = thread::scope(|scope| {
            let clients: Vec<_> =
                keys.iter().map(|key| scope.spawn(move || self.chat(key, body))).collect();
            wait_until("the rest are refused", || {
                clients.iter().filter(|client| client.is_finished()).count() >= refused
            });
            wait_until("the model has the others", || {
                self.model.load.lock().unwrap().active.len() >= keys.len() - refused
            });
            meanwhile();
            self.model.load.lock().unwrap().paused = false;
            clients.into_iter().map(|client| client.join().unwrap()).collect()
        });
        [200, 429].map(|code| statuses.iter().filter(|own| **own == code).count())
    }

    fn tokens(&self, key: &str) -> Value {
        usage(&self.fleet[0], "models", "api_key", &format!("Bearer {key}"))[1].take()
    }
}

const YEARLY: (&str, &str) = ("algorithm: token_bucket, unit: hour", "unit: year");

#[test]
fn the_upstream_never_has_more_than_the_cap_though_clients_hang_up_and_every_slot_comes_back() {
    let site = Site::start(&[
        ("in_flight: 64", "in_flight: 10"),
        ("release_after: 5m", "release_after: 12s"),
    ]);
    let keys: Vec<String> = (0..30).map(|key| key.to_string()).collect();
    assert_eq!(site.together(&keys, &json!({}), 20, || ()), [10, 20]);

    let client = |number: u64| {
        let (mut random, key) = (fastrand::Rng::with_seed(number), number.to_string());
        for _ in 0..6 {
            thread::sleep(Duration::from_millis(random.u64(..1000)));
            let body = json!({"max_tokens": 10, "cost": 5, "millis": random.u64(20..120)});
            match random.u8(..4) {
                0 => site.hang_up(&key, &body, Duration::from_millis(random.u64(..60))),
                _ => assert!([200, 429].contains(&site.chat(&key, body))),
            }
        }
    };
    thread::scope(|scope| (0..200).for_each(|number| _ = scope.spawn(move || client(number))));
    let slots = || usage(&site.fleet[0], "models", "backend", "chat")[0].take();
    wait_until("every slot is back", || slots()["used"] == 0);

    let load = site.model.load.lock().unwrap();
    assert!(
        load.most_at_once == 10 && load.requests > 30,
        "{} of {}",
        load.most_at_once,
        load.requests
    );
    // Envoy sends no ticket back if the client left just as weir answered.
    let expired = slots()["tickets"]["expired"].as_u64().unwrap() as usize;
    assert!(expired < load.requests / 4, "{expired} of {}", load.requests);
    assert!(
        site.fleet
            .iter()
            .all(|weir| weir.decided_by("fallback") == 0.0 && weir.decided_by("redis") > 0.0)
    );
}

#[test]
fn twenty_requests_at_once_keep_to_a_budget_which_ends_as_the_sum_of_their_true_costs() {
    let site = Site::start(&[YEARLY, ("100000", "1000"), ("in_flight: 4", "in_flight: 40")]);
    for (round, (key, stream)) in [("json", false), ("stream", true)].into_iter().enumerate() {
        let body = json!({"max_tokens": 400, "cost": 130, "stream": stream});
        let reserved = || assert_eq!(site.tokens(key)["used"], 800);
        assert_eq!(site.together(&vec![key.into(); 20], &body, 18, reserved), [2, 18]);
        wait_until("the estimates are corrected", || site.tokens(key)["used"] == 260);
        assert_eq!(
            total(&site.fleet, "weir_reservations_total", "settled"),
            2.0 + 3.0 * round as f64
        );

        assert_eq!(
            site.chat(key, json!({"max_tokens": 1, "cost": 1_234_567, "stream": stream})),
            200
        );
        wait_until("a cost past the limit is charged", || site.tokens(key)["used"] == 1_234_827);
    }
}

#[test]
fn no_max_tokens_escapes_the_budget_and_an_answer_without_usage_frees_its_slots() {
    let site = Site::start(&[YEARLY]);
    let defaults = [
        "{}",
        "no JSON",
        "",
        r#"{"max_tokens":-5}"#,
        r#"{"max_tokens":0}"#,
        r#"{"max_tokens":"many"}"#,
        r#"{"max_tokens":null}"#,
        r#"{"max_tokens":[1]}"#,
    ];
    let others = [
        (r#"{"max_tokens":70.5}"#, 70),
        (r#"{"max_tokens":900,"max_completion_tokens":1}"#, 900),
        (r#"{"max_tokens":1,"max_completion_tokens":900,"n":-1}"#, 900),
        (r#"{"max_tokens":100,"n":7}"#, 700),
        (r#"{"max_completion_tokens":99000}"#, 99_000),
    ];
    for (index, (body, estimate)) in
        defaults.map(|body| (body, 4096)).into_iter().chain(others).enumerate()
    {
        let key = index.to_string();
        assert_eq!(
            (site.chat(&key, body), &site.tokens(&key)["used"]),
            (200, &json!(estimate)),
            "{body}"
        );
    }
    assert_eq!(site.chat("greedy", r#"{"max_tokens":1e30,"n":1e30}"#), 429);
    assert_eq!(site.chat(" spaced", "{}"), 401);
    wait_until("the slots are back", || total(&site.fleet, "weir_slots_total", "released") == 26.0);
}
