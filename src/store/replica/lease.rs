//! `consistency: leased`: tokens are taken from Redis in blocks and spent here.
//!
//! A call that finds no token is decided like any other, so a cold key stays exact.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use smallvec::SmallVec;

use super::{
    Layout, Purpose, Receipt, Replica, Turn,
    debt::{Owed, Slice},
    settle::charged_by,
};
use crate::{
    algorithm::{Cell, Check, Meter, Op, Verdict},
    store::{
        request::Item,
        shard::Shard,
        units::{Clock, Hits, LocalTime, RedisTime, Replicas},
        work::{Claim, Fate, Task, Work},
    },
};

/// Further keys are served exactly.
const MOST_LEASES: usize = 16_384;
/// Tokens go back this long after Redis counted them.
const LIFE: Duration = Duration::from_secs(1);
/// A block is at most this part of a replica's share. A replica holds up to a block and a half,
/// which strands under 5% of the limit across the fleet.
const BLOCKS_A_SHARE: f64 = 32.0;
/// A smaller block would not save a round trip.
const SMALLEST_BLOCK: f64 = 4.0;
/// The longest that a key is refused without asking, once Redis had no more to give.
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// Tokens that Redis counted at one time.
#[derive(Clone, Copy)]
pub struct Block {
    tokens: Slice,
    /// When they can no longer be spent.
    expires: LocalTime,
}

#[derive(Clone, Copy, PartialEq)]
enum Supply {
    /// Running low leads to `Taking`.
    Open,
    /// A block has been asked for. A whole one, or no reply, leads to `Open`; less to `Dry`.
    Taking,
    /// Redis had no more. A call that finds no token is refused, and after this time it is `Open`.
    Dry { until: LocalTime },
}

struct Lease {
    /// The latest check, for the key's shape.
    check: Check,
    /// Oldest first.
    blocks: SmallVec<[Block; 2]>,
    supply: Supply,
    /// Hits asked for in this round of upkeep, and in the last.
    demand: Hits,
    last_demand: Hits,
}

impl Lease {
    fn new(check: &Check) -> Self {
        let (blocks, demand, last_demand) = Default::default();
        Self { check: check.clone(), blocks, supply: Supply::Open, demand, last_demand }
    }

    fn live_blocks(&mut self, now: LocalTime) -> impl Iterator<Item = &mut Block> {
        self.blocks.iter_mut().filter(move |block| now < block.expires)
    }

    fn tokens(&mut self, now: LocalTime) -> Hits {
        self.live_blocks(now).fold(Hits::NONE, |sum, block| sum + block.tokens.hits)
    }

    /// Takes tokens from the oldest blocks, and returns them as one.
    fn spend(&mut self, hits: Hits, now: LocalTime) -> Option<Block> {
        let (mut rest, mut spent) = (hits, None);
        for block in self.live_blocks(now).filter(|block| block.tokens.hits > Hits::NONE) {
            spent.get_or_insert(Block { tokens: Slice { hits, ..block.tokens }, ..*block });
            let taken = rest.min(block.tokens.hits);
            block.tokens.hits -= taken;
            rest -= taken;
        }
        spent
    }

    fn add(&mut self, new: Block) {
        self.blocks.retain(|block| block.tokens.hits > Hits::NONE);
        let index = self.blocks.partition_point(|block| block.tokens.at < new.tokens.at);
        match self.blocks.get_mut(index) {
            Some(same) if same.tokens.at == new.tokens.at => same.tokens.hits += new.tokens.hits,
            _ => self.blocks.insert(index, new),
        }
    }

    /// The size of the block to ask for now, if any.
    fn wanted(&mut self, check: &Check, replicas: Replicas, now: LocalTime) -> Option<f64> {
        let largest = (check.capacity / BLOCKS_A_SHARE / f64::from(replicas.get())).floor();
        let size = self.demand.max(self.last_demand).count().min(largest);
        let worth_it = size >= SMALLEST_BLOCK * check.amount.max(1.0);
        let low = self.tokens(now).count() < size / 2.0;
        (self.supply == Supply::Open && worth_it && low).then_some(size)
    }
}

/// Ordered, so that the same history sends the same work in the same order.
#[derive(Default)]
pub struct Leases(Mutex<BTreeMap<u128, Lease>>);

impl Leases {
    /// Takes back the tokens of a request that was refused.
    pub fn put_back(&self, check: &Check, tokens: Block) {
        self.0.lock().entry(check.key).or_insert_with(|| Lease::new(check)).add(tokens);
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }
}

