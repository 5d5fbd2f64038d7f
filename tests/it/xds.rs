//! Rules from a small ADS server.

use std::sync::{Arc, Mutex, mpsc};

use futures_util::{StreamExt, stream::BoxStream};
use prost::Message;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tonic::{
    Request, Response, Status, Streaming,
    transport::{Certificate, Identity, Server, ServerTlsConfig, server::TcpIncoming},
};

use crate::{
    certs::Certs,
    prelude::{
        protos::{
            envoy::service::discovery::v3::{aggregated_discovery_service_server::*, *},
            ratelimit::config::ratelimit::v3 as config,
        },
        *,
    },
};

const TYPE_URL: &str = "type.googleapis.com/ratelimit.config.ratelimit.v3.RateLimitConfig";

/// The latest stream: its `x-team` header, and the way to answer on it.
type Current = Arc<Mutex<Option<(String, UnboundedSender<Result<DiscoveryResponse, Status>>)>>>;

struct Handler(Current, mpsc::Sender<DiscoveryRequest>);

#[tonic::async_trait]
impl AggregatedDiscoveryService for Handler {
    type StreamAggregatedResourcesStream = BoxStream<'static, Result<DiscoveryResponse, Status>>;

    async fn stream_aggregated_resources(
        &self,
        request: Request<Streaming<DiscoveryRequest>>,
    ) -> Result<Response<Self::StreamAggregatedResourcesStream>, Status> {
        let team =
            request.metadata().get("x-team").map_or("", |team| team.to_str().unwrap()).to_owned();
        let (sender, mut responses) = unbounded_channel();
        *self.0.lock().unwrap() = Some((team, sender));
        let (mut requests, seen) = (request.into_inner(), self.1.clone());
        tokio::spawn(async move {
            while let Ok(Some(request)) = requests.message().await {
                _ = seen.send(request);
            }
        });
        Ok(Response::new(futures_util::stream::poll_fn(move |cx| responses.poll_recv(cx)).boxed()))
    }
}

struct Ads {
    current: Current,
    requests: mpsc::Receiver<DiscoveryRequest>,
}

impl Ads {
    fn start(port: u16, tls: Option<ServerTlsConfig>) -> Self {
        let (current, (seen, requests)) = (Current::default(), mpsc::channel());
        let service = AggregatedDiscoveryServiceServer::new(Handler(current.clone(), seen));
        let _runtime = RUNTIME.enter();
        let mut server =
            tls.into_iter().fold(Server::builder(), |server, tls| server.tls_config(tls).unwrap());
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], port).into()).unwrap();
        RUNTIME.spawn(server.add_service(service).serve_with_incoming(incoming));
        Self { current, requests }
    }

    fn next(&self) -> DiscoveryRequest {
        self.requests.recv_timeout(Duration::from_secs(45)).unwrap()
    }

    fn send(&self, response: Result<DiscoveryResponse, Status>) {
        self.current.lock().unwrap().as_ref().unwrap().1.send(response).unwrap();
    }

    /// Publishes a limit for each of `keys`, and returns weir's next request.
    fn publish(&self, version: &str, keys: &[&str], requests_per_unit: u32) -> DiscoveryRequest {
        let limit = config::RateLimitPolicy {
            unit: config::RateLimitUnit::Year.into(),
            requests_per_unit,
            ..Default::default()
        };
        let descriptor = |&key: &&str| config::RateLimitDescriptor {
            key: key.into(),
            rate_limit: Some(limit.clone()),
            ..Default::default()
        };
        let rules = config::RateLimitConfig {
            name: "gateway".into(),
            domain: "d".into(),
            descriptors: keys.iter().map(descriptor).collect(),
        };
        self.send(Ok(DiscoveryResponse {
            version_info: version.into(),
            nonce: format!("nonce-{version}"),
            type_url: TYPE_URL.into(),
            resources: vec![prost_types::Any {
                type_url: TYPE_URL.into(),
                value: rules.encode_to_vec(),
            }],
        }));
        self.next()
    }
}

fn setup(port: u16) -> Setup {
    Setup::bare().envs(&format!("CONFIG_TYPE=GRPC_XDS_SOTW CONFIG_GRPC_XDS_SERVER_URL=127.0.0.1:{port} XDS_CLIENT_BACKOFF_INITIAL_INTERVAL=50ms"))
}

