//! The routes of the HTTP port.

pub mod body;
mod connection;
mod metrics;

use std::sync::Arc;

use axum::{
    Extension, Router,
    body::Body,
    extract::State,
    http::{HeaderMap, StatusCode, Uri, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use tokio::sync::Semaphore;
use tonic::Status;

pub use self::connection::serve;
use self::metrics::metrics;
use super::{
    App,
    bounds::Charge,
    call::{self, Answer},
    wire::{self, rate_limit_response::Code},
};
use crate::telemetry::mapper::Naming;

pub fn routes(app: Arc<App>) -> Router {
    Router::new()
        .route("/healthcheck", get(health))
        .route("/json", post(json))
        .route("/metrics", get(|State(app)| metrics(app, Naming::Default.into())))
        .with_state(app)
}

/// For the listener of `PROMETHEUS_ADDR`. The path is compared as text, not read as a pattern.
pub fn metrics_only(app: Arc<App>, path: String, naming: Naming) -> Router {
    let naming = Arc::new(naming);
    Router::new().fallback(async move |uri: Uri| match uri.path() == path {
        true => metrics(app, naming).await,
        false => StatusCode::NOT_FOUND.into_response(),
    })
}

async fn health(State(app): State<Arc<App>>) -> (StatusCode, &'static str) {
    app.health
        .trouble(&app.service)
        .map_or((StatusCode::OK, "OK"), |why| (StatusCode::SERVICE_UNAVAILABLE, why))
}

pub fn failure(status: Status) -> (StatusCode, String) {
    let code = match status.code() {
        tonic::Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        tonic::Code::ResourceExhausted => StatusCode::PAYLOAD_TOO_LARGE,
        tonic::Code::DeadlineExceeded => StatusCode::REQUEST_TIMEOUT,
        tonic::Code::Internal => StatusCode::INTERNAL_SERVER_ERROR,
        _ => StatusCode::BAD_REQUEST,
    };
    (code, format!("{}\n", status.message()))
}

async fn json(
    State(app): State<Arc<App>>,
    Extension(charge): Extension<Arc<Charge>>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, (StatusCode, String)> {
    let (service, mut charge) = (&app.service, charge.another(0));
    let message = body::read(body, &mut charge, &service.bounds).await;
    let message = message.inspect_err(|status| service.refuse(status)).map_err(failure)?;
    let Answer { response, hold } = service.answer(message, &headers).await.map_err(failure)?;
    let code = match response.overall_code() {
        Code::OverLimit => StatusCode::TOO_MANY_REQUESTS,
        _ => StatusCode::OK,
    };
    let text = wire::to_json("RateLimitResponse", &response);
    let text = text.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
    drop(response);
    charge.add(text.len());
    call::hold(hold).await;
    Ok((code, [(CONTENT_TYPE, "application/json")], text).into_response())
}

/// Builds a response on another thread: with many rules, it takes longer than a call may wait.
pub async fn aside<R: IntoResponse>(build: impl FnOnce() -> R + Send + 'static) -> Response {
    static AT_ONCE: Semaphore = Semaphore::const_new(2);
    let turn = AT_ONCE.acquire().await;
    let built = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        build().into_response()
    });
    let built = built.await;
    built.unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
}
