//! How one Redis primary is doing: whether it is worth asking, and what time it is there.
//!
//! Whoever carries the work tells it of each round trip, and the replica of each call that Redis
//! did or did not decide in time. It is handed the time, and does no I/O.

mod health;
#[cfg(test)]
mod tests;

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

pub use health::{Evidence, Health};
use parking_lot::Mutex;

use super::units::{Clock, LocalTime, RedisTime};

/// Health is judged a period at a time.
const PERIOD: Duration = Duration::from_millis(500);
/// An operator is told of a failed call for so long.
const FAILING_FOR: Duration = Duration::from_secs(10);
/// A caller that leaves less time than this has itself to blame.
const LEAST_BUDGET: Duration = Duration::from_millis(2);

/// A shard as it stands at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Outlook {
    pub health: Health,
    pub clock: Clock,
    /// What was seen in Redis before this time, Redis may no longer hold.
    pub lost_data_at: LocalTime,
    /// The least time that a reply can be expected to take.
    pub delay: Duration,
    /// False while it is away, or has been silent for longer than the timeout. Work that can wait
    /// is then kept back: if the connection is lost, so is all that was out.
    pub replying: bool,
}

impl Outlook {
    pub fn can_answer_within(&self, budget: Duration) -> bool {
        self.replying && self.delay < budget
    }

    pub fn may_have_lost(&self, seen_at: LocalTime) -> bool {
        seen_at < self.lost_data_at
    }

    pub fn trouble_for(&self, now: LocalTime) -> Duration {
        self.health.trouble_since().map_or(Duration::ZERO, |since| now.since(since))
    }
}

pub enum Review {
    TooSlow(Evidence),
    QuickAgain,
}

/// One exchange with Redis, in which it told the time.
#[derive(Clone, Copy)]
pub struct Trip {
    pub sent: LocalTime,
    pub time: RedisTime,
    pub received: LocalTime,
}

#[derive(Default)]
struct Period {
    started: LocalTime,
    late_calls: u32,
    failed_calls: u32,
    first_missed: Option<LocalTime>,
    replied: bool,
}

struct State {
    health: Health,
    /// `None` until Redis has told the time.
    clock: Option<Clock>,
    lost_data_at: LocalTime,
    /// The latest round trips, newest first. The quickest counts, so one hiccup turns no call away.
    trips: [Duration; 3],
    /// How long the work that is out has gone without a reply.
    silence: Duration,
    /// What the last late call would have waited. Without calls, the round trips are held to it.
    wanted: Duration,
    /// When a call last failed on this connection.
    last_failed: Option<LocalTime>,
    period: Period,
}

impl State {
    fn delay(&self) -> Duration {
        self.trips.into_iter().min().unwrap_or_default().max(self.silence)
    }
}

pub struct Shard {
    /// The longest that any call waits.
    pub timeout: Duration,
    /// Goes for Redis's clock until it has been heard.
    assumed_clock: Clock,
    state: Mutex<State>,
    timely_calls: AtomicU32,
    /// Write-backs that are on their way. The replica counts them, to leave room for calls.
    pub write_backs: AtomicU32,
}

impl Shard {
    /// Calls wait for its first connection.
    pub fn new(timeout: Duration, assumed_clock: Clock, now: LocalTime) -> Self {
        let state = State {
            health: Health::Well,
            clock: None,
            lost_data_at: LocalTime::default(),
            trips: Default::default(),
            silence: Duration::ZERO,
            wanted: timeout,
            last_failed: None,
            period: Period { started: now, ..Period::default() },
        };
        let (timely_calls, write_backs) = Default::default();
        Self { timeout, assumed_clock, state: Mutex::new(state), timely_calls, write_backs }
    }

    /// The time that each step of making a connection may take.
    pub fn connect_within(timeout: Duration) -> Duration {
        timeout.clamp(Duration::from_secs(1), Duration::from_secs(5))
    }

    /// The silence that ends a connection. It is well over what a new one is allowed, or a Redis
    /// that is merely slow would be dropped and taken back for ever.
    pub fn longest_silence(&self) -> Duration {
        self.timeout.max(Self::connect_within(self.timeout) * 3 / 2)
    }

