//! A call from its arrival to its answer.
//!
//! It is cut into parts that can each be one claim. It is answered when none of them is waited for
//! any longer, whether or not its caller is still there: what it charged must be put right anyway.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use smallvec::SmallVec;

use super::{
    Layout, Purpose, Receipt, Replica, Turn,
    lease::Block,
    local::{Answer, Guess, Local},
    remembered::Recall,
};
use crate::{
    algorithm::{Verdict, Verdicts},
    store::{
        all_or_nothing::{self, Indexes},
        request::{Item, Outcome, Source},
        shard::Shard,
        units::LocalTime,
        work::{Fate, Task, Work},
    },
};

pub struct Call<C> {
    items: SmallVec<[Item; 1]>,
    arrived: LocalTime,
    budget: Duration,
    progress: Mutex<Progress<C>>,
}

struct Progress<C> {
    /// `None` once it has been answered.
    caller: Option<C>,
    parts: SmallVec<[Part; 1]>,
    /// How many parts are `Awaited`.
    awaited: usize,
}

pub struct Part {
    pub indexes: Indexes,
    pub shard: Arc<Shard>,
    pub stage: Stage,
    /// An error ended it before its deadline, so it was not late.
    has_failed: bool,
}

/// When the call is answered, `Overdue` becomes `Guessed`, and every other stage is final.
pub enum Stage {
    /// On its way. Its fate leads to `Decided`, `Unsent` or `Unknown`; its deadline to `Overdue`.
    Awaited,
    /// Still out, but the caller can wait no longer. Its fate leads on as from `Awaited`.
    Overdue,
    /// Redis decided it in time.
    Decided(Verdicts),
    /// A lease decided it, and gave these tokens.
    Leased(Verdict, Option<Block>),
    /// Redis has not run it, and will not. What is decided here is owed.
    Unsent,
    /// Redis may have run it, so what is decided here is not owed.
    Unknown,
    /// Still out, and the caller has been told this. Its fate is settled against it.
    Guessed(Box<Guess>),
}

impl Stage {
    pub fn is_local(&self) -> bool {
        matches!(self, Self::Overdue | Self::Unsent | Self::Unknown)
    }
}

impl Replica {
    /// Answers a request at once, or else sends for Redis. Then the `caller` is made, and gets its
    /// answer in a later turn: when its work has ended, or is overdue after `budget`.
    pub fn decide<L: Layout, C>(
        &self,
        items: &[Item],
        budget: Duration,
        caller: impl FnOnce() -> C,
        turn: &mut Turn<L, C>,
    ) -> Option<Outcome> {
        let untold = match self.recall(items, turn) {
            Recall::Refused(outcome) => return Some(outcome),
            Recall::Ask(untold) => untold,
        };
        let place = |Item { check, handling, .. }: &Item| {
            (turn.layout.place(check.key, &check.shape), handling.leased.then_some(check.key))
        };
        let (mut parts, mut awaited) = (SmallVec::<[Part; 1]>::new(), 0);
        for indexes in all_or_nothing::split(items, place) {
            let shard = turn.shard_of(&items[indexes[0]].check);
            let (outlook, budget) = (shard.outlook(), budget.min(shard.timeout));
            let stage = if let [index] = *indexes
                && let Some((verdict, block)) = self.spend_lease(&items[index], &shard, turn)
            {
                Stage::Leased(verdict, block)
            } else if outlook.can_answer_within(budget) {
                if untold.may_matter(&outlook) {
                    for &index in &indexes {
                        self.write_back_before(&items[index].check, &shard, budget, turn);
                    }
                }
                awaited += 1;
                Stage::Awaited
            } else {
                Stage::Unsent
            };
            parts.push(Part { indexes, shard, stage, has_failed: false });
        }
        if awaited == 0 {
            let outcome = self.conclude(items, &mut parts, budget, turn);
            self.write_back_touched(turn);
            return Some(outcome);
        }

        let progress = Mutex::new(Progress { caller: Some(caller()), parts, awaited });
        let call =
            Arc::new(Call { items: copy(items.iter()), arrived: turn.now, budget, progress });
        for (number, part) in call.progress.lock().parts.iter().enumerate() {
            if let Stage::Awaited = part.stage {
                turn.work.push(Work {
                    task: Task::Claim(copy(part.indexes.iter().map(|&i| &items[i].check))),
                    deadline: turn.now + budget.min(part.shard.timeout),
                    receipt: Receipt(Purpose::Part { call: call.clone(), part: number }),
                });
            }
        }
        None
    }

