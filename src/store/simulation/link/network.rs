//! What the network does to a batch on its way to Redis and back.

use std::time::Duration;

use super::{Batch, Connection, Done, LinkId, Question, Signal, Whereabouts};
use crate::{
    algorithm::Op,
    store::{
        replica::Receipt,
        shard::Trip,
        simulation::{
            history::Loss,
            scenario::Event,
            server::Condition,
            world::{Caller, Happening, World},
        },
        units::LocalTime,
        work::{Fate, Report, Task},
    },
};

/// The round trip of a Redis next door.
const NEAR: Duration = Duration::from_micros(200);
/// And that of another region's.
const FAR: Duration = Duration::from_millis(80);

impl World<'_> {
    pub(super) fn one_way(&mut self, id: LinkId) -> Duration {
        let jitter = 0.45 + 0.1 * self.random.f64();
        let is_near = id.shard / self.scenario.shards == self.scenario.region_of(id.replica);
        let micros =
            self.link(id).trip.max(if is_near { NEAR } else { FAR }).as_micros() as f64 * jitter;
        Duration::from_micros(micros as u64)
    }

    pub fn change_links(&mut self, event: Event, replica: usize) {
        for shard in 0..self.servers.len() {
            let id = LinkId { replica, shard };
            let ends = (self.scenario.region_of(replica), shard / self.scenario.shards);
            let link = self.link(id);
            match event {
                Event::Part { from, to } if (from, to) == ends => link.cut = true,
                Event::Rejoin { from, to } if (from, to) == ends => self.heal(id),
                Event::Delay(links, trip) if links.include(replica, shard) => link.trip = trip,
                Event::Cut(links) if links.include(replica, shard) => link.cut = true,
                Event::Heal(links) if links.include(replica, shard) => self.heal(id),
                Event::LoseRequest(links) => link.loses_request |= links.include(replica, shard),
                Event::LoseReply(links) => link.loses_reply |= links.include(replica, shard),
                _ => {}
            }
        }
    }

    fn heal(&mut self, id: LinkId) {
        self.link(id).cut = false;
        for tasks in std::mem::take(&mut self.link(id).strays) {
            if self.servers[id.shard].condition == Condition::Serving {
                self.run_in_redis(id, &tasks.iter().collect::<Vec<_>>(), LocalTime::default());
            }
        }
        let link = self.link(id);
        if link.dropped {
            self.fail(id, || Fate::Unknown);
        } else {
            self.plan(Duration::ZERO, Happening::Link(id, Signal::Moves));
        }
    }

    /// Redis has died.
    pub fn hang_up(&mut self, id: LinkId) {
        let link = self.link(id);
        link.strays.clear();
        link.dropped = link.connection == Connection::Up;
        if link.dropped && !link.cut {
            self.fail(id, || Fate::Unknown);
        }
    }

    /// Lets each batch that is due, and first on its way, get there.
    pub(super) fn move_batches(&mut self, id: LinkId) {
        let (now, travels) =
            (self.now, |batch: &Batch| matches!(batch.whereabouts, Whereabouts::Travelling));
        while !self.link(id).cut {
            let out = &self.link(id).out;
            if let Some(index) = out.iter().position(travels).filter(|&index| out[index].due <= now)
            {
                self.arrives(id, index);
            } else if out.front().is_some_and(|batch| !travels(batch) && batch.due <= now) {
                self.returns(id);
            } else {
                return;
            }
        }
    }

    fn arrives(&mut self, id: LinkId, index: usize) {
        let link = self.link(id);
        if std::mem::take(&mut link.loses_request) {
            return self.fail(id, || Fate::Unknown);
        }
        let (mut batch, time) = (link.out.remove(index).unwrap(), self.redis_time(id.shard));
        if self.servers[id.shard].condition == Condition::Refusing {
            batch.whereabouts = Whereabouts::Refused;
        } else {
            let tasks: Vec<&Task> = batch.work.iter().map(|work| &work.task).collect();
            batch.whereabouts = Whereabouts::Ran(time, self.run_in_redis(id, &tasks, batch.sent));
            let server = &mut self.servers[id.shard];
            for question in &batch.questions {
                match question {
                    Question::Mark => *server.mark(id.replica) = batch.number,
                    Question::Beat => batch.replicas = Some(server.beat(id.replica, true, time)),
                    Question::Board => {
                        let offer = self.processes[id.replica].offer.as_ref();
                        batch.page = offer.map(|offer| server.board().exchange(offer, time));
                    }
                    Question::Goodbye => _ = server.beat(id.replica, false, time),
                }
            }
        }
        let one_way = self.one_way(id);
        batch.due = self.now + one_way;
        self.plan(one_way, Happening::Link(id, Signal::Moves));
        self.link(id).out.insert(index, batch);
    }

    fn run_in_redis(&mut self, id: LinkId, tasks: &[&Task], sent: LocalTime) -> Done {
        for task in tasks {
            let Task::WriteBack(task) = task else { continue };
            if task.reset {
                self.history.resets.push((self.now, task.key));
            }
            let back: f64 = task.amendments.iter().map(|change| (-change.hits).max(0.0)).sum();
            *self.history.given_back.entry(task.key).or_default() += back;
        }
        let trip = Trip { sent, time: self.redis_time(id.shard), received: sent };
        let (verdicts, sightings) = self.servers[id.shard].run(tasks, trip);
        let server = &mut self.servers[id.shard];
        let (found, views) =
            (server.run_steps(tasks, trip.time), server.run_on_lanes(tasks, trip.time));
        Done { verdicts, found, views, sightings }
    }

    fn returns(&mut self, id: LinkId) {
        let link = self.link(id);
        if std::mem::take(&mut link.loses_reply) {
            return self.fail(id, || Fate::Unknown);
        }
        let mut batch = link.out.pop_front().unwrap();
        let whereabouts = std::mem::replace(&mut batch.whereabouts, Whereabouts::Refused);
        let Whereabouts::Ran(time, Done { verdicts, found, views, sightings }) = whereabouts else {
            link.out.push_front(batch);
            return self.fail(id, || Fate::NotRun);
        };
        let (sent, received) = (batch.sent, self.local_time(id.replica));
        self.history.longest_trip = self.history.longest_trip.max(self.now - batch.sent_at);
        self.start_silence(id);
        self.link(id).pace.replied_after(received.since(sent));
        self.shard(id).replied_after(received.since(sent));
        if batch.questions.contains(&Question::Mark) {
            self.link(id).confirmed_mark = batch.number;
        }
        if let Some(count) = batch.replicas {
            self.processes[id.replica].replica.fleet.counted(count);
        }
        if !batch.work.is_empty() {
            self.shard(id).told_time(Trip { sent, time, received });
            let mut report = Report { sightings, ..Report::default() };
            let results = verdicts.into_iter().zip(found.into_iter().zip(views));
            for (work, (verdicts, other)) in batch.work.into_iter().zip(results) {
                match other {
                    (Some(found), _) => report.steps.push((work.receipt, found)),
                    (_, Some(view)) => report.views.push((work.receipt, view)),
                    _ => report.fates.push((work.receipt, Fate::Ran(verdicts))),
                }
            }
            self.step(id.replica, |core, turn| core.hear(&mut report, turn));
        }
        if let Some(page) = batch.page {
            self.hear_page(id.replica, page, Trip { sent, time, received });
        }
        self.send(id);
    }

    /// Notes what a batch whose fate will never be known can do to Redis's counts.
    pub(super) fn lose(&mut self, id: LinkId, batch: Batch) -> Vec<Receipt<Caller>> {
        let (ran, at) = (matches!(batch.whereabouts, Whereabouts::Ran(..)), self.now);
        let (tasks, receipts): (Vec<Task>, _) =
            batch.work.into_iter().map(|work| (work.task, work.receipt)).unzip();
        let on_its_way = matches!(batch.whereabouts, Whereabouts::Travelling) && self.link(id).cut;
        let strays = on_its_way && !self.link(id).dropped && self.random.bool();
        for task in &tasks {
            match task {
                Task::Claim(checks) => {
                    for check in checks {
                        let under = if check.op == Op::Take { 0.0 } else { check.amount };
                        let over = if ran || strays || check.op == Op::Refund {
                            check.amount
                        } else {
                            0.0
                        };
                        self.history.losses.push(Loss { at, key: check.key, under, over });
                    }
                }
                Task::Step(_) | Task::Lane(_) => {}
                Task::WriteBack(_) if ran => {}
                Task::WriteBack(task) => {
                    let hits = || task.amendments.iter().map(|change| change.hits);
                    let under = hits().filter(|hits| *hits > 0.0).sum();
                    let over = hits().filter(|hits| *hits < 0.0).map(f64::abs).sum();
                    self.history.losses.push(Loss { at, key: task.key, under, over });
                }
            }
        }
        if strays {
            self.link(id).strays.push(tasks);
        }
        receipts
    }
}
