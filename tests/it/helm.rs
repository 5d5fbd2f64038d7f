//! The chart, under Helm's own library.

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    deploy::{in_project, read},
    prelude::*,
};

const EVERYTHING: &str = r#"
rules:
  - {domain: d, descriptors: [{key: k, rate_limit: {unit: year, requests_per_unit: 2}},
      {key: big, rate_limit: {unit: year, requests_per_unit: 25000000}}]}
  - |
    domain: text
    descriptors: [{key: k, value: 010, rate_limit: {unit: year, requests_per_unit: 0}}]
redis: {url: "redis://127.0.0.1:6379", password: {secretName: redis}}
adminToken: {secretName: admin}
region: {name: eu, peers: [{name: us, url: "redis://127.0.0.1:6379/1", password: {secretName: redis, key: password}}]}
extraArgs: [--store-timeout, 30s]
extraEnv: [{name: CACHE_KEY_PREFIX, value: "own:"}]
image: {repository: weir, tag: "1.2", pullSecrets: [{name: pull}]}
serviceMonitor: {enabled: true, labels: {release: monitoring}}
networkPolicy: {enabled: true, grpcFrom: [{namespaceSelector: {matchLabels: {team: edge}}}]}
istio: {enabled: true, domain: text}
nodeSelector: {pool: edge}
resources: {requests: {memory: 1024Mi}, limits: {cpu: 2, memory: 1Gi}}
enabled: true
"#;

/// Lints the chart under `values`, and renders it.
fn helm(release: &str, values: &str) -> Finished {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, values).unwrap();
    let file = file.path().display();
    in_project("python", &format!("deploy/helm/render.py --release {release} {file}"))
}

struct Release(Vec<Value>);

impl Release {
    /// Having checked its rules, and against their schemas the kinds that Kubernetes has built in.
    fn of(values: &str) -> Self {
        let (text, folder) = (helm("edge", values).ok(), TempDir::new().unwrap());
        let release = Self(serde_saphyr::from_multiple(&text).unwrap());
        let is_built_in = |object: &&Value| {
            let version = object["apiVersion"].as_str().unwrap();
            !version.contains("coreos") && !version.contains("istio")
        };
        let built_in: Vec<_> = release.0.iter().filter(is_built_in).map(Value::to_string).collect();
        let [all, known] = ["all.yaml", "known.yaml"].map(|name| folder.path().join(name));
        fs::write(&all, text).unwrap();
        fs::write(&known, built_in.join("\n---\n")).unwrap();
        let checked = run(tool("kubernetes-validate").arg("--strict").arg(known)).ok();
        assert_eq!(checked.matches(" passed for ").count(), built_in.len(), "{checked}");
        if release.kinds().contains("ConfigMap") {
            run(binary().args(["check", "--strict"]).arg(all)).ok();
        }
        release
    }

    fn kinds(&self) -> String {
        let mut kinds: Vec<_> = self.0.iter().map(|own| own["kind"].as_str().unwrap()).collect();
        kinds.sort_unstable();
        kinds.join(" ")
    }

    fn get(&self, kind: &str) -> &Value {
        self.0.iter().find(|object| object["kind"] == kind).unwrap()
    }

    /// Does the kubelet's part, with the mounts in a folder. Each key of a Secret holds `NAME.KEY`.
    fn start(&self, redis_port: u16) -> Weir {
        let pod = &self.get("Deployment")["spec"]["template"]["spec"];
        let (container, mut setup) = (&pod["containers"][0], Setup::bare());
        let root = setup.folder.path().display().to_string();
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let each = |list: &Value| list.as_array().cloned().unwrap_or_default();
        for mount in each(&container["volumeMounts"]) {
            let volume = each(&pod["volumes"]).into_iter().find(|own| own["name"] == mount["name"]);
            let (volume, folder) = (volume.unwrap(), root.clone() + &text(&mount["mountPath"]));
            fs::create_dir_all(&folder).unwrap();
            let write = |name: &str, data| fs::write(format!("{folder}/{name}"), data).unwrap();
            if volume["configMap"]["name"] == self.get("ConfigMap")["metadata"]["name"] {
                let files = self.get("ConfigMap")["data"].as_object().unwrap();
                files.iter().for_each(|(name, data)| write(name, text(data)));
            }
            for item in each(&volume["secret"]["items"]) {
                let secret = text(&volume["secret"]["secretName"]);
                write(&text(&item["path"]), format!("{secret}.{}", text(&item["key"])));
            }
        }
        let moved = |value: &Value| {
            let value = text(value).replace(":6379", &format!(":{redis_port}"));
            value.replace("/etc/weir", &format!("{root}/etc/weir"))
        };
        setup.command.args(each(&container["args"]).iter().map(moved));
        for variable in each(&container["env"]) {
            let value = match &variable["valueFrom"]["secretKeyRef"] {
                Value::Null => moved(&variable["value"]),
                secret => format!("{}.{}", text(&secret["name"]), text(&secret["key"])),
            };
            setup = setup.env(&text(&variable["name"]), value);
        }
        let server = setup.start();
        for probe in ["startupProbe", "readinessProbe", "livenessProbe"] {
            assert_eq!(get(server.http, &text(&container[probe]["httpGet"]["path"])).0, 200);
        }
        server
    }
}

