//! Counting, with no storage and no clock of its own.
//!
//! An algorithm answers one question: how many hits does this key have in use now? Admitting and
//! charging are the same for all of them, and live in [`claim`]. Each file has a Lua twin beside
//! it that Redis runs. Lua has only doubles, so both sides keep whole numbers in doubles and do
//! the same operations in the same order. Times are microseconds since the epoch.

mod adopted;
mod claim;
mod fixed_window;
pub mod global;
mod numbering;
mod plain;
mod roll;
pub mod script;
mod sliding_log;
mod sliding_window;
#[cfg(test)]
pub mod tests;
mod token_bucket;
mod write_back;

use std::sync::Arc;

pub use adopted::Adopted;
pub use claim::{Check, Link, Op, Verdict, Verdicts, pools, settle};
pub use fixed_window::Edges;
pub use numbering::Numbering;
pub use roll::{Action, Found, Mark, Spot, Step};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
pub use write_back::{Amendment, WriteBack};

pub const SECOND: f64 = 1e6;
/// Counts saturate here, low enough that sums of them stay exact.
pub const MOST: f64 = (1u64 << 50) as f64;
/// A wait longer than this is "never", and no key is kept longer.
pub const HORIZON: f64 = 100.0 * 365.0 * 86_400.0 * SECOND;

/// What a key stores; empty for a key that does not exist.
pub type State = SmallVec<[f64; 3]>;

/// How usage fades with time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Meter {
    /// All at once, when the period ends. Up to `carry` unused hits move to the next period.
    Fixed { carry: f64, edges: Option<Arc<Edges>> },
    /// Evenly. Serves the token bucket, GCRA and the leaky bucket.
    Bucket,
    /// A slice of the window at a time.
    Sliding { slices: u8 },
    /// Each hit one window after it came.
    Log,
}

/// Where a key lives. Tickets carry the number of its variant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Home {
    Main,
    /// The Redis set aside for per-second limits, if there is one.
    PerSecond,
    /// In a lane of every region's main Redis.
    Global,
}

/// All that is needed to read a key's state. Tickets carry it from one release to another.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shape {
    pub meter: Meter,
    pub window: f64,
    /// Hits a window.
    pub rate: f64,
    pub home: Home,
    /// Set if the key is one of envoyproxy/ratelimit's.
    #[serde(skip)]
    pub adopted: Option<Arc<Adopted>>,
}

impl Shape {
    pub fn is_global(&self) -> bool {
        self.home == Home::Global
    }

    #[cfg(test)]
    pub const fn of(meter: Meter, window: f64, rate: f64) -> Self {
        Self { meter, window, rate, home: Home::Main, adopted: None }
    }

    /// The start and end of the fixed window that holds `now`.
    pub fn period(&self, now: f64) -> (f64, f64) {
        let edges =
            if let Meter::Fixed { edges, .. } = &self.meter { edges.as_deref() } else { None };
        let (_, start, end) = fixed_window::period(self.window, edges, now);
        (start, end)
    }

    /// Whether `state` could have been written for this shape.
    pub fn fits(&self, state: &[f64]) -> bool {
        let sized = match self.meter {
            Meter::Fixed { .. } | Meter::Bucket => state.len() == 3,
            Meter::Sliding { slices } => state.len() == usize::from(slices) + 2,
            Meter::Log => state.len() >= 3 && state.len() % 2 == 1,
        };
        sized && state.iter().all(|&n| n <= 8.0 * MOST && n as u64 as f64 == n)
    }
}

/// One key, read at one instant.
#[derive(Clone, Debug)]
pub struct Cell {
    state: State,
    pub now: f64,
    /// Hits in use.
    pub used: f64,
    /// Allowance beyond the limit's own, carried over from the last period.
    pub bonus: f64,
    /// The usage that `state` holds.
    applied: f64,
    start: f64,
    low: f64,
    /// For a fixed window, the end of the period that was stored.
    stored_end: f64,
}

