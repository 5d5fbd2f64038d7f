//! Spans, as an OTLP collector receives them.

use std::sync::{Arc, Mutex};

use opentelemetry_proto::tonic::{
    collector::trace::v1::{
        ExportTraceServiceRequest as Export, ExportTraceServiceResponse, trace_service_server::*,
    },
    trace::v1::Span,
};
use prost::Message;
use tonic::{Request, Response, Status};

use crate::{prelude::*, support::envoy::Config};

/// Takes gRPC and HTTP on one port.
#[derive(Clone, Default)]
struct Collector(Arc<Mutex<Vec<Span>>>);

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: Request<Export>,
    ) -> Result<Response<ExportTraceServiceResponse>, Status> {
        let scopes = request
            .into_inner()
            .resource_spans
            .into_iter()
            .flat_map(|resource| resource.scope_spans);
        self.0.lock().unwrap().extend(scopes.flat_map(|scope| scope.spans));
        Ok(Response::new(ExportTraceServiceResponse::default()))
    }
}

impl Collector {
    fn start() -> (Self, u16) {
        let (collector, port) = (Self::default(), free_port());
        let by_http = async |axum::extract::State(collector): axum::extract::State<Self>,
                             body: bytes::Bytes| {
            collector.export(Request::new(Export::decode(body).unwrap())).await.unwrap();
        };
        let http = axum::Router::new()
            .route("/v1/traces", axum::routing::post(by_http))
            .with_state(collector.clone());
        let routes = tonic::service::Routes::from(http).add_service(
            TraceServiceServer::new(collector.clone())
                .accept_compressed(tonic::codec::CompressionEncoding::Gzip),
        );
        let _runtime = RUNTIME.enter();
        let incoming =
            tonic::transport::server::TcpIncoming::bind(([127, 0, 0, 1], port).into()).unwrap();
        RUNTIME.spawn(
            tonic::transport::Server::builder()
                .accept_http1(true)
                .add_routes(routes)
                .serve_with_incoming(incoming),
        );
        (collector, port)
    }

    fn wait_for(&self, wanted: impl Fn(&Span) -> bool) -> Span {
        let find = || self.0.lock().unwrap().iter().find(|span| wanted(span)).cloned();
        wait_until("the span arrives", || find().is_some());
        find().unwrap()
    }
}

fn is_weirs(span: &Span) -> bool {
    span.attributes.iter().any(|attribute| attribute.key == "weir.code")
}

fn traced(port: u16, more: &str) -> Weir {
    let variables = format!(
        "TRACING_ENABLED=true OTEL_EXPORTER_OTLP_ENDPOINT=http://127.0.0.1:{port} OTEL_BSP_SCHEDULE_DELAY=50"
    );
    Setup::new(&yearly("user", 5, "")).envs(&variables).envs(more).start()
}

#[test]
fn a_span_continues_envoys_trace() {
    let (collector, port) = Collector::start();
    let weir = traced(port, "TRACING_EXPORTER_PROTOCOL=grpc OTEL_EXPORTER_OTLP_COMPRESSION=gzip");
    let envoy = Config { collector: Some(port), ..Config::by_user(weir.grpc) }.start();
    assert_eq!(envoy.get("x-user: a").status, 200);
    let ours = collector.wait_for(is_weirs);
    assert_eq!(
        collector.wait_for(|span| span.span_id == ours.parent_span_id).trace_id,
        ours.trace_id
    );
}

#[test]
fn over_http_a_b3_parent_decides_the_sampling() {
    let (collector, port) = Collector::start();
    let weir = traced(port, "TRACING_SAMPLING_RATE=0");
    assert!(weir.passes("user=unsampled"));
    let body = r#"{"domain":"d","descriptors":[{"entries":[{"key":"user","value":"private"}]}]}"#;
    let b3 = format!("{}-{}-1", "ab".repeat(16), "cd".repeat(8));
    assert_eq!(send(HTTP.post(url(weir.http, "/json")).header("b3", b3).body(body)).0, 200);
    let span = collector.wait_for(is_weirs);
    assert!(!format!("{span:?}").contains("private"));
    assert_eq!((span.trace_id, span.parent_span_id), (vec![0xAB; 16], vec![0xCD; 8]));
}
