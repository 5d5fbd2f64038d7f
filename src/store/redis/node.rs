//! The task that keeps a connection to one primary, and the way to hand it work.

use std::{
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use tokio::{
    sync::{mpsc, oneshot},
    time::sleep,
};

use super::{
    Redis,
    breaker::Breaker,
    fault::Fault,
    inbox::{Inbox, MOST_JOBS},
    job::{Job, Reporter},
    probe::connect,
    question::Question,
    reply::Reply,
    session::Session,
};
use crate::store::work::Report;

const MOST_QUESTIONS: usize = 256;
const FIRST_RETRY: Duration = Duration::from_millis(25);
const LAST_RETRY: Duration = Duration::from_millis(500);

pub struct Node<R> {
    pub breaker: Arc<Breaker>,
    jobs: mpsc::Sender<Job<R>>,
    questions: mpsc::Sender<Question>,
    reporter: Reporter<R>,
}

impl<R: Send + 'static> Node<R> {
    pub fn start(breaker: Breaker, redis: &Redis<R>) -> Arc<Self> {
        let (jobs, arrivals) = mpsc::channel(MOST_JOBS);
        let (questions, asked) = mpsc::channel(MOST_QUESTIONS);
        let (breaker, reporter) = (Arc::new(breaker), redis.reporter.clone());
        let worker = Worker {
            redis: redis.this.clone(),
            breaker: breaker.clone(),
            inbox: Inbox::new(arrivals, breaker.shard.clone(), reporter.clone()),
            asked,
        };
        let (watched, stale) = (breaker.clone(), redis.stale.clone());
        tokio::spawn(async move {
            // Should it ever panic, discovery puts a new node in its place.
            if tokio::spawn(worker.run()).await.is_err_and(|error| error.is_panic()) {
                watched.open(Fault::lost("the connection's task has failed"));
                stale.notify_one();
            }
        });
        Arc::new(Self { breaker, jobs, questions, reporter })
    }

    pub fn is_working(&self) -> bool {
        !self.jobs.is_closed()
    }

    pub fn submit(&self, job: Job<R>) {
        if let Err(refused) = self.jobs.try_send(job) {
            self.reporter.abandon([refused.into_inner()]);
        }
    }

    /// Queues a command, unless the breaker is open.
    pub fn ask(&self, words: &[&str]) -> Option<oneshot::Receiver<Reply>> {
        let (caller, reply) = oneshot::channel();
        let words = words.iter().map(|&word| word.into()).collect();
        let queued = !self.breaker.is_open()
            && self.questions.try_send(Question::Asked(words, caller)).is_ok();
        queued.then_some(reply)
    }
}

struct Worker<R> {
    redis: Weak<Redis<R>>,
    breaker: Arc<Breaker>,
    inbox: Inbox<R>,
    asked: mpsc::Receiver<Question>,
}

impl<R: Send + 'static> Worker<R> {
    async fn run(mut self) -> Option<()> {
        let (mut retry, mut report) = (FIRST_RETRY, Report::default());
        // The map that this node is being put into tells what it serves.
        drop(self.redis.upgrade()?.editing.lock());
        let mut last_redial: Option<Instant> = None;
        while !self.inbox.is_retired() {
            let redis = self.redis.upgrade()?;
            let lost_data_at = self.breaker.shard.outlook().lost_data_at;
            let connect = connect(&redis, &self.breaker);
            let connected = match self.breaker.is_open() {
                true => self.inbox.refuse_during(connect).await,
                false => self.inbox.wait_during(connect).await,
            };
            let fault = match connected {
                Ok((connection, kind)) => {
                    if self.breaker.shard.outlook().lost_data_at != lost_data_at {
                        // These were made without what Redis has lost.
                        self.inbox.gather(|_| true);
                    }
                    redis.found(kind);
                    self.breaker.close(kind);
                    let (since, inbox) = (Instant::now(), &mut self.inbox);
                    let session =
                        Session::new(&redis, &self.breaker, inbox, &mut report, (connection, kind));
                    let fault = session.serve(&mut self.asked).await.err()?;
                    if since.elapsed() > LAST_RETRY {
                        retry = FIRST_RETRY;
                    }
                    // Servers close sound connections, as when a login expires. Jobs wait for the
                    // next, unless this keeps happening.
                    let rare = last_redial.is_none_or(|last| last.elapsed() > LAST_RETRY);
                    if matches!(fault, Fault::Lost(_)) && rare {
                        tracing::debug!(shard = %self.breaker.address, cause = %fault, "dialling again");
                        last_redial = Some(Instant::now());
                        redis.reporter.tell(&mut report);
                        continue;
                    }
                    fault
                }
                Err(fault) => fault,
            };
            // In this order, so that the owner sends nothing more on hearing of the failed batch.
            self.breaker.open(fault);
            redis.reporter.tell(&mut report);
            while self.asked.try_recv().is_ok() {}
            redis.stale.notify_one();
            self.inbox.refuse_during(sleep(retry.mul_f64(0.5 + fastrand::f64()))).await;
            retry = LAST_RETRY.min(retry * 2);
        }
        None
    }
}
