//! Runs a scenario: real replicas, under a virtual clock. It stands where the server's driver does.

use std::{borrow::Cow, collections::BTreeMap, sync::Arc, time::Duration};

use super::{
    history::{Alarm, Call, EPOCH, History},
    link::{Link, LinkId, Question, Signal},
    regions,
    scenario::{Client, Event, Links, Scenario, TIMEOUT},
    server::Server,
};
use crate::{
    algorithm::Shape,
    limiter::{self, Demand, Plan, Policy},
    store::{
        Item, Outcome,
        board::{Board, Offer, Strike},
        key,
        replica::{Fleet, Layout, Replica, Search, Turn},
        shard::{Review, Shard},
        table::Cursor,
        units::{Clock, LocalTime, RedisTime},
    },
};

/// Long enough for every replica to find Redis again, and to hand it all that it holds.
const QUIET: Duration = Duration::from_secs(4);
const LEAVE_WITHIN: Duration = Duration::from_secs(5);

pub enum Caller {
    /// By its number in the history.
    Call(usize),
    Strike(Box<Strike>),
    /// One of the slots of a call for a ticket, and then its counters.
    Slot {
        visit: usize,
        index: usize,
    },
    Visit(usize),
    /// Nobody waits for it.
    Reset,
}

/// How a replica judges the shards of all regions.
pub struct Shards {
    pub all: Vec<Arc<Shard>>,
    region: usize,
    a_region: usize,
}

impl Shards {
    /// In the region of that peer, or else the replica's own.
    pub fn index_of(&self, key: u128, peer: Option<usize>) -> usize {
        let region = peer.map_or(self.region, |peer| peer + usize::from(peer >= self.region));
        region * self.a_region + key::tag(key) as usize % self.a_region
    }
}

impl Layout for Shards {
    type Place = (Option<u32>, bool);

    fn place(&self, key: u128, shape: &Shape) -> Self::Place {
        ((self.a_region > 1).then(|| key::tag(key)), shape.is_global())
    }

    fn shard(&self, key: u128, _: &Shape) -> Arc<Shard> {
        self.all[self.index_of(key, None)].clone()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Life {
    Running,
    Leaving { since: Duration },
    Gone,
}

/// A replica's process.
pub struct Process {
    pub replica: Replica,
    pub board: Board,
    /// The one that is out.
    pub offer: Option<Offer>,
    pub shards: Shards,
    pub links: Vec<Link>,
    pub life: Life,
    /// How many microseconds its clock is ahead.
    pub ahead: i64,
}

pub enum Happening {
    Event(Event),
    Call { client: usize, number: u32 },
    Return { visit: usize },
    Round { replica: usize },
    Beat { replica: usize },
    Tend { replica: usize },
    Link(LinkId, Signal),
    Mend,
}

pub struct World<'a> {
    pub scenario: &'a Scenario,
    pub policies: Vec<Policy>,
    /// With a board: each client's demands, and the plan of each call that is out.
    demands: &'a [Vec<Demand<'a>>],
    pub plans: BTreeMap<usize, Plan<'a>>,
    pub now: Duration,
    /// Things that fall at one instant happen in the order in which they were planned.
    agenda: BTreeMap<(Duration, u64), Happening>,
    planned: u64,
    pub random: fastrand::Rng,
    pub processes: Vec<Process>,
    pub servers: Vec<Server>,
    pub history: History,
}

pub fn identity(descriptor: usize) -> u128 {
    (descriptor as u128) << 96
}

pub fn demands<'a>(
    policies: &'a [Policy],
    descriptors: &[usize],
    hits: u64,
    refund: bool,
) -> Vec<Demand<'a>> {
    let demand = |&descriptor: &usize| Demand {
        identity: identity(descriptor),
        policy: Cow::Borrowed(&policies[descriptor]),
        hits,
        refund,
        stem: None,
    };
    descriptors.iter().map(demand).collect()
}

fn within(budget: Duration) -> limiter::Call {
    limiter::Call { now: 0.0, patience: Some(budget), all_quotas: false }
}

/// The checks of a call, as the server would make them.
pub fn items(
    policies: &[Policy],
    descriptors: &[usize],
    hits: u64,
    refund: bool,
    budget: Duration,
) -> Vec<Item> {
    Plan::new(&demands(policies, descriptors, hits, refund), within(budget)).items.into_vec()
}

