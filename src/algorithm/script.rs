//! The Lua form of the algorithms, and the binary formats that it reads and stores.
//!
//! `KEYS` are the distinct keys of a run, and `ARGV[1]` its checks, as [`Packed`]. The
//! reply is each key's value from *before* the run, then Redis's time, then the number of claims
//! refused. From those the Rust twin works out what remains and how long to wait, which spares
//! Redis that arithmetic and tells the replica where to start should Redis fail.
//!
//! A stored value is its state's numbers as little-endian doubles.

use std::ops::Range;

use smallvec::SmallVec;

use super::{Check, Meter, State};

pub const SOURCE: &str = concat!(
    include_str!("prelude.lua"),
    include_str!("fixed_window.lua"),
    include_str!("token_bucket.lua"),
    include_str!("sliding_window.lua"),
    include_str!("sliding_log.lua"),
    include_str!("claim.lua"),
);

/// The checks of one run. Each is the number of its key and the number of its form, which is all
/// the rest of it. A form is spelled out where it is first used, since most checks of a run share
/// one and Lua reads numbers slowly.
#[derive(Default)]
pub struct Packed {
    pub bytes: SmallVec<[u8; 64]>,
    /// Where each form stands in `bytes`.
    forms: SmallVec<[Range<u32>; 2]>,
}

impl Packed {
    /// Appends a check on `KEYS[place + 1]`.
    pub fn push(&mut self, check: &Check, place: usize) {
        /// How many of the latest forms are searched.
        const SEARCHED: usize = 16;
        let shape = &check.shape;
        let (meter, extra, edges) = match &shape.meter {
            Meter::Fixed { carry, edges: None } => (1, *carry, &[][..]),
            Meter::Fixed { carry, edges: Some(edges) } => (2, *carry, &edges[..]),
            Meter::Bucket => (3, 0.0, &[][..]),
            Meter::Sliding { slices } => (4, f64::from(*slices), &[][..]),
            Meter::Log => (5, 0.0, &[][..]),
        };
        let bound = check.bound.unwrap_or(-1.0);
        let numbers =
            [shape.window, shape.rate, extra, check.capacity, check.need, check.amount, bound];
        let mut form = [0; 3 + 13 * 8];
        form[..3].copy_from_slice(&[meter, check.op as u8, check.link as u8]);
        for (bytes, number) in
            form[3..].as_chunks_mut().0.iter_mut().zip(numbers.iter().chain(edges))
        {
            *bytes = number.to_le_bytes();
        }
        let form = &form[..3 + 8 * (numbers.len() + edges.len())];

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
}

/// Reads a stored value. One of a broken length gives a state that fits no shape.
pub fn decode_state(raw: &[u8]) -> State {
    match raw.as_chunks() {
        (numbers, []) => numbers.iter().copied().map(f64::from_le_bytes).collect(),
        _ => State::new(),
    }
}
