//! Counts shared through Redis. This joins the replica, which decides, to the connections, which
//! carry its work, and gives the replica the time.

mod board;
mod regions;
mod tickets;
mod upkeep;

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::future::join_all;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::{
    adopt::Adopter,
    board::Board,
    clock::local_now,
    key,
    redis::{self, Owner, RedisSettings, ShardStatus},
    replica::{
        self, Fleet, Layout, Replica,
        regions::{Regions, SetUp},
    },
    request::{Item, Outcome, Source},
    shard::Shard,
    units::Replicas,
    work::Report,
};
use crate::algorithm::{Check, Home, Shape, Verdict, Verdicts};

type Caller = oneshot::Sender<Outcome>;
type Receipt = replica::Receipt<Caller>;
type Turn<'a> = replica::Turn<'a, Shared, Caller>;
type Redis = redis::Redis<Receipt>;

pub struct SharedSettings {
    pub redis: RedisSettings,
    /// A second Redis, for limits whose window is one second.
    pub per_second: Option<RedisSettings>,
    /// The divisor of limits during an outage, when it is not to be discovered.
    pub replicas: Option<u32>,
    pub adopt_counts: bool,
    /// This region, and the Redis of each of its peers in their order.
    pub regions: Option<(SetUp, Vec<RedisSettings>)>,
}

pub struct Shared {
    replica: Replica,
    pub(super) board: Board,
    /// Held for an exchange of the board.
    exchanging: tokio::sync::Mutex<()>,
    main: Arc<Redis>,
    per_second: Option<Arc<Redis>>,
    peers: Vec<Arc<Redis>>,
    adopter: Option<Adopter>,
    /// This replica's name in the heartbeat.
    id: String,
    /// Ends the heartbeat.
    leaving: CancellationToken,
}

impl Shared {
    /// Starts to connect, and gives Redis a moment so that the first calls are exact.
    pub async fn start(settings: SharedSettings, max_keys: usize) -> Arc<Self> {
        let (id, (set_up, peers)) = (fastrand::u64(..), settings.regions.unzip());
        let fleet = Fleet::new(settings.replicas.map(Replicas::new), settings.redis.seat.regions);
        let regions = set_up.map(|set_up| Regions::new(set_up, key::lanes(), id, local_now()));
        let shared = Arc::new_cyclic(|this: &Weak<Self>| Self {
            replica: Replica::new(max_keys, fleet, regions),
            peers: peers
                .into_iter()
                .flatten()
                .map(|peer| Redis::start(peer, this.clone()))
                .collect(),
            adopter: settings.adopt_counts.then(|| Adopter::new(&settings.redis.prefix)),
            board: Board::shared(),
            exchanging: Default::default(),
            main: Redis::start(settings.redis, this.clone()),
            per_second: settings.per_second.map(|settings| Redis::start(settings, this.clone())),
            id: format!("{id:016x}"),
            leaving: CancellationToken::new(),
        });
        join_all(shared.backends().map(|redis| redis.first_attempt())).await;
        shared.start_upkeep().await;
        shared.start_regions();
        shared
    }

    /// Runs a script on one of the keys that replicas share, and returns the items of its reply as
    /// text. `None` if Redis did not run it.
    pub async fn eval(&self, script: &str, purpose: &str, args: &[&str]) -> Option<Vec<String>> {
        self.main.eval(script, purpose, args).await
    }

    /// Has `check` count in the key of envoyproxy/ratelimit that starts with `stem`. Its window is
    /// picked by Redis's clock, so that replicas agree on it.
    pub fn adopt(&self, check: &mut Check, stem: &[u8]) {
        if let Some(adopter) = &self.adopter {
            let clock = self.shard(check.key, &check.shape).outlook().clock;
            adopter.adopt(check, stem, clock.redis(local_now()));
        }
    }

    pub fn replicas(&self) -> u32 {
        self.replica.fleet.size().get()
    }

    pub fn shards(&self) -> Vec<ShardStatus> {
        self.backends().flat_map(|redis| redis.shards()).collect()
    }

    /// For how long the shard of a check has not been well, if it is not.
    pub fn trouble_of(&self, check: &Check) -> Option<Duration> {
        let since = self.shard(check.key, &check.shape).outlook().health.trouble_since()?;
        Some(local_now().since(since))
    }

