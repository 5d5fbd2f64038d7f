//! Proxies that spread keys over several servers: twemproxy, and Envoy's redis_proxy.

use std::{fs, net::TcpStream};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{
    envoy::{Envoy, TYPES, address},
    process::{Process, free_port, tool},
    redis::Redis,
};

pub struct Sharding {
    pub port: u16,
    _running: Box<dyn Send>,
}

impl Sharding {
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn twemproxy(servers: &[Redis], by_tag: bool) -> Self {
        Self::twemproxy_with(servers, if by_tag { "hash_tag: \"{}\"" } else { "" })
    }

    pub fn twemproxy_with(servers: &[Redis], setting: &str) -> Self {
        let (port, folder) = (free_port(), TempDir::new().unwrap());
        let mut config = format!("pool:\n  listen: 127.0.0.1:{port}\n  redis: true\n  {setting}\n");
        config += "  servers:\n";
        for server in servers {
            config += &format!("   - 127.0.0.1:{}:1\n", server.port);
        }
        let path = folder.path().join("nutcracker.yml");
        fs::write(&path, config).unwrap();
        let stats = ["--stats-addr", "127.0.0.1", "--stats-port", &free_port().to_string()];
        let mut process =
            Process::start(tool("nutcracker").args(stats).arg("--conf-file").arg(path));
        process.wait_until("twemproxy listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        Self { port, _running: Box::new((process, folder)) }
    }

    pub fn envoy(servers: &[Redis], by_tag: bool) -> Self {
        let upstream = json!({"lb_policy": "RING_HASH"});
        Self::envoy_with(servers, upstream, json!({"enable_hashtagging": by_tag}))
    }

    /// Envoy logs in to the nodes with `password`, and its own clients need none.
    pub fn envoy_before_a_cluster(nodes: &[Redis], password: &str) -> Self {
        let login = json!({
            "@type": format!("{TYPES}.filters.network.redis_proxy.v3.RedisProtocolOptions"),
            "auth_password": {"inline_string": password},
        });
        let discovery = json!({"@type": format!("{TYPES}.clusters.redis.v3.RedisClusterConfig")});
        let upstream = json!({
            "lb_policy": "CLUSTER_PROVIDED",
            "cluster_type": {"name": "envoy.clusters.redis", "typed_config": discovery},
            "typed_extension_protocol_options": {"envoy.filters.network.redis_proxy": login},
        });
        Self::envoy_with(nodes, upstream, json!({"enable_redirection": true}))
    }

    fn envoy_with(servers: &[Redis], mut upstream: Value, mut settings: Value) -> Self {
        let [port, admin] = [(); 2].map(|()| free_port());
        let endpoint = |server: &Redis| json!({"endpoint": {"address": address(server.port)}});
        let endpoints = json!([{"lb_endpoints": servers.iter().map(endpoint).collect::<Value>()}]);
        upstream["name"] = "redis".into();
        upstream["load_assignment"] = json!({"cluster_name": "redis", "endpoints": endpoints});
        settings["op_timeout"] = "30s".into();
        let filter = json!({"name": "redis", "typed_config": {
            "@type": format!("{TYPES}.filters.network.redis_proxy.v3.RedisProxy"),
            "stat_prefix": "redis",
            "settings": settings,
            "prefix_routes": {"catch_all_route": {"cluster": "redis"}},
        }});
        let config = json!({
            "admin": {"address": address(admin)},
            "static_resources": {
                "listeners": [{"address": address(port), "filter_chains": [{"filters": [filter]}]}],
                "clusters": [upstream],
            },
        });
        Self { port, _running: Box::new(Envoy::start(&config.to_string(), port, admin)) }
    }
}