#[test]
fn weir_starts_with_no_arguments_in_the_environment_of_envoy_gateway() {
    std::sync::LazyLock::force(&HTTP);
    let (certs, redis, port, metrics) = (Certs::new(), Redis::start(), free_port(), free_port());
    let read = |file| fs::read(certs.path(file)).unwrap();
    let tls =
        ServerTlsConfig::new().identity(Identity::from_pem(read("server.crt"), read("server.key")));
    let ads = Ads::start(port, Some(tls.client_ca_root(Certificate::from_pem(read("ca.crt")))));
    let server = Setup::bare()
        .envs("RUNTIME_ROOT=/data RUNTIME_SUBDIRECTORY=ratelimit RUNTIME_IGNOREDOTFILES=true RUNTIME_WATCH_ROOT=false")
        .envs("LOG_LEVEL=info USE_STATSD=false CONFIG_TYPE=GRPC_XDS_SOTW CONFIG_GRPC_XDS_NODE_ID=envoy-ratelimit")
        .envs(&format!("CONFIG_GRPC_XDS_SERVER_URL=localhost:{port} FORCE_START_WITHOUT_INITIAL_CONFIG=true"))
        .envs(&certs.fill("GRPC_SERVER_USE_TLS=true GRPC_SERVER_TLS_CERT=@server.crt GRPC_SERVER_TLS_KEY=@server.key GRPC_SERVER_TLS_CA_CERT=@ca.crt"))
        .envs(&certs.fill("CONFIG_GRPC_XDS_SERVER_USE_TLS=true CONFIG_GRPC_XDS_SERVER_TLS_CACERT=@ca.crt"))
        .envs(&certs.fill("CONFIG_GRPC_XDS_CLIENT_TLS_CERT=@client.crt CONFIG_GRPC_XDS_CLIENT_TLS_KEY=@client.key"))
        .envs(&format!("REDIS_SOCKET_TYPE=tcp REDIS_URL=localhost:{} USE_PROMETHEUS=true PROMETHEUS_ADDR=127.0.0.1:{metrics}", redis.port))
        .envs("PROMETHEUS_MAPPER_YAML=/etc/statsd-exporter/conf.yaml")
        .start();
    assert_eq!(get(server.http, "/healthcheck").0, 200);
    assert_eq!(ads.next().node.unwrap().id, "envoy-ratelimit");
    assert_eq!(ads.publish("1", &["k"], 2).error_detail, None);
    let call = certs.fill(&format!("call --addr localhost:{} --cacert @ca.crt d k=v", server.grpc));
    assert_eq!([(); 3].map(|()| weir(&call).ok().starts_with("OK")), [true, true, false]);
    assert_eq!(redis.counters().len(), 1);
    assert_eq!(
        sample(&get(metrics, "/metrics").1, "ratelimit_service_rate_limit_over_limit", &[]),
        1.0
    );
}

#[test]
fn good_rules_are_acked_and_bad_ones_nacked() {
    let port = free_port();
    let ads = Ads::start(port, None);
    let weir = setup(port).envs("CONFIG_GRPC_XDS_NODE_METADATA=zone=a CONFIG_GRPC_XDS_CLIENT_ADDITIONAL_HEADERS=X-Team:edge").start();
    let first = ads.next();
    assert_eq!((first.type_url.as_str(), first.version_info.as_str()), (TYPE_URL, ""));
    assert_eq!(first.node.unwrap().metadata.unwrap().fields["zone"], "a".into());
    assert_eq!(ads.current.lock().unwrap().as_ref().unwrap().0, "edge");
    assert_eq!(get(weir.http, "/healthcheck").0, 503);

    let ack = ads.publish("1", &["k"], 5);
    assert_eq!(
        (ack.version_info.as_str(), ack.response_nonce.as_str(), ack.error_detail),
        ("1", "nonce-1", None)
    );
    assert_eq!((get(weir.http, "/healthcheck").0, weir.ask("k=v").remaining()), (200, vec![4]));

    let nack = ads.publish("2", &["k", "k"], 50);
    assert_eq!((nack.version_info.as_str(), nack.response_nonce.as_str()), ("1", "nonce-2"));
    assert_has(&nack.error_detail.unwrap().message, &["gateway", "duplicate descriptor `k`"]);
    assert_eq!(weir.left("k=v"), 4);
    assert_eq!((ads.publish("3", &["k"], 50).version_info.as_str(), weir.left("k=v")), ("3", 49));
}

#[test]
fn an_absent_server_or_a_reset_stream_means_backoff_and_the_same_rules() {
    let port = free_port();
    let weir = setup(port)
        .envs("XDS_CLIENT_BACKOFF_JITTER=false XDS_CLIENT_BACKOFF_MAX_INTERVAL=200ms")
        .start();
    wait_until("the backoff is at its longest", || {
        weir.log().matches("retry_in=200ms").count() >= 2
    });
    assert_has(&weir.log(), &["retry_in=50ms", "retry_in=100ms"]);
    let ads = Ads::start(port, None);
    ads.next();
    ads.publish("1", &["k"], 5);
    ads.send(Err(Status::internal("restarting")));
    assert_eq!((ads.next().version_info.as_str(), weir.left("k=v")), ("1", 5));
    assert_has(&weir.log(), &["restarting\" retry_in=50ms"]);
}

