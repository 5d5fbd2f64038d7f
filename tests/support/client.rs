//! Clients for gRPC and HTTP, as plain blocking calls.

use std::{sync::LazyLock, time::Duration};

use futures_util::future::join_all;
use prost_types::value::Kind;
use tokio::runtime::Runtime;
use tonic::transport::{Channel, Endpoint};

pub use self::protos::envoy::{
    extensions::common::ratelimit::v3::{RateLimitDescriptor, rate_limit_descriptor},
    service::ratelimit::v3::{
        RateLimitRequest, RateLimitResponse, rate_limit_response::Code,
        rate_limit_service_client::RateLimitServiceClient,
    },
};

#[allow(clippy::all, reason = "generated")]
pub mod protos {
    include!(concat!(env!("OUT_DIR"), "/protos.rs"));
}

pub const RLS_PATH: &str = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";

pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

/// A request in the domain `d`. Descriptors are `key=value,key=value`, separated by spaces.
pub fn request(descriptors: &str) -> RateLimitRequest {
    let entry = |text: &str| {
        let (key, value) = text.split_once('=').unwrap_or((text, ""));
        rate_limit_descriptor::Entry { key: key.to_owned().into(), value: value.to_owned().into() }
    };
    let descriptor = |text: &str| RateLimitDescriptor {
        entries: text.split(',').map(entry).collect(),
        ..Default::default()
    };
    RateLimitRequest {
        domain: "d".into(),
        descriptors: descriptors.split(' ').map(descriptor).collect(),
        hits_addend: 0,
    }
}

impl RateLimitRequest {
    pub fn in_domain(self, domain: &str) -> Self {
        Self { domain: domain.into(), ..self }
    }

    /// Sets each descriptor's own hits.
    pub fn hits(mut self, hits: u64) -> Self {
        self.descriptors.iter_mut().for_each(|descriptor| descriptor.hits_addend = Some(hits));
        self
    }

    pub fn refund(mut self, hits: u64) -> Self {
        self.descriptors.iter_mut().for_each(|descriptor| descriptor.is_negative_hits = true);
        self.hits(hits)
    }

    /// Gives each descriptor a limit of its own.
    pub fn limited_to(mut self, requests_per_unit: u32, unit: i32) -> Self {
        let limit = rate_limit_descriptor::RateLimitOverride {
            requests_per_unit,
            unit,
            unit_multiplier: None,
        };
        self.descriptors.iter_mut().for_each(|descriptor| descriptor.limit = Some(limit));
        self
    }
}

impl From<&str> for RateLimitRequest {
    fn from(descriptors: &str) -> Self {
        request(descriptors)
    }
}

impl From<&String> for RateLimitRequest {
    fn from(descriptors: &String) -> Self {
        request(descriptors)
    }
}

impl RateLimitResponse {
    pub fn passed(&self) -> bool {
        assert_ne!(self.overall_code(), Code::Unknown);
        self.overall_code() == Code::Ok
    }

    pub fn remaining(&self) -> Vec<u32> {
        self.statuses.iter().map(|status| status.limit_remaining).collect()
    }

    /// The first status's seconds until its reset.
    pub fn reset(&self) -> i64 {
        self.statuses[0].duration_until_reset.unwrap().seconds
    }

    pub fn ticket(&self) -> Option<&str> {
        let own = self.dynamic_metadata.as_ref()?.fields.get("weir")?;
        let Some(Kind::StructValue(own)) = &own.kind else { return None };
        let Some(Kind::StringValue(text)) = &own.fields.get("ticket")?.kind else { return None };
        Some(text)
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let header = self.response_headers_to_add.iter().find(|header| header.key == name);
        header.map(|header| header.value.as_str())
    }
}

#[derive(Clone)]
pub struct Client {
    pub channel: Channel,
    timeout: Option<Duration>,
}

impl Client {
    pub fn new(port: u16) -> Self {
        let _runtime = RUNTIME.enter();
        let endpoint = Endpoint::from_shared(format!("http://127.0.0.1:{port}")).unwrap();
        Self { channel: endpoint.connect_lazy(), timeout: None }
    }

