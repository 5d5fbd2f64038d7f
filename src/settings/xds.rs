//! How to reach the xDS server.

use std::time::Duration;

use anyhow::{Context, Result};
use tonic::metadata::{MetadataKey, MetadataMap};

use super::Env;
use crate::tls::ClientTls;

pub struct Xds {
    pub address: String,
    pub tls: Option<ClientTls>,
    pub node_id: String,
    pub node_metadata: Vec<(String, String)>,
    pub headers: MetadataMap,
    pub first_backoff: Duration,
    pub last_backoff: Duration,
    /// What each failure multiplies the backoff by.
    pub growth: f64,
    pub jitter: bool,
    pub most_bytes: usize,
}

impl Xds {
    pub(super) fn read(env: &Env) -> Result<Self> {
        let tls = env.flag("CONFIG_GRPC_XDS_SERVER_USE_TLS")?.then(|| -> Result<_> {
            let tls = ClientTls {
                ca: env.path("CONFIG_GRPC_XDS_SERVER_TLS_CACERT"),
                identity: env.identity(
                    "CONFIG_GRPC_XDS_CLIENT_TLS_CERT",
                    "CONFIG_GRPC_XDS_CLIENT_TLS_KEY",
                )?,
                name: env.owned("CONFIG_GRPC_XDS_SERVER_TLS_SAN"),
                ..ClientTls::default()
            };
            tls.config().context("TLS for xDS")?;
            Ok(tls)
        });
        const HEADERS: &str = "CONFIG_GRPC_XDS_CLIENT_ADDITIONAL_HEADERS";
        let mut headers = MetadataMap::new();
        for (name, value) in env.pairs(HEADERS, &[':'])? {
            let header = MetadataKey::from_bytes(name.as_bytes()).ok().zip(value.parse().ok());
            let (name, value) =
                header.with_context(|| format!("{HEADERS} holds an invalid header"))?;
            headers.append(name, value);
        }
        let backoff = |name, seconds| -> Result<_> {
            let backoff = env.duration(name)?.unwrap_or(Duration::from_secs(seconds));
            Ok(backoff.max(Duration::from_millis(10)))
        };
        let growth = env.parsed("XDS_CLIENT_BACKOFF_RANDOM_FACTOR")?.filter(|&growth| growth > 1.0);
        let url = env.text("CONFIG_GRPC_XDS_SERVER_URL").unwrap_or("localhost:18000");
        let most_bytes = env.parsed("XDS_CLIENT_MAX_MSG_SIZE_IN_BYTES")?.filter(|&bytes| bytes > 0);
        Ok(Self {
            address: url.trim_start_matches("dns:///").into(),
            tls: tls.transpose()?,
            node_id: env.text("CONFIG_GRPC_XDS_NODE_ID").unwrap_or("default").into(),
            node_metadata: env.pairs("CONFIG_GRPC_XDS_NODE_METADATA", &['=', ':'])?,
            headers,
            first_backoff: backoff("XDS_CLIENT_BACKOFF_INITIAL_INTERVAL", 10)?,
            last_backoff: backoff("XDS_CLIENT_BACKOFF_MAX_INTERVAL", 60)?,
            growth: growth.map_or(2.0, |growth: f64| growth.min(100.0)),
            jitter: env.flag_or("XDS_CLIENT_BACKOFF_JITTER", true)?,
            most_bytes: most_bytes.unwrap_or(4 << 20),
        })
    }
}
