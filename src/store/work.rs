//! What passes between a replica and Redis: work one way, and what became of it the other.

use std::time::Duration;

use smallvec::SmallVec;

use super::units::{Hits, LocalTime, RedisTime};
use crate::algorithm::{
    Check, Found, Shape, State, Step, Verdicts, WriteBack,
    global::{LaneTask, LaneView},
};

/// Checks that pass or fail together, on keys of one hash tag if Redis is a Cluster.
pub type Claim = SmallVec<[Check; 1]>;

pub enum Task {
    Claim(Claim),
    WriteBack(Box<WriteBack>),
    Step(Step),
    Lane(Box<LaneTask>),
}

impl Task {
    /// One of its keys, which tells where it must run.
    pub fn home(&self) -> (u128, &Shape) {
        match self {
            Self::Claim(checks) => (checks[0].key, &checks[0].shape),
            Self::WriteBack(write_back) => (write_back.key, &write_back.shape),
            Self::Step(step) => (step.spot.key, Step::SHAPE),
            Self::Lane(task) => (task.lane, Step::SHAPE),
        }
    }

    /// The peer in whose Redis it runs, if not in this region's.
    pub fn abroad(&self) -> Option<usize> {
        if let Self::Lane(task) = self { task.abroad() } else { None }
    }
}

/// A task for Redis. It is sent at most once, and its receipt always comes back with its [`Fate`].
pub struct Work<R> {
    pub task: Task,
    /// It is not sent after this time. If it is out by then, its sender is told that it is overdue.
    pub deadline: LocalTime,
    pub receipt: R,
}

pub enum Fate {
    /// With a verdict for each check of a claim, however late they come.
    Ran(Verdicts),
    /// Redis has not run it, and will not.
    NotRun,
    /// Redis has run it, may yet, or never will.
    Unknown,
}

/// One key as a run left it.
pub struct Sighting {
    pub key: u128,
    pub shape: Shape,
    pub state: State,
    pub time: RedisTime,
    /// When the run was sent.
    pub sent: LocalTime,
    /// The hits that were in use before the run.
    pub found: Hits,
    /// Whether the run found no such key.
    pub was_missing: bool,
    /// How long the key has something to remember.
    pub lasts: Duration,
    pub last_check: Option<Checked>,
    /// Only a write-back tells of it.
    pub reset_at: Option<RedisTime>,
}

/// How a key stood to a check that could refuse.
#[derive(Clone, Copy)]
pub struct Checked {
    pub used: f64,
    pub capacity: f64,
    pub refused: bool,
}

/// What became of some work, and the keys that Redis showed in running it.
pub struct Report<R> {
    pub fates: Vec<(R, Fate)>,
    /// The steps that ran, in place of their fates.
    pub steps: Vec<(R, Found)>,
    /// The same for work on lanes.
    pub views: Vec<(R, LaneView)>,
    /// In the order in which Redis ran them.
    pub sightings: Vec<Sighting>,
}

impl<R> Default for Report<R> {
    fn default() -> Self {
        Self { fates: Vec::new(), steps: Vec::new(), views: Vec::new(), sightings: Vec::new() }
    }
}

impl<R> Report<R> {
    pub fn is_empty(&self) -> bool {
        self.fates.is_empty() && self.steps.is_empty() && self.views.is_empty()
    }
}
