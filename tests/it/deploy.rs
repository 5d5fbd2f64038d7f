//! The very files in deploy/, under the programs that read them.

use serde_json::Value;

use crate::{
    prelude::*,
    support::{
        envoy::{Envoy, sidecar},
        prometheus::Prometheus,
    },
};

pub fn read(path: &str) -> String {
    fs::read_to_string(project().join(path)).unwrap()
}

pub fn yaml(text: &str) -> Value {
    serde_saphyr::from_str(text).unwrap()
}

pub fn in_project(name: &str, line: &str) -> Finished {
    run(tool(name).current_dir(project()).args(line.split(' ')))
}

/// Runs a file of deploy/envoy on loopback, with each of `ports` moved. The first is its listener.
pub fn envoy(config: &str, ports: &[(u16, u16)]) -> Envoy {
    let admin = free_port();
    let hosts = ["0.0.0.0", "weir", "upstream"].iter();
    let config = hosts.fold(config.to_owned(), |config, host| {
        config.replace(&format!("address: {host},"), "address: 127.0.0.1,")
    });
    let moves = ports.iter().copied().chain([(9901, admin)]);
    let config = moves.fold(config, |config, (from, to)| {
        config.replace(&format!("port_value: {from}}}"), &format!("port_value: {to}}}"))
    });
    // So that a slow machine does not let a request through.
    Envoy::start(&config.replace("timeout: 0.02s", "timeout: 30s"), ports[0].1, admin)
}

/// `port` leads to `weir`.
fn assert_limits_through(config: &str, weir: &Weir, port: u16) -> Envoy {
    let upstream = envoy(&read("deploy/envoy/upstream.yaml"), &[(8000, free_port())]);
    let front = envoy(config, &[(10_000, free_port()), (8081, port), (8000, upstream.port)]);
    assert_eq!(front.statuses("x-user: alice"), [200, 200, 200, 200, 200, 429]);
    let anonymous = front.get("x-forwarded-for: 192.0.2.1");
    assert_eq!(
        (anonymous.body.as_str(), anonymous.header("x-ratelimit-limit")),
        ("hello\n", vec!["100"])
    );
    assert_eq!(weir.left(request("remote_address=192.0.2.1").in_domain("api")), 100);
    front
}

#[test]
fn the_envoy_config_limits_by_user_and_by_address_and_logs_the_verdict() {
    let weir = Setup::bare().args("--rules config").start();
    let front = assert_limits_through(&read("deploy/envoy/envoy.yaml"), &weir, weir.grpc);
    wait_until("the last request is logged", || {
        front.process.log().contains("rule=remote_address")
    });
    assert_has(
        &front.process.log(),
        &["200 weir=OK rule=user remaining=4", "429 weir=OVER_LIMIT rule=user"],
    );
}

/// The config of deploy/envoy, under the patches of an EnvoyFilter.
fn patched(filter: &str) -> String {
    let patches = &yaml(filter)["spec"]["configPatches"];
    let [filter, host] = [0, 1].map(|index| &patches[index]["patch"]["value"]);
    let mut config = yaml(&read("deploy/envoy/envoy.yaml"));
    let resources = &mut config["static_resources"];
    resources["clusters"][0]["name"] = filter["typed_config"]["rate_limit_service"]["grpc_service"]
        ["envoy_grpc"]["cluster_name"]
        .clone();
    let manager = &mut resources["listeners"][0]["filter_chains"][0]["filters"][0]["typed_config"];
    manager["http_filters"][0] = filter.clone();
    manager["route_config"]["virtual_hosts"][0]["rate_limits"] = host["rate_limits"].clone();
    // JSON is YAML in flow style. These make it read as the file does.
    let text = ["address", "port_value", "timeout"].iter().fold(config.to_string(), |text, key| {
        text.replace(&format!("\"{key}\":"), &format!("{key}: "))
    });
    ["0.0.0.0", "weir", "upstream", "0.02s"]
        .iter()
        .fold(text, |text, value| text.replace(&format!(": \"{value}\""), &format!(": {value}")))
}

