//! The Lua form of the algorithms, and the binary formats that it reads and stores.
//!
//! The arguments are the distinct keys of a run, then its checks or write-backs, as [`Packed`]. The
//! keys are all declared, or for a run across a Cluster primary's slots none is.
//! The reply is Redis's time, then each key's value from *before* the run, then from claim.lua the
//! number of claims refused. From those the Rust twin works out what remains and how long to wait,
//! which spares Redis that arithmetic and tells the replica where to start should Redis fail. The
//! time comes first because fred drops a list that starts with a word such as "message".
//!
//! A stored value is its state's numbers as little-endian doubles, and the time of a reset is one.

use std::{ops::Range, sync::LazyLock};

use smallvec::SmallVec;

use super::{
    Amendment, Check, MOST, Meter, Op, Shape, State, Step, WriteBack, adopted, global::Seat,
    plain::Plain,
};

/// In the reply to a run across slots: the key is not this node's, and nothing was charged to it.
pub const ELSEWHERE: &[u8] = b"elsewhere";

const CONSTANTS: &str = include_str!("constants.lua");
const PRELUDE: &str = include_str!("prelude.lua");
const FIXED: &str = include_str!("fixed_window.lua");
const BUCKET: &str = include_str!("token_bucket.lua");
const SLIDING: &str = include_str!("sliding_window.lua");
const LOG: &str = include_str!("sliding_log.lua");
const CELL: &str = include_str!("cell.lua");
const ADOPTED: &str = include_str!("adopted.lua");
const LIFE: &str = include_str!("life.lua");
const CLAIM: &str = include_str!("claim.lua");
const STORE: &str = include_str!("store.lua");
const AMEND: &str = include_str!("amend.lua");
const PLAIN: &str = include_str!("plain.lua");
const WRITE_BACK: &str = include_str!("write_back.lua");
const READ_WRITE_BACK: &str = include_str!("read_write_back.lua");
const SHAPE: &str = include_str!("shape.lua");
const ROLL: &str = include_str!("roll.lua");
const LANE: &str = include_str!("global/lane.lua");
const LOOK: &str = include_str!("global/look.lua");
const SIDE: &str = include_str!("global/side.lua");
const RESET: &str = include_str!("global/reset.lua");
const OWN: &str = include_str!("global/own.lua");
const OPEN_GLOBAL: &str = include_str!("global/open.lua");
const STORE_GLOBAL: &str = include_str!("global/store.lua");
const WRITE_BACK_GLOBAL: &str = include_str!("global/write_back.lua");
const MERGE: &str = include_str!("global/merge.lua");

/// Redis builds a script's functions anew for every run, so claims of one algorithm get a script
/// without the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Script {
    Plain,
    Fixed,
    Bucket,
    Sliding,
    Log,
    Mixed,
    WriteBack,
    Adopted,
    AdoptedWriteBack,
    Roll,
    Global,
    GlobalWriteBack,
    Look,
    Merge,
}

impl Script {
    pub const ALL: [Self; 14] = [
        Self::Plain,
        Self::Fixed,
        Self::Bucket,
        Self::Sliding,
        Self::Log,
        Self::Mixed,
        Self::WriteBack,
        Self::Adopted,
        Self::AdoptedWriteBack,
        Self::Roll,
        Self::Global,
        Self::GlobalWriteBack,
        Self::Look,
        Self::Merge,
    ];