    pub fn share_of(&self, check: &Check) -> Check {
        self.replica.share_of(check)
    }

    pub fn unsettled_keys(&self) -> usize {
        self.replica.unsettled_keys()
    }

    pub(super) fn keys(&self) -> usize {
        self.replica.keys()
    }

    pub(super) fn sweep(&self) {
        self.replica.sweep(local_now());
    }

    pub(super) async fn decide(&self, items: &[Item], budget: Duration) -> Outcome {
        let decide = |caller: &mut dyn FnMut() -> Caller, turn: &mut Turn| {
            self.replica.decide(items, budget, caller, turn)
        };
        self.outcome_of(items.len(), decide).await
    }

    /// Has the replica `decide` so many checks. It asks for a caller if it cannot answer at once.
    async fn outcome_of(
        &self,
        checks: usize,
        decide: impl FnOnce(&mut dyn FnMut() -> Caller, &mut Turn) -> Option<Outcome>,
    ) -> Outcome {
        let mut answer = None;
        let mut caller = || {
            let (caller, receiver) = oneshot::channel();
            answer = Some(receiver);
            caller
        };
        let mut outcome = self.step(|turn| decide(&mut caller, turn));
        if let Some(answer) = answer {
            outcome = answer.await.ok();
        }
        // Work is dropped unanswered only when the runtime itself is ending.
        outcome.unwrap_or_else(|| Outcome {
            verdicts: Verdicts::from_elem(Verdict::default(), checks),
            refused: false,
            source: Source::Fallback,
        })
    }

    /// Whether Redis has certainly forgotten the usage of all of `items`.
    pub(super) async fn reset(&self, items: &[Item]) -> bool {
        let checks = || items.iter().map(|item| &item.check);
        // The copies come second, so that no count from before the reset is copied after theirs.
        let copies: Vec<Check> =
            checks().filter_map(|check| replica::copy_of(&check.shape)).collect();
        self.reset_all(checks()).await && self.reset_all(copies.iter()).await
    }

    async fn reset_all(&self, checks: impl Iterator<Item = &Check>) -> bool {
        let reset = |check| {
            let (caller, answer) = oneshot::channel();
            self.step(|turn| self.replica.reset(check, caller, turn));
            answer
        };
        let answers = join_all(checks.map(reset)).await;
        answers.into_iter().all(|answer| answer.is_ok_and(|done| done.source == Source::Redis))
    }

    /// Gives the replica a turn, then does what it left to be done.
    fn step<T>(&self, act: impl FnOnce(&mut Turn) -> T) -> T {
        let mut turn = Turn::new(self, local_now());
        let result = act(&mut turn);
        // Work first, so that a give-back is ahead of its caller's next call.
        for work in turn.work.drain(..) {
            match work.task.abroad() {
                Some(peer) => self.peers[peer].submit(work),
                None => self.backend(work.task.home().1).submit(work),
            }
        }
        for (caller, outcome) in turn.answers {
            _ = caller.send(outcome);
        }
        result
    }

    fn backends(&self) -> impl Iterator<Item = &Arc<Redis>> {
        std::iter::once(&self.main).chain(&self.per_second)
    }

    fn backend(&self, shape: &Shape) -> &Redis {
        self.per_second.as_ref().filter(|_| shape.home == Home::PerSecond).unwrap_or(&self.main)
    }
}

impl Layout for Shared {
    /// Whether it is the second Redis, and the key's group there.
    type Place = (bool, u128);

    fn place(&self, key: u128, shape: &Shape) -> Self::Place {
        let is_second = shape.home == Home::PerSecond && self.per_second.is_some();
        (is_second, self.backend(shape).group(key, shape))
    }

    fn shard(&self, key: u128, shape: &Shape) -> Arc<Shard> {
        self.backend(shape).shard(key)
    }
}

impl Owner<Receipt> for Shared {
    fn overdue(&self, receipt: &Receipt) {
        self.step(|turn| self.replica.overdue(receipt, turn));
    }

    fn hear(&self, report: &mut Report<Receipt>) {
        self.step(|turn| self.replica.hear(report, turn));
    }
}
