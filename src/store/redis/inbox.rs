//! The jobs that wait for one shard, and their deadlines.

use std::{
    collections::VecDeque,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    sync::mpsc,
    time::{Interval, MissedTickBehavior, interval},
};

use super::{Fault, Job};
use crate::store::shared::Known;

/// Further jobs are decided locally.
pub const MOST_JOBS: usize = 8192;
/// Deadlines are checked this often while Redis is waited for. One timer for the shard costs less
/// than one for each call, and only the shard knows whether a late job was sent.
const TICK: Duration = Duration::from_millis(1);

pub struct Inbox {
    arrivals: mpsc::Receiver<Job>,
    pub waiting: VecDeque<Job>,
    tick: Interval,
    known: Arc<Known>,
}

impl Inbox {
    pub fn new(arrivals: mpsc::Receiver<Job>, known: Arc<Known>) -> Self {
        let mut tick = interval(TICK);
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self { arrivals, waiting: VecDeque::new(), tick, known }
    }

    /// Waits for a job. False once the node is out of use and has none left.
    pub async fn ready(&mut self) -> bool {
        if self.waiting.is_empty() {
            self.waiting.extend(self.arrivals.recv().await);
        }
        !self.waiting.is_empty()
    }

    pub fn is_retired(&self) -> bool {
        self.arrivals.is_closed()
    }

    pub fn gather(&mut self) {
        while self.waiting.len() < MOST_JOBS
            && let Ok(job) = self.arrivals.try_recv()
        {
            self.waiting.push_back(job);
        }
    }

    /// Awaits `work` for at most `limit`, meanwhile ending the jobs whose time is up.
    pub async fn attend<T>(
        &mut self,
        work: impl Future<Output = T>,
        limit: Duration,
        mut on_tick: impl FnMut(Instant),
    ) -> Result<T, Fault> {
        let mut work = pin!(work);
        // Counted in ticks, so that a pause of this process is not blamed on Redis.
        let mut waited = Duration::ZERO;
        while waited <= limit {
            tokio::select! {
                biased;
                done = &mut work => return Ok(done),
                _ = self.tick.tick() => {}
            }
            let now = Instant::now();
            on_tick(now);
            self.gather();
            // A job need not wait for a shard that has been silent for longer than its budget.
            self.abandon_if(|job| job.deadline <= now || job.budget < waited);
            waited += TICK;
        }
        Err(Fault::Timeout)
    }

    /// Awaits `work`, meanwhile turning every job away.
    pub async fn refuse_during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        self.abandon_if(|_| true);
        loop {
            tokio::select! {
                biased;
                Some(mut job) = self.arrivals.recv() => job.abandon(&self.known),
                done = &mut work => return done,
            }
        }
    }

    pub fn abandon_if(&mut self, hopeless: impl Fn(&Job) -> bool) {
        self.waiting.retain_mut(|job| {
            let hopeless = hopeless(job);
            if hopeless {
                job.abandon(&self.known);
            }
            !hopeless
        });
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        self.gather();
        self.abandon_if(|_| true);
    }
}
