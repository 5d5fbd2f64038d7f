//! The routes of the admin port, and who may use them.

mod board;
mod page;
mod reset;
mod status;
mod usage;

use std::{fmt::Write, net::IpAddr, sync::Arc};

use axum::{
    Json, Router,
    extract::State,
    http::{HeaderMap, StatusCode, header, uri::Authority},
    response::Response,
    routing::{get, post},
};
pub use board::{Change, Overrides};
use subtle::ConstantTimeEq;
pub use usage::{LimitUsage, Usage};

use super::{App, http::aside, reports};
use crate::store::Store;

type Refusal = (StatusCode, String);

fn redis_is_away() -> Refusal {
    (
        StatusCode::SERVICE_UNAVAILABLE,
        "Redis did not answer, or denied a command; see weir's log, and try again\n".into(),
    )
}

async fn sync_board(store: &Store) -> Result<(), Refusal> {
    if store.sync_board().await { Ok(()) } else { Err(redis_is_away()) }
}

struct Admin {
    app: Arc<App>,
    token: Option<String>,
    on_loopback: bool,
}

pub(super) fn routes(app: Arc<App>, token: Option<String>, on_loopback: bool) -> Router {
    page::routes()
        .route("/rlconfig", get(rlconfig))
        .route("/stats", get(stats))
        .route("/api/status", get(snapshot))
        .route("/api/usage", post(usage::usage))
        .route("/api/reset", post(reset::reset))
        .route("/api/overrides", get(board::overrides).post(board::set).delete(board::remove))
        .route("/api/bans", get(board::bans).delete(reset::lift_bans))
        .with_state(Arc::new(Admin { app, token, on_loopback }))
}

impl Admin {
    fn check_token(&self, headers: &HeaderMap) -> Result<(), Refusal> {
        let Some(token) = &self.token else {
            return Err((
                StatusCode::FORBIDDEN,
                "this needs a token, and the server has none: set WEIR_ADMIN_TOKEN\n".into(),
            ));
        };
        let given = headers
            .get(header::AUTHORIZATION)
            .and_then(|value| value.as_bytes().split_at_checked(7));
        let given = given.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "));
        match given.is_some_and(|(_, given)| given.ct_eq(token.as_bytes()).into()) {
            true => Ok(()),
            false => {
                Err((StatusCode::UNAUTHORIZED, "the admin token is missing or wrong\n".into()))
            }
        }
    }

    /// Whether the caller may see descriptor values. The host counts too, since a web page can
    /// point a name of its own at loopback.
    fn check_sight(&self, headers: &HeaderMap) -> Result<(), Refusal> {
        let host =
            headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
        let local = host.is_some_and(|host| {
            let host = host.host().trim_matches(['[', ']']);
            host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
        });
        if self.on_loopback && local { Ok(()) } else { self.check_token(headers) }
    }
}

async fn snapshot(State(admin): State<Arc<Admin>>, headers: HeaderMap) -> Response {
    let values = admin.check_sight(&headers).is_ok();
    let token = match (&admin.token, admin.check_token(&headers)) {
        (None, _) => "none",
        (_, Ok(())) => "right",
        (_, Err(_)) => "needed",
    };
    let (reports, whole) = reports::all(&admin.app).await;
    aside(move || {
        let mut snapshot = status::snapshot(&admin.app, &reports, values);
        (snapshot["token"], snapshot["whole"]) = (token.into(), whole.into());
        Json(snapshot)
    })
    .await
}

async fn stats(State(admin): State<Arc<Admin>>, headers: HeaderMap) -> Response {
    let values = admin.check_sight(&headers).is_ok();
    aside(move || admin.app.service.recorder.stats.text(values)).await
}

async fn rlconfig(State(admin): State<Arc<Admin>>) -> Response {
    let rules = admin.app.service.rules().unwrap_or_default();
    aside(move || {
        let mut text = String::new();
        for rule in rules.all() {
            let (name, policy) = (rule.name().dotted(false), &rule.policy);
            let modes = format!("shadow_mode: {}, quota_mode: {}", policy.shadow, policy.quota);
            for limit in &policy.limits {
                if limit.is_in_flight() {
                    _ = writeln!(
                        text,
                        "{name}: unit=UNKNOWN requests_per_unit=0, {modes}, in_flight: {}",
                        limit.rate
                    );
                    continue;
                }
                let (unit, algorithm) = (limit.unit.name().to_uppercase(), limit.algorithm.name());
                _ = write!(text, "{name}: unit={unit} requests_per_unit={}, {modes}", limit.rate);
                _ = writeln!(
                    text,
                    ", algorithm: {algorithm}, unit_multiplier: {}",
                    limit.multiplier
                );
            }
            if policy.unlimited {
                _ = writeln!(
                    text,
                    "{name}: unit=UNKNOWN requests_per_unit=0, {modes}, unlimited: true"
                );
            }
        }
        text
    })
    .await
}
