//! Counts shared through Redis, and the layers that answer without it.

mod debt;
mod known;
mod lease;
mod outage;
mod upkeep;

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

pub use debt::{Debt, Repayment};
pub use known::{Known, Sighting};
use lease::Leases;
use smallvec::SmallVec;
use tokio::sync::oneshot;
use tokio_util::task::TaskTracker;

use super::{
    Item, Outcome, Source, key, now,
    parts::{self, Part},
    redis::{Answer, Claim, Job, Miss, Redis, RedisSettings, ShardStatus},
    table::Table,
};
use crate::algorithm::{Meter, SECOND, Shape, Verdict, Verdicts};

pub struct SharedSettings {
    pub redis: RedisSettings,
    /// A second Redis, for limits whose window is one second.
    pub per_second: Option<RedisSettings>,
    /// The divisor of limits during an outage, when it is not to be discovered.
    pub replicas: Option<u32>,
}

pub struct Shared {
    main: Arc<Redis>,
    per_second: Option<Arc<Redis>>,
    known: Arc<Known>,
    leases: Leases,
    fixed_replicas: Option<u32>,
    live_replicas: AtomicU32,
    /// This replica's name in the heartbeat.
    id: String,
    /// Work that must finish although its caller has gone.
    tasks: TaskTracker,
}

/// A part of a request, on its way to an answer.
enum Pending {
    Leased(Verdict),
    Sent(oneshot::Receiver<Answer>),
    Unsent,
}

/// Who holds a charge, should it have to be given back.
#[derive(Clone, Copy)]
enum Holder {
    Redis,
    Lease,
    Local(Miss),
}

impl Shared {
    /// Starts to connect, and gives Redis a moment so that the first calls are exact.
    pub async fn start(settings: SharedSettings, max_keys: usize) -> Arc<Self> {
        let known = Arc::new(Known::new(max_keys));
        let shared = Arc::new(Self {
            main: Redis::start(settings.redis, known.clone()),
            per_second: settings.per_second.map(|settings| Redis::start(settings, known.clone())),
            known,
            leases: Leases::default(),
            fixed_replicas: settings.replicas,
            live_replicas: AtomicU32::new(1),
            id: format!("{:016x}", fastrand::u64(..)),
            tasks: TaskTracker::new(),
        });
        futures_util::future::join_all(shared.backends().map(|redis| redis.first_attempt())).await;
        shared.start_upkeep().await;
        shared
    }

    pub fn main(&self) -> &Redis {
        &self.main
    }

    fn backends(&self) -> impl Iterator<Item = &Arc<Redis>> {
        std::iter::once(&self.main).chain(&self.per_second)
    }

    fn backend(&self, shape: &Shape) -> &Redis {
        self.per_second.as_ref().filter(|_| shape.per_second).unwrap_or(&self.main)
    }

    pub fn replicas(&self) -> u32 {
        self.fixed_replicas.unwrap_or_else(|| self.live_replicas.load(Relaxed))
    }

    pub fn shards(&self) -> Vec<ShardStatus> {
        self.backends().flat_map(|redis| redis.shards()).collect()
    }

    pub(super) fn table(&self) -> &Table {
        &self.known.table
    }

    pub(super) async fn decide(
        self: &Arc<Self>,
        items: &[Item],
        now: f64,
        budget: Duration,
    ) -> Outcome {
        let owing = match self.known.recall(items, now) {
            known::Recall::Refused(outcome) => return outcome,
            known::Recall::Ask { owing } => owing,
        };
        let parts = parts::split(items, |Item { check, handling, .. }| {
            let second = check.shape.per_second && self.per_second.is_some();
            let tag = self.backend(&check.shape).is_cluster().then(|| key::tag(check.key));
            (second, tag, handling.leased.then_some(check.key))
        });
        let may_give_back = parts.len() > 1
            && items.iter().any(|item| !item.check.stays_charged(&Verdict::default()));
        if !may_give_back {
            return self.run(items, &parts, owing, now, budget).await;
        }
        // This future is dropped if the caller gives up, and a give-back must still happen.
        let (this, owned) = (self.clone(), items.to_vec());
        let task = async move { this.run(&owned, &parts, owing, now, budget).await };
        self.tasks.spawn(task).await.unwrap_or_else(|_| Outcome {
            verdicts: Verdicts::from_elem(Verdict::default(), items.len()),
            refused: false,
            source: Source::Fallback,
        })
    }

