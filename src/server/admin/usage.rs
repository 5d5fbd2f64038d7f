//! `/api/usage`. Each descriptor is taken alone, so that none replaces another's limit.

use std::{iter::once, slice, sync::Arc, time::Duration};

use axum::{Extension, Json, body::Body, extract::State, http::HeaderMap};
use serde::{Deserialize, Serialize};

use super::{Admin, Refusal};
use crate::{
    algorithm::{SECOND, pools},
    limiter::{Call, Demand, Limit, Plan, Prospect, override_id},
    rules::{Entry, Request, Rules},
    server::{
        bounds::Charge,
        call::Service,
        herald::Listed,
        http::{body, failure},
        wire::{self, Counts},
    },
    store::{
        self, Item, OnFailure, Source, Store, local_now,
        ticket::{Holders, Kind},
    },
};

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
    /// Its calls pass whatever the limits say.
    #[serde(default)]
    pub shadow: bool,
    /// The longest of its bans, also one that an override exempts it from.
    pub banned_seconds: Option<u64>,
    pub limits: Vec<LimitUsage>,
    /// What an override calls each limit of the rule, also one that it is exempt from.
    #[serde(default)]
    pub names: Vec<String>,
    #[serde(default)]
    pub overrides: Vec<Listed>,
}

#[derive(Serialize, Deserialize)]
pub struct LimitUsage {
    pub limit: String,
    pub used: u64,
    pub remaining: u64,
    pub reset_seconds: u64,
    /// How long a ban lasts yet.
    pub banned_seconds: Option<u64>,
    /// `None` only from an older server.
    pub state: Option<Prospect>,
    /// Under `in_flight` or `reserve`.
    pub tickets: Option<Holders>,
}

pub(super) async fn usage(
    State(admin): State<Arc<Admin>>,
    Extension(charge): Extension<Arc<Charge>>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Usage>, Refusal> {
    admin.check_sight(&headers)?;
    let (rules, request, _charge) = read(&admin.app.service, body, &charge).await?;
    Ok(Json(peek(&admin.app.service, &rules, &request).await))
}

/// The charge covers the request for as long as it is kept.
pub(super) async fn read(
    service: &Service,
    body: Body,
    charge: &Charge,
) -> Result<(Arc<Rules>, Request, Charge), Refusal> {
    let mut charge = charge.another(0);
    let message = body::read(body, &mut charge, &service.bounds).await.map_err(failure)?;
    charge.add(Counts::of(&message).map_err(failure)?.entries * size_of::<Entry>());
    Ok((service.rules().map_err(failure)?, wire::decode(message).map_err(failure)?, charge))
}

pub(super) async fn peek(service: &Service, rules: &Rules, request: &Request) -> Usage {
    let (store, resolved) = (&service.store, rules.resolve(request));
    let (mut source, mut descriptors) = (Source::None, Vec::new());
    for (index, descriptor) in resolved.as_read(request).descriptors.iter().enumerate() {
        let demand = &resolved.demands[index];
        let (limits, read_from) = limits_of(store, demand).await;
        source = source.max(read_from);
        descriptors.push(DescriptorUsage {
            descriptor: rules.show(&descriptor.entries),
            rule: resolved.rules[index].map(|rule| rule.place.to_string()),
            mismatch: rules.mismatch(&request.domain, &descriptor.entries),
            shadow: service.behaviour.shadow || demand.policy.shadow,
            banned_seconds: demand
                .policy
                .limits
                .iter()
                .filter_map(|limit| banned_seconds(store, demand, limit))
                .max(),
            limits,
            names: demand.policy.limits.iter().map(|limit| limit.label()).collect(),
            overrides: overrides_of(store, demand),
        });
    }
    Usage { source: source.name().into(), descriptors }
}

/// Additive limits count as one.
async fn limits_of(store: &Store, demand: &Demand<'_>) -> (Vec<LimitUsage>, Source) {
    let call = Call::new(store::now(), None, false);
    let mut plan = Plan::for_store(slice::from_ref(demand), call, store);
    let peek = plan.clone().peek();
    let mut outcome = store.decide(&peek.items, call.now, Duration::MAX).await;
    let mut tickets = Vec::new();
    for (item, verdict) in peek.items.iter().zip(&mut outcome.verdicts) {
        let holders = store.holders(item, false).await;
        if let Some(Err(_)) = holders {
            outcome.source = Source::Fallback;
        }
        let holders = holders.map(|holders| holders.unwrap_or_else(|estimate| estimate));
        if item.handling.ticketing.is_some_and(|own| own.kind == Kind::Slot) {
            verdict.used = holders.unwrap_or_default().open.into();
        }
        tickets.push(holders);
    }

    if let Some(shared) = store.shared().filter(|_| outcome.source == Source::Fallback) {
        for item in &mut plan.items {
            item.check = shared.share_of(&item.check);
        }
    }
    let decision = peek.conclude(&outcome);
    let readings = decision.statuses.iter().flat_map(|status| &status.readings);
    let mut limits = Vec::new();
    for (reading, pool) in readings.zip(pools(&plan.items)) {
        let outage = outage_of(store, &plan.items[pool.start], outcome.source);
        limits.push(LimitUsage {
            limit: plan.describe(pool.clone()),
            used: reading.before,
            remaining: reading.remaining,
            reset_seconds: reading.reset_seconds(),
            banned_seconds: banned_seconds(store, demand, reading.limit),
            tickets: tickets[pool.start],
            state: Some(plan.prospect(pool, &outcome.verdicts, outage)),
        });
    }
    (limits, outcome.source)
}

fn banned_seconds(store: &Store, demand: &Demand, limit: &Limit) -> Option<u64> {
    let micros = limit.banned_for(demand.identity, &store.board().view(local_now)?)?;
    Some((micros / SECOND).ceil() as u64)
}

/// What the item does without Redis, if that is in trouble. `source` is that of a look at it just
/// now, which can fail on a shard that is mostly well.
fn outage_of(store: &Store, item: &Item, source: Source) -> Option<OnFailure> {
    let trouble = store.shared().and_then(|shared| shared.trouble_of(&item.check));
    let trouble = trouble.or((source == Source::Fallback).then_some(Duration::ZERO))?;
    Some(item.handling.policy(trouble))
}

fn overrides_of(store: &Store, demand: &Demand) -> Vec<Listed> {
    let labels = demand.policy.limits.iter().map(|limit| Some(limit.label()));
    let ids = once(None).chain(labels).map(|label| override_id(demand.identity, label.as_deref()));
    ids.filter_map(|id| store.board().in_force(id, local_now())).map(Listed::from).collect()
}