impl Replica {
    /// Answers a leased check without Redis if it can, and keeps the lease topped up.
    pub(super) fn spend_lease<L: Layout, C>(
        &self,
        item: &Item,
        shard: &Arc<Shard>,
        turn: &mut Turn<L, C>,
    ) -> Option<(Verdict, Option<Block>)> {
        let (check, now) = (&item.check, turn.now);
        if !item.handling.leased || !check.op.decides() {
            return None;
        }
        let outlook = shard.outlook();
        let mut leases = self.leases.0.lock();
        if leases.len() >= MOST_LEASES && !leases.contains_key(&check.key) {
            return None;
        }
        let lease = leases.entry(check.key).or_insert_with(|| Lease::new(check));
        let hits = Hits::from_count(check.amount);
        lease.demand += hits;
        let dry_for = match lease.supply {
            Supply::Dry { until } if now < until => Some(until.since(now)),
            Supply::Dry { .. } => {
                lease.supply = Supply::Open;
                None
            }
            Supply::Open | Supply::Taking => None,
        };
        let served = lease.tokens(now).count() >= check.need.max(1.0);
        let spent = if served { lease.spend(hits, now) } else { None };
        let held = lease.tokens(now);
        let wanted =
            lease.wanted(check, self.fleet.sharing(&check.shape), now).filter(|_| outlook.replying);
        if wanted.is_some() {
            (lease.check, lease.supply) = (check.clone(), Supply::Taking);
        }
        drop(leases);

        if let Some(amount) = wanted {
            let take = Check { op: Op::Take, amount, bound: None, ..check.clone() };
            self.take_block(take, shard, turn);
        }
        if served {
            let cell = self.peek(check, outlook.clock, now);
            return Some((
                Verdict { charged: check.amount, ..verdict_on(&cell, check, held) },
                spent,
            ));
        }
        // Asking without spending is left to Redis, since a fixed window passes that when just full.
        let dry_for = dry_for.filter(|_| check.need > 0.0)?;
        Some((self.refuse_dry(check, held, dry_for, outlook.clock, now), None))
    }

    fn peek(&self, check: &Check, clock: Clock, now: LocalTime) -> Cell {
        let locked = self.table.lock_keys([check.key]);
        let state = locked.get(check.key).map_or(&[][..], |entry| entry.value.state());
        Cell::open(state, &check.shape, clock.redis(now).micros())
    }

    fn refuse_dry(
        &self,
        check: &Check,
        held: Hits,
        dry_for: Duration,
        clock: Clock,
        now: LocalTime,
    ) -> Verdict {
        let mut cell = self.peek(check, clock, now);
        let mut verdict = Verdict { refused: true, ..verdict_on(&cell, check, held) };
        if check.stays_charged(&verdict) {
            self.table.lock_keys([check.key]).update(check.key, now, |entry| {
                cell = Cell::open(entry.value.state(), &check.shape, cell.now);
                cell.add(&check.shape, check.amount);
                let owed = Owed::dated(check, &cell, Hits::from_count(check.amount), Replicas::ONE);
                entry.estimate(&check.shape, &cell, now);
                entry.value.owe(&check.shape, owed);
            });
        }
        let wait = cell.wait_for(&check.shape, check.capacity, check.need);
        verdict.wait = wait.max(dry_for.as_micros() as f64);
        verdict
    }

    fn take_block<L: Layout, C>(&self, take: Check, shard: &Arc<Shard>, turn: &mut Turn<L, C>) {
        self.write_back_before(&take, shard, LIFE, turn);
        turn.work.push(Work {
            task: Task::Claim(Claim::from_buf([take.clone()])),
            deadline: turn.now + LIFE,
            receipt: Receipt(Purpose::Take(Box::new(take))),
        });
    }

    pub(super) fn end_take<L: Layout, C>(&self, take: &Check, fate: &Fate, turn: &Turn<L, C>) {
        let clock = turn.shard_of(take).outlook().clock;
        let mut leases = self.leases.0.lock();
        let lease = leases.entry(take.key).or_insert_with(|| Lease::new(take));
        lease.supply = Supply::Open;
        let Fate::Ran(verdicts) = fate else { return };
        let Some(verdict) = verdicts.first() else { return };

        let tokens = charged_by(verdict);
        let (last_use, refilled) = match take.shape.meter {
            // Tokens belong to their period.
            Meter::Fixed { .. } => (tokens.until.min(tokens.at + LIFE), tokens.until),
            _ => {
                let a_block_each = take.amount * f64::from(self.fleet.sharing(&take.shape).get());
                let refill = a_block_each * take.shape.window / take.shape.rate;
                (tokens.at + LIFE, RedisTime::from_micros(verdict.now + refill))
            }
        };
        lease.add(Block { tokens, expires: clock.local(last_use) });
        if verdict.charged < take.amount {
            lease.supply =
                Supply::Dry { until: clock.local(refilled).min(turn.now + LONGEST_PAUSE) };
        }
    }

    /// Starts a new round of measuring demand, and gives back the tokens that have expired. For a
    /// replica that is `leaving`, all have.
    pub fn return_leases<L: Layout, C>(&self, leaving: bool, turn: &mut Turn<L, C>) {
        let mut returns = Vec::new();
        self.leases.0.lock().retain(|_, lease| {
            lease.last_demand = std::mem::take(&mut lease.demand);
            lease.blocks.retain(|block| {
                let expired = leaving || turn.now >= block.expires;
                if expired && block.tokens.hits > Hits::NONE {
                    returns.push((lease.check.clone(), block.tokens));
                }
                !expired
            });
            lease.supply == Supply::Taking
                || !lease.blocks.is_empty()
                || lease.last_demand > Hits::NONE
        });
        for (check, tokens) in returns {
            self.owe(&check, Owed::GiveBack(tokens), turn);
        }
        self.write_back_touched(turn);
    }
}

/// How the key stands to a caller, to whom the tokens still `held` here are not in use.
fn verdict_on(cell: &Cell, check: &Check, held: Hits) -> Verdict {
    Verdict {
        used: (cell.used - held.count()).max(0.0),
        bonus: cell.bonus,
        now: cell.now,
        whole_at: cell.whole_at(&check.shape),
        ..Verdict::default()
    }
}
