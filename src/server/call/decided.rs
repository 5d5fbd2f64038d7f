//! What the response and the records of a call are made from.

use crate::{
    limiter::Decision,
    rules::{Request, Resolved, Rules},
};

/// All that is known of a call once it has been decided.
#[derive(Clone, Copy)]
pub struct Decided<'a, 'r, 'd> {
    pub rules: &'a Rules,
    pub request: &'a Request,
    pub resolved: &'a Resolved<'r>,
    pub decision: &'a Decision<'d>,
}
