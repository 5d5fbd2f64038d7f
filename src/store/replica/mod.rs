//! What one replica knows and decides.
//!
//! It has no socket, task or clock. It is handed the time with a request, or with a report of what
//! became of its work, and leaves answers and new work in the [`Turn`]. So the server and the
//! simulation drive the very same code. docs/architecture.md defines the words.

mod call;
mod copy;
mod debt;
mod fleet;
mod known;
mod lease;
mod local;
pub mod regions;
mod remembered;
mod reset;
mod settle;
mod share;
mod tickets;
mod write_back;

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use call::Call;
pub use copy::copy_of;
pub use fleet::Fleet;
use known::{Known, Parcel};
use lease::Leases;
use parking_lot::Mutex;
use share::Share;
use smallvec::SmallVec;
pub use write_back::Search;

use super::{
    request::{OnFailure, Outcome},
    shard::Shard,
    table::Table,
    ticket::{Book, Tally},
    units::LocalTime,
    work::{Report, Work},
};
use crate::algorithm::{Check, Shape};

/// Where keys live.
pub trait Layout {
    /// Keys can share a claim if their places are equal.
    type Place: Eq + std::hash::Hash;

    fn place(&self, key: u128, shape: &Shape) -> Self::Place;

    fn shard(&self, key: u128, shape: &Shape) -> Arc<Shard>;
}

/// One step of a replica: what it is handed, and what it leaves to be done. `C` stands for a caller
/// that waits.
pub struct Turn<'a, L, C> {
    layout: &'a L,
    now: LocalTime,
    /// To be sent, in this order.
    pub work: SmallVec<[Work<Receipt<C>>; 1]>,
    pub answers: Vec<(C, Outcome)>,
    /// Keys whose write-back may have become due. They are looked at when all else is done.
    touched: SmallVec<[u128; 1]>,
}

impl<'a, L: Layout, C> Turn<'a, L, C> {
    pub fn new(layout: &'a L, now: LocalTime) -> Self {
        Self { layout, now, work: SmallVec::new(), answers: Vec::new(), touched: SmallVec::new() }
    }

    fn shard_of(&self, check: &Check) -> Arc<Shard> {
        self.layout.shard(check.key, &check.shape)
    }
}

/// Goes with a piece of work, and tells the replica what that was for when it comes back.
pub struct Receipt<C>(Purpose<C>);

enum Purpose<C> {
    /// One part of a call.
    Part {
        call: Arc<Call<C>>,
        part: usize,
    },
    WriteBack {
        key: u128,
        parcel: Parcel,
        shard: Arc<Shard>,
    },
    /// A block of tokens for a lease.
    Take(Box<Check>),
    Reset(C),
    ReadOwn(Box<copy::Created>),
    Ticket(Box<tickets::Errand<C>>),
    Lane(regions::Trace),
}

pub struct Replica {
    table: Table<Known>,
    leases: Leases,
    rolls: Mutex<Book<tickets::Notes>>,
    regions: Option<Mutex<regions::Regions>>,
    pub tally: Tally,
    pub fleet: Fleet,
    parcels: AtomicU64,
}

impl Replica {
    /// How often its leases and debts are to be looked after.
    pub const ROUND: Duration = Duration::from_millis(200);
    /// How long to wait when paying debts is [`Search::Blocked`].
    pub const PAUSE: Duration = Duration::from_millis(5);

    pub fn new(max_keys: usize, fleet: Fleet, regions: Option<regions::Regions>) -> Self {
        let (leases, tally, parcels) = Default::default();
        let rolls = Book::new(max_keys).into();
        let regions = regions.map(Mutex::new);
        Self { table: Table::new(max_keys), leases, rolls, regions, tally, fleet, parcels }
    }

    /// The check that is run in place of `check` without Redis.
    pub fn share_of(&self, check: &Check) -> Check {
        Share::new(check, OnFailure::Local, self.fleet.sharing(&check.shape)).as_ref().clone()
    }

    pub fn keys(&self) -> usize {
        self.table.len()
    }

    pub fn sweep(&self, now: LocalTime) {
        self.table.sweep(now);
    }

    /// Takes in what became of some work, and leaves the report empty.
    pub fn hear<L: Layout, C>(&self, report: &mut Report<Receipt<C>>, turn: &mut Turn<L, C>) {
        // The fates come first. A sighting holds the hits of all that ran, so by then none of those
        // may count as unsettled too.
        turn.answers.reserve(report.fates.len());
        for (Receipt(purpose), fate) in report.fates.drain(..) {
            match purpose {
                Purpose::Part { call, part } => self.end_part(&call, part, fate, turn),
                Purpose::WriteBack { key, parcel, shard } => {
                    self.end_write_back(key, parcel, &shard, &fate);
                }
                Purpose::Take(take) => self.end_take(&take, &fate, turn),
                Purpose::Reset(caller) => turn.answers.push((caller, reset::outcome(&fate))),
                Purpose::ReadOwn(created) => self.add_own_count(&created, &fate, turn),
                Purpose::Ticket(errand) => self.end_errand(*errand, Err(&fate), turn),
                Purpose::Lane(trace) => self.end_lane_work(trace, None, turn),
            }
        }
        for (Receipt(purpose), found) in report.steps.drain(..) {
            if let Purpose::Ticket(errand) = purpose {
                self.end_errand(*errand, Ok(found), turn);
            }
        }
        for (Receipt(purpose), view) in report.views.drain(..) {
            if let Purpose::Lane(trace) = purpose {
                self.end_lane_work(trace, Some(view), turn);
            }
        }
        for sighting in report.sightings.drain(..) {
            if sighting.shape.adopted.is_some() {
                self.keep_copy(&sighting, turn);
            }
            let (key, now) = (sighting.key, turn.now);
            let due = self.table.lock_keys([key]).update(key, now, |entry| {
                entry.learn(sighting, now);
                entry.value.due(now).is_some()
            });
            if due {
                turn.touched.push(key);
            }
        }
        self.write_back_touched(turn);
    }

    /// Work that is out has passed its deadline. A caller that waits for it is answered now.
    pub fn overdue<L: Layout, C>(&self, receipt: &Receipt<C>, turn: &mut Turn<L, C>) {
        if let Purpose::Part { call, part } = &receipt.0 {
            self.stop_waiting(call, *part, turn);
            self.write_back_touched(turn);
        } else if let Purpose::Ticket(errand) = &receipt.0 {
            self.errand_is_overdue(errand, turn);
        }
    }

    fn new_parcel(&self) -> Parcel {
        Parcel(self.parcels.fetch_add(1, Relaxed))
    }
}
