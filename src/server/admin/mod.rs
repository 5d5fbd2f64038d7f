//! The routes of the admin port, and who may use them.

mod status;

use std::{fmt::Write, net::IpAddr, sync::Arc, time::Duration};

use axum::{
    Extension, Json, Router,
    body::Body,
    extract::State,
    http::{HeaderMap, StatusCode, header, uri::Authority},
    response::{Html, IntoResponse, Response},
    routing::{get, post},
};
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use super::{
    App,
    bounds::Charge,
    http::{aside, body, failure},
    wire::{self, Counts},
};
use crate::{
    limiter::{Call, Plan, Reading},
    rules::{Entry, Request, Rules, printable},
    store::{self, Source},
};

type Refusal = (StatusCode, String);

struct Admin {
    app: Arc<App>,
    token: Option<String>,
    on_loopback: bool,
}

pub(super) fn routes(app: Arc<App>, token: Option<String>, on_loopback: bool) -> Router {
    let script = [(header::CONTENT_TYPE, "text/javascript; charset=utf-8")];
    Router::new()
        .route("/", get(page))
        .route("/status.js", get((script, include_str!("status.js"))))
        .route("/rlconfig", get(rlconfig))
        .route("/stats", get(stats))
        .route("/api/status", get(snapshot))
        .route("/api/usage", post(usage))
        .route("/api/reset", post(reset))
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

async fn page() -> impl IntoResponse {
    let policy = "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'unsafe-inline'; \
        img-src data:; frame-ancestors 'none'";
    ([(header::CONTENT_SECURITY_POLICY, policy)], Html(include_str!("status.html")))
}

async fn snapshot(State(admin): State<Arc<Admin>>, headers: HeaderMap) -> Response {
    let values = admin.check_sight(&headers).is_ok();
    aside(move || Json(status::snapshot(&admin.app, values))).await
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

/// The answer of `/api/usage` and `/api/reset`.
#[derive(Serialize, Deserialize)]
pub struct Usage {
    /// `fallback` if Redis was away, and the numbers are this replica's estimate.
    pub source: String,
    pub descriptors: Vec<DescriptorUsage>,
}

#[derive(Serialize, Deserialize)]
pub struct DescriptorUsage {
    pub descriptor: String,
    /// The rule's file and line, or else `mismatch`.
    pub rule: Option<String>,
    pub mismatch: Option<String>,
    pub limits: Vec<LimitUsage>,
}

#[derive(Serialize, Deserialize)]
pub struct LimitUsage {
    pub limit: String,
    pub used: u64,
    pub remaining: u64,
    pub reset_seconds: u64,
}

async fn usage(
    State(admin): State<Arc<Admin>>,
    Extension(charge): Extension<Arc<Charge>>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Usage>, Refusal> {
    admin.check_sight(&headers)?;
    let mut charge = charge.another(0);
    let (rules, request) = read(&admin.app, body, &mut charge).await?;
    Ok(Json(peek(&admin.app, &rules, &request).await))
}

/// Answers with the usage that was forgotten.
async fn reset(
    State(admin): State<Arc<Admin>>,
    Extension(charge): Extension<Arc<Charge>>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Usage>, Refusal> {
    admin.check_token(&headers)?;
    let mut charge = charge.another(0);
    let (rules, request) = read(&admin.app, body, &mut charge).await?;
    let before = peek(&admin.app, &rules, &request).await;
    if before.source == Source::Fallback.name() || !forget(&admin.app, &rules, &request).await {
        return Err((StatusCode::SERVICE_UNAVAILABLE, "Redis did not answer; try again\n".into()));
    }
    for reset in before.descriptors.iter().filter(|usage| !usage.limits.is_empty()) {
        tracing::warn!(
            domain = printable(&request.domain),
            descriptor = reset.descriptor,
            "usage was reset"
        );
    }
    Ok(Json(before))
}

async fn read(
    app: &App,
    body: Body,
    charge: &mut Charge,
) -> Result<(Arc<Rules>, Request), Refusal> {
    let message = body::read(body, charge, &app.service.bounds).await.map_err(failure)?;
    // The request is kept, decoded, while each of its descriptors is looked up.
    charge.add(Counts::of(&message).map_err(failure)?.entries * size_of::<Entry>());
    Ok((app.service.rules().map_err(failure)?, wire::decode(message).map_err(failure)?))
}

/// Takes each descriptor alone, so that none replaces another's limit.
async fn peek(app: &App, rules: &Rules, request: &Request) -> Usage {
    let resolved = rules.resolve(request);
    let request = resolved.as_read(request);
    let (mut source, mut descriptors) = (Source::None, Vec::new());
    for ((demand, rule), descriptor) in
        resolved.demands.chunks(1).zip(&resolved.rules).zip(&request.descriptors)
    {
        let call = Call::new(store::now(), None, false);
        let plan = Plan::for_store(demand, call, &app.service.store).peek();
        let decision =
            plan.conclude(&app.service.store.decide(&plan.items, call.now, Duration::MAX).await);
        source = source.max(decision.source);
        let limit = |reading: &Reading| LimitUsage {
            limit: reading.limit.to_string(),
            used: reading.before,
            remaining: reading.remaining,
            reset_seconds: reading.reset_seconds(),
        };
        descriptors.push(DescriptorUsage {
            descriptor: rules.show(&descriptor.entries),
            rule: rule.map(|rule| rule.place.to_string()),
            mismatch: rules.mismatch(&request.domain, &descriptor.entries),
            limits: decision
                .statuses
                .iter()
                .flat_map(|status| &status.readings)
                .map(limit)
                .collect(),
        });
    }
    Usage { source: source.name().into(), descriptors }
}

/// Takes each descriptor alone, as [`peek`] does. False if Redis may not have forgotten them all.
async fn forget(app: &App, rules: &Rules, request: &Request) -> bool {
    for demand in rules.resolve(request).demands.chunks(1) {
        let call = Call::new(store::now(), None, false);
        if !app
            .service
            .store
            .reset(&Plan::for_store(demand, call, &app.service.store).items, call.now)
            .await
        {
            return false;
        }
    }
    true
}
