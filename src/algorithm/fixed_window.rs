//! Usage that is forgotten when the period ends.
//!
//! State: `[used, carried, end]`, where `carried` is the allowance left over from the last period.

use super::{Shape, State, modulo};

/// The bounds of five calendar periods, the current one in the middle. Lua knows no time zones,
/// so it is handed these and picks by Redis's clock.
pub type Edges = [f64; 6];

/// The start of the period before the one that holds `now`, and the start and end of that one.
pub fn period(window: f64, edges: Option<&Edges>, now: f64) -> (f64, f64, f64) {
    let start = match edges {
        Some(e) if now < e[2] => return (e[0], e[1], e[2]),
        Some(e) if now < e[3] => return (e[1], e[2], e[3]),
        Some(e) if now < e[4] => return (e[2], e[3], e[4]),
        Some(e) if now < e[5] => return (e[3], e[4], e[5]),
        // The clocks are periods apart. Go on limiting in plain windows.
        Some(e) => now - modulo(now - e[5], window),
        None => now - modulo(now, window),
    };
    (start - window, start, start + window)
}

/// Returns the hits in use and the allowance carried over.
pub fn advance(
    state: &mut State,
    shape: &Shape,
    carry: f64,
    edges: Option<&Edges>,
    now: f64,
) -> (f64, f64) {
    if let [used, carried, end] = **state
        && now < end
    {
        return (used, carried);
    }
    let (before, start, end) = period(shape.window, edges, now);
    let carried = match **state {
        [used, carried, last] if last == start => (shape.rate + carried - used).clamp(0.0, carry),
        [_, _, last] if last == before => carry,
        _ => 0.0,
    };
    *state = State::from_buf([0.0, carried, end]);
    (0.0, carried)
}

pub fn change(state: &mut State, hits: f64) {
    state[0] += hits;
}

pub fn end(state: &State) -> f64 {
    state[2]
}

/// A negative `target` needs that much carried over, which follows from the period that is stored.
/// That one ends at `last`: a period in which nothing was charged is not stored.
pub fn time_of(
    state: &State,
    shape: &Shape,
    carry: f64,
    edges: Option<&Edges>,
    last: f64,
    target: f64,
) -> f64 {
    let (used, carried, end) = (state[0], state[1], state[2]);
    let (next, after_next) = match last {
        _ if last == end => ((shape.rate + carried - used).clamp(0.0, carry), carry),
        _ if last == period(shape.window, edges, end - 1.0).1 => (carry, 0.0),
        _ => (0.0, 0.0),
    };
    if -target <= next {
        end
    } else if -target <= after_next {
        period(shape.window, edges, end).2
    } else {
        f64::INFINITY
    }
}
