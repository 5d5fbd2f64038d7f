//! The jobs that wait for one shard, and their deadlines.

use std::{
    collections::VecDeque,
    pin::{Pin, pin},
    sync::Arc,
    time::Duration,
};

use tokio::{
    sync::mpsc,
    time::{Instant, Sleep, sleep},
};

use super::job::{Job, Reporter};
use crate::store::{clock::local_now, shard::Shard, units::LocalTime};

/// Further jobs are not run.
pub const MOST_JOBS: usize = 8192;
/// Deadlines are checked this often while Redis is waited for. One timer for the shard costs less
/// than one for each call, and only the shard knows whether a late job was sent.
pub const TICK: Duration = Duration::from_millis(1);
/// And this often while it answers promptly. Setting a timer and waking for it is a tenth of what a
/// lone call costs.
pub const LAZY_TICK: Duration = Duration::from_millis(4);

pub enum Event {
    Arrival,
    /// With its period.
    Tick(Duration),
    /// The node is out of use, and has no job left.
    Retired,
}

/// How long Redis has been waited for. It is counted in ticks, so that a pause of this process is
/// not blamed on Redis.
pub struct Silence {
    started: LocalTime,
    length: Duration,
}

impl Silence {
    pub fn starting(started: LocalTime) -> Self {
        Self { started, length: Duration::ZERO }
    }

    pub fn length(&self) -> Duration {
        self.length
    }

    /// By the clock, with any pause of this process.
    pub fn until(&self, now: LocalTime) -> Duration {
        now.since(self.started)
    }

    pub fn tick(&mut self, period: Duration, now: LocalTime) -> Duration {
        // The tick may have been set before the silence began.
        self.length = (self.length + period).min(now.since(self.started));
        self.length
    }
}

/// A timer that is set as seldom as can be.
struct Ticker {
    timer: Pin<Box<Sleep>>,
    /// Its period, unless its last tick has been taken.
    set_for: Option<Duration>,
}

impl Ticker {
    /// Returns the period that the tick was set for. Giving up the wait does not put the tick off.
    async fn within(&mut self, period: Duration) -> Duration {
        if self.set_for != Some(period) {
            // Timers are rounded up to the next millisecond.
            let latest = Instant::now() + period - TICK / 2;
            if self.set_for.is_none() || self.timer.deadline() > latest {
                self.timer.as_mut().reset(latest);
                self.set_for = Some(period);
            }
        }
        self.timer.as_mut().await;
        self.set_for.take().unwrap_or(period)
    }
}

pub struct Inbox<R> {
    arrivals: mpsc::Receiver<Job<R>>,
    pub waiting: VecDeque<Job<R>>,
    ticker: Ticker,
    shard: Arc<Shard>,
    reporter: Reporter<R>,
}

impl<R> Inbox<R> {
    pub fn new(arrivals: mpsc::Receiver<Job<R>>, shard: Arc<Shard>, reporter: Reporter<R>) -> Self {
        let ticker = Ticker { timer: Box::pin(sleep(TICK)), set_for: None };
        Self { arrivals, waiting: VecDeque::new(), ticker, shard, reporter }
    }

    pub fn is_retired(&self) -> bool {
        self.arrivals.is_closed()
    }

    /// Ticks come while jobs wait, or with the `period` that work which is out needs. Arrivals are left
    /// for later without `room`.
    pub async fn next_event(&mut self, period: Option<Duration>, room: bool) -> Event {
        let period = if self.waiting.is_empty() { period } else { Some(TICK) };
        let room = room && self.waiting.len() < MOST_JOBS;
        tokio::select! {
            biased;
            period = self.ticker.within(period.unwrap_or(TICK)), if period.is_some() => Event::Tick(period),
            Some(job) = self.arrivals.recv(), if room => {
                self.waiting.push_back(job);
                self.take_arrivals();
                Event::Arrival
            }
            else => Event::Retired,
        }
    }

    fn take_arrivals(&mut self) {
        while self.waiting.len() < MOST_JOBS
            && let Ok(job) = self.arrivals.try_recv()
        {
            self.waiting.push_back(job);
        }
    }

    /// Takes in the jobs that have arrived, and ends all that are `hopeless`.
    pub fn gather(&mut self, hopeless: impl Fn(&Job<R>) -> bool) {
        self.take_arrivals();
        if self.waiting.iter().any(&hopeless) {
            let (ended, kept): (VecDeque<_>, _) = self.waiting.drain(..).partition(hopeless);
            self.waiting = kept;
            self.reporter.abandon(ended);
        }
    }

    /// Awaits `work`, meanwhile ending the jobs whose time is up.
    pub async fn wait_during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let (mut work, mut silence) = (pin!(work), Silence::starting(local_now()));
        loop {
            tokio::select! {
                biased;
                done = &mut work => return done,
                _ = self.ticker.within(TICK) => {}
            }
            let now = local_now();
            self.shard.silent_for(silence.tick(TICK, now));
            self.gather(|job| job.work.deadline <= now);
        }
    }

    /// Awaits `work`, meanwhile turning every job away.
    pub async fn refuse_during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        self.reporter.abandon(self.waiting.drain(..));
        loop {
            tokio::select! {
                biased;
                Some(job) = self.arrivals.recv() => self.reporter.abandon([job]),
                done = &mut work => return done,
            }
        }
    }
}

impl<R> Drop for Inbox<R> {
    fn drop(&mut self) {
        self.arrivals.close();
        let arrived = std::iter::from_fn(|| self.arrivals.try_recv().ok());
        self.reporter.abandon(self.waiting.drain(..).chain(arrived));
    }
}