#[test]
fn with_no_values_one_replica_limits_from_memory() {
    let release = Release::of("");
    assert_eq!(release.kinds(), "ConfigMap Deployment Service Service");
    assert_eq!(release.get("Deployment")["spec"]["replicas"], 1);
    assert_eq!(release.start(0).left(request("user=alice").in_domain("api")), 600);
}

#[test]
fn with_every_value_replicas_share_their_limits_through_the_secrets() {
    let release = Release::of(EVERYTHING);
    assert_eq!(
        release.kinds(),
        "ConfigMap Deployment EnvoyFilter HorizontalPodAutoscaler NetworkPolicy PodDisruptionBudget \
         PrometheusRule Service Service ServiceMonitor"
    );
    assert_has(&release.get("EnvoyFilter").to_string(), &["outbound|8081||edge-weir.weir.svc"]);

    let redis = Redis::start();
    let set = ["-p", &redis.port.to_string(), "config", "set", "requirepass", "redis.password"];
    run(tool("redis-cli").args(set)).ok();
    let fleet = [(); 2].map(|()| release.start(redis.port));
    assert_eq!([fleet[0].admitted(1, "k=v"), fleet[1].admitted(3, "k=v")], [1, 1]);
    assert_eq!(fleet[0].left("big=v"), 25_000_000);
    assert!(!fleet[0].passes(request("k=010").in_domain("text")));
    weir(&format!("reset --token admin.token --addr 127.0.0.1:{} d k=v", fleet[0].admin)).ok();
    assert!(!fleet[0].log().contains("redis.password") && !fleet[0].log().contains("NOAUTH"));
}

/// Another release is up, and in trouble, while this one is well and then gone.
const TWO_RELEASES: &str = r#"
rule_files: [alerts.json]
tests:
  - input_series:
      - {series: 'weir_replicas{namespace="weir", service="edge-weir"}', values: 1 1 1 stale}
      - {series: 'weir_replicas{namespace="weir", service="other"}', values: 1x9}
      - {series: 'weir_replicas{namespace="other", service="edge-weir"}', values: 1x9}
      - {series: 'weir_redis_errors_total{service="other", cause="NOPERM"}', values: 0+100x9}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 2m}
      - expr: ALERTS
        eval_time: 8m
        exp_samples:
          - value: 1
            labels: >-
              ALERTS{alertname="WeirDown", alertstate="firing", severity="critical",
              namespace="weir", service="edge-weir"}
"#;

