//! Usage that drains at a steady rate.
//!
//! State: `[used, credit, at]`. `credit` is the progress toward the next token, in `window`ths of
//! one, so no fraction is ever lost. GCRA's single "theoretical arrival time" is the same quantity
//! in other units, but it could neither keep the usage when the rate changes nor resolve four
//! billion hits a second.

use super::{Shape, State, first_near, modulo};

/// The tokens regained in `elapsed`, and the credit left over.
fn refill(shape: &Shape, credit: f64, elapsed: f64) -> (f64, f64) {
    // Whole windows are taken out first, to keep the product small.
    let part = modulo(elapsed, shape.window);
    let progress = part * shape.rate + credit;
    let tokens = (progress / shape.window).floor();
    let credit = (progress - tokens * shape.window).max(0.0);
    ((elapsed - part) / shape.window * shape.rate + tokens, credit)
}

pub fn advance(state: &mut State, shape: &Shape, now: f64) -> f64 {
    let next = match **state {
        [used, credit, at] if now > at => match refill(shape, credit, now - at) {
            (tokens, credit) if tokens < used => [used - tokens, credit, now],
            _ => [0.0, 0.0, now],
        },
        [used, credit, at] => [used, credit, at],
        _ => [0.0, 0.0, now],
    };
    *state = State::from_buf(next);
    next[0]
}

pub fn change(state: &mut State, hits: f64) {
    state[0] += hits;
    if state[0] == 0.0 {
        state[1] = 0.0;
    }
}

pub fn time_of(state: &State, shape: &Shape, target: f64) -> f64 {
    let (tokens, credit) = (state[0] - target, state[1]);
    let guess = ((tokens * shape.window - credit) / shape.rate).ceil();
    state[2] + first_near(guess, |elapsed| refill(shape, credit, elapsed).0 >= tokens)
}

/// The time that the hits in use need to drain, multiplied by the rate.
pub fn backlog(state: &State, shape: &Shape, used: f64) -> f64 {
    used * shape.window - state[1]
}
