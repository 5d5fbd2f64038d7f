//! What every connection holds in memory, on all ports together.
//!
//! A call is never refused for lack of this memory, since Envoy would let its request through. When
//! the sum is too high, a connection is closed: one that holds a great deal, or else the longest idle.

use std::{
    cmp::Reverse,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
};

use bytes::{Buf, Bytes};
use foldhash::HashMap;
use metrics::counter;
use parking_lot::Mutex;
use tokio::task::AbortHandle;

use crate::telemetry::log::Throttle;

/// A connection holds a great deal with more than one in so many of the bytes allowed.
const GREAT_DEAL: usize = 16;

pub struct Clients {
    most_bytes: usize,
    most_connections: usize,
    /// Includes connections that have been closed, until they are gone.
    bytes: AtomicUsize,
    /// Tells which connection was used last. It also moves at each arrival, and so numbers them.
    clock: AtomicU64,
    open: Mutex<HashMap<u64, (Arc<Usage>, AbortHandle)>>,
}

#[derive(Default)]
struct Usage {
    bytes: AtomicUsize,
    last_call: AtomicU64,
}

/// One connection's place among the clients, which it keeps while it has any charge.
struct Account {
    clients: Arc<Clients>,
    number: u64,
    usage: Arc<Usage>,
}

/// Bytes that count against a connection until this is dropped.
pub struct Charge {
    account: Arc<Account>,
    bytes: usize,
}

impl Clients {
    pub fn new(most_bytes: usize, most_connections: usize) -> Arc<Self> {
        counter!("weir_connections_shed_total").increment(0);
        Arc::new(Self {
            most_bytes,
            most_connections,
            bytes: AtomicUsize::new(0),
            clock: AtomicU64::new(0),
            open: Mutex::default(),
        })
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// To be called a few times a second.
    pub fn tick(&self) {
        self.clock.fetch_add(1, Relaxed);
    }

    /// Takes in a connection whose task `start` spawns. That task is aborted to close it.
    pub fn admit(self: &Arc<Self>, start: impl FnOnce(Charge) -> AbortHandle) {
        let (number, usage) = (self.clock.fetch_add(1, Relaxed), Arc::<Usage>::default());
        // Held until it is listed, in case the task ends at once.
        let account = Arc::new(Account { clients: self.clone(), number, usage: usage.clone() });
        account.touch();
        let task = start(Charge { account: account.clone(), bytes: 0 });
        let mut open = self.open.lock();
        open.insert(number, (usage, task));
        let too_many = open.len() > self.most_connections;
        drop(open);
        if too_many {
            self.shed_one("the open-file limit; raise it");
        }
    }

    /// Closes the connection that will be missed least. `lacking` tells the operator why.
    pub fn shed_one(&self, lacking: &str) {
        static WARNINGS: Throttle = Throttle::new(1);
        let rank = |usage: &Usage| {
            let bytes = usage.bytes.load(Relaxed);
            let excess = bytes.saturating_sub(self.most_bytes / GREAT_DEAL);
            (excess, Reverse(usage.last_call.load(Relaxed)), bytes)
        };
        let mut open = self.open.lock();
        let chosen =
            open.iter().max_by_key(|(_, (usage, _))| rank(usage)).map(|(number, _)| *number);
        let Some((usage, task)) = chosen.and_then(|number| open.remove(&number)) else { return };
        drop(open);
        task.abort();
        counter!("weir_connections_shed_total").increment(1);
        if WARNINGS.allows() {
            tracing::warn!(
                held = usage.bytes.load(Relaxed),
                "closed a connection to keep within {lacking}"
            );
        }
    }

    #[cold]
    fn shed_excess(&self) {
        let held =
            || self.open.lock().values().map(|(usage, _)| usage.bytes.load(Relaxed)).sum::<usize>();
        while held() > self.most_bytes {
            self.shed_one("--client-memory");
        }
    }
}

impl Account {
    fn touch(&self) {
        self.usage.last_call.store(self.clients.clock.load(Relaxed), Relaxed);
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.clients.open.lock().remove(&self.number);
    }
}

impl Charge {
    /// A further charge to the same connection, which thereby counts as in use.
    pub fn another(&self, bytes: usize) -> Self {
        self.account.touch();
        let mut charge = Self { account: self.account.clone(), bytes: 0 };
        charge.add(bytes);
        charge
    }

    pub fn add(&mut self, bytes: usize) {
        let Account { clients, usage, .. } = &*self.account;
        self.bytes += bytes;
        usage.bytes.fetch_add(bytes, Relaxed);
        if clients.bytes.fetch_add(bytes, Relaxed) + bytes > clients.most_bytes {
            clients.shed_excess();
        }
    }

    /// Raises it to `bytes`, if it is less.
    pub fn raise_to(&mut self, bytes: usize) {
        if bytes > self.bytes {
            self.add(bytes - self.bytes);
        }
    }

    /// How many charges its connection has, this one included.
    pub fn count(&self) -> usize {
        Arc::strong_count(&self.account)
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.account.usage.bytes.fetch_sub(self.bytes, Relaxed);
        self.account.clients.bytes.fetch_sub(self.bytes, Relaxed);
    }
}

/// Part of a response. It stays charged until it has been written, however slowly its client reads.
pub struct Unsent {
    bytes: Bytes,
    _charge: Charge,
}

impl Unsent {
    pub fn new(bytes: Bytes, mut charge: Charge) -> Self {
        // The metrics of very many rules must not count as a reason to close their connection.
        charge.raise_to(bytes.len().min(charge.account.clients.most_bytes / 4));
        Self { bytes, _charge: charge }
    }
}

impl Buf for Unsent {
    fn remaining(&self) -> usize {
        self.bytes.remaining()
    }

    fn chunk(&self) -> &[u8] {
        self.bytes.chunk()
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn connect(clients: &Arc<Clients>, bytes: usize) -> Charge {
        let mut own = None;
        clients.admit(|charge| {
            own = Some(charge);
            tokio::spawn(std::future::pending::<()>()).abort_handle()
        });
        own.unwrap().another(bytes)
    }

    fn open(clients: &Clients) -> Vec<u64> {
        let mut numbers: Vec<_> = clients.open.lock().keys().copied().collect();
        numbers.sort();
        numbers
    }

    #[tokio::test]
    async fn the_longest_idle_connection_makes_room_unless_one_holds_a_great_deal() {
        let clients = Clients::new(1600, 3);
        let mut charges = Vec::from([(); 3].map(|()| connect(&clients, 10)));
        charges[0].another(0);
        charges.push(connect(&clients, 10));
        assert_eq!(open(&clients), [0, 2, 3]);

        charges[3].add(1500);
        assert_eq!(open(&clients), [0, 2, 3]);
        charges[0].add(90);
        assert_eq!(open(&clients), [0, 2]);

        // With no new connection, time alone tells the idle from the busy.
        charges[2].another(0);
        clients.tick();
        let busy = charges[0].another(0);
        clients.shed_one("a test");
        assert_eq!(open(&clients), [0]);
        drop(busy);
        charges.clear();
        assert_eq!((clients.bytes(), open(&clients).len()), (0, 0));
    }
}
