//! Forgetting a key's usage.

use super::{Layout, Purpose, Receipt, Replica, Turn};
use crate::{
    algorithm::{Check, WriteBack},
    store::{
        request::{Outcome, Source},
        work::{Fate, Task, Work},
    },
};

impl Replica {
    /// Forgets a key's usage in Redis, and voids every replica's debts from before. That is never
    /// done on a guess: the `caller`'s answer has the source `Redis` only if it ran.
    pub fn reset<L: Layout, C>(&self, check: &Check, caller: C, turn: &mut Turn<L, C>) {
        let task = WriteBack { reset: true, ..WriteBack::new(check.key, check.shape.clone()) };
        turn.work.push(Work {
            task: Task::WriteBack(Box::new(task)),
            deadline: turn.now + turn.shard_of(check).longest_silence(),
            receipt: Receipt(Purpose::Reset(caller)),
        });
    }
}

pub fn outcome(fate: &Fate) -> Outcome {
    let source = if let Fate::Ran(_) = fate { Source::Redis } else { Source::Fallback };
    Outcome::of_nothing(source)
}