    pub fn outlook(&self) -> Outlook {
        let state = self.state.lock();
        Outlook {
            health: state.health,
            clock: state.clock.unwrap_or(self.assumed_clock),
            lost_data_at: state.lost_data_at,
            delay: state.delay(),
            replying: !matches!(state.health, Health::Away { .. }) && state.silence < self.timeout,
        }
    }

    /// A new connection has found that Redis lacks writes that it had confirmed.
    pub fn lost_data(&self, now: LocalTime) {
        self.state.lock().lost_data_at = now;
    }

    pub fn told_time(&self, Trip { sent, time, received }: Trip) {
        let mut state = self.state.lock();
        state.clock.get_or_insert(Clock::new(time, received)).correct(time, sent, received);
    }

    pub fn connected(&self, now: LocalTime) {
        let mut state = self.state.lock();
        if let Health::Away { since } = state.health {
            state.health = Health::Doubtful { since };
        }
        (state.trips, state.silence, state.last_failed) = Default::default();
        state.period = Period { started: now, ..Period::default() };
        self.timely_calls.store(0, Relaxed);
    }

    pub fn failed(&self, now: LocalTime) {
        let mut state = self.state.lock();
        state.health = Health::Away { since: state.health.trouble_since().unwrap_or(now) };
    }

    pub fn silent_for(&self, silence: Duration) {
        self.state.lock().silence = silence;
    }

    pub fn replied_after(&self, round_trip: Duration) {
        let mut state = self.state.lock();
        state.trips.rotate_right(1);
        state.trips[0] = round_trip;
        state.silence = Duration::ZERO;
        state.period.replied = true;
    }

    pub fn count_timely_call(&self) {
        self.timely_calls.fetch_add(1, Relaxed);
    }

    /// A call that could wait for `budget` was decided without Redis.
    pub fn count_late_call(&self, budget: Duration, now: LocalTime) {
        if budget >= LEAST_BUDGET.min(self.timeout) {
            let mut state = self.state.lock();
            state.wanted = budget.min(self.timeout);
            state.period.late_calls = state.period.late_calls.saturating_add(1);
            state.period.first_missed.get_or_insert(now);
        }
    }

    /// A call was decided without Redis because of an error, which came before its deadline.
    pub fn count_failed_call(&self, now: LocalTime) {
        let mut state = self.state.lock();
        state.period.failed_calls = state.period.failed_calls.saturating_add(1);
        state.period.first_missed.get_or_insert(now);
        state.last_failed = Some(now);
    }

    /// Whether any call has failed lately, however many others have not.
    pub fn is_failing(&self, now: LocalTime) -> bool {
        self.state.lock().last_failed.is_some_and(|at| now.since(at) < FAILING_FOR)
    }

    /// Judges the period if it is over, and returns what an operator should hear of.
    pub fn review(&self, now: LocalTime) -> Option<Review> {
        let mut state = self.state.lock();
        if now.since(state.period.started) < PERIOD {
            return None;
        }
        let period =
            std::mem::replace(&mut state.period, Period { started: now, ..Period::default() });
        let late_calls = u64::from(period.late_calls);
        let evidence = Evidence {
            calls: late_calls + u64::from(self.timely_calls.swap(0, Relaxed)),
            late_calls,
            failed_calls: period.failed_calls.into(),
            delay: state.trips[0].max(state.silence),
            wanted: state.wanted,
            replied: period.replied,
            since: period.first_missed.unwrap_or(now),
        };
        let before = state.health;
        state.health = before.after(&evidence);
        if state.health == Health::Well {
            state.wanted = self.timeout;
        }
        match (before, state.health) {
            (Health::Doubtful { .. }, Health::Slow { .. }) => Some(Review::TooSlow(evidence)),
            (Health::Slow { .. }, Health::Well | Health::Doubtful { .. }) => {
                Some(Review::QuickAgain)
            }
            _ => None,
        }
    }
}
