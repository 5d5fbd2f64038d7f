//! One connection in service: batches go out, several at a time, and their replies come back in order.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use metrics::{Counter, Histogram, counter, histogram};
use tokio::{
    sync::mpsc,
    time::{MissedTickBehavior, interval},
};

use super::{
    Redis,
    batch::{Loaded, Packer, Run, size_of},
    breaker::Breaker,
    connection::Connection,
    fault::Fault,
    inbox::{Event, Inbox, LAZY_TICK, Silence, TICK},
    job::Job,
    kind::Kind,
    mark::Marker,
    pace::Pace,
    question::Question,
    reply::{Frame, Reply},
    retry::asking_failed,
};
use crate::store::{
    clock::local_now,
    units::LocalTime,
    work::{Fate, Report},
};

/// A batch takes no further job beyond this size, so that it is back well within a timeout.
const SIZE_OF_A_BATCH: usize = 512;
/// No call waits for a peer, and something is nearly always on its way there.
const TICK_ABROAD: Duration = Duration::from_millis(100);
const MARK_PERIOD: Duration = Duration::from_secs(1);

struct Batch<R> {
    runs: Vec<Run<R>>,
    question: Option<Question>,
    commands: usize,
    sent: LocalTime,
    /// Whether a job's deadline was too near to leave it to a lazy tick.
    hurried: bool,
}

pub struct Session<'a, R> {
    pub(super) redis: &'a Arc<Redis<R>>,
    pub(super) breaker: &'a Breaker,
    pub(super) inbox: &'a mut Inbox<R>,
    /// What became of the last batch, until its owner has been told.
    pub(super) report: &'a mut Report<R>,
    pub(super) kind: Kind,
    pub(super) loaded: Loaded,
    /// Whether any run has worked since the last mark.
    pub(super) worked: bool,
    connection: Connection,
    /// Goes with the next batch, or alone.
    pub(super) question: Option<Question>,
    /// Oldest first.
    out: VecDeque<Batch<R>>,
    silence: Silence,
    packer: Packer,
    pace: Pace,
    pub(super) marker: Marker,
    commands: Counter,
    latency: Histogram,
}