    pub fn source(self) -> &'static str {
        static SOURCES: LazyLock<[String; Script::ALL.len()]> =
            LazyLock::new(|| Script::ALL.map(Script::assemble));
        &SOURCES[self as usize]
    }

    fn assemble(self) -> String {
        let global = &[FIXED, BUCKET, SLIDING, LOG, CELL, LIFE, AMEND, LANE, SIDE].concat();
        let files: &[&str] = match self {
            Self::Plain => &[PLAIN],
            Self::Fixed => &[FIXED, CELL, LIFE, CLAIM, STORE],
            Self::Bucket => &[BUCKET, CELL, LIFE, CLAIM, STORE],
            Self::Sliding => &[SLIDING, CELL, LIFE, CLAIM, STORE],
            Self::Log => &[LOG, CELL, LIFE, CLAIM, STORE],
            Self::Mixed => &[FIXED, BUCKET, SLIDING, LOG, CELL, LIFE, CLAIM, STORE],
            Self::WriteBack => &[
                FIXED,
                BUCKET,
                SLIDING,
                LOG,
                CELL,
                LIFE,
                AMEND,
                SHAPE,
                READ_WRITE_BACK,
                WRITE_BACK,
            ],
            Self::Adopted => &[ADOPTED, LIFE, CLAIM, STORE],
            Self::AdoptedWriteBack => &[ADOPTED, LIFE, AMEND, SHAPE, READ_WRITE_BACK, WRITE_BACK],
            Self::Roll => return with_constants(ROLL),
            Self::Global => &[global, OWN, OPEN_GLOBAL, CLAIM, STORE_GLOBAL],
            Self::GlobalWriteBack => {
                &[global, RESET, OWN, SHAPE, READ_WRITE_BACK, WRITE_BACK_GLOBAL]
            }
            Self::Look => &[LANE, LOOK],
            Self::Merge => &[global, SHAPE, RESET, MERGE],
        };
        with_constants(&(PRELUDE.to_owned() + &files.concat()))
    }
}

/// Puts the values of `constants.lua` in place of their names.
fn with_constants(code: &str) -> String {
    let definition = |line: &'static str| line.strip_prefix("local ")?.split_once(" = ");
    let constants: Vec<_> = CONSTANTS.lines().filter_map(definition).collect();
    let ends_a_word = |letter: char| !letter.is_ascii_alphanumeric() && letter != '_';
    let mut text = String::new();
    for piece in code.split_inclusive(ends_a_word) {
        let (word, end) = piece.split_at(piece.trim_end_matches(ends_a_word).len());
        match constants.iter().find(|(name, _)| *name == word) {
            Some((_, value)) => text.extend(["(", value, ")", end]),
            None => text.push_str(piece),
        }
    }
    text
}

/// The checks of one run. Each is the number of its key and the number of its form, which is all
/// the rest of it. A form is spelled out where it is first used, since most checks of a run share
/// one and Lua reads numbers slowly.
#[derive(Default)]
pub struct Packed {
    bytes: SmallVec<[u8; 64]>,
    /// Where each form stands in `bytes`.
    forms: SmallVec<[Range<u32>; 2]>,
    script: Option<Script>,
    plain: Plain,
    /// Each global key, with its capacity if any check asks for room.
    globals: Vec<(u128, Option<f64>)>,
}

impl Packed {
    /// The least script that can run it.
    pub fn script(&self) -> Script {
        match self.script {
            Some(Script::Fixed) if self.plain.holds() => Script::Plain,
            script => script.unwrap_or(Script::Mixed),
        }
    }

    /// The last argument of that script.
    pub fn input(&self) -> SmallVec<[u8; 64]> {
        match self.script() {
            Script::Plain => self.plain.input(),
            _ => SmallVec::from_slice(&self.bytes),
        }
    }

    /// The argument before the input, for a run on global keys.
    pub fn header(&self, seat: Seat) -> Vec<u8> {
        let mut header = vec![seat.regions, seat.rank];
        for (key, capacity) in &self.globals {
            header.extend(key.to_le_bytes());
            header.extend(capacity.unwrap_or(-1.0).to_le_bytes());
        }
        header
    }

    /// Appends a check on the key of that number. Either all keys of a run are adopted, or all are
    /// global, or none is either.
    pub fn push(&mut self, check: &Check, place: usize) {
        /// How many of the latest forms are searched.
        const SEARCHED: usize = 16;
        self.plain.push(check, place);
        let shape = &check.shape;
        let (meter, extra, edges) = describe(shape);
        let own = match shape.meter {
            _ if shape.adopted.is_some() => Script::Adopted,
            _ if shape.is_global() => {
                self.globals.resize(self.globals.len().max(place + 1), (check.key, None));
                if check.op.decides() || check.op == Op::Take {
                    self.globals[place].1.get_or_insert(check.capacity);
                }
                Script::Global
            }
            Meter::Fixed { .. } => Script::Fixed,
            Meter::Bucket => Script::Bucket,
            Meter::Sliding { .. } => Script::Sliding,
            Meter::Log => Script::Log,
        };
        self.script =
            Some(if self.script.is_none_or(|all| all == own) { own } else { Script::Mixed });
        let bound = check.bound.unwrap_or(-1.0);
        let numbers =
            [shape.window, shape.rate, extra, check.capacity, check.need, check.amount, bound];
        let mut form = [0; 4 + 13 * 8];
        form[..4].copy_from_slice(&[
            meter,
            check.op as u8,
            check.link as u8,
            check.stops_when_over.into(),
        ]);
        for (bytes, number) in
            form[4..].as_chunks_mut().0.iter_mut().zip(numbers.iter().chain(edges))
        {
            *bytes = number.to_le_bytes();
        }
        let form = &form[..4 + 8 * (numbers.len() + edges.len())];

        let mut latest = self.forms.iter().enumerate().rev().take(SEARCHED);
        let known = latest.find(|(_, at)| self.bytes[at.start as usize..at.end as usize] == *form);
        let number = known.map_or(self.forms.len(), |(number, _)| number);
        self.bytes.extend_from_slice(
            [place, number].map(|index| (index as u16 + 1).to_le_bytes()).as_flattened(),
        );
        if number == self.forms.len() {
            let start = self.bytes.len() as u32;
            self.forms.push(start..start + form.len() as u32);
            self.bytes.extend_from_slice(form);
        }
    }