    /// A client that sends `grpc-timeout`.
    pub fn within(&self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self.clone() }
    }

    pub async fn call(
        &self,
        request: RateLimitRequest,
    ) -> Result<RateLimitResponse, tonic::Status> {
        let mut request = tonic::Request::new(request);
        self.timeout.inspect(|timeout| request.set_timeout(*timeout));
        Ok(RateLimitServiceClient::new(self.channel.clone())
            .should_rate_limit(request)
            .await?
            .into_inner())
    }

    pub fn try_ask(
        &self,
        request: impl Into<RateLimitRequest>,
    ) -> Result<RateLimitResponse, tonic::Status> {
        RUNTIME.block_on(self.call(request.into()))
    }

    #[track_caller]
    pub fn ask(&self, request: impl Into<RateLimitRequest>) -> RateLimitResponse {
        self.try_ask(request).unwrap()
    }

    #[track_caller]
    pub fn passes(&self, request: impl Into<RateLimitRequest>) -> bool {
        self.ask(request).passed()
    }

    /// How many of so many calls, one after another, pass.
    pub fn admitted(&self, calls: usize, request: impl Into<RateLimitRequest>) -> usize {
        in_turn(&[self], calls, request)
    }

    /// What the first descriptor has left, without spending any.
    #[track_caller]
    pub fn left(&self, request: impl Into<RateLimitRequest>) -> u32 {
        self.ask(request.into().hits(0)).remaining()[0]
    }
}

impl AsRef<Client> for Client {
    fn as_ref(&self) -> &Client {
        self
    }
}

/// How many calls pass, of so many made one after another and spread evenly over `servers`.
pub fn in_turn(
    servers: &[impl AsRef<Client>],
    calls: usize,
    request: impl Into<RateLimitRequest>,
) -> usize {
    let request = request.into();
    servers
        .iter()
        .cycle()
        .take(calls)
        .filter(|server| server.as_ref().passes(request.clone()))
        .count()
}

/// The answers to so many calls made all at once and spread evenly over `servers`.
pub fn at_once(
    servers: &[impl AsRef<Client>],
    calls: usize,
    request: impl Into<RateLimitRequest>,
) -> Vec<RateLimitResponse> {
    let request = request.into();
    let calls =
        servers.iter().cycle().take(calls).map(|server| server.as_ref().call(request.clone()));
    RUNTIME.block_on(join_all(calls)).into_iter().map(Result::unwrap).collect()
}

pub fn passed(answers: &[RateLimitResponse]) -> usize {
    answers.iter().filter(|answer| answer.passed()).count()
}

pub static HTTP: LazyLock<reqwest::blocking::Client> = LazyLock::new(|| {
    #[expect(deprecated, reason = "the provider that weir uses")]
    let provider = rustls::crypto::ring::default_provider();
    _ = provider.clone().install_default();
    let tls = rustls::ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .unwrap();
    let tls = tls.with_root_certificates(rustls::RootCertStore::empty()).with_no_client_auth();
    let client = reqwest::blocking::Client::builder().tls_backend_preconfigured(tls).no_proxy();
    client.pool_max_idle_per_host(0).build().unwrap()
});

pub fn url(port: u16, path: &str) -> String {
    format!("http://127.0.0.1:{port}{path}")
}

/// The status and the body; status 0 if nothing answered.
pub fn send(request: reqwest::blocking::RequestBuilder) -> (u16, String) {
    let answer =
        request.send().and_then(|response| Ok((response.status().as_u16(), response.text()?)));
    answer.unwrap_or_default()
}

pub fn get(port: u16, path: &str) -> (u16, String) {
    send(HTTP.get(url(port, path)))
}

pub fn post(port: u16, path: &str, body: &str) -> (u16, String) {
    send(HTTP.post(url(port, path)).body(body.to_owned()))
}

/// The sum of the samples of a metric whose labels include each of `labels`.
pub fn sample(metrics: &str, name: &str, labels: &[&str]) -> f64 {
    let samples = metrics.lines().filter_map(|line| line.strip_prefix(name)?.rsplit_once(' '));
    let wanted = samples.filter(|(own, _)| {
        (own.is_empty() || own.starts_with('{')) && labels.iter().all(|label| own.contains(label))
    });
    wanted.map(|(_, value)| value.parse::<f64>().unwrap()).sum()
}
