//! The listener of `USE_PROMETHEUS`.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};

use super::{Env, socket_address};
use crate::telemetry::mapper::{self, Naming};

pub struct Prometheus {
    pub address: SocketAddr,
    pub path: String,
    pub naming: Naming,
}

impl Prometheus {
    pub(super) fn read(env: &Env) -> Result<Self> {
        let path = env.text("PROMETHEUS_PATH").unwrap_or("/metrics");
        ensure!(path.starts_with('/'), "PROMETHEUS_PATH={path:?}: must start with /");
        let address = socket_address(env.text("PROMETHEUS_ADDR").unwrap_or(":9090"));
        Ok(Self {
            address: address.context("PROMETHEUS_ADDR")?,
            path: path.into(),
            naming: naming(env)?,
        })
    }
}

fn naming(env: &Env) -> Result<Naming> {
    if let Some(path) = env.text("PROMETHEUS_MAPPER_YAML") {
        let text = std::fs::read_to_string(path).map_err(Into::into);
        match text.and_then(|text| mapper::parse(&text)) {
            Ok(mapper) => return Ok(Naming::Mapped(mapper.into())),
            // envoyproxy/ratelimit starts with such a file, so a deployment may well have one.
            Err(error) => tracing::error!(
                path,
                cause = format!("{error:#}"),
                "cannot use PROMETHEUS_MAPPER_YAML; metrics have the default names"
            ),
        }
    }
    let milliseconds = env.flag("PROMETHEUS_RESPONSE_TIME_AS_MILLISECONDS")?;
    Ok(if milliseconds { Naming::Milliseconds } else { Naming::Default })
}
