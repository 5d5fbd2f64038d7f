//! Counts a call's refusals toward bans. The answer does not wait for that.

use std::time::Duration;

use futures_util::FutureExt;

use super::{Service, decided::Decided};
use crate::{
    limiter::Status,
    store::{self, board::Board},
};

pub fn count(service: &Service, Decided { rules, request, resolved, decision }: Decided) {
    if !decision.statuses.iter().any(Status::is_over) {
        return;
    }
    let about =
        |index: usize| rules.about(&request.domain, &resolved.as_read(request).descriptors[index]);
    for strike in decision.strikes(about) {
        let (store, herald) = (service.store.clone(), service.recorder.herald.clone());
        let mut counting = Box::pin(async move {
            let outcome = store.decide(&[strike.item()], store::now(), Duration::MAX).await;
            if strike.is_late(&outcome) {
                // Time to hear of that ban, so that it is not made and announced twice.
                tokio::time::sleep(3 * Board::PERIOD).await;
            }
            if let Some(struck) = store.board().conclude(strike, &outcome, store::local_now()) {
                herald.struck(struck);
            }
        });
        // Only Redis takes a while.
        if (&mut counting).now_or_never().is_none() {
            tokio::spawn(counting);
        }
    }
}
