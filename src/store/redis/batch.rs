//! Packs jobs into script runs, and reads from each run's reply what became of its jobs.

use std::{
    collections::VecDeque,
    sync::{Arc, LazyLock},
};

use bytes::{Bytes, BytesMut};
use foldhash::HashMap;
use fred::util::static_str;
use smallvec::SmallVec;

use super::{
    connection::Connection,
    fault::Fault,
    job::Job,
    kind::Scope,
    reply::{self, Frame, integer, items},
};
use crate::{
    algorithm::{
        Adopted, Found, Link, Shape, State, Step, Verdicts,
        global::{LaneTask, Seat},
        script::{self, Packed, Script},
    },
    store::{
        key::Names,
        rerun::{self, Rerun},
        shard::Trip,
        units::{LocalTime, RedisTime},
        work::{Fate, Report, Task},
    },
};

/// A run takes no further job beyond this size, so that it holds Redis up only briefly.
const SIZE_OF_A_RUN: usize = 256;

const UNKNOWN_FORM: &str = "the script's reply has an unknown form";

/// For each script, whether the server is thought to have it.
pub type Loaded = [bool; Script::ALL.len()];

/// One for each script.
static SHAS: LazyLock<[String; Script::ALL.len()]> = LazyLock::new(|| {
    Script::ALL.map(|script| {
        let sha1 = &ring::digest::SHA1_FOR_LEGACY_USE_ONLY;
        let digest = ring::digest::digest(sha1, script.source().as_bytes());
        digest.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
    })
});

/// What a task costs Redis, in checks.
pub fn size_of(task: &Task) -> usize {
    match task {
        Task::Claim(checks) => checks.len(),
        Task::Step(_) => 4,
        Task::Lane(task) => 4 + 2 * task.lines().len(),
        Task::WriteBack(task) => {
            let restored = task.restore.as_ref().map_or(0, |(state, _)| state.len());
            2 + task.amendments.len() + restored / 64
        }
    }
}

/// One invocation of a script.
pub struct Run<R> {
    pub jobs: SmallVec<[Job<R>; 1]>,
    pub asking: bool,
    /// Whether its keys go undeclared, so that they may lie in any of a primary's slots.
    across_slots: bool,
    size: usize,
    keys: SmallVec<[u128; 1]>,
    /// One for each key, or none at all.
    adopted: Vec<Arc<Adopted>>,
    /// For each check, its index in `keys`.
    places: SmallVec<[usize; 2]>,
    packed: Packed,
}

/// Jobs of one class can share a run.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Class {
    /// `None` for a run across slots.
    group: Option<u128>,
    asking: bool,
    writes_back: bool,
    steps: bool,
    adopted: bool,
}

/// Buffers kept from one batch to the next.
#[derive(Default)]
pub struct Packer {
    /// The run that is open for each class.
    open: HashMap<Class, usize>,
    places: HashMap<(usize, u128), usize>,
}

impl Packer {
    /// Write-backs go first, so that the claims find their hits.
    pub fn pack<R>(
        &mut self,
        jobs: impl ExactSizeIterator<Item = Job<R>>,
        scope: Scope,
        across_slots: bool,
    ) -> Vec<Run<R>> {
        let count = jobs.len();
        let mut runs: Vec<Run<R>> = Vec::new();
        for job in jobs {
            let ((key, shape), asking) = (job.work.task.home(), job.asking);
            let writes_back = matches!(job.work.task, Task::WriteBack(_));
            let steps = matches!(job.work.task, Task::Step(_));
            if let Task::Lane(_) = job.work.task {
                runs.push(Run::alone(job));
                continue;
            }
            // A lone claim gains nothing by it.
            let declares = job.declares || asking || writes_back || steps || shape.is_global();
            let undeclared = across_slots && count > 1 && !declares;
            let group = (!undeclared).then(|| scope.group(key, shape));
            let class =
                Class { group, asking, writes_back, steps, adopted: shape.adopted.is_some() };
            let index = self.open.entry(class).or_insert(runs.len());
            // The script reads all its keys at the start, so it takes one write-back for each.
            let repeats = writes_back && self.places.contains_key(&(*index, key));
            if repeats || runs.get(*index).is_none_or(|run| run.size >= SIZE_OF_A_RUN) {
                *index = runs.len();
                let takes_most = undeclared || (scope == Scope::All && !writes_back);
                runs.push(Run::new(class, if takes_most { count.min(SIZE_OF_A_RUN) } else { 1 }));
            }
            let index = *index;
            runs[index].add(job, |key, next| *self.places.entry((index, key)).or_insert(next));
        }
        self.open.clear();
        self.places.clear();
        if runs.iter().any(Run::writes_back) {
            runs.sort_by_key(|run| !run.writes_back());
        }
        runs
    }
}