#[test]
fn istios_patches_limit_through_a_sidecar_in_weirs_pod() {
    let weir = Setup::bare().args("--rules config").start();
    let (sidecar, filter) = (sidecar(weir.grpc), read("deploy/istio/envoyfilter.yaml"));
    assert_limits_through(&patched(&filter), &weir, sidecar.port);

    // The stand-in does refuse a filter that leaves the authority to Envoy.
    let without = patched(&filter.replace("authority:", "# authority:"));
    let front = envoy(&without, &[(10_000, free_port()), (8081, sidecar.port), (8000, weir.http)]);
    assert_eq!(front.get("x-user: alice").status, 404);
}

#[test]
fn promtool_accepts_the_scrape_config_and_the_alerts_fire() {
    assert_has(
        &in_project("promtool", "check config deploy/prometheus/prometheus.yml").ok(),
        &["14 rules found"],
    );
    assert_has(
        &in_project("promtool", "test rules deploy/prometheus/alerts.test.yml").ok(),
        &["SUCCESS"],
    );
}

/// The names in `text` that look like our metrics'.
pub fn metrics_in(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
    words.filter(|word| {
        (word.starts_with("weir_") || word.starts_with("ratelimit_service_"))
            && !word.ends_with('_')
    })
}

#[test]
fn every_metric_that_the_dashboard_alerts_and_docs_name_is_exported() {
    let mut redis = Redis::start();
    let controller = format!(
        "controllers: [{{name: c, prometheus: '{}', signals: [{{query: q, low: 0, high: 1}}]}}]",
        url(free_port(), "")
    );
    let weir = Setup::new(
        &(domain(&(yearly("k", 1, "overage: 1") + "- {key: s, rate_limit: {in_flight: 1}}"))
            + &controller),
    )
    .redis(&redis.url())
    .args(&format!("--events - --region eu --peer us=redis://127.0.0.1:{}", free_port()))
    .start();
    assert_eq!(weir.admitted(3, "k=v"), 2);
    wait_until("a call is refused from memory", || {
        !weir.passes("k=v") && weir.decided_by("remembered") > 0.0
    });
    weir.ask(request("k=v").refund(1));
    weir.ask("s=v");
    weir.ask(request("k=v").in_domain("unknown"));
    redis.process.kill();
    weir.wait_for_open_breakers(1);
    crate::metrics::assert_well_formed(&weir);

    let prometheus = Prometheus::scraping(weir.http);
    let [dashboard, alerts, manual] =
        ["deploy/grafana/weir.json", "deploy/prometheus/alerts.yml", "docs/operating.md"].map(read);
    for name in [&dashboard, &alerts, &manual].into_iter().flat_map(|text| metrics_in(text)) {
        assert!(
            !prometheus.query(&format!("{name} or {name}_count")).is_empty(),
            "{name} is not exported"
        );
    }
    for family in
        weir.metrics().lines().filter_map(|line| line.strip_prefix("# TYPE ")).flat_map(metrics_in)
    {
        assert_has(&manual, &[family]);
    }
    let panels = serde_json::from_str::<Value>(&dashboard).unwrap()["panels"].take();
    for target in
        panels.as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap())
    {
        let query = target["expr"].as_str().unwrap().replace("$__rate_interval", "1m");
        let elsewhere = query.replace("$domain", "other");
        assert!(elsewhere == query || prometheus.query(&elsewhere).is_empty(), "{query}");
        assert!(query.contains("$domain") || !query.contains("(domain"), "{query}");
        let query = query.replace("$domain", "d");
        wait_until(&format!("{query} gives a series"), || !prometheus.query(&query).is_empty());
    }
}