pub fn run(scenario: &Scenario) -> History {
    let of_client =
        |client: &Client| demands(&scenario.policies, &client.descriptors, client.hits, false);
    let demands: Vec<_> = scenario.clients.iter().map(of_client).collect();
    let mut world = World {
        demands: &demands,
        plans: BTreeMap::new(),
        scenario,
        policies: scenario.policies.clone(),
        now: Duration::ZERO,
        agenda: BTreeMap::new(),
        planned: 0,
        random: fastrand::Rng::with_seed(scenario.seed),
        processes: Vec::new(),
        servers: (0..scenario.shards * scenario.regions)
            .map(|shard| Server::new(regions::set_up(scenario, shard / scenario.shards).seat()))
            .collect(),
        history: History { end: scenario.end() + QUIET, ..History::default() },
    };
    for _ in 0..scenario.replicas {
        // These hear Redis's time before their first call, so their own may be far off.
        let ahead = world.random.i64(-3_600_000_000..3_600_000_000);
        world.start_replica(ahead);
    }
    for &(at, event) in &scenario.events {
        world.plan(at, Happening::Event(event));
    }
    for (client, calls) in scenario.clients.iter().enumerate() {
        world.plan(calls.from, Happening::Call { client, number: 0 });
    }
    world.plan(scenario.end(), Happening::Mend);
    while let Some(((at, _), happening)) = world.agenda.pop_first()
        && at < world.history.end
    {
        world.now = at;
        world.happen(happening);
    }
    world.finish()
}