    /// Sends every part at once, then gathers the answers.
    async fn run(
        self: &Arc<Self>,
        items: &[Item],
        parts: &[Part],
        owing: bool,
        started: f64,
        budget: Duration,
    ) -> Outcome {
        let pending: SmallVec<[Pending; 1]> = parts
            .iter()
            .map(|part| {
                if let [index] = **part
                    && let Some(verdict) = self.spend_lease(&items[index], started)
                {
                    return Pending::Leased(verdict);
                }
                let claim = part.iter().map(|&i| items[i].check.clone()).collect();
                self.send(claim, owing, budget).map_or(Pending::Unsent, Pending::Sent)
            })
            .collect();

        let mut verdicts = Verdicts::from_elem(Verdict::default(), items.len());
        let mut holders: SmallVec<[Holder; 8]> = SmallVec::from_elem(Holder::Redis, items.len());
        let mut source = Source::None;
        for (part, pending) in parts.iter().zip(pending) {
            let (holder, answer) = match pending {
                Pending::Leased(verdict) => (Holder::Lease, Ok(Verdicts::from_buf([verdict]))),
                Pending::Sent(answer) => {
                    (Holder::Redis, answer.await.unwrap_or(Err(Miss::InDoubt)))
                }
                Pending::Unsent => (Holder::Redis, Err(Miss::Unsent)),
            };
            let (holder, answers) = match answer {
                Ok(answers) => (holder, answers),
                Err(miss) => (Holder::Local(miss), self.decide_locally(items, part, miss)),
            };
            source = source.max(match holder {
                Holder::Redis => Source::Redis,
                Holder::Lease => Source::Lease,
                Holder::Local(_) => Source::Fallback,
            });
            for (&i, verdict) in part.iter().zip(answers) {
                (verdicts[i], holders[i]) = (verdict, holder);
            }
        }

        let (refused, back) = parts::conclude(items, &verdicts);
        for i in back {
            let (check, verdict) = (&items[i].check, &mut verdicts[i]);
            match holders[i] {
                Holder::Redis => {
                    // A sliding limit gives back its newest hits, which soon are someone else's.
                    let slides = matches!(check.shape.meter, Meter::Log | Meter::Sliding { .. });
                    let soon = verdict.now + (now() - started) + 2.0 * SECOND;
                    let until = if slides { verdict.whole_at.min(soon) } else { verdict.whole_at };
                    self.repay(Repayment::refund(check.key, &check.shape, verdict.charged, until));
                }
                Holder::Lease => self.leases.give_back(check.key, verdict.charged),
                Holder::Local(miss) => self.give_back_locally(check, verdict.charged, miss),
            }
            parts::uncharge(verdict);
        }
        Outcome { verdicts, refused, source }
    }

    /// Queues a claim, behind whatever its keys owe, unless its shard's breaker is open.
    fn send(
        &self,
        claim: Claim,
        owing: bool,
        budget: Duration,
    ) -> Option<oneshot::Receiver<Answer>> {
        let first = claim.first()?;
        let redis = self.backend(&first.shape);
        let node = redis.usable_node(first.key)?;
        let debts = if owing { self.known.take_debts(&claim, now()) } else { Vec::new() };
        let (job, answer) = Job::new(debts, claim, budget.min(redis.timeout()));
        node.submit(job);
        Some(answer)
    }

    /// Sends a repayment, or keeps it for later. The receiver tells when it is done.
    fn repay(&self, repayment: Repayment) -> Option<oneshot::Receiver<Answer>> {
        let redis = self.backend(repayment.shape());
        let Some(node) = redis.usable_node(repayment.key) else {
            self.known.restore(repayment);
            return None;
        };
        let (job, answer) = Job::new(vec![repayment], Claim::new(), redis.timeout());
        node.submit(job);
        Some(answer)
    }
}