#[test]
fn the_kubernetes_manifests_build_and_fit_their_schemas() {
    let folder = tempfile::TempDir::new().unwrap();
    let built = folder.path().join("all.yaml");
    fs::write(&built, in_project("kubectl", "kustomize deploy/kubernetes").ok()).unwrap();
    let checked = run(tool("kubernetes-validate").arg("--strict").arg(built)).ok();
    assert_eq!(checked.matches(" passed for ").count(), 7, "{checked}");
    assert_eq!(weir("check deploy/kubernetes/rules.yaml").err, "");
}

#[test]
fn the_workflows_fit_their_schema() {
    let files = ".github/workflows/ci.yml .github/workflows/release.yml";
    let said = in_project(
        "check-jsonschema",
        &format!("--builtin-schema vendor.github-workflows {files}"),
    );
    assert_has(&said.ok(), &["ok"]);
}

#[test]
fn the_compose_files_fit_their_schema_and_publish_on_loopback_only() {
    assert_sound_compose("", "docker-compose.yml");
    assert_sound_compose("deploy/compose/", "regions.yml");
    assert_eq!(weir("check deploy/compose/regions-rules.yaml").err, "");
}

fn assert_sound_compose(folder: &str, file: &str) {
    in_project("check-jsonschema", &format!("--builtin-schema vendor.compose-spec {folder}{file}"))
        .ok();
    for (name, service) in yaml(&read(&format!("{folder}{file}")))["services"].as_object().unwrap()
    {
        let each = |field: &str| {
            service[field]
                .as_array()
                .cloned()
                .unwrap_or_default()
                .into_iter()
                .map(|item| item.as_str().unwrap().to_owned())
        };
        assert!(each("ports").all(|port| port.starts_with("127.0.0.1:")), "{name}");
        assert!(
            each("volumes").all(|volume| project()
                .join(folder)
                .join(volume.split(':').next().unwrap())
                .exists()),
            "{name}"
        );
        assert!(service["image"].as_str().unwrap().starts_with("${"), "{name}");
        assert!(service["healthcheck"]["test"].is_array() || name == "redis-cluster", "{name}");
    }
}

#[test]
fn the_rule_schema_accepts_the_recipes_and_refuses_a_misspelling() {
    let check = |files: Vec<_>| {
        run(tool("check-jsonschema")
            .arg("--schemafile")
            .arg(project().join("docs/rules.schema.json"))
            .args(files))
    };
    check(
        fs::read_dir(project().join("config"))
            .unwrap()
            .map(|entry| entry.unwrap().path())
            .collect(),
    )
    .ok();
    let setup = Setup::new("- {key: k, rate_limit: {unit: day, request_per_unit: 1}}");
    assert_has(&check(vec![setup.folder.path().join("rules.yaml")]).out, &["request_per_unit"]);
}

/// Helm merges maps, and lets a later file replace any other value.
fn overlay(earlier: &mut Value, later: &Value) {
    match later.as_object().filter(|_| earlier.is_object()) {
        Some(fields) => fields.iter().for_each(|(name, value)| overlay(&mut earlier[name], value)),
        None => *earlier = later.clone(),
    }
}

#[test]
fn our_values_replace_an_image_that_earlier_values_pin_in_a_patch() {
    let mut values = yaml(
        "config: {envoyGateway: {provider: {kubernetes: {rateLimitDeployment: {patch: {value: {spec:
          {template: {spec: {containers: [{name: envoy-ratelimit, image: pinned}]}}}}}}}}}}",
    );
    overlay(&mut values, &yaml(&read("deploy/envoy-gateway/values.yaml")));
    let deployment =
        &values["config"]["envoyGateway"]["provider"]["kubernetes"]["rateLimitDeployment"];
    assert_eq!(
        deployment["patch"]["value"]["spec"]["template"]["spec"]["containers"],
        serde_json::json!([{"name": "envoy-ratelimit", "image": deployment["container"]["image"]}])
    );
}