    pub(super) fn end_part<L: Layout, C>(
        &self,
        call: &Call<C>,
        number: usize,
        fate: Fate,
        turn: &mut Turn<L, C>,
    ) {
        let mut progress = call.progress.lock();
        let part = &mut progress.parts[number];
        if let Stage::Guessed(guess) = &part.stage {
            return self.settle_guess(&call.items, &part.indexes, guess, &fate, turn);
        }
        let stage = match fate {
            Fate::Ran(verdicts) => Stage::Decided(verdicts),
            Fate::NotRun => Stage::Unsent,
            Fate::Unknown => Stage::Unknown,
        };
        part.has_failed =
            stage.is_local() && turn.now.since(call.arrived) < call.budget.min(part.shard.timeout);
        self.advance(call, &mut progress, number, stage, turn);
    }

    pub(super) fn stop_waiting<L: Layout, C>(
        &self,
        call: &Call<C>,
        number: usize,
        turn: &mut Turn<L, C>,
    ) {
        let mut progress = call.progress.lock();
        if let Stage::Awaited = progress.parts[number].stage {
            self.advance(call, &mut progress, number, Stage::Overdue, turn);
        }
    }

    /// Moves a part on, and answers the call if that was the last to be waited for.
    fn advance<L: Layout, C>(
        &self,
        call: &Call<C>,
        progress: &mut Progress<C>,
        number: usize,
        stage: Stage,
        turn: &mut Turn<L, C>,
    ) {
        if let Stage::Awaited = std::mem::replace(&mut progress.parts[number].stage, stage) {
            progress.awaited -= 1;
        }
        if progress.awaited == 0
            && let Some(caller) = progress.caller.take()
        {
            let outcome = self.conclude(&call.items, &mut progress.parts, call.budget, turn);
            turn.answers.push((caller, outcome));
        }
    }

    /// Decides here what Redis did not, and gives back what a refused request should not pay.
    fn conclude<L: Layout, C>(
        &self,
        items: &[Item],
        parts: &mut [Part],
        budget: Duration,
        turn: &mut Turn<L, C>,
    ) -> Outcome {
        // Most calls are one part, which Redis has decided and put right by itself.
        if let [Part { shard, stage: Stage::Decided(verdicts), .. }] = parts {
            shard.count_timely_call();
            let (verdicts, source) = (std::mem::take(verdicts), Source::Redis);
            return Outcome {
                refused: all_or_nothing::conclude(items, &verdicts).0,
                verdicts,
                source,
            };
        }
        let mut verdicts = Verdicts::from_elem(Verdict::default(), items.len());
        let mut source = Source::None;
        for Part { indexes, shard, stage, has_failed } in &*parts {
            match stage {
                Stage::Decided(own) => {
                    shard.count_timely_call();
                    source = source.max(Source::Redis);
                    for (&index, verdict) in indexes.iter().zip(own) {
                        verdicts[index] = *verdict;
                    }
                }
                Stage::Leased(verdict, _) => {
                    source = source.max(Source::Lease);
                    verdicts[indexes[0]] = *verdict;
                }
                _ if *has_failed => {
                    shard.count_failed_call(turn.now);
                    source = Source::Fallback;
                }
                _ => {
                    shard.count_late_call(budget, turn.now);
                    source = Source::Fallback;
                }
            }
        }

        // The keys stay locked until all is noted, so that no reply can come between.
        let local = (source == Source::Fallback)
            .then(|| Local::decide(self, items, parts, &mut verdicts, turn.now));
        let (refused, back) = all_or_nothing::conclude(items, &verdicts);
        let answer = Answer { verdicts: &verdicts, refused, back: &back };
        if let Some(local) = local {
            local.note(parts, answer, turn);
        }
        if !back.is_empty() {
            self.give_back(items, parts, answer, turn);
        }
        for index in back {
            all_or_nothing::uncharge(&mut verdicts[index]);
        }
        Outcome { verdicts, refused, source }
    }
}

/// Collecting clones takes several times as long for a list of one, which most are.
fn copy<'a, T: Clone + 'a>(mut all: impl ExactSizeIterator<Item = &'a T>) -> SmallVec<[T; 1]> {
    match (all.len(), all.next()) {
        (1, Some(only)) => SmallVec::from_buf([only.clone()]),
        (_, first) => first.into_iter().chain(all).cloned().collect(),
    }
}
