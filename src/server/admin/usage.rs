//! `/api/usage`. Each descriptor is taken alone, so that none replaces another's limit.

use std::{iter::once, slice, sync::Arc, time::Duration};

use axum::{Extension, Json, body::Body, extract::State, http::HeaderMap};
use serde::{Deserialize, Serialize};

use super::{Admin, Refusal};
use crate::{
    algorithm::SECOND,
    limiter::{Call, Demand, Plan, Reading, override_id},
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
    /// Redis is in trouble, and calls that it does not decide are refused whatever remains.
    #[serde(default)]
    pub denying: bool,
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
    Ok(Json(peek(&admin.app.service.store, &rules, &request).await))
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

pub(super) async fn peek(store: &Store, rules: &Rules, request: &Request) -> Usage {
    let resolved = rules.resolve(request);
    let (mut source, mut descriptors) = (Source::None, Vec::new());
    for (index, descriptor) in resolved.as_read(request).descriptors.iter().enumerate() {
        let (demand, call) = (&resolved.demands[index], Call::new(store::now(), None, false));
        let plan = Plan::for_store(slice::from_ref(demand), call, store).peek();
        let mut outcome = store.decide(&plan.items, call.now, Duration::MAX).await;
        let mut tickets = Vec::new();
        for (item, verdict) in plan.items.iter().zip(&mut outcome.verdicts) {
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
        let decision = plan.conclude(&outcome);
        source = source.max(decision.source);
        let limit = |((reading, tickets), item): ((&Reading, _), _)| LimitUsage {
            denying: is_denying(store, item, decision.source),
            tickets,
            limit: reading.describe(),
            used: reading.before,
            remaining: reading.remaining,
            reset_seconds: reading.reset_seconds(),
            banned_seconds: reading
                .standing
                .bar
                .filter(|bar| bar.is_ban)
                .map(|ban| (ban.lasts / SECOND).ceil() as u64),
        };
        descriptors.push(DescriptorUsage {
            descriptor: rules.show(&descriptor.entries),
            rule: resolved.rules[index].map(|rule| rule.place.to_string()),
            mismatch: rules.mismatch(&request.domain, &descriptor.entries),
            limits: decision
                .statuses
                .iter()
                .flat_map(|status| &status.readings)
                .zip(tickets)
                .zip(&plan.items)
                .map(limit)
                .collect(),
            names: demand.policy.limits.iter().map(|limit| limit.label()).collect(),
            overrides: overrides_of(store, demand),
        });
    }
    Usage { source: source.name().into(), descriptors }
}

/// `source` is that of a look at the item just now, which can fail on a shard that is mostly well.
fn is_denying(store: &Store, item: &Item, source: Source) -> bool {
    let trouble = store.shared().and_then(|shared| shared.trouble_of(&item.check));
    let trouble = trouble.or((source == Source::Fallback).then_some(Duration::ZERO));
    trouble.is_some_and(|trouble| item.handling.policy(trouble) == OnFailure::Deny)
}

fn overrides_of(store: &Store, demand: &Demand) -> Vec<Listed> {
    let labels = demand.policy.limits.iter().map(|limit| Some(limit.label()));
    let ids = once(None).chain(labels).map(|label| override_id(demand.identity, label.as_deref()));
    ids.filter_map(|id| store.board().in_force(id, local_now())).map(Listed::from).collect()
}
