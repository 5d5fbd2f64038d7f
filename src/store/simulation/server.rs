//! A model of one Redis primary. It counts with the Rust twins of the scripts, which the
//! algorithms' property tests hold equal to the Lua.

use std::{collections::BTreeMap, time::Duration};

use super::board::stored::Stored;
use crate::{
    algorithm::{
        Cell, Check, Found, Numbering, Shape, State, Verdicts, WriteBack,
        global::{LaneView, Seat},
        tests::{
            global::{Asked, Globals},
            roll::Roll,
        },
    },
    store::{
        replica::Fleet,
        rerun::{self, Rerun},
        shard::Trip,
        units::RedisTime,
        work::{Sighting, Task},
    },
};

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Condition {
    #[default]
    Serving,
    Refusing,
    Dead,
}

#[derive(Clone, Default)]
struct Data {
    counters: BTreeMap<u128, State>,
    resets: BTreeMap<u128, f64>,
    /// When each replica counts as gone.
    replicas: BTreeMap<usize, RedisTime>,
    marks: BTreeMap<usize, u64>,
    board: Stored,
    rolls: BTreeMap<u128, Roll>,
    globals: Globals,
}

#[derive(Default)]
pub struct Server {
    pub condition: Condition,
    /// How many microseconds its clock has been stepped.
    pub stepped: i64,
    seat: Seat,
    data: Data,
    snapshot: Data,
}

impl Server {
    pub fn new(seat: Seat) -> Self {
        Self { seat, ..Self::default() }
    }

    pub fn lines(&self) -> usize {
        self.data.globals.lines()
    }

    pub fn save(&mut self) {
        self.snapshot = self.data.clone();
    }

    pub fn kill(&mut self) {
        (self.condition, self.data) = (Condition::Dead, self.snapshot.clone());
    }

    /// The number by which a replica tells whether Redis has lost data.
    pub fn mark(&mut self, replica: usize) -> &mut u64 {
        self.data.marks.entry(replica).or_default()
    }

    pub fn board(&mut self) -> &mut Stored {
        &mut self.data.board
    }

    /// The heartbeat. Returns how many replicas there are.
    pub fn beat(&mut self, replica: usize, stays: bool, time: RedisTime) -> u32 {
        self.data.replicas.insert(replica, if stays { time + Fleet::ALIVE_FOR } else { time });
        self.data.replicas.retain(|_, gone| *gone > time);
        self.data.replicas.len() as u32
    }

    pub fn usage(&self, check: &Check, time: RedisTime) -> f64 {
        let stored = match check.shape.is_global() {
            true => self.data.globals.counter(check.key, time.micros()),
            false => self.stored(check.key),
        };
        Cell::open(&stored, &check.shape, time.micros()).used
    }

    pub fn open_tickets(&self, key: u128, time: RedisTime) -> u32 {
        self.data.rolls.get(&key).map_or(0, |roll| roll.open(time.micros()))
    }

    /// Runs the steps of a batch. Gives `None` for each other task.
    pub fn run_steps(&mut self, tasks: &[&Task], time: RedisTime) -> Vec<Option<Found>> {
        let run = |task: &&Task| {
            let Task::Step(step) = task else { return None };
            Some(self.data.rolls.entry(step.spot.key).or_default().run(step, time.micros()))
        };
        tasks.iter().map(run).collect()
    }

    /// The same for work on lanes.
    pub fn run_on_lanes(&mut self, tasks: &[&Task], time: RedisTime) -> Vec<Option<LaneView>> {
        let run = |task: &&Task| {
            let Task::Lane(task) = task else { return None };
            Some(self.data.globals.run(task, self.seat, time.micros()))
        };
        tasks.iter().map(run).collect()
    }

    fn stored(&self, key: u128) -> State {
        self.data.counters.get(&key).cloned().unwrap_or_default()
    }

    /// A script takes time, so nothing happens at the very instant of a reset.
    fn tick(&mut self, trip: &mut Trip) {
        self.stepped += 1;
        trip.time = trip.time + Duration::from_micros(1);
    }

    fn write_back(&mut self, task: &WriteBack, trip: Trip) -> Sighting {
        if task.shape.is_global() {
            let (shown, reset_at) =
                self.data.globals.write_back(task, self.seat, trip.time.micros());
            return rerun::write_back(task, shown, reset_at, trip);
        }
        let reset_at = self.data.resets.get(&task.key).copied().unwrap_or(0.0);
        let sighting = rerun::write_back(task, self.stored(task.key), reset_at, trip);
        self.data.counters.insert(task.key, sighting.state.clone());
        if task.reset {
            self.data.resets.insert(task.key, trip.time.micros());
        }
        sighting
    }

    /// What the claims among `tasks` find in a key.
    fn show(&mut self, key: u128, shape: &Shape, tasks: &[&Task], time: RedisTime) -> State {
        if !shape.is_global() {
            return self.stored(key);
        }
        let checks = tasks
            .iter()
            .flat_map(|task| if let Task::Claim(checks) = task { &checks[..] } else { &[] });
        self.data.globals.show(key, shape, Asked::of(key, checks), self.seat, time.micros())
    }

    /// Keeps what claims have left in a key.
    fn keep(&mut self, Sighting { key, shape, state, time, found, .. }: &Sighting) {
        if !shape.is_global() {
            self.data.counters.insert(*key, state.clone());
        } else if let hits = Cell::open(state, shape, time.micros()).used - found.count()
            && hits != 0.0
        {
            self.data.globals.claimed(*key, shape, (state, hits), self.seat, time.micros());
        }
    }

    /// Runs a batch as a connection packs it: each write-back, then the claims as one run. Returns
    /// the verdicts of each task, and the keys as Redis showed them.
    pub fn run(&mut self, tasks: &[&Task], mut trip: Trip) -> (Vec<Verdicts>, Vec<Sighting>) {
        let mut sightings = Vec::new();
        for task in tasks {
            if let Task::WriteBack(task) = task {
                if task.reset {
                    self.tick(&mut trip);
                }
                sightings.push(self.write_back(task, trip));
                if task.reset {
                    self.tick(&mut trip);
                }
            }
        }

        let (mut run, mut numbers, mut keys) =
            (Rerun::new(trip, 0), Numbering::default(), Vec::new());
        let mut verdicts = Vec::new();
        for task in tasks {
            let Task::Claim(checks) = task else {
                verdicts.push(Verdicts::new());
                continue;
            };
            let mut places = Vec::new();
            for check in checks {
                places.push(numbers.number(check.key));
                keys.resize(numbers.len(), check.key);
            }
            verdicts.push(run.claim(checks, &places, |place, shape| {
                self.show(keys[place], shape, tasks, trip.time)
            }));
        }
        let written_back = sightings.len();
        run.finish(|_| true, &mut sightings);
        for sighting in &sightings[written_back..] {
            self.keep(sighting);
        }
        (verdicts, sightings)
    }
}