impl<R> Run<R> {
    fn new(class: Class, jobs: usize) -> Self {
        Self {
            jobs: SmallVec::with_capacity(jobs),
            asking: class.asking,
            across_slots: class.group.is_none(),
            size: 0,
            keys: SmallVec::with_capacity(jobs),
            adopted: Vec::new(),
            places: SmallVec::with_capacity(jobs),
            packed: Packed::default(),
        }
    }

    /// Work on a lane shares its run with no other.
    fn alone(job: Job<R>) -> Self {
        let class = Class { group: Some(0), asking: job.asking, ..Class::default() };
        Self { jobs: SmallVec::from_buf([job]), ..Self::new(class, 1) }
    }

    fn lane_task(&self) -> Option<&LaneTask> {
        if let Task::Lane(task) = &self.jobs.first()?.work.task { Some(task) } else { None }
    }

    fn script(&self) -> Script {
        self.lane_task().map_or_else(|| self.packed.script(), LaneTask::script)
    }

    /// `place_of` gives a key its index in this run, which is `next` if the key is new.
    fn add(&mut self, mut job: Job<R>, mut place_of: impl FnMut(u128, usize) -> usize) {
        self.size += size_of(&job.work.task);
        let mut place_of = |key, shape: &Shape| {
            let place = place_of(key, self.keys.len());
            if place == self.keys.len() {
                self.keys.push(key);
                self.adopted.extend(shape.adopted.clone());
            }
            place
        };
        match &mut job.work.task {
            Task::Claim(checks) => {
                if let Some(last) = checks.last_mut() {
                    last.link = Link::End;
                }
                for check in &*checks {
                    let place = place_of(check.key, &check.shape);
                    self.places.push(place);
                    self.packed.push(check, place);
                }
            }
            Task::WriteBack(task) => {
                place_of(task.key, &task.shape);
                self.packed.push_write_back(task);
            }
            Task::Step(step) => self.packed.push_step(step, place_of(step.spot.key, Step::SHAPE)),
            Task::Lane(_) => {}
        }
        self.jobs.push(job);
    }

    fn writes_back(&self) -> bool {
        let script = self.packed.script();
        matches!(script, Script::WriteBack | Script::AdoptedWriteBack | Script::GlobalWriteBack)
    }

    pub fn is_on_lanes(&self) -> bool {
        matches!(
            self.script(),
            Script::Global | Script::GlobalWriteBack | Script::Look | Script::Merge
        )
    }

    pub fn is_on_rolls(&self) -> bool {
        self.packed.script() == Script::Roll
    }

    fn key_count(&self) -> usize {
        if self.writes_back() { 2 * self.keys.len() } else { self.keys.len() }
    }

    /// The command carries the whole script unless Redis has that `loaded`, which it then has.
    pub fn send(
        &self,
        connection: &mut Connection,
        names: &Names,
        seat: Seat,
        loaded: &mut Loaded,
    ) {
        if self.asking {
            connection.send_words(&["ASKING"]);
        }
        let script = self.script();
        let known = std::mem::replace(&mut loaded[script as usize], true)
            && !self.jobs.iter().any(|job| job.brings_script);
        let (command, script) = match known {
            true => ("EVALSHA", SHAS[script as usize].as_str()),
            false => ("EVAL", script.source()),
        };
        let mut arguments = Vec::with_capacity(self.key_count() + 3);
        arguments.push(Bytes::from_static(script.as_bytes()));
        // The others are slices of one buffer.
        let input = self.packed.input();
        let mut buffer = BytesMut::with_capacity(40 * self.key_count() + input.len());
        let mut add = |word: &[u8]| {
            buffer.extend_from_slice(word);
            arguments.push(buffer.split().freeze());
        };
        if self.is_on_lanes() {
            let keys = self
                .lane_task()
                .map_or_else(|| names.of_globals(&self.keys), |task| names.of_task(task));
            add(itoa::Buffer::new().format(keys.len()).as_bytes());
            keys.iter().for_each(|key| add(key));
            add(&self.packed.header(seat));
            add(&self.lane_task().map_or(input, |task| task.input().into()));
            return connection.send(static_str(command), arguments);
        }
        let declared = if self.across_slots { 0 } else { self.key_count() };
        add(itoa::Buffer::new().format(declared).as_bytes());
        for (place, &key) in self.keys.iter().enumerate() {
            match self.adopted.get(place) {
                Some(adopted) => add(&adopted.name),
                None if self.is_on_rolls() => add(&names.roll(key)),
                None => add(&names.counter(key)),
            }
            if self.writes_back() {
                add(&names.last_reset(key));
            }
        }
        add(&input);
        connection.send(static_str(command), arguments);
    }

