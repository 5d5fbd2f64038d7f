//! The real Envoy, in front of an upstream that it serves itself.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{
    client::get,
    process::{Process, free_port, tool},
};

pub const TYPES: &str = "type.googleapis.com/envoy.extensions";

pub struct Envoy {
    pub port: u16,
    pub admin: u16,
    pub process: Process,
    _folder: TempDir,
}

/// What differs between the tests' configurations.
pub struct Config {
    /// The gRPC port of each replica.
    pub replicas: Vec<u16>,
    pub cluster: &'static str,
    /// The route's `rate_limits`.
    pub rate_limits: Value,
    /// In place of Envoy's own gRPC client and the cluster.
    pub grpc_service: Option<Value>,
    /// Traces go to this OTLP port.
    pub collector: Option<u16>,
    /// Each request is logged in this format.
    pub access_log: Option<String>,
}

pub fn address(port: u16) -> Value {
    json!({"socket_address": {"address": "127.0.0.1", "port_value": port}})
}

fn cluster(name: &str, ports: &[u16]) -> Value {
    let endpoint = |&port: &u16| json!({"endpoint": {"address": address(port)}});
    let http2 = json!({"@type": format!("{TYPES}.upstreams.http.v3.HttpProtocolOptions"), "explicit_http_config": {"http2_protocol_options": {}}});
    json!({
        "name": name,
        "typed_extension_protocol_options": {"envoy.extensions.upstreams.http.v3.HttpProtocolOptions": http2},
        "load_assignment": {"cluster_name": name, "endpoints": [{"lb_endpoints": ports.iter().map(endpoint).collect::<Value>()}]},
    })
}

fn listener(port: u16, route: Value, filter: Option<Value>, tracing: Option<Value>) -> Value {
    let router = json!({"name": "router", "typed_config": {"@type": format!("{TYPES}.filters.http.router.v3.Router")}});
    let manager = json!({
        "@type": format!("{TYPES}.filters.network.http_connection_manager.v3.HttpConnectionManager"),
        "stat_prefix": "test",
        "tracing": tracing,
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
        "http_filters": filter.into_iter().chain([router]).collect::<Value>(),
    });
    json!({"address": address(port), "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}]})
}

impl Config {
    /// Limits by the header `x-user`, as the key `user`.
    pub fn by_user(weir: u16) -> Self {
        let rate_limits = json!([{"actions": [{"request_headers": {"header_name": "x-user", "descriptor_key": "user"}}]}]);
        Self {
            replicas: vec![weir],
            cluster: "weir",
            rate_limits,
            grpc_service: None,
            collector: None,
            access_log: None,
        }
    }

    pub fn start(self) -> Envoy {
        let [port, admin, upstream] = [(); 3].map(|()| free_port());
        let own_client = json!({"envoy_grpc": {"cluster_name": self.cluster}});
        // A failed call becomes a 500, so that no test mistakes it for an admission.
        let filter = json!({"name": "limit", "typed_config": {
            "@type": format!("{TYPES}.filters.http.ratelimit.v3.RateLimit"),
            "domain": "d",
            "timeout": "30s",
            "failure_mode_deny": true,
            "rate_limit_service": {"transport_api_version": "V3", "grpc_service": self.grpc_service.unwrap_or(own_client)},
        }});
        let limits = json!({"@type": format!("{TYPES}.filters.http.ratelimit.v3.RateLimitPerRoute"), "rate_limits": self.rate_limits});
        let limited = json!({"match": {"prefix": "/"}, "route": {"cluster": "upstream"}, "typed_per_filter_config": {"limit": limits}});
        let echo =
            |name| json!({"header": {"key": "upstream-saw", "value": format!("%REQ({name})%")}});
        let echo = ["ratelimit-remaining", "x-ratelimit-remaining", "x-ratelimit-shadow"].map(echo);
        let hello = json!({"match": {"prefix": "/"}, "response_headers_to_add": echo, "direct_response": {"status": 200, "body": {"inline_string": "hello"}}});
        let tracing = self.collector.map(|_| {
            json!({"provider": {"name": "otel", "typed_config": {
                "@type": "type.googleapis.com/envoy.config.trace.v3.OpenTelemetryConfig",
                "service_name": "envoy",
                "grpc_service": {"envoy_grpc": {"cluster_name": "collector"}},
            }}})
        });
        let clusters = [cluster(self.cluster, &self.replicas), cluster("upstream", &[upstream])];
        let mut front = listener(port, limited, Some(filter), tracing);
        if let Some(format) = self.access_log {
            front["filter_chains"][0]["filters"][0]["typed_config"]["access_log"] = json!([{"typed_config": {
                "@type": format!("{TYPES}.access_loggers.stream.v3.StderrAccessLog"),
                "log_format": {"text_format_source": {"inline_string": format + "\n"}},
            }}]);
        }
        let config = json!({
            "admin": {"address": address(admin)},
            "static_resources": {
                "listeners": [front, listener(upstream, hello, None, None)],
                "clusters": clusters.into_iter().chain(self.collector.map(|port| cluster("collector", &[port]))).collect::<Value>(),
            },
        });
        Envoy::start(&config.to_string(), port, admin)
    }
}

/// An Envoy that passes gRPC on to `port`, as Istio's sidecar does in a pod.
pub fn sidecar(port: u16) -> Envoy {
    let [own, admin] = [(); 2].map(|()| free_port());
    let route = json!({"match": {"prefix": "/"}, "route": {"cluster": "inbound"}});
    let config = json!({
        "admin": {"address": address(admin)},
        "static_resources": {"listeners": [listener(own, route, None, None)], "clusters": [cluster("inbound", &[port])]},
    });
    Envoy::start(&config.to_string(), own, admin)
}

pub struct Reply {
    pub status: u16,
    head: String,
    pub body: String,
}

impl Reply {
    /// Every value of a header.
    pub fn header(&self, name: &str) -> Vec<&str> {
        self.head.lines().filter_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).collect()
    }
}

impl Envoy {
    /// `config` must listen on `port` and `admin`.
    pub fn start(config: &str, port: u16, admin: u16) -> Self {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join("envoy.yaml");
        fs::write(&path, config).unwrap();
        let flags = "--concurrency 1 --disable-hot-restart --log-level warn --file-flush-interval-msec 100 --config-path";
        let mut process = Process::start(tool("envoy").args(flags.split(' ')).arg(path));
        process.wait_until("Envoy is ready", || get(admin, "/ready").0 == 200);
        Self { port, admin, process, _folder: folder }
    }

    /// `headers` are raw lines, so that they can hold any bytes.
    pub fn get(&self, headers: impl AsRef<[u8]>) -> Reply {
        let mut socket = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        socket
            .write_all(
                &[
                    b"GET / HTTP/1.1\r\nhost: test\r\nconnection: close\r\n",
                    headers.as_ref(),
                    b"\r\n\r\n",
                ]
                .concat(),
            )
            .unwrap();
        let mut text = String::new();
        socket.read_to_string(&mut text).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").unwrap();
        Reply { status: head[9..12].parse().unwrap(), head: head.into(), body: body.into() }
    }

    pub fn statuses<const N: usize>(&self, headers: impl AsRef<[u8]>) -> [u16; N] {
        [(); N].map(|()| self.get(&headers).status)
    }
}
