//! A call that brings tickets back, or may get one.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tonic::Status;

use super::metadata;
use crate::{
    limiter::{Call, Plan},
    rules::{Descriptor, Request, Resolved},
    server::wire::RateLimitResponse,
    store::{Granted, Outcome, Store, ticket::Ending},
};

/// The tickets that come back are ended first, so that a call can take the slot that it frees.
pub async fn decide(
    store: &Store,
    (request, resolved): (&Request, &Resolved<'_>),
    plan: &Plan<'_>,
    call: Call,
) -> Result<(Outcome, Option<Box<Granted>>), Status> {
    let (budget, started) = (call.patience.unwrap_or(Duration::MAX), Instant::now());
    let endings = (request.descriptors.iter().zip(&resolved.demands))
        .filter_map(|(descriptor, demand)| ending_of(descriptor, demand.hits));
    join_all(endings.map(|(ticket, ending)| store.take_back(ticket, ending, budget))).await;

    let rest = budget.saturating_sub(started.elapsed());
    if !plan.gives_tickets {
        return Ok((store.decide(&plan.items, call.now, rest).await, None));
    }
    // In a task of its own, so that what it takes is given back if the caller leaves meanwhile.
    let admitting = tokio::spawn(store.clone().admit(plan.items.to_vec(), call.now, rest));
    let (outcome, granted) =
        admitting.await.map_err(|error| Status::internal(error.to_string()))?;
    Ok((outcome, granted.map(Box::new)))
}

fn ending_of(descriptor: &Descriptor, hits: u64) -> Option<(&[u8], Ending)> {
    let entry = descriptor.ticket().filter(|_| !descriptor.refund)?;
    Some((
        &entry.value,
        if entry.key == Descriptor::RELEASE { Ending::Release } else { Ending::Settle(hits) },
    ))
}

/// Waits out the answer's `hold`, and then gives it its ticket. A caller that has left by then, or whose
/// `deadline` has passed, would never send it back.
pub async fn hand_out(
    granted: Granted,
    response: &mut RateLimitResponse,
    hold: Duration,
    deadline: Option<Instant>,
) {
    super::hold(hold).await;
    if deadline.is_none_or(|deadline| Instant::now() < deadline)
        && let Some(ticket) = granted.into_ticket()
    {
        metadata::add_ticket(response.dynamic_metadata.get_or_insert_default(), ticket);
    }
}
