//! The Lua form of the algorithms, and the binary formats that it reads and stores.
//!
//! `KEYS` are the distinct keys of a run, and `ARGV[1]` its checks, packed by [`push_check`]. The
//! reply is each key's value from *before* the run, then Redis's time, then the number of claims
//! refused. From those the Rust twin works out what remains and how long to wait, which spares
//! Redis that arithmetic and tells the replica where to start should Redis fail.
//!
//! A stored value is its state's numbers as little-endian doubles.

use super::{Check, Meter, State};

pub const SOURCE: &str = concat!(
    include_str!("prelude.lua"),
    include_str!("fixed_window.lua"),
    include_str!("token_bucket.lua"),
    include_str!("sliding_window.lua"),
    include_str!("sliding_log.lua"),
    include_str!("claim.lua"),
);

/// Appends a check on `KEYS[place + 1]`.
pub fn push_check(out: &mut Vec<u8>, check: &Check, place: usize) {
    let shape = &check.shape;
    let (meter, extra, edges) = match &shape.meter {
        Meter::Fixed { carry, edges: None } => (1, *carry, &[][..]),
        Meter::Fixed { carry, edges: Some(edges) } => (2, *carry, &edges[..]),
        Meter::Bucket => (3, 0.0, &[][..]),
        Meter::Sliding { slices } => (4, f64::from(*slices), &[][..]),
        Meter::Log => (5, 0.0, &[][..]),
    };
    out.extend((place as u16 + 1).to_le_bytes());
    out.extend([meter, check.op as u8, check.link as u8]);
    let bound = check.bound.unwrap_or(-1.0);
    let numbers =
        [shape.window, shape.rate, extra, check.capacity, check.need, check.amount, bound];
    for number in numbers.iter().chain(edges) {
        out.extend(number.to_le_bytes());
    }
}

/// Reads a stored value. One of a broken length gives a state that fits no shape.
pub fn decode_state(raw: &[u8]) -> State {
    match raw.as_chunks() {
        (numbers, []) => numbers.iter().copied().map(f64::from_le_bytes).collect(),
        _ => State::new(),
    }
}
