//! A roll: the tickets that are open on one key. Redis keeps it as a sorted set, so a step costs about
//! the same however many there are. Any step may run twice and do no more than once.

use serde::{Deserialize, Serialize};

use super::{Meter, Shape};

/// A ticket's place on one roll.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spot {
    /// That of the limit's counter.
    pub key: u128,
    pub id: u64,
    /// When it was taken, and when it ends by itself.
    pub at: f64,
    pub until: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// Adds the ticket if fewer than so many are open.
    Take {
        capacity: f64,
    },
    Add,
    /// Ends the ticket. With a `mark`, the end is remembered: it is also done for a ticket that is not on
    /// the roll, which then cannot be added any more.
    End {
        mark: Option<Mark>,
    },
    Read,
    /// Forgets the open and the expired tickets.
    Reset,
}

/// Tells one end of a ticket from its others. It is below 1,000.
pub type Mark = u16;

#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub spot: Spot,
    pub action: Action,
}

/// What a step did, and the roll after it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Found {
    /// Whether the ticket was added, or ended.
    pub done: bool,
    pub open: u32,
    /// The tickets that this step found to have expired.
    pub lapsed: u32,
    /// All that have. Only `Read` tells of it.
    pub expired: u32,
    /// For an end with a mark: that of the first, if this is not it.
    pub mark: Option<Mark>,
}

impl Step {
    /// Stands for a roll where a counter's shape would say which Redis it is in.
    pub const SHAPE: &Shape = &Shape {
        meter: Meter::Log,
        window: 0.0,
        rate: 0.0,
        home: super::Home::Main,
        adopted: None,
    };

    /// As roll.lua reads it. The roll is `KEYS[place + 1]`.
    pub(super) fn bytes(&self, place: usize) -> impl Iterator<Item = u8> {
        let (action, number) = match self.action {
            Action::Take { capacity } => (1, capacity),
            Action::Add => (1, f64::INFINITY),
            Action::End { mark: None } => (2, 0.0),
            Action::End { mark: Some(mark) } => (3, mark.into()),
            Action::Read => (4, 0.0),
            Action::Reset => (5, 0.0),
        };
        let Spot { id, at, until, .. } = self.spot;
        let numbers = [at, until, number].into_iter().flat_map(f64::to_le_bytes);
        (place as u16 + 1)
            .to_le_bytes()
            .into_iter()
            .chain([action])
            .chain(numbers)
            .chain(id.to_le_bytes())
    }
}

impl From<[i64; 5]> for Found {
    fn from([done, open, lapsed, expired, mark]: [i64; 5]) -> Self {
        let [open, lapsed, expired] = [open, lapsed, expired].map(|count| count as u32);
        Self { done: done == 1, open, lapsed, expired, mark: mark.try_into().ok() }
    }
}
