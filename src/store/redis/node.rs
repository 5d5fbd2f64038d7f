//! The task that talks to one primary. It sends whatever queued while the last batch was out.

use std::{
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use metrics::{Counter, Histogram, counter, histogram};
use tokio::{
    sync::mpsc,
    time::{Interval, MissedTickBehavior, interval, sleep, timeout},
};

use super::{
    Address, Job, Miss, Redis, ShardStatus,
    batch::{Packer, Run},
    breaker::Breaker,
    connection::{Connection, Fault},
    inbox::{Inbox, MOST_JOBS},
};
use crate::store::{now, shared::Known};

const JOBS_A_BATCH: usize = 512;
const MOST_REDIRECTIONS: u8 = 5;
/// Silence opens the breaker after the store's timeout, but no sooner than this.
const LEAST_SILENCE: Duration = Duration::from_millis(250);
const PING_PERIOD: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_millis(25);
const LAST_RETRY: Duration = Duration::from_millis(500);
const TRY_AGAIN: Duration = Duration::from_millis(2);
/// Passes only on a primary that runs scripts and has memory to write.
const PROBE: &str = "redis.call('SET', KEYS[1], '', 'PX', '1000') redis.call('DEL', KEYS[1]) \
    local time = redis.call('TIME') return time[1] * 1000000 + time[2]";

pub struct Node {
    pub(super) address: Address,
    jobs: mpsc::Sender<Job>,
    breaker: Arc<Breaker>,
    known: Arc<Known>,
}

impl Node {
    pub(super) fn start(address: Address, redis: &Redis) -> Arc<Self> {
        let (jobs, arrivals) = mpsc::channel(MOST_JOBS);
        let (breaker, known) = (Arc::new(Breaker::new()), redis.known.clone());
        let mut ping = interval(PING_PERIOD);
        ping.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let worker = Worker {
            address: address.clone(),
            redis: redis.this.clone(),
            breaker: breaker.clone(),
            inbox: Inbox::new(arrivals, known.clone()),
            packer: Packer::default(),
            ping,
            loaded: false,
            commands: counter!("weir_redis_commands_total"),
            latency: histogram!("weir_store_latency_seconds"),
        };
        tokio::spawn(worker.run());
        Arc::new(Self { address, jobs, breaker, known })
    }

    pub fn submit(&self, job: Job) {
        if let Err(refused) = self.jobs.try_send(job) {
            refused.into_inner().abandon(&self.known);
        }
    }

    pub(super) fn is_down(&self) -> bool {
        self.breaker.is_open()
    }

    pub(super) async fn first_attempt(&self) {
        self.breaker.started().await;
    }

    pub(super) fn connection(&self) -> Option<Arc<Connection>> {
        self.breaker.connection()
    }

    pub(super) fn outage(&self) -> Duration {
        self.breaker.outage().map_or(Duration::ZERO, |(time, _)| time)
    }

    pub(super) fn status(&self) -> ShardStatus {
        let cause = self.breaker.outage().map(|(_, fault)| fault.to_string());
        ShardStatus { address: self.address.to_string(), up: cause.is_none(), cause }
    }
}

struct Worker {
    address: Address,
    redis: Weak<Redis>,
    breaker: Arc<Breaker>,
    inbox: Inbox,
    packer: Packer,
    ping: Interval,
    /// Whether the server is thought to have the script.
    loaded: bool,
    commands: Counter,
    latency: Histogram,
}

impl Worker {
    async fn run(mut self) -> Option<()> {
        let mut retry = FIRST_RETRY;
        while !self.inbox.is_retired() {
            let redis = self.redis.upgrade()?;
            let connect = connect(&redis, &self.address);
            let connected = match self.breaker.is_open() {
                true => self.inbox.refuse_during(connect).await,
                false => self.inbox.attend(connect, Duration::MAX, |_| {}).await.flatten(),
            };
            let fault = match connected {
                Ok(connection) => {
                    let (connection, since) = (Arc::new(connection), Instant::now());
                    self.breaker.close(&self.address, connection.clone());
                    let fault = self.serve(&redis, &connection).await.err()?;
                    if since.elapsed() > LAST_RETRY {
                        retry = FIRST_RETRY;
                    }
                    self.inbox.refuse_during(connection.explain(fault)).await
                }
                Err(fault) => fault,
            };
            self.breaker.open(&self.address, fault);
            redis.stale.notify_one();
            self.inbox.refuse_during(sleep(retry.mul_f64(0.5 + fastrand::f64()))).await;
            retry = LAST_RETRY.min(retry * 2);
        }
        None
    }

    /// Returns at the first fault, or when the node has left the map.
    async fn serve(&mut self, redis: &Redis, connection: &Connection) -> Result<(), Fault> {
        let silence = redis.timeout().max(LEAST_SILENCE);
        let mut closed = std::pin::pin!(connection.closed());
        let mut idle = true;
        self.loaded = false;
        loop {
            tokio::select! {
                biased;
                more = self.inbox.ready() => match more {
                    true if connection.is_closed() => return Err(closed.await),
                    true => {
                        idle = false;
                        self.send_batch(redis, connection, silence).await?;
                    }
                    false => return Ok(()),
                },
                fault = &mut closed => return Err(fault),
                _ = self.ping.tick() => if std::mem::replace(&mut idle, true) {
                    let ping = connection.call("PING", Vec::new());
                    self.inbox.attend(ping, silence, |_| {}).await?.or_else(|fault| {
                        if fault.code() == "NOPERM" { Ok(fred::types::Resp3Frame::Null) } else { Err(fault) }
                    })?;
                },
            }
        }
    }

    async fn send_batch(
        &mut self,
        redis: &Redis,
        connection: &Connection,
        silence: Duration,
    ) -> Result<(), Fault> {
        let started = Instant::now();
        self.inbox.abandon_if(|job| job.deadline <= started);
        let count = self.inbox.waiting.len().min(JOBS_A_BATCH);
        let mut runs = self.packer.pack(self.inbox.waiting.drain(..count), redis.is_cluster());
        let sends = runs.iter_mut().map(|run| {
            let loaded = std::mem::replace(&mut self.loaded, true);
            let ((command, args), asking) = (self.packer.command(run, redis, loaded), run.asking);
            async move {
                let run = connection.call(command, args);
                if asking {
                    tokio::join!(biased; connection.call("ASKING", Vec::new()), run).1
                } else {
                    run.await
                }
            }
        });
        let sends = join_all(sends);
        self.commands.increment(runs.len() as u64);

        let late = |now| {
            let jobs = runs.iter_mut().flat_map(|run| &mut run.jobs);
            jobs.filter(|job| job.deadline <= now).for_each(|job| job.answer(Err(Miss::InDoubt)));
        };
        // On a timeout the jobs are dropped, which their callers take as "in doubt".
        let replies = self.inbox.attend(sends, silence, late).await?;
        self.latency.record(started.elapsed());

        let (now, mut result) = (now(), Ok(()));
        for (mut run, reply) in runs.into_iter().zip(replies) {
            match reply.and_then(|reply| run.finish(&reply, redis, now)) {
                Ok(()) => {}
                Err(Fault::Refused(text)) => result = result.and(self.retry(redis, run, text)),
                Err(fault) => result = Err(fault),
            }
        }
        result
    }

    /// Finds another way for the jobs of a run that Redis turned down without running it.
    fn retry(&mut self, redis: &Redis, run: Run, error: String) -> Result<(), Fault> {
        let mut words = error.split(' ');
        let (code, slot, to) = (words.next(), words.next(), words.next());
        let to = to.and_then(|to| to.rsplit_once(':')).and_then(|(host, port)| {
            Some(self.address.announced(host.trim_matches(['[', ']']), port.parse().ok()?))
        });
        // A job that was answered "in doubt" is owed by nobody, so it still deserves to be run.
        let jobs = run.jobs.into_iter().map(|mut job| {
            if job.is_answered() && job.redirections == 0 {
                job.deadline = Instant::now() + redis.timeout();
            }
            job
        });
        match (code, to) {
            (Some("NOSCRIPT"), _) => {
                self.loaded = false;
                self.inbox.waiting.extend(jobs);
            }
            (Some(code @ ("MOVED" | "ASK")), Some(to)) if redis.is_cluster() => {
                let moved = slot.and_then(|slot| slot.parse().ok()).filter(|_| code == "MOVED");
                let node = redis.redirect(&to, moved);
                for mut job in jobs {
                    (job.asking, job.redirections) = (code == "ASK", job.redirections + 1);
                    match &node {
                        Some(node) if job.redirections <= MOST_REDIRECTIONS => node.submit(job),
                        _ => job.abandon(&redis.known),
                    }
                }
            }
            // The keys of one descriptor are split between two nodes until their slot has moved.
            (Some("TRYAGAIN"), _) => {
                let (jobs, redis): (Vec<Job>, _) = (jobs.collect(), self.redis.clone());
                tokio::spawn(async move {
                    sleep(TRY_AGAIN).await;
                    let Some(redis) = redis.upgrade() else { return };
                    for mut job in jobs {
                        (job.asking, job.redirections) = (false, 1);
                        match redis.usable_node(job.key()) {
                            Some(node) => node.submit(job),
                            None => job.abandon(&redis.known),
                        }
                    }
                });
            }
            _ => {
                jobs.for_each(|mut job| job.abandon(&redis.known));
                return Err(Fault::Refused(error));
            }
        }
        Ok(())
    }
}

/// Opens a connection, and makes sure that the server will take our writes.
async fn connect(redis: &Redis, address: &Address) -> Result<Connection, Fault> {
    let connection = Connection::open(redis, address, false).await?;
    let Some(key) = redis.probe_key(address) else { return Ok(connection) };
    let probe = connection.call("EVAL", vec![PROBE.into(), "1".into(), key]);
    match timeout(redis.connect_timeout(), probe).await.unwrap_or(Err(Fault::Timeout)) {
        Ok(fred::types::Resp3Frame::Number { data, .. }) => {
            redis.known.set_clock(data as f64, now())
        }
        Ok(_) => {}
        // The probe's slot is on the move, which says nothing against the server.
        Err(fault) if matches!(fault.code(), "ASK" | "MOVED") && redis.is_cluster() => {
            redis.stale.notify_one();
        }
        Err(fault) => return Err(connection.explain(fault).await),
    }
    Ok(connection)
}
