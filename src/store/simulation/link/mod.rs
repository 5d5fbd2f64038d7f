//! A model of the connection from one replica to one shard. Like the real one, it has several batches
//! out at a time, which keep their order, and sends nothing twice.

mod network;

use std::{collections::VecDeque, time::Duration};

use super::{
    history::Alarm,
    server::Condition,
    world::{Caller, Happening, Life, World},
};
use crate::{
    algorithm::{Found, Verdicts, global::LaneView},
    store::{
        board::Page,
        redis::Pace,
        replica::Receipt,
        shard::{Health, Shard, Trip},
        units::{LocalTime, RedisTime},
        work::{self, Fate, Report, Sighting, Task},
    },
};

type Work = work::Work<Receipt<Caller>>;

const MARK_PERIOD: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_millis(25);
const LAST_RETRY: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
pub struct LinkId {
    pub replica: usize,
    pub shard: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Question {
    Beat,
    Goodbye,
    Mark,
    /// An exchange of the board, with the offer that the process holds.
    Board,
}

pub enum Signal {
    Dial,
    /// The probe of a new connection, sent at this time, is due back.
    Probed(LocalTime),
    /// A batch may have reached Redis, or come back.
    Moves,
    /// The silence may have become too long.
    GivesUp,
    Deadline,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Connection {
    /// Work waits for the first one.
    #[default]
    Starting,
    Up,
    Down,
}

enum Whereabouts {
    Travelling,
    /// On the way back, with Redis's time and what it did.
    Ran(RedisTime, Done),
    /// On the way back, with an error.
    Refused,
}

/// What Redis did with a batch. The first three have one item for each task.
struct Done {
    verdicts: Vec<Verdicts>,
    found: Vec<Option<Found>>,
    views: Vec<Option<LaneView>>,
    sightings: Vec<Sighting>,
}

struct Batch {
    number: u64,
    work: Vec<Work>,
    questions: Vec<Question>,
    sent_at: Duration,
    sent: LocalTime,
    whereabouts: Whereabouts,
    /// When it gets to the end of its present way, unless a cut or another batch holds it up.
    due: Duration,
    /// The answer to a heartbeat.
    replicas: Option<u32>,
    page: Option<Page>,
}

#[derive(Default)]
pub struct Link {
    trip: Duration,
    cut: bool,
    loses_request: bool,
    loses_reply: bool,
    /// Whether Redis has dropped the connection, which a cut hides.
    dropped: bool,
    connection: Connection,
    retry: Duration,
    queue: Vec<Work>,
    questions: Vec<Question>,
    /// Oldest first.
    out: VecDeque<Batch>,
    silent_since: Duration,
    pace: Pace,
    batches: u64,
    marked_at: Duration,
    /// The number of the last batch whose mark Redis confirmed.
    confirmed_mark: u64,
    /// Batches that were given up in a cut, and reach Redis when it heals.
    strays: Vec<Vec<Task>>,
}

impl Link {
    pub fn takes_questions(&self) -> bool {
        self.connection != Connection::Down
    }

    pub fn is_idle(&self) -> bool {
        let no_work = self.out.iter().all(|batch| batch.work.is_empty());
        no_work && self.queue.is_empty()
    }
}

impl World<'_> {
    fn link(&mut self, id: LinkId) -> &mut Link {
        &mut self.processes[id.replica].links[id.shard]
    }

    fn shard(&self, id: LinkId) -> &Shard {
        &self.processes[id.replica].shards.all[id.shard]
    }

    /// The replica has ended. What it had out may still arrive.
    pub fn abandon(&mut self, id: LinkId) {
        let link = self.link(id);
        link.queue.clear();
        (link.connection, link.dropped) = (Connection::Down, false);
        for batch in std::mem::take(&mut link.out) {
            self.lose(id, batch);
        }
    }

    pub fn note_silences(&self, replica: usize) {
        let process = &self.processes[replica];
        for (link, shard) in process.links.iter().zip(&process.shards.all) {
            if !link.out.is_empty() {
                shard.silent_for(self.now - link.silent_since);
            }
        }
    }

    pub fn submit(&mut self, replica: usize, all: impl IntoIterator<Item = Work>) {
        let (now, mut turned_away, mut any) = (self.local_time(replica), Vec::new(), false);
        for work in all {
            let shard =
                self.processes[replica].shards.index_of(work.task.home().0, work.task.abroad());
            let id = LinkId { replica, shard };
            if self.link(id).connection == Connection::Down {
                turned_away.push(work);
            } else {
                self.plan(work.deadline.since(now), Happening::Link(id, Signal::Deadline));
                self.link(id).queue.push(work);
                any = true;
            }
        }
        self.report(replica, turned_away, || Fate::NotRun);
        for shard in (0..self.servers.len()).filter(|_| any) {
            self.send(LinkId { replica, shard });
        }
    }

    pub fn ask(&mut self, id: LinkId, question: Question) {
        let link = self.link(id);
        if link.takes_questions() && !link.questions.contains(&question) {
            link.questions.push(question);
            self.send(id);
        }
    }

    pub fn mark_if_due(&mut self, id: LinkId) {
        let now = self.now;
        if now - self.link(id).marked_at >= MARK_PERIOD {
            self.link(id).marked_at = now;
            self.ask(id, Question::Mark);
        }
    }

