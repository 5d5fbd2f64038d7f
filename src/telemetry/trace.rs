//! One OTLP span for each call, as a child of the caller's.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context as _, Result};
use http::HeaderMap;
use opentelemetry::{
    Context, KeyValue,
    propagation::{Extractor, TextMapPropagator},
    trace::{
        SpanContext, SpanId, SpanKind, TraceContextExt, TraceFlags, TraceId, TraceState,
        Tracer as _, TracerProvider,
    },
};
use opentelemetry_otlp::{SpanExporter, WithHttpConfig, WithTonicConfig};
pub use opentelemetry_sdk::trace::Span;
use opentelemetry_sdk::{
    Resource,
    propagation::TraceContextPropagator,
    trace::{Sampler, SdkTracer, SdkTracerProvider},
};

use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use crate::tls::ClientTls;

/// The exporter reads its own `OTEL_EXPORTER_OTLP_*` variables.
pub struct Settings {
    pub grpc: bool,
    pub service: String,
    pub namespace: Option<String>,
    pub instance: Option<String>,
    /// The share of calls to trace, among those whose caller has not decided.
    pub sampling: f64,
    /// For an endpoint that starts with https.
    pub tls: Option<ClientTls>,
}

pub struct Tracer {
    provider: SdkTracerProvider,
    tracer: SdkTracer,
}

impl Tracer {
    pub fn start(settings: Settings) -> Result<Self> {
        let exporter = match (settings.grpc, settings.tls) {
            (true, None) => SpanExporter::builder().with_tonic().build(),
            (true, Some(tls)) => {
                SpanExporter::builder().with_tonic().with_tls_config(for_tonic(tls)?).build()
            }
            (false, tls) => {
                let client = reqwest::blocking::Client::builder()
                    .tls_backend_preconfigured(tls.unwrap_or_default().config()?);
                SpanExporter::builder()
                    .with_http()
                    .with_http_client(client.timeout(Duration::from_secs(10)).build()?)
                    .build()
            }
        };
        let instance = settings.instance.unwrap_or_else(|| format!("{:032x}", fastrand::u128(..)));
        let resource = Resource::builder()
            .with_service_name(settings.service)
            .with_attribute(KeyValue::new("service.instance.id", instance))
            .with_attributes(
                settings.namespace.map(|name| KeyValue::new("service.namespace", name)),
            );
        let provider = SdkTracerProvider::builder()
            .with_batch_exporter(exporter.context("cannot set up the OTLP exporter")?)
            .with_sampler(Sampler::ParentBased(Box::new(Sampler::TraceIdRatioBased(
                settings.sampling,
            ))))
            .with_resource(resource.build())
            .build();
        Ok(Self { tracer: provider.tracer("weir"), provider })
    }

    pub fn span(&self, headers: &HeaderMap) -> Span {
        let headers = Headers(headers);
        let mut parent =
            TraceContextPropagator::new().extract_with_context(&Context::new(), &headers);
        if let Some(b3) = b3(&headers).filter(|_| !parent.has_active_span()) {
            parent = parent.with_remote_span_context(b3);
        }
        let span =
            self.tracer.span_builder("envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit");
        span.with_kind(SpanKind::Server).start_with_context(&self.tracer, &parent)
    }

    /// Sends what is queued. It blocks.
    pub fn finish(&self) {
        _ = self.provider.shutdown_with_timeout(Duration::from_secs(2));
    }
}

fn for_tonic(tls: ClientTls) -> Result<ClientTlsConfig> {
    let read = |path: PathBuf| {
        std::fs::read(&path).with_context(|| format!("cannot read {}", path.display()))
    };
    let config = match tls.ca {
        Some(ca) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read(ca)?)),
        None => ClientTlsConfig::new().with_enabled_roots(),
    };
    Ok(match tls.identity {
        Some(own) => config.identity(Identity::from_pem(read(own.cert)?, read(own.key)?)),
        None => config,
    })
}

struct Headers<'a>(&'a HeaderMap);

impl Extractor for Headers<'_> {
    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name)?.to_str().ok()
    }

    fn keys(&self) -> Vec<&str> {
        self.0.keys().map(http::HeaderName::as_str).collect()
    }
}

/// Zipkin's headers, in either form. Istio sends them by default.
fn b3(headers: &Headers) -> Option<SpanContext> {
    let mut single = headers.get("b3").into_iter().flat_map(|text| text.split('-'));
    let [trace, span, sampled] = ["x-b3-traceid", "x-b3-spanid", "x-b3-sampled"]
        .map(|name| single.next().or(headers.get(name)));
    let (trace, span) = (TraceId::from_hex(trace?).ok()?, SpanId::from_hex(span?).ok()?);
    let flags = TraceFlags::default().with_sampled(!matches!(sampled, Some("0" | "false")));
    Some(SpanContext::new(trace, span, flags, true, TraceState::default()))
}
