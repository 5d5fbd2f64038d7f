//! One Redis deployment: a server, a Sentinel group or a Cluster. It carries work there and brings
//! back what became of it, knowing nothing of what the work is for.
//!
//! Each primary has its own connection and its own breaker, under a slot map kept here, so that
//! one shard's failure delays no call to another.

mod access;
mod batch;
mod breaker;
mod connection;
mod dial;
mod discovery;
mod fault;
mod inbox;
mod inspect;
mod job;
mod kind;
mod login;
mod mark;
mod node;
mod pace;
mod probe;
mod question;
mod relay;
mod reply;
mod retry;
mod session;
mod target;

use std::{
    sync::{
        Arc, Once, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use arc_swap::ArcSwap;
use breaker::Breaker;
pub use breaker::ShardStatus;
use fault::Fault;
use fred::util::redis_keyslot;
pub use job::Owner;
use job::{Job, Reporter};
pub use kind::{Batching, Mode};
use kind::{Kind, Scope};
use mark::Marks;
use node::Node;
#[cfg(test)]
pub use pace::Pace;
use parking_lot::Mutex;
use reply::{items, text};
pub use target::{Address, Credentials, RedisSettings, SecretFile, Target};
use tokio::sync::{Notify, watch};

use super::{
    clock::local_now,
    key::Names,
    shard::Shard,
    units::{Clock, LocalTime},
    work::Work,
};
use crate::algorithm::Shape;

pub(super) const SLOTS: usize = 16_384;
/// In a slot map: no primary serves the slot.
const UNSERVED: u16 = u16::MAX;
/// The longest that the start waits for Redis.
const START_WAIT: Duration = Duration::from_secs(2);

struct Map<R> {
    nodes: Vec<Arc<Node<R>>>,
    /// An index into `nodes` for each slot. Empty unless this is a Cluster.
    slots: Vec<u16>,
    /// Stands for the keys that have no primary, and has been away since there were such.
    nowhere: Arc<Shard>,
}

impl<R> Map<R> {
    fn node(&self, slot: impl FnOnce() -> u16) -> Option<&Arc<Node<R>>> {
        match self.slots.is_empty() {
            true => self.nodes.first(),
            false => self.nodes.get(usize::from(*self.slots.get(usize::from(slot()))?)),
        }
    }

    fn shard(&self, slot: impl FnOnce() -> u16) -> Arc<Shard> {
        self.node(slot).map_or(&self.nowhere, |node| &node.breaker.shard).clone()
    }

    fn has_gaps(&self) -> bool {
        self.nodes.is_empty() || self.slots.contains(&UNSERVED)
    }

    /// The best guess at the clock of a primary that has not been heard yet.
    fn clock(&self) -> Clock {
        self.nodes.first().map_or(&self.nowhere, |node| &node.breaker.shard).outlook().clock
    }
}

fn away(timeout: Duration, clock: Clock, since: LocalTime) -> Shard {
    let shard = Shard::new(timeout, clock, local_now());
    shard.failed(since);
    shard
}

/// `R` is the receipt that goes with each piece of work.
pub struct Redis<R> {
    settings: RedisSettings,
    names: Names,
    marks: Marks,
    reporter: Reporter<R>,
    map: ArcSwap<Map<R>>,
    /// An index into [`Scope::EVERY`], from what the last connection found.
    scope: AtomicUsize,
    /// Held while the map is rewritten, which may start nodes.
    editing: Mutex<()>,
    /// Asks discovery to look again.
    stale: Arc<Notify>,
    /// Why discovery last failed; `None` until it has tried.
    discovered: watch::Sender<Option<Result<(), String>>>,
    this: Weak<Self>,
}

impl<R: Send + 'static> Redis<R> {
    pub fn start(settings: RedisSettings, owner: Weak<dyn Owner<R>>) -> Arc<Self> {
        let nowhere = Arc::new(away(settings.timeout, Clock::default(), local_now()));
        let redis = Arc::new_cyclic(|this| Self {
            names: Names::new(&settings.prefix),
            marks: Marks::new(),
            settings,
            reporter: Reporter(owner),
            map: ArcSwap::from_pointee(Map { nodes: Vec::new(), slots: Vec::new(), nowhere }),
            scope: AtomicUsize::new(Scope::All as usize),
            editing: Mutex::new(()),
            stale: Arc::default(),
            discovered: watch::Sender::new(None),
            this: this.clone(),
        });
        tokio::spawn(discovery::run(Arc::downgrade(&redis)));
        redis
    }

    /// Waits a little for every shard to be reached, or found unreachable.
    pub async fn first_attempt(&self) {
        let attempt = async {
            _ = self.discovered.subscribe().wait_for(Option::is_some).await;
            for node in &self.map.load_full().nodes {
                node.breaker.started().await;
            }
        };
        _ = tokio::time::timeout(START_WAIT, attempt).await;
    }

    /// Keys can share a claim if their groups are equal.
    pub fn group(&self, key: u128, shape: &Shape) -> u128 {
        Scope::EVERY[self.scope.load(Relaxed)].group(key, shape)
    }

    pub fn timeout(&self) -> Duration {
        self.settings.timeout
    }

    fn found(&self, kind: Kind) {
        self.scope.store(kind.scope(self.settings.batching) as usize, Relaxed);
    }

    fn is_cluster(&self) -> bool {
        !self.map.load().slots.is_empty()
    }

    pub fn shard(&self, key: u128) -> Arc<Shard> {
        self.map.load().shard(|| self.names.slot(key))
    }

    /// The shard of one of the keys that replicas share.
    pub fn shard_of_shared(&self, purpose: &str) -> Arc<Shard> {
        self.map.load().shard(|| redis_keyslot(self.names.other(purpose).as_bytes()))
    }

    /// The owner will hear what became of it, perhaps before this returns.
    pub fn submit(&self, work: Work<R>) {
        let (map, job) = (self.map.load(), Job::new(work));
        match map.node(|| self.names.slot(job.key())) {
            Some(node) => node.submit(job),
            None => self.reporter.abandon([job]),
        }
    }

    /// To be called a few times a second.
    pub fn review(&self) {
        for node in &self.map.load().nodes {
            node.breaker.review();
        }
    }

    pub fn has_a_shard_up(&self) -> bool {
        self.map.load().nodes.iter().any(|node| !node.breaker.is_open())
    }

    pub fn shards(&self) -> Vec<ShardStatus> {
        let map = self.map.load();
        if map.nodes.is_empty() {
            let cause = self.discovered.borrow().clone().and_then(Result::err);
            let address = self.settings.target.to_string();
            return vec![ShardStatus { address, cause, ..ShardStatus::default() }];
        }
        map.nodes.iter().map(|node| node.breaker.status()).collect()
    }

    /// Runs a script on one of the keys that replicas share, and returns the items of its reply as
    /// text. `None` if Redis did not run it.
    pub async fn eval(&self, script: &str, purpose: &str, args: &[&str]) -> Option<Vec<String>> {
        let key = self.names.other(purpose);
        let words = [&["EVAL", script, "1", &key], args].concat();
        let reply = self.map.load().node(|| redis_keyslot(key.as_bytes()))?.ask(&words)?;
        // It may have to wait for a whole batch before its own.
        match tokio::time::timeout(2 * self.settings.connect_within(), reply).await.ok()?.ok()? {
            Err(fault) if fault.code() == "MOVED" => self.stale.notify_one(),
            Err(fault) => self.refused_shared_key(purpose, &fault),
            Ok(reply) => return items(&reply).iter().map(text).collect(),
        }
        None
    }

    /// Counting goes on, so nothing else would tell of an ACL that denies only these commands.
    fn refused_shared_key(&self, purpose: &str, cause: &Fault) {
        static SAID: Once = Once::new();
        tracing::debug!(purpose, %cause, "Redis refused a shared key");
        cause.warn_of_rights(
            &SAID,
            "replicas cannot count each other, or share controllers, overrides, bans, tickets and reports",
            "+zadd +zremrangebyscore +zcard +pexpire +hget +hset +zrange +zrem",
        );
    }

    /// `new_shard` is called if the address has no node yet.
    fn index_of(&self, map: &mut Map<R>, address: &Address, new_shard: impl Fn() -> Shard) -> u16 {
        let index = map.nodes.iter().position(|node| node.breaker.address == *address);
        index.unwrap_or_else(|| {
            let breaker = Breaker::new(address.clone(), new_shard(), self.settings.is_own);
            map.nodes.push(Node::start(breaker, self));
            map.nodes.len() - 1
        }) as u16
    }

    /// Takes on a topology, keeping the nodes that are still in it. The others finish and stop.
    fn install(&self, topology: &discovery::Topology) {
        let _editing = self.editing.lock();
        let (old, timeout) = (self.map.load_full(), self.settings.timeout);
        let stays = |node: &Arc<Node<R>>| {
            let serves = |(address, _): &(Address, _)| *address == node.breaker.address;
            // What its connection found out would not hold for a Cluster, or outside one.
            let same_kind = topology.cluster != old.slots.is_empty();
            node.is_working() && same_kind && topology.primaries.iter().any(serves)
        };
        let (nodes, replaced): (Vec<_>, _) = old.nodes.iter().cloned().partition(stays);
        // A successor takes over the trouble. No work is made for it before it is known what data
        // it has, and `deny_after` goes on counting.
        let first_try = self.discovered.borrow().is_none();
        let replaced = replaced.iter().map(|node| &node.breaker.shard);
        let ended = replaced.chain((old.has_gaps() && !first_try).then_some(&old.nowhere));
        let trouble_since = ended.filter_map(|shard| shard.outlook().health.trouble_since()).min();
        let successor = || match trouble_since {
            Some(since) => away(timeout, old.clock(), since),
            None => Shard::new(timeout, old.clock(), local_now()),
        };
        let mut map = Map {
            nodes,
            slots: vec![UNSERVED; if topology.cluster { SLOTS } else { 0 }],
            nowhere: Arc::new(away(timeout, old.clock(), trouble_since.unwrap_or_else(local_now))),
        };
        for (address, slots) in &topology.primaries {
            let index = self.index_of(&mut map, address, successor);
            map.slots.get_mut(slots.clone()).unwrap_or_default().fill(index);
        }
        self.map.store(Arc::new(map));
    }

    /// The node that a redirection names. After MOVED, it has the slot from now on.
    fn redirect(&self, address: &Address, moved_slot: Option<usize>) -> Option<Arc<Node<R>>> {
        let _editing = self.editing.lock();
        let old = self.map.load_full();
        let known = old.nodes.iter().find(|node| node.breaker.address == *address);
        if known.is_some() && moved_slot.is_none() {
            return known.cloned();
        }
        let mut map = Map {
            nodes: old.nodes.clone(),
            slots: old.slots.clone(),
            nowhere: old.nowhere.clone(),
        };
        let new_shard = || Shard::new(self.settings.timeout, old.clock(), local_now());
        let index = self.index_of(&mut map, address, new_shard);
        if let Some(slot) = moved_slot {
            self.stale.notify_one();
            if let Some(owner) = map.slots.get_mut(slot) {
                *owner = index;
            }
        }
        let node = map.nodes.get(usize::from(index)).cloned();
        self.map.store(Arc::new(map));
        node
    }

    /// The key of this process's mark on `address`, if that serves any slot.
    fn mark_key(&self, address: &Address, attempt: usize) -> Option<String> {
        self.first_key_on(address, self.marks.names().skip(attempt))
    }

    /// A key that nothing else uses, for trying `address` out.
    fn scratch_key(&self, address: &Address) -> Option<String> {
        self.first_key_on(address, (0..2048).map(|_| format!("probe:{:x}", fastrand::u64(..))))
    }

    fn first_key_on(
        &self,
        address: &Address,
        names: impl Iterator<Item = String>,
    ) -> Option<String> {
        let map = self.map.load();
        let served = |key: &String| {
            let node = map.node(|| redis_keyslot(key.as_bytes()));
            node.is_some_and(|node| node.breaker.address == *address)
        };
        names.map(|name| self.names.other(&name)).find(served)
    }
}