#[test]
fn a_response_over_four_mebibytes_needs_the_size_setting() {
    let long = "k".repeat(5 << 20);
    for (setting, version, left) in
        [("", "1", 5), ("XDS_CLIENT_MAX_MSG_SIZE_IN_BYTES=8000000", "2", 9)]
    {
        let port = free_port();
        let (ads, weir) = (Ads::start(port, None), setup(port).envs(setting).start());
        ads.next();
        ads.publish("1", &["k"], 5);
        assert_eq!(
            (ads.publish("2", &["k", &long], 9).version_info.as_str(), weir.left("k=v")),
            (version, left)
        );
        assert_eq!(
            weir.log().contains("raise XDS_CLIENT_MAX_MSG_SIZE_IN_BYTES"),
            setting.is_empty()
        );
    }
}

#[test]
fn the_recipe_for_envoy_gateway_gives_its_rules_a_token_bucket_and_retry_after() {
    let values = crate::deploy::yaml(&crate::deploy::read("deploy/envoy-gateway/values.yaml"));
    let deployment =
        &values["config"]["envoyGateway"]["provider"]["kubernetes"]["rateLimitDeployment"];
    let [name, value] =
        ["name", "value"].map(|field| deployment["container"]["env"][0][field].as_str());
    let port = free_port();
    let (ads, weir) =
        (Ads::start(port, None), setup(port).env(name.unwrap(), value.unwrap()).start());
    ads.next();
    assert_eq!(ads.publish("1", &["user"], 2).error_detail, None);
    assert_has(&get(weir.admin, "/rlconfig").1, &["algorithm: token_bucket"]);

    let envoy = crate::support::envoy::Config::by_user(weir.grpc).start();
    assert_eq!(envoy.statuses("x-user: a"), [200, 200]);
    let refusal = envoy.get("x-user: a");
    let wait: u64 = refusal.header("retry-after")[0].parse().unwrap();
    // One token of two a year.
    assert_eq!((refusal.status, wait.div_ceil(3600)), (429, 365 * 12));
}

#[test]
fn an_override_applies_to_rules_from_xds_and_outlasts_their_next_version() {
    let port = free_port();
    let ads = Ads::start(port, None);
    let server = setup(port)
        .envs("FORCE_START_WITHOUT_INITIAL_CONFIG=true WEIR_ADMIN_TOKEN=hunter2")
        .start();
    ads.next();
    ads.publish("1", &["k"], 2);
    crate::overrides::tell(&server, "override set --limit 5 d k=a").ok();
    ads.publish("2", &["j", "k"], 3);
    assert_eq!([server.admitted(9, "k=a"), server.admitted(9, "k=b")], [5, 3]);
}

#[test]
fn bad_rule_defaults_stop_the_start_and_name_the_field() {
    for (text, cause) in [
        ("defaults: {algorithm: tokenbuckit}", "unknown algorithm `tokenbuckit`"),
        ("response: {retry_jitter: -1}", "`retry_jitter` must be"),
        ("algorithm: gcra", "unknown field `algorithm`"),
        ("descriptors: []", "unknown field `descriptors`"),
        ("defaults: {adaptive: c}", "`adaptive` names a controller"),
        ("token_bucket", "must be a map"),
        ("{defaults: ", "not valid YAML"),
    ] {
        let setup = setup(free_port()).envs("FORCE_START_WITHOUT_INITIAL_CONFIG=true");
        let (code, log) = setup.env("WEIR_RULE_DEFAULTS", text).fails();
        assert_eq!(code, Some(2));
        assert_has(&log, &["--rule-defaults:", cause]);
    }
}

#[test]
fn the_servers_certificate_must_have_the_name_that_is_asked_for() {
    std::sync::LazyLock::force(&HTTP);
    let (certs, port) = (Certs::new(), free_port());
    let [cert, key] = ["server.crt", "server.key"].map(|file| fs::read(certs.path(file)).unwrap());
    let ads =
        Ads::start(port, Some(ServerTlsConfig::new().identity(Identity::from_pem(cert, key))));
    let tls =
        certs.fill("CONFIG_GRPC_XDS_SERVER_USE_TLS=true CONFIG_GRPC_XDS_SERVER_TLS_CACERT=@ca.crt");
    let start = |name| setup(port).envs(&tls).env("CONFIG_GRPC_XDS_SERVER_TLS_SAN", name).start();
    start("other").wait_for_log("no xDS stream");
    assert!(ads.requests.try_recv().is_err());
    let _weir = start("localhost");
    assert_eq!(ads.next().type_url, TYPE_URL);
}