#[test]
fn the_alerts_of_a_release_look_at_no_other() {
    let rendered = helm("edge", "serviceMonitor: {enabled: true}").ok();
    let release = Release(serde_saphyr::from_multiple(&rendered).unwrap());
    let (alerts, folder) = (&release.get("PrometheusRule")["spec"], TempDir::new().unwrap());
    // Apart from the release's selectors and labels, they are the plain alerts.
    let (mut bare, own) = (alerts.clone(), r#"{namespace="weir",service="edge-weir""#);
    for rule in bare["groups"][0]["rules"].as_array_mut().unwrap() {
        let query = rule["expr"].as_str().unwrap();
        assert_eq!(query.matches(own).count(), crate::deploy::metrics_in(query).count(), "{query}");
        rule["expr"] = query.replace(own, "{").replace("{,", "{").replace("{}", "").into();
        let labels = rule["labels"].as_object_mut().unwrap();
        assert_eq!(
            ["namespace", "service"].map(|name| labels.remove(name).unwrap()),
            ["weir", "edge-weir"]
        );
    }
    assert_eq!(bare, crate::deploy::yaml(&read("deploy/prometheus/alerts.yml")));
    fs::write(folder.path().join("alerts.json"), alerts.to_string()).unwrap();
    fs::write(folder.path().join("test.yml"), TWO_RELEASES).unwrap();
    run(tool("promtool").args(["test", "rules"]).arg(folder.path().join("test.yml"))).ok();
}

#[test]
fn a_service_starts_with_a_letter_whatever_the_release_is_called() {
    assert_has(&helm("1.0", "").ok(), &["name: weir-1-0-weir\n", "name: weir-1-0-weir-pods\n"]);
}

#[test]
fn a_fixed_number_of_replicas_can_read_rules_from_elsewhere() {
    let release = Release::of(
        "{existingConfigMap: mine, redis: {url: 'redis://app@r'}, extraArgs: [--redis-password-file, /iam],
          replicas: 3, autoscaling: {enabled: false}}",
    );
    assert_eq!(release.kinds(), "Deployment PodDisruptionBudget Service Service");
    let spec = &release.get("Deployment")["spec"];
    assert_eq!(
        [&spec["replicas"], &spec["template"]["spec"]["volumes"][0]["configMap"]],
        [&json!(3), &json!({"name": "mine"})]
    );
}

#[test]
fn under_xds_weir_is_given_no_rule_files() {
    let release = Release::of(
        "{istio: {enabled: true, domain: far}, extraEnv: [{name: CONFIG_TYPE, value: GRPC_XDS_SOTW}]}",
    );
    assert_eq!(release.kinds(), "Deployment EnvoyFilter Service Service");
    assert!(!release.get("Deployment").to_string().to_lowercase().contains("rules"));
}

#[test]
fn unusual_but_good_values_are_taken() {
    let urls = [
        "r:6379",
        "h.example:6380,ssl=True,abortConnect=False",
        "redis://[::1]:6379,[::2]/1",
        "redis://a:1/0,redis://b:2/0",
        "rediss+sentinel://a:26379,b/main/2",
        "unix:///run/a@b/redis.sock",
        "redis://app@a:1,redis://app@b:2",
    ];
    let peer = |(index, url)| json!({"name": format!("p{index}"), "url": url});
    let values = json!({
        "redis": {"url": "valkey://app@r:6379\n"},
        "region": {"name": "eu", "peers": urls.iter().enumerate().map(peer).collect::<Value>()},
        "extraArgs": ["--peer-password-file", "p6=/iam", "--redis-mode", "single"],
        "extraEnv": [{"name": "PORT", "value": "8080"}, {"name": "REDIS_AUTH_FILE", "value": "/pw"}],
        "resources": {"requests": {"cpu": "500000u"}, "limits": {"cpu": "5e-1", "memory": "1e+9"}},
        "serviceMonitor": {"interval": "1m30s"},
        "istio": {"enabled": true, "domain": "b"},
        "rules": ["domain: a\n---\n{\"domain\" : &name \"b\"}"],
    });
    helm("edge", &values.to_string()).ok();
}

