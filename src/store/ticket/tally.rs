//! What has become of tickets in this process.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{Ending, Kind};

#[derive(Clone, Copy)]
pub enum Event {
    Issued,
    /// Released, or settled.
    Ended,
    Expired,
    /// It came back, and changed nothing.
    Ignored,
}

#[derive(Default)]
pub struct Tally([[AtomicU64; 4]; 2]);

impl Tally {
    pub fn add(&self, kind: Kind, event: Event, count: u32) {
        self.0[kind as usize][event as usize].fetch_add(count.into(), Relaxed);
    }

    /// Counts a ticket that has come back, by whether that had any effect.
    pub fn came_back(&self, kind: Kind, ending: Ending, ended: bool) {
        if ending != Ending::Undo {
            self.add(kind, if ended { Event::Ended } else { Event::Ignored }, 1);
        }
    }

    /// In the order of [`Event`].
    pub fn of(&self, kind: Kind) -> [u64; 4] {
        self.0[kind as usize].each_ref().map(|count| count.load(Relaxed))
    }
}
