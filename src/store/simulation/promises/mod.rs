//! What the manual promises, as checks on a history.
//!
//! They go by what callers asked and were told, what the network did and what Redis holds. None
//! looks inside a replica, or counts with the algorithms' own code. Times are in seconds.

mod account;
mod answers;
mod bounds;
mod fairness;
mod health;
mod holdings;

use account::Account;

use super::{history::History, scenario::Scenario};

pub struct Breach {
    pub promise: &'static str,
    pub detail: String,
}

pub fn ensure(
    kept: bool,
    promise: &'static str,
    detail: impl FnOnce() -> String,
) -> Result<(), Breach> {
    if kept { Ok(()) } else { Err(Breach { promise, detail: detail() }) }
}

pub fn check(scenario: &Scenario, history: &History) -> Result<(), Breach> {
    if scenario.has_board {
        return super::board::promises::check(scenario, history);
    } else if scenario.habits.is_some() {
        return super::tickets::promises::check(scenario, history);
    } else if scenario.regions > 1 {
        answers::come_by_their_deadlines(history)?;
        return super::regions::promises::check(scenario, history);
    }
    answers::come_by_their_deadlines(history)?;
    for account in Account::all(scenario, history) {
        answers::follow_the_policy(&account)?;
        bounds::hold_under_any_faults(&account)?;
        bounds::hold_closely_when_all_replicas_fare_alike(&account)?;
        fairness::spares_a_client_under_its_limit(&account)?;
        holdings::match_what_callers_were_told(&account)?;
    }
    health::is_judged_rightly(scenario, history)?;
    ensure(history.restless.is_empty(), "every debt is paid in the end", || {
        format!("Replicas {:?} still have something to tell Redis.", history.restless)
    })
}