impl<'a, R: Send + 'static> Session<'a, R> {
    pub fn new(
        redis: &'a Arc<Redis<R>>,
        breaker: &'a Breaker,
        inbox: &'a mut Inbox<R>,
        report: &'a mut Report<R>,
        (connection, kind): (Connection, Kind),
    ) -> Self {
        let (commands, latency) = match breaker.is_own {
            true => {
                (counter!("weir_redis_commands_total"), histogram!("weir_store_latency_seconds"))
            }
            false => (Counter::noop(), Histogram::noop()),
        };
        Self {
            redis,
            breaker,
            inbox,
            report,
            kind,
            loaded: Loaded::default(),
            worked: false,
            connection,
            question: None,
            out: VecDeque::new(),
            silence: Silence::starting(local_now()),
            packer: Packer::default(),
            pace: Pace::default(),
            marker: Marker::default(),
            commands,
            latency,
        }
    }

    /// Returns at the first fault, or when the node has left the map. What was out by then is left
    /// in the report.
    pub async fn serve(mut self, asked: &mut mpsc::Receiver<Question>) -> Result<(), Fault> {
        let ended = self.exchange(asked).await;
        if let Err(Fault::Refused(_)) = ended {
            _ = self.hear_out().await;
        }
        for run in self.out.drain(..).flat_map(|batch| batch.runs) {
            run.end(|| Fate::Unknown, self.report);
        }
        ended
    }

    async fn exchange(&mut self, asked: &mut mpsc::Receiver<Question>) -> Result<(), Fault> {
        let mut marking = interval(MARK_PERIOD);
        marking.set_missed_tick_behavior(MissedTickBehavior::Delay);
        marking.reset();
        // The first mark goes with the first batch, so no key is seen before there is one.
        self.mark(0);
        loop {
            let now = local_now();
            self.send(now);
            let due = self.out.front().map_or(0, |batch| batch.commands);
            let has_room = self.pace.has_room(self.out.len(), self.silence.until(now));
            let period = self.period_of_ticks(now);
            tokio::select! {
                biased;
                replies = self.connection.replies(due) => self.receive(replies?)?,
                Some(asked) = asked.recv() => self.question = Some(asked),
                _ = marking.tick() => self.ask_in_turn(),
                event = self.inbox.next_event(period, has_room) => match event {
                    Event::Arrival => {}
                    Event::Tick(period) => self.tick(period)?,
                    Event::Retired => return Ok(()),
                },
            }
        }
    }

    /// `None` while nothing is out.
    fn period_of_ticks(&self, now: LocalTime) -> Option<Duration> {
        let prompt = now.since(self.out.front()?.sent) < TICK;
        if !self.breaker.is_own {
            return Some(TICK_ABROAD);
        }
        Some(if prompt && !self.out.iter().any(|batch| batch.hurried) { LAZY_TICK } else { TICK })
    }

    /// After an error reply the connection is still sound, and tells what became of the rest.
    async fn hear_out(&mut self) -> Result<(), Fault> {
        while let Some(batch) = self.out.front() {
            tokio::select! {
                biased;
                replies = self.connection.replies(batch.commands) => drop(self.receive(replies?)),
                _ = self.inbox.next_event(Some(TICK), false) => self.tick(TICK)?,
            }
        }
        Ok(())
    }

    /// Sends the jobs that the pace releases, if any, and the question.
    fn send(&mut self, now: LocalTime) {
        let question = self.question.take();
        if self.inbox.waiting.is_empty() && question.is_none() {
            return;
        }
        let out = self.out.len();
        let mut runs = Vec::new();
        if self.pace.has_room(out, self.silence.until(now))
            && self.pace.releases(self.inbox.waiting.len(), out, now)
        {
            runs = self.next_runs(now);
        }
        let (before, connection) = (self.connection.out(), &mut self.connection);
        for run in &runs {
            run.send(connection, &self.redis.names, self.redis.settings.seat, &mut self.loaded);
        }
        match &question {
            Some(Question::Asked(words, _) | Question::Trial(words)) => {
                connection.send_words(words)
            }
            Some(Question::Mark { mark, .. }) => connection.send_words(&self.marker.command(mark)),
            None => {}
        }
        let commands = connection.out() - before;
        if commands > 0 {
            if out == 0 {
                self.silence = Silence::starting(now);
            }
            self.commands.increment(runs.len() as u64);
            let mut jobs = runs.iter().flat_map(|run| &run.jobs);
            let hurried = jobs.any(|job| job.work.deadline.since(now) < LAZY_TICK + 2 * TICK);
            self.out.push_back(Batch { runs, question, commands, sent: now, hurried });
        }
    }

    fn next_runs(&mut self, now: LocalTime) -> Vec<Run<R>> {
        let scope = self.kind.scope(self.redis.settings.batching);
        // A claim that was made before it was known what is there may hold too much.
        self.inbox.gather(|job| job.work.deadline <= now || !job.fits(scope));
        let (mut count, mut size) = (0, 0);
        for Job { work, .. } in &self.inbox.waiting {
            if size >= SIZE_OF_A_BATCH {
                break;
            }
            count += 1;
            size += size_of(&work.task);
        }
        self.pace.sent(count, now);
        let across_slots = self.kind == Kind::Primary { across_slots: true };
        self.packer.pack(self.inbox.waiting.drain(..count), scope, across_slots)
    }

    /// Ends the wait of the jobs whose time is up, and of the connection if that is.
    fn tick(&mut self, period: Duration) -> Result<(), Fault> {
        let now = local_now();
        if !self.out.is_empty() {
            self.breaker.shard.silent_for(self.silence.tick(period, now));
        }
        for run in self.out.iter_mut().flat_map(|batch| &mut batch.runs) {
            for job in run.jobs.iter_mut().filter(|job| job.work.deadline <= now) {
                self.redis.reporter.overdue(job);
            }
        }
        self.inbox.gather(|job| job.work.deadline <= now);
        match self.silence.length() > self.breaker.shard.longest_silence() {
            true => Err(Fault::Timeout),
            false => Ok(()),
        }
    }

    /// Every job of the oldest batch ends up in the report, or in some queue again.
    fn receive(&mut self, replies: Vec<Reply>) -> Result<(), Fault> {
        let Some(Batch { runs, question, sent, .. }) = self.out.pop_front() else { return Ok(()) };
        let received = local_now();
        if !self.connection.is_broken() {
            self.silence = Silence::starting(received);
            self.latency.record(received.since(sent));
            self.pace.replied_after(received.since(sent));
            self.breaker.shard.replied_after(received.since(sent));
        }

        let (mut replies, mut result, mut last_trip) = (replies.into_iter(), Ok(()), None);
        for run in runs {
            if run.asking
                && let Some(Err(fault)) = replies.next()
            {
                asking_failed(&fault);
            }
            let outcome = match replies.next().unwrap_or(Ok(Frame::Null)) {
                Err(Fault::Refused(error)) => self.turned_down(run, error),
                Err(lost) => {
                    run.end(|| Fate::Unknown, self.report);
                    Err(lost)
                }
                Ok(reply) => {
                    let handed_back = &mut self.inbox.waiting;
                    let trip = run.finish(&reply, [sent, received], self.report, handed_back);
                    trip.map(|trip| last_trip = Some(trip))
                }
            };
            result = result.and(outcome);
        }
        if let Some(trip) = last_trip {
            self.worked = true;
            self.breaker.shard.told_time(trip);
        }
        if let Some((question, reply)) = question.zip(replies.next()) {
            result = result.and(self.answered(question, reply));
        }
        result?;
        self.redis.reporter.tell(self.report);
        Ok(())
    }
}