#[test]
fn a_bad_value_fails_with_its_name() {
    for (values, name) in [
        ("replica: 3", "replica"),
        ("replicas: many", "replicas"),
        ("redis: {url: 'u:hunter2@r'}", "redis.url"),
        ("redis: {url: 'redis://:hunter2@r'}", "redis.url"),
        ("rules: [{descriptors: []}]", "rules/0"),
        (
            "rules: [{domain: d, descriptors: [{key: a, descriptors: [{key: b, value: NO}]}]}]",
            "descriptors/0/value",
        ),
        ("threads: null", "threads"),
        ("{redis: {url: 'redis://r'}, replicas: 5}", "autoscaling.enabled"),
        ("networkPolicy: {grpcFrom: [{podSelector: {app: envoy}}]}", "grpcFrom/0/podSelector"),
        ("extraEnv: [{name: REDIS_URL, value: r}]", "redis.url"),
        ("extraEnv: [{name: PORT, value: '80'}]", "extraEnv sets PORT"),
        ("extraArgs: [--rules, /more]", "extraArgs has --rules"),
        ("extraArgs: [--admin-token=hunter2]", "adminToken"),
        ("istio: null", "istio"),
        ("istio: {enabled: true, domain: other}", "istio.domain"),
        ("{istio: {enabled: true}, rules: ['domain: d # domain: api']}", "istio.domain"),
        ("redis: {url: 'redis://r,Password=hunter2'}", "holds a password"),
        (
            "{redis: {url: 'redis://hunter2@r'}, extraArgs: [--peer-password-file=us=/p]}",
            "holds a password",
        ),
        ("redis: {url: 'redis://.hunter2@r'}", "holds a password"),
        ("redis: {url: 'unix:///r.sock,password=hunter2'}", "holds a password"),
        ("redis: {url: 'unix:///r.sock?pass=hunter2'}", "no options after"),
        ("redis: {url: 'r:1,pwd=hunter2'}", "only the options"),
        ("redis: {url: 'redis://:6379'}", "lacks a host"),
        ("region: {name: a, peers: [{name: b, url: ''}]}", "peers[0].url lacks a host"),
        ("extraArgs: ['--peer=b=redis://u:hunter2@r']", "region.peers"),
        ("redis: {url: 'redis://r?ssl=true'}", "rediss://"),
        ("redis: {url: 'redis://r:26379/mymaster'}", "redis+sentinel://"),
        ("redis: {url: 'redis://r:637900'}", "port"),
        ("resources: {requests: {cpu: 1.2.3}}", "requests/cpu"),
        ("resources: {requests: {memroy: 1Gi}}", "memroy"),
        ("serviceMonitor: {interval: 0s}", "serviceMonitor/interval"),
        ("{istio: {enabled: true}, rules: [{domain: api-gateway}]}", "istio.domain"),
        ("redis: {url: 'redis://hunter2@r'}", "redis.url"),
        ("redis: {url: 'redis+cluster://r'}", "redis.url"),
        ("redis: {url: 'redis+sentinel://r:26379'}", "redis.url"),
        (
            "region: {name: a, peers: [{name: b, url: 'redis://b'}, {name: b, url: 'redis://c'}]}",
            "peers[1].name",
        ),
        ("resources: {requests: {memory: 1Gi}}", "resources.requests.memory"),
        ("resources: {limits: {cpu: 0.2}}", "resources.requests.cpu"),
        (
            "networkPolicy: {grpcFrom: [{podSelector: {matchLabels: {mesh: true}}}]}",
            "matchLabels/mesh",
        ),
        ("replicas: 3", "redis.url"),
        ("rules: []", "existingConfigMap"),
        ("{redis: {url: 'redis://r'}, autoscaling: {minReplicas: 30}}", "autoscaling.minReplicas"),
        ("region: {name: eu}", "redis.url"),
        ("networkPolicy: {enabled: true}", "networkPolicy.grpcFrom"),
    ] {
        let failed = helm("edge", values);
        assert_eq!((failed.code, failed.err.contains("hunter2")), (Some(1), false), "{values}");
        assert_has(&failed.err, &[name]);
    }
}

#[test]
fn the_plain_manifests_are_what_the_chart_renders() {
    for file in ["deploy/kubernetes/weir.yaml", "deploy/istio/envoyfilter.yaml"] {
        let text = read(file);
        let command =
            text.lines().find_map(|line| line.strip_prefix("#   target/tools/bin/python "));
        let (command, _) = command.unwrap().split_once(" --into ").unwrap();
        assert_eq!(
            in_project("python", command).ok(),
            text[text.find("---").unwrap()..],
            "run the command at the top of {file}"
        );
    }
    // A link would break wherever the chart's folder is copied.
    let alerts =
        ["helm/weir/files", "prometheus"].map(|at| read(&format!("deploy/{at}/alerts.yml")));
    assert!(alerts[0] == alerts[1], "copy deploy/prometheus/alerts.yml into the chart");
    let version = crate::deploy::yaml(&read("deploy/helm/weir/Chart.yaml"));
    assert_eq!([&version["version"], &version["appVersion"]], [env!("CARGO_PKG_VERSION"); 2]);
}
