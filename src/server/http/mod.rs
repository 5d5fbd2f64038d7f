//! The routes of the HTTP port.

mod metrics;

use std::sync::Arc;

use axum::{
    Router,
    body::Bytes,
    extract::{DefaultBodyLimit, State},
    http::{HeaderMap, StatusCode, Uri, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use tonic::Status;

use self::metrics::metrics;
use super::{
    App,
    wire::{self, rate_limit_response::Code},
};

/// JSON is built into a tree many times its size, and does not come through Envoy.
pub const MOST_JSON_BYTES: usize = 4 << 20;

pub fn routes(app: Arc<App>) -> Router {
    Router::new()
        .route("/healthcheck", get(health))
        .route("/json", post(json))
        .route("/metrics", get(metrics))
        .layer(DefaultBodyLimit::max(MOST_JSON_BYTES))
        .with_state(app)
}

/// For the listener of `PROMETHEUS_ADDR`. The path is compared as text, not read as a pattern.
pub fn metrics_only(app: Arc<App>, path: String) -> Router {
    let serve =
        async |State((app, path)): State<(Arc<App>, String)>, uri: Uri| match uri.path() == path {
            true => metrics(State(app)).await,
            false => StatusCode::NOT_FOUND.into_response(),
        };
    Router::new().fallback(serve).with_state((app, path))
}

async fn health(State(app): State<Arc<App>>) -> (StatusCode, &'static str) {
    app.health
        .trouble(&app.service)
        .map_or((StatusCode::OK, "OK"), |why| (StatusCode::SERVICE_UNAVAILABLE, why))
}

pub fn parse(body: &[u8]) -> Result<wire::RateLimitRequest, Status> {
    wire::request_from_json(body)
        .map_err(|error| Status::invalid_argument(format!("not a RateLimitRequest: {error}")))
}

pub fn failure(status: Status) -> (StatusCode, String) {
    let unavailable = status.code() == tonic::Code::Unavailable;
    let code = if unavailable { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::BAD_REQUEST };
    (code, format!("{}\n", status.message()))
}

async fn json(
    State(app): State<Arc<App>>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Response, (StatusCode, String)> {
    let response = app.service.answer(parse(&body), &headers).await.map_err(failure)?;
    let code = if response.overall_code() == Code::OverLimit {
        StatusCode::TOO_MANY_REQUESTS
    } else {
        StatusCode::OK
    };
    let text = wire::to_json("RateLimitResponse", &response);
    let text = text.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
    Ok((code, [(CONTENT_TYPE, "application/json")], text).into_response())
}

/// Builds a response on another thread: with many rules, it takes longer than a call may wait.
pub async fn aside<R: IntoResponse>(build: impl FnOnce() -> R + Send + 'static) -> Response {
    let built = tokio::task::spawn_blocking(|| build().into_response()).await;
    built.unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
}
