//! Work for one shard.

use std::time::{Duration, Instant};

use smallvec::SmallVec;
use tokio::sync::oneshot;

use crate::{
    algorithm::{Check, Verdicts},
    store::shared::{Known, Repayment},
};

/// Checks that pass or fail together.
pub type Claim = SmallVec<[Check; 1]>;
pub type Answer = Result<Verdicts, Miss>;

/// Why a claim has no answer from Redis.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Miss {
    /// Redis has not run it, and will not.
    Unsent,
    /// Redis has run it, or may yet.
    InDoubt,
}

/// Debts to pay and then a claim, all on keys of one slot.
pub struct Job {
    pub(super) debts: Vec<Repayment>,
    pub(super) claim: Claim,
    pub(super) budget: Duration,
    pub(super) deadline: Instant,
    /// Whether an ASK redirection brought it to its node.
    pub(super) asking: bool,
    pub(super) redirections: u8,
    caller: Option<oneshot::Sender<Answer>>,
}

impl Job {
    /// The answer comes within `budget`, whatever Redis does.
    pub fn new(
        debts: Vec<Repayment>,
        claim: Claim,
        budget: Duration,
    ) -> (Self, oneshot::Receiver<Answer>) {
        let (caller, answer) = oneshot::channel();
        let (deadline, caller) = (Instant::now() + budget, Some(caller));
        (Self { debts, claim, budget, deadline, asking: false, redirections: 0, caller }, answer)
    }

    /// Any one of its keys.
    pub(super) fn key(&self) -> u128 {
        let debt = || self.debts.first().map_or(0, |debt| debt.key);
        self.claim.first().map_or_else(debt, |check| check.key)
    }

    /// Only the first answer reaches the caller.
    pub(super) fn answer(&mut self, answer: Answer) {
        if let Some(caller) = self.caller.take() {
            _ = caller.send(answer);
        }
    }

    /// Ends a job that Redis has not run. Its debts are owed again.
    pub(super) fn abandon(&mut self, known: &Known) {
        self.debts.drain(..).for_each(|debt| known.restore(debt));
        self.answer(Err(Miss::Unsent));
    }

    /// Whether the caller has been told that the claim is in doubt, and so owes nothing for it.
    pub(super) fn is_answered(&self) -> bool {
        self.caller.is_none()
    }
}
