//! Memory that calls take in turns, first come first served.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub struct Turns {
    /// A permit for each byte.
    room: Arc<Semaphore>,
    size: u32,
    waiting: AtomicUsize,
}

/// Gives its bytes back when it is dropped.
pub struct Turn {
    _permit: Option<OwnedSemaphorePermit>,
}

struct Waiter<'a>(&'a AtomicUsize);

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Turns {
    pub fn new(size: u32) -> Self {
        Self { room: Arc::new(Semaphore::new(size as usize)), size, waiting: AtomicUsize::new(0) }
    }

    pub fn waiting(&self) -> usize {
        self.waiting.load(Relaxed)
    }

    /// Whoever needs more than there is gets all of it.
    fn permits(&self, bytes: usize) -> u32 {
        bytes.min(self.size as usize) as u32
    }

    /// `None` if the caller would have to wait.
    pub fn take_now(&self, bytes: usize) -> Option<Turn> {
        let permit = self.room.clone().try_acquire_many_owned(self.permits(bytes)).ok()?;
        Some(Turn { _permit: Some(permit) })
    }

    pub async fn take(&self, bytes: usize) -> Turn {
        if let Some(turn) = self.take_now(bytes) {
            return turn;
        }
        self.waiting.fetch_add(1, Relaxed);
        let _waiter = Waiter(&self.waiting);
        // The semaphore is never closed.
        Turn { _permit: self.room.clone().acquire_many_owned(self.permits(bytes)).await.ok() }
    }
}