impl World<'_> {
    pub fn plan(&mut self, after: Duration, happening: Happening) {
        self.planned += 1;
        self.agenda.insert((self.now + after, self.planned), happening);
    }

    pub fn local_time(&self, replica: usize) -> LocalTime {
        let micros = (EPOCH + self.now).as_micros() as i64 + self.processes[replica].ahead;
        LocalTime::from_micros(micros as f64)
    }

    pub fn redis_time(&self, shard: usize) -> RedisTime {
        let micros = (EPOCH + self.now).as_micros() as i64 + self.servers[shard].stepped;
        RedisTime::from_micros(micros as f64)
    }

    /// Gives a replica a turn, then does what it left to be done.
    pub fn step<T>(
        &mut self,
        replica: usize,
        act: impl FnOnce(&Replica, &mut Turn<Shards, Caller>) -> T,
    ) -> T {
        self.note_silences(replica);
        let process = &self.processes[replica];
        let mut turn = Turn::new(&process.shards, self.local_time(replica));
        let result = act(&process.replica, &mut turn);
        let (work, answers) = (turn.work, turn.answers);
        self.submit(replica, work);
        for (caller, outcome) in answers {
            match caller {
                Caller::Call(number) => self.answer(number, outcome),
                Caller::Strike(strike) => self.struck(replica, *strike, &outcome),
                Caller::Slot { visit, index } => self.took_slot(visit, index, outcome),
                Caller::Visit(number) => self.end_visit(number, &outcome),
                Caller::Reset => {}
            }
        }
        result
    }

    fn answer(&mut self, number: usize, outcome: Outcome) {
        let call = &mut self.history.calls[number];
        assert!(call.answer.replace((self.now, outcome)).is_none(), "a call was answered twice");
        self.history.longest_wait = self.history.longest_wait.max(self.now - call.at);
        self.count_strikes(number);
    }

    fn happen(&mut self, happening: Happening) {
        match happening {
            Happening::Event(event) => self.apply(event),
            Happening::Call { client, number } => self.next_call(client, number),
            Happening::Return { visit } => self.return_ticket(visit),
            Happening::Round { replica } => self.round(replica),
            Happening::Beat { replica } if self.is_running(replica) => {
                self.plan(Fleet::BEAT, Happening::Beat { replica });
                self.ask(self.home_link(replica), Question::Beat);
            }
            Happening::Beat { .. } => {}
            Happening::Tend { replica } => self.tend_lanes(replica),
            Happening::Link(link, signal) => self.signal(link, signal),
            Happening::Mend => {
                self.apply(Event::Delay(Links::default(), Duration::ZERO));
                self.apply(Event::Heal(Links::default()));
                for shard in 0..self.servers.len() {
                    self.apply(Event::Recover { shard });
                }
            }
        }
    }

    pub(super) fn is_running(&self, replica: usize) -> bool {
        self.processes.get(replica).is_some_and(|process| process.life == Life::Running)
    }

    /// To the shard that holds the heartbeat and the board.
    pub fn home_link(&self, replica: usize) -> LinkId {
        LinkId { replica, shard: self.scenario.home_of(replica) }
    }

    pub fn running(&self) -> Vec<usize> {
        (0..self.processes.len()).filter(|&replica| self.is_running(replica)).collect()
    }

    pub(super) fn start_replica(&mut self, ahead: i64) {
        let (replica, count) = (self.processes.len(), self.servers.len());
        let (scenario, region) = (self.scenario, self.scenario.region_of(replica));
        let now = LocalTime::from_micros(((EPOCH + self.now).as_micros() as i64 + ahead) as f64);
        let fleet = Fleet::new(None, scenario.regions as u8);
        let shard = |shard| {
            let timeout =
                if shard / scenario.shards == region { TIMEOUT } else { regions::TIMEOUT };
            Arc::new(Shard::new(timeout, Clock::default(), now))
        };
        self.processes.push(Process {
            replica: Replica::new(1000, fleet, regions::core(scenario, replica, now)),
            board: Board::shared(),
            offer: None,
            shards: Shards {
                all: (0..count).map(shard).collect(),
                region,
                a_region: scenario.shards,
            },
            links: (0..count).map(|_| Link::default()).collect(),
            life: Life::Running,
            ahead,
        });
        // It meets the network as the events so far have left it.
        for &(at, event) in &self.scenario.events {
            if at < self.now && self.now < self.scenario.end() {
                self.change_links(event, replica);
            }
        }
        for shard in 0..count {
            self.signal(LinkId { replica, shard }, Signal::Dial);
        }
        let phase = Duration::from_micros(self.random.u64(..200_000));
        self.plan(phase, Happening::Round { replica });
        self.plan(phase, Happening::Beat { replica });
        if scenario.regions > 1 {
            self.plan(phase / 2, Happening::Tend { replica });
        }
    }

    fn next_call(&mut self, index: usize, number: u32) {
        let client = &self.scenario.clients[index];
        if number + 1 < client.calls {
            self.plan(client.every, Happening::Call { client: index, number: number + 1 });
        }
        let running = self.running();
        let in_turn = || running.get(number as usize % running.len().max(1)).copied();
        if let Some(replica) = client.through.or_else(in_turn).filter(|&r| self.is_running(r)) {
            if let Some(habits) = self.scenario.habits {
                return self.start_visit(replica, client, habits);
            }
            let items = match self.scenario.has_board {
                true => self.plan_call(replica, &self.demands[index], within(client.budget)),
                false => {
                    items(&self.policies, &client.descriptors, client.hits, false, client.budget)
                }
            };
            self.call(replica, &items, &client.descriptors, (client.hits, false), client.budget);
        }
    }

    pub(super) fn call(
        &mut self,
        replica: usize,
        items: &[Item],
        descriptors: &[usize],
        (hits, refund): (u64, bool),
        budget: Duration,
    ) {
        let (process, number) = (&self.processes[replica], self.history.calls.len());
        self.history.calls.push(Call {
            at: self.now,
            replica,
            descriptors: descriptors.to_vec(),
            hits,
            refund,
            budget,
            keys: items.iter().map(|item| item.check.key).collect(),
            running: self.running().len(),
            counted: process.replica.fleet.size().get() as usize,
            health: process.shards.all
                [self.scenario.home_of(replica) + self.scenario.shard_of(descriptors[0])]
            .outlook()
            .health,
            answer: None,
        });
        let outcome = self
            .step(replica, |core, turn| core.decide(items, budget, || Caller::Call(number), turn));
        if let Some(outcome) = outcome {
            self.answer(number, outcome);
        }
    }

    /// The upkeep of one replica.
    fn round(&mut self, replica: usize) {
        let life = self.processes[replica].life;
        if life == Life::Gone {
            return;
        }
        let leaving = life != Life::Running;
        self.step(replica, |core, turn| {
            core.return_leases(leaving, turn);
            core.tend_rolls(turn);
            let mut cursor = Cursor::default();
            while core.pay_debts(&mut cursor, leaving, turn) == Search::Unfinished {}
        });
        let now = self.local_time(replica);
        self.processes[replica].replica.sweep(now);
        if self.scenario.has_board {
            self.processes[replica].board.sweep(now);
            self.exchange(replica);
        }
        for shard in 0..self.servers.len() {
            let judged = &self.processes[replica].shards.all[shard];
            if let Some(Review::TooSlow(_)) = judged.review(now) {
                let health = judged.outlook().health;
                self.history.alarms.push(Alarm { at: self.now, replica, shard, health });
            }
            self.mark_if_due(LinkId { replica, shard });
        }
        if let Life::Leaving { since } = life {
            // The server lets its calls finish before it hands over.
            let process = &self.processes[replica];
            let done = process.replica.is_settled() && process.links.iter().all(Link::is_idle);
            if done || self.now - since > LEAVE_WITHIN {
                return self.end_process(replica, done);
            }
        }
        self.plan(
            if leaving { Replica::PAUSE * 4 } else { Replica::ROUND },
            Happening::Round { replica },
        );
    }

    pub(super) fn end_process(&mut self, replica: usize, settled: bool) {
        self.processes[replica].life = Life::Gone;
        if !settled {
            self.history.cut_short.push(replica);
        }
        for shard in 0..self.servers.len() {
            self.abandon(LinkId { replica, shard });
        }
    }

    fn finish(mut self) -> History {
        self.now = self.history.end;
        for descriptor in 0..self.policies.len() {
            let shard = self.scenario.shard_of(descriptor);
            for Item { check, .. } in items(&self.policies, &[descriptor], 0, false, TIMEOUT) {
                let usage = self.servers[shard].usage(&check, self.redis_time(shard));
                self.history.held.insert(check.key, usage);
                let open = self.servers[shard].open_tickets(check.key, self.redis_time(shard));
                self.history.tickets.open.insert(check.key, open);
            }
        }
        self.note_boards(self.running());
        self.note_regions();
        let restless = |&replica: &usize| !self.processes[replica].replica.is_settled();
        self.history.restless = self.running().into_iter().filter(restless).collect();
        self.history
    }
}