impl Cell {
    /// Reads `stored` at `now`. State that does not fit the shape counts as none.
    pub fn open(stored: &[f64], shape: &Shape, now: f64) -> Self {
        let mut state = if shape.fits(stored) { State::from_slice(stored) } else { State::new() };
        let stored_end = state.get(2).copied().unwrap_or(0.0);
        let (used, bonus) = match &shape.meter {
            Meter::Fixed { carry, edges } => {
                fixed_window::advance(&mut state, shape, *carry, edges.as_deref(), now)
            }
            Meter::Bucket => (token_bucket::advance(&mut state, shape, now), 0.0),
            Meter::Sliding { slices } => {
                (sliding_window::advance(&mut state, shape, *slices, now), 0.0)
            }
            Meter::Log => (sliding_log::advance(&mut state, shape, now), 0.0),
        };
        Self { state, now, used, bonus, applied: used, start: used, low: used, stored_end }
    }

    /// Adds hits, or takes them away when negative.
    pub fn add(&mut self, shape: &Shape, hits: f64) {
        self.used = (self.used + hits).clamp(0.0, MOST.max(self.used));
        self.apply(shape);
    }

    /// Brings the state in line with `used`.
    fn apply(&mut self, shape: &Shape) {
        let change = self.used - self.applied;
        if change == 0.0 {
            return;
        }
        match shape.meter {
            Meter::Fixed { .. } => fixed_window::change(&mut self.state, change),
            Meter::Bucket => token_bucket::change(&mut self.state, change),
            Meter::Sliding { .. } => {
                sliding_window::change(&mut self.state, shape, self.now, change)
            }
            Meter::Log => sliding_log::change(&mut self.state, shape, self.now, change),
        }
        self.applied = self.used;
        self.low = self.low.min(self.used);
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    /// The net hits added since the key was read.
    pub fn change(&self) -> f64 {
        self.used - self.start
    }

    /// The state to store, unless it is as good as the one that was read.
    pub fn changed(&self) -> Option<&State> {
        (self.used != self.start || self.low != self.start).then_some(&self.state)
    }

    /// The first time at which at most `target` hits are in use, if nothing more is charged.
    fn time_of(&self, shape: &Shape, target: f64) -> f64 {
        if self.used - self.bonus <= target {
            return self.now;
        }
        match &shape.meter {
            Meter::Fixed { carry, edges } => {
                let last = self.changed().map_or(self.stored_end, fixed_window::end);
                fixed_window::time_of(&self.state, shape, *carry, edges.as_deref(), last, target)
            }
            _ if target < 0.0 => f64::INFINITY,
            Meter::Bucket => token_bucket::time_of(&self.state, shape, target),
            Meter::Sliding { .. } => sliding_window::time_of(&self.state, shape, target),
            Meter::Log => sliding_log::time_of(&self.state, shape, target),
        }
    }

    /// When the allowance is whole again: for a fixed window, the end of the period.
    pub fn whole_at(&self, shape: &Shape) -> f64 {
        let time = match shape.meter {
            Meter::Fixed { .. } => fixed_window::end(&self.state),
            Meter::Bucket if shape.rate == 0.0 => self.now + shape.window,
            _ => self.time_of(shape, 0.0),
        };
        time.min(self.now + HORIZON)
    }

    /// When the key has nothing left to remember.
    pub fn expires(&self, shape: &Shape) -> f64 {
        match shape.meter {
            Meter::Fixed { carry, .. } if carry > 0.0 => self.whole_at(shape) + 2.0 * shape.window,
            _ => self.whole_at(shape),
        }
    }

    /// How long until `hits` more would fit within `capacity`; infinite for never.
    pub fn wait_for(&self, shape: &Shape, capacity: f64, hits: f64) -> f64 {
        let wait = self.time_of(shape, capacity - hits) - self.now;
        if wait > HORIZON { f64::INFINITY } else { wait }
    }
}

/// Lua's `%`, which rounds differently from Rust's beyond 2^53.
fn modulo(a: f64, b: f64) -> f64 {
    a - (a / b).floor() * b
}

/// Finds the first microsecond near `guess` at which `holds`. Products beyond 2^53 are rounded,
/// so a formula can miss by a microsecond or two, and a caller told to wait must then pass.
fn first_near(guess: f64, holds: impl Fn(f64) -> bool) -> f64 {
    let mut time = guess;
    for _ in 0..8 {
        if !holds(time) {
            time += 1.0;
        } else if holds(time - 1.0) {
            time -= 1.0;
        } else {
            break;
        }
    }
    time
}