    /// Reports what the run did, going by the values that Redis started from. A claim whose keys were
    /// elsewhere is `handed_back`, to go the way that follows redirections.
    pub fn finish(
        self,
        reply: &Frame,
        [sent, received]: [LocalTime; 2],
        report: &mut Report<R>,
        handed_back: &mut VecDeque<Job<R>>,
    ) -> Result<Trip, Fault> {
        if self.lane_task().is_some() {
            return self.finish_lane(reply, [sent, received], report);
        }
        let count = if self.is_on_rolls() { 5 * self.jobs.len() } else { self.key_count() };
        let Some((time, values, refusals)) = parts_of(reply, count) else {
            self.end(|| Fate::Unknown, report);
            return Err(Fault::lost(UNKNOWN_FORM));
        };
        let trip = Trip { sent, time, received };
        if self.is_on_rolls() {
            let found = |five: &[Frame; 5]| {
                Found::from(five.each_ref().map(|own| integer(own).unwrap_or(0)))
            };
            let receipts = self.jobs.into_iter().map(|job| job.work.receipt);
            report.steps.extend(receipts.zip(values.as_chunks().0.iter().map(found)));
            return Ok(trip);
        }
        let is_elsewhere =
            |place: usize| self.across_slots && bytes_of(&values[place]) == script::ELSEWHERE;
        let mut answers: SmallVec<[Verdicts; 1]> = SmallVec::with_capacity(self.jobs.len());
        let (mut claims, mut places) = (Rerun::new(trip, self.keys.len()), &self.places[..]);
        for (number, job) in self.jobs.iter().enumerate() {
            match &job.work.task {
                Task::Claim(checks) => {
                    let own;
                    (own, places) = places.split_at(checks.len());
                    let stored = |place: usize, shape: &Shape| match is_elsewhere(place) {
                        true => State::new(),
                        false => read_state(&values[place], shape, time),
                    };
                    answers.push(claims.claim(checks, own, stored));
                }
                Task::WriteBack(task) => {
                    let stored = read_state(&values[2 * number], &task.shape, time);
                    let reset_at = script::decode_reset(bytes_of(&values[2 * number + 1]));
                    report.sightings.push(rerun::write_back(task, stored, reset_at, trip));
                    answers.push(Verdicts::new());
                }
                Task::Step(_) | Task::Lane(_) => {}
            }
        }
        claims.finish(|place| !is_elsewhere(place), &mut report.sightings);

        let refused = answers.iter().filter(|own| own.iter().any(|verdict| verdict.refused));
        if let (Some(redis), weir) = (refusals, refused.count() as i64)
            && redis != weir
        {
            tracing::error!(redis, weir, "Redis and weir count refusals differently");
        }
        let mut first_check = 0;
        for (job, verdicts) in self.jobs.into_iter().zip(answers) {
            let elsewhere = self.places.get(first_check).is_some_and(|&place| is_elsewhere(place));
            first_check += verdicts.len();
            if elsewhere {
                handed_back.push_back(Job { declares: true, ..job });
            } else {
                report.fates.push((job.work.receipt, Fate::Ran(verdicts)));
            }
        }
        Ok(trip)
    }

    fn finish_lane(
        self,
        reply: &Frame,
        [sent, received]: [LocalTime; 2],
        report: &mut Report<R>,
    ) -> Result<Trip, Fault> {
        let view = items(reply).split_first().and_then(|(time, values)| {
            let values: Vec<&[u8]> = values.iter().map(bytes_of).collect();
            self.lane_task()?.view(integer(time)? as f64, &values)
        });
        let Some(view) = view else {
            self.end(|| Fate::Unknown, report);
            return Err(Fault::lost(UNKNOWN_FORM));
        };
        let time = RedisTime::from_micros(view.now);
        report.views.extend(self.jobs.into_iter().map(|job| job.work.receipt).zip([view]));
        Ok(Trip { sent, time, received })
    }

    /// Reports one fate for all its jobs.
    pub fn end(self, fate: fn() -> Fate, report: &mut Report<R>) {
        report.fates.extend(self.jobs.into_iter().map(|job| (job.work.receipt, fate())));
    }
}

/// The time, the values of so many `keys`, and the number of refusals if the script counts them.
fn parts_of(reply: &Frame, keys: usize) -> Option<(RedisTime, &[Frame], Option<i64>)> {
    let (time, rest) = items(reply).split_first()?;
    let (values, rest) = rest.split_at_checked(keys)?;
    Some((RedisTime::from_micros(integer(time)? as f64), values, rest.first().and_then(integer)))
}

fn bytes_of(value: &Frame) -> &[u8] {
    reply::bytes(value).unwrap_or_default()
}

fn read_state(value: &Frame, shape: &Shape, time: RedisTime) -> State {
    static LOGGED: std::sync::Once = std::sync::Once::new();
    let Some(raw) = reply::bytes(value) else { return State::new() };
    let state = script::decode_state(raw, shape, time.micros());
    if shape.fits(&state) {
        return state;
    }
    metrics::counter!("weir_redis_errors_total", "cause" => "corrupt").increment(1);
    LOGGED.call_once(|| {
        tracing::warn!("a key in Redis holds a corrupt value; its count starts again")
    });
    State::new()
}