    /// Appends a step on the roll `KEYS[place + 1]`. A run that has one has only steps.
    pub fn push_step(&mut self, step: &Step, place: usize) {
        self.script = Some(Script::Roll);
        self.bytes.extend(step.bytes(place));
    }

    /// Appends a write-back on the next two keys: a counter, and the time of its last reset. A run
    /// that has one has no checks.
    pub fn push_write_back(&mut self, task: &WriteBack) {
        let (meter, extra, edges) = describe(&task.shape);
        let (state, seen_at) =
            task.restore.as_ref().map_or((&[][..], 0.0), |(state, at)| (state, *at));
        let (script, restore) = match task.shape.adopted {
            Some(_) => (Script::AdoptedWriteBack, adopted::encode(state)),
            None if task.shape.is_global() => {
                self.globals.push((task.key, None));
                (Script::GlobalWriteBack, bytes_of(state.iter().copied()).collect())
            }
            None => (Script::WriteBack, bytes_of(state.iter().copied()).collect()),
        };
        let reset_life = if task.reset { task.reset_life() } else { 0.0 };
        let (restore_size, count) = (restore.len() as f64, task.amendments.len() as f64);
        let head =
            [task.shape.window, task.shape.rate, extra, reset_life, seen_at, restore_size, count];
        let amendments =
            task.amendments.iter().flat_map(|&Amendment { at, until, hits }| [at, until, hits]);
        self.script = Some(script);
        self.bytes.push(meter);
        self.bytes.extend(bytes_of(head.iter().chain(edges).copied()));
        self.bytes.extend_from_slice(&restore);
        self.bytes.extend(bytes_of(amendments));
    }
}

pub fn bytes_of(numbers: impl IntoIterator<Item = f64>) -> impl Iterator<Item = u8> {
    numbers.into_iter().flat_map(f64::to_le_bytes)
}

/// A shape's `meter`, `extra` and `edges`, as the scripts take them.
pub(super) fn describe(shape: &Shape) -> (u8, f64, &[f64]) {
    if let Some(adopted) = &shape.adopted {
        return (0, adopted.end, &[]);
    }
    match &shape.meter {
        Meter::Fixed { carry, edges: None } => (1, *carry, &[]),
        Meter::Fixed { carry, edges: Some(edges) } => (2, *carry, &edges[..]),
        Meter::Bucket => (3, 0.0, &[]),
        Meter::Sliding { slices } => (4, f64::from(*slices), &[]),
        Meter::Log => (5, 0.0, &[]),
    }
}

/// Reads the time of a reset. Anything else is 0.
pub fn decode_reset(raw: &[u8]) -> f64 {
    let time = raw.try_into().map_or(0.0, f64::from_le_bytes);
    if (0.0..=8.0 * MOST).contains(&time) { time } else { 0.0 }
}

/// Reads a stored value at Redis's time `now`. A broken one gives a state that fits no shape.
pub fn decode_state(raw: &[u8], shape: &Shape, now: f64) -> State {
    if let Some(adopted) = &shape.adopted {
        return adopted.decode(raw, now);
    }
    match raw.as_chunks() {
        (numbers, []) => numbers.iter().copied().map(f64::from_le_bytes).collect(),
        _ => State::new(),
    }
}
