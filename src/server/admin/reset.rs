//! `/api/reset` and the lifting of bans.

use std::{slice, sync::Arc};

use axum::{
    Extension, Json,
    body::Body,
    extract::State,
    http::{HeaderMap, StatusCode},
};

use super::{
    Admin, Refusal, redis_is_away, sync_board,
    usage::{Usage, peek, read},
};
use crate::{
    limiter::{Call, Demand, Plan},
    rules::printable,
    server::{bounds::Charge, call::Service},
    store::{self, Source, board::Strike, local_now},
};

/// Answers with the usage that was forgotten.
pub(super) async fn reset(
    State(admin): State<Arc<Admin>>,
    Extension(charge): Extension<Arc<Charge>>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Usage>, Refusal> {
    admin.check_token(&headers)?;
    let service = &admin.app.service;
    let (rules, request, _charge) = read(service, body, &charge).await?;
    let demands = rules.resolve(&request).demands;
    // Another replica may have made a ban a moment ago.
    let bans =
        demands.iter().flat_map(|demand| &demand.policy.limits).any(|limit| limit.ban.is_some());
    let sync_bans = async || {
        if bans { sync_board(&service.store).await } else { Ok(()) }
    };
    sync_bans().await?;
    let before = peek(service, &rules, &request).await;
    if before.source == Source::Fallback.name() {
        return Err(redis_is_away());
    }
    for (demand, usage) in demands.iter().zip(&before.descriptors) {
        if !demand.policy.limits.is_empty() {
            forget(service, demand).await?;
            tracing::warn!(
                domain = printable(&request.domain),
                descriptor = usage.descriptor,
                "usage was reset"
            );
        }
    }
    sync_bans().await?;
    Ok(Json(before))
}

/// Answers with the usage as it was, which stays.
pub(super) async fn lift_bans(
    State(admin): State<Arc<Admin>>,
    Extension(charge): Extension<Arc<Charge>>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Usage>, Refusal> {
    admin.check_token(&headers)?;
    let service = &admin.app.service;
    let (rules, request, _charge) = read(service, body, &charge).await?;
    sync_board(&service.store).await?;
    let before = peek(service, &rules, &request).await;
    if let Some(free) = before.descriptors.iter().find(|usage| usage.banned_seconds.is_none()) {
        return Err((StatusCode::NOT_FOUND, format!("{} is not banned\n", free.descriptor)));
    }
    for demand in &rules.resolve(&request).demands {
        pardon(service, demand).await?;
    }
    sync_board(&service.store).await?;
    Ok(Json(before))
}

/// Forgets a descriptor's usage, its tickets, its refusals and its bans.
async fn forget(service: &Service, demand: &Demand<'_>) -> Result<(), Refusal> {
    let (store, call) = (&service.store, Call::new(store::now(), None, false));
    let mut plan = Plan::new(slice::from_ref(demand), call);
    plan.adopt(store);
    if !store.reset(&plan.items, call.now).await {
        return Err(redis_is_away());
    }
    for item in &plan.items {
        if let Some(Err(_)) = store.holders(item, true).await {
            return Err(redis_is_away());
        }
    }
    pardon(service, demand).await
}

/// Forgets a descriptor's refusals and its bans.
async fn pardon(service: &Service, demand: &Demand<'_>) -> Result<(), Refusal> {
    let store = &service.store;
    let strikes: Vec<Strike> = {
        let board = store.board().view(local_now);
        let limits = demand.policy.limits.iter();
        limits.filter_map(|limit| limit.next_strike(demand.identity, board.as_ref())).collect()
    };
    let refusals: Vec<_> = strikes.iter().map(Strike::item).collect();
    if !refusals.is_empty() && !store.reset(&refusals, store::now()).await {
        return Err(redis_is_away());
    }
    for ban in strikes.iter().filter_map(|strike| store.board().lift(strike, local_now())) {
        service.recorder.herald.changed("ban_lifted", &ban.into());
    }
    Ok(())
}