    pub fn signal(&mut self, id: LinkId, signal: Signal) {
        if self.processes[id.replica].life == Life::Gone {
            return;
        }
        match signal {
            Signal::Dial => {
                let wait = match self.link(id).cut {
                    true => Shard::connect_within(self.shard(id).timeout),
                    false => 2 * self.one_way(id),
                };
                self.plan(wait, Happening::Link(id, Signal::Probed(self.local_time(id.replica))));
            }
            Signal::Probed(sent) => self.probed(id, sent),
            Signal::Moves => self.move_batches(id),
            Signal::GivesUp => {
                let (now, patience) = (self.now, self.shard(id).longest_silence());
                let link = self.link(id);
                if !link.out.is_empty() && now - link.silent_since >= patience {
                    self.fail(id, || Fate::Unknown);
                }
            }
            Signal::Deadline => self.deadline(id),
        }
    }

    fn probed(&mut self, id: LinkId, sent: LocalTime) {
        if self.link(id).cut || self.servers[id.shard].condition != Condition::Serving {
            return self.fail(id, || Fate::NotRun);
        }
        let (time, received) = (self.redis_time(id.shard), self.local_time(id.replica));
        self.shard(id).told_time(Trip { sent, time, received });
        let confirmed = self.link(id).confirmed_mark;
        if *self.servers[id.shard].mark(id.replica) < confirmed {
            self.shard(id).lost_data(received);
        }
        self.shard(id).connected(received);
        let link = self.link(id);
        (link.connection, link.retry) = (Connection::Up, Duration::ZERO);
        self.ask(id, Question::Mark);
        self.send(id);
    }

    fn send(&mut self, id: LinkId) {
        let (sent_at, sent) = (self.now, self.local_time(id.replica));
        let link = self.link(id);
        let has_room = link.pace.has_room(link.out.len(), sent_at - link.silent_since);
        let nothing = link.questions.is_empty() && (link.queue.is_empty() || !has_room);
        if nothing || link.connection != Connection::Up {
            return;
        }
        let late: Vec<Work> = link.queue.extract_if(.., |work| work.deadline <= sent).collect();
        let work = if has_room { std::mem::take(&mut link.queue) } else { Vec::new() };
        if link.out.is_empty() {
            self.start_silence(id);
        }
        let one_way = self.one_way(id);
        let link = self.link(id);
        link.batches += 1;
        link.out.push_back(Batch {
            number: link.batches,
            work,
            questions: std::mem::take(&mut link.questions),
            sent_at,
            sent,
            whereabouts: Whereabouts::Travelling,
            due: sent_at + one_way,
            replicas: None,
            page: None,
        });
        self.plan(one_way, Happening::Link(id, Signal::Moves));
        self.report(id.replica, late, || Fate::NotRun);
    }

    fn start_silence(&mut self, id: LinkId) {
        self.link(id).silent_since = self.now;
        self.plan(self.shard(id).longest_silence(), Happening::Link(id, Signal::GivesUp));
    }

    fn deadline(&mut self, id: LinkId) {
        let now = self.local_time(id.replica);
        let is_late = |work: &Work| work.deadline <= now;
        let late: Vec<Work> = self.link(id).queue.extract_if(.., |work| is_late(work)).collect();
        self.report(id.replica, late, || Fate::NotRun);
        for index in 0..self.link(id).out.len() {
            // The work is lent for the turn, which can only add batches behind this one.
            let work = std::mem::take(&mut self.link(id).out[index].work);
            for work in work.iter().filter(|work| is_late(work)) {
                self.step(id.replica, |core, turn| core.overdue(&work.receipt, turn));
            }
            self.link(id).out[index].work = work;
        }
    }

    /// The connection is gone, and `fate` is that of the oldest batch that was out.
    fn fail(&mut self, id: LinkId, fate: fn() -> Fate) {
        let (LinkId { replica, shard }, now) = (id, self.local_time(id.replica));
        if self.link(id).connection != Connection::Down {
            let health = Health::Away { since: now };
            self.history.alarms.push(Alarm { at: self.now, replica, shard, health });
        }
        self.shard(id).failed(now);
        self.processes[replica].offer.take_if(|_| shard == self.scenario.home_of(replica));
        let jitter = 0.5 + self.random.f64();
        let link = self.link(id);
        (link.connection, link.dropped) = (Connection::Down, false);
        link.questions.clear();
        link.retry = (link.retry * 2).clamp(FIRST_RETRY, LAST_RETRY);
        let (out, queue) = (std::mem::take(&mut link.out), std::mem::take(&mut link.queue));
        let retry = Duration::from_micros((link.retry.as_micros() as f64 * jitter) as u64);
        self.plan(retry, Happening::Link(id, Signal::Dial));

        for (age, batch) in out.into_iter().enumerate() {
            let fate = if age == 0 { fate } else { || Fate::Unknown };
            let receipts = match fate() {
                Fate::Unknown => self.lose(id, batch),
                _ => batch.work.into_iter().map(|work| work.receipt).collect(),
            };
            self.hear(replica, receipts, fate);
        }
        self.report(replica, queue, || Fate::NotRun);
    }

    fn report(&mut self, replica: usize, work: Vec<Work>, fate: fn() -> Fate) {
        self.hear(replica, work.into_iter().map(|work| work.receipt).collect(), fate);
    }

    fn hear(&mut self, replica: usize, receipts: Vec<Receipt<Caller>>, fate: fn() -> Fate) {
        if !receipts.is_empty() {
            let fates = receipts.into_iter().map(|receipt| (receipt, fate())).collect();
            let mut report = Report { fates, ..Report::default() };
            self.step(replica, |core, turn| core.hear(&mut report, turn));
        }
    }
}
