//! What a replica knows of one key: what Redis last showed, and what has happened here since.

use std::time::Duration;

use super::debt::{Debt, Owed, Slice};
use crate::{
    algorithm::{Cell, Check, Shape, State, WriteBack},
    store::{
        table::{Entry, Value, weight_of},
        units::{Hits, LocalTime, RedisTime, Replicas},
        work::{Fate, Sighting},
    },
};

/// How long a refund or reset elsewhere may go unseen.
pub const FRESH_FOR: Duration = Duration::from_secs(1);

/// Names some hits while they are on their way to Redis.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parcel(pub u64);

#[derive(Default)]
pub struct Known {
    seen: State,
    /// When the run that showed it was sent.
    seen_at: LocalTime,
    /// What other replicas charged between the last two sightings.
    charged_elsewhere: Hits,
    /// `None` while `seen` is all that there is to know.
    unsettled: Option<Box<Unsettled>>,
}

struct Unsettled {
    shape: Shape,
    /// `seen` with all of the below, each hit multiplied by the replicas that it stands for.
    estimate: State,
    /// Whether the estimate supposes anything of other replicas.
    supposed: bool,
    /// The other replicas' hits in `seen` that match hits still unsettled here.
    lead: Hits,
    /// A state that Redis is to be raised to, such as what it showed before it lost data, and its
    /// time. Kept until Redis has certainly had it.
    restore: Option<Box<(State, RedisTime)>>,
    /// Not sent yet.
    debt: Debt,
    /// Sent, with no word yet of what became of it.
    sent: Vec<Sent>,
    /// Whether Redis should be told at the first chance, and not only with the key's next claim.
    urgent: bool,
}

struct Sent {
    parcel: Parcel,
    hits: Debt,
    via: Via,
}

#[derive(PartialEq)]
enum Via {
    /// A claim whose caller was answered with a guess.
    Claim,
    WriteBack {
        /// The time of the state that it restores.
        restores: Option<RedisTime>,
    },
}

impl Value for Known {
    fn weight(&self) -> usize {
        let unsettled = |own: &Unsettled| {
            let slices = own.debt.len().saturating_sub(1).div_ceil(3) + own.sent.len();
            let restore = own.restore.as_ref().map_or(0, |restore| weight_of(&restore.0));
            let name = own.shape.adopted.as_ref().map_or(0, |adopted| 1 + adopted.name.len() / 100);
            weight_of(&own.estimate) + slices + restore + name
        };
        weight_of(&self.seen) + self.unsettled.as_deref().map_or(0, unsettled)
    }

    fn is_pending(&self) -> bool {
        self.unsettled.as_deref().is_some_and(Unsettled::is_pending)
    }
}

impl Unsettled {
    fn is_pending(&self) -> bool {
        self.urgent || self.has_news() || !self.sent.is_empty()
    }

    fn has_news(&self) -> bool {
        !self.debt.is_empty() || self.restore.is_some()
    }

    fn debts(&self) -> impl Iterator<Item = &Debt> {
        self.sent.iter().map(|sent| &sent.hits).chain([&self.debt])
    }

    fn forget_before(&mut self, reset_at: RedisTime) {
        for debt in self.sent.iter_mut().map(|sent| &mut sent.hits).chain([&mut self.debt]) {
            debt.keep(|slice| slice.at > reset_at);
        }
    }

    /// Starts the estimate again from a state that Redis showed at `time`.
    ///
    /// Each unsettled hit stands for one on every other replica too. But replicas that are nearer
    /// to Redis may have got theirs into that state already. `elsewhere` is what the others added
    /// since the last sighting, and `delivered` what this replica did.
    fn rebuild(&mut self, seen: &State, time: RedisTime, elsewhere: Hits, delivered: Hits) {
        let now = self.debts().filter_map(Debt::newest).fold(time, RedisTime::max);
        let entries: Vec<Owed> = self.debts().flat_map(|debt| debt.entries(now)).collect();
        let replicas =
            entries.iter().map(|owed| owed.slice().replicas).fold(Replicas::ONE, Ord::max);
        let lead = self.lead + elsewhere - delivered.on_others(replicas);

        let mut cell = Cell::open(seen, &self.shape, now.micros());
        self.lead = Hits::NONE;
        for owed in entries {
            let Slice { at, hits, replicas, .. } = *owed.slice();
            let scaled = hits.on_each(replicas).count();
            let change = match owed {
                Owed::Charge(_) if at <= time => {
                    let seen_already = hits.on_others(replicas).min(lead - self.lead);
                    self.lead += seen_already;
                    scaled - seen_already.count()
                }
                Owed::Charge(_) => scaled,
                Owed::Refund(_) | Owed::GiveBack(_) => -scaled,
            };
            cell.amend(&self.shape, at.micros(), change);
        }
        self.estimate = cell.state().clone();
        self.supposed = replicas > Replicas::ONE;
    }
}

impl Known {
    /// The best estimate of the key's state.
    pub fn state(&self) -> &State {
        self.unsettled.as_ref().map_or(&self.seen, |unsettled| &unsettled.estimate)
    }

    pub fn is_fresh(&self, now: LocalTime) -> bool {
        self.seen_at != LocalTime::default() && now.since(self.seen_at) < FRESH_FOR
    }

    /// Whether at least the usage of [`Self::state`] is real.
    pub fn is_certain(&self, now: LocalTime) -> bool {
        self.is_fresh(now) && !self.unsettled.as_ref().is_some_and(|own| own.supposed)
    }

    /// When Redis showed what is known, if it showed anything.
    pub fn seen_at(&self) -> Option<LocalTime> {
        (!self.seen.is_empty()).then_some(self.seen_at)
    }

    /// Whether Redis has something to be told.
    pub fn has_news(&self) -> bool {
        self.unsettled.as_deref().is_some_and(Unsettled::has_news)
    }

    /// The key's shape, if a write-back should go now, without waiting for a claim. The hits of
    /// remembered refusals wait for as long as the refusal is remembered, and all wait for what is
    /// out already, so a hot key costs one write-back for each round trip.
    pub fn due(&self, now: LocalTime) -> Option<&Shape> {
        let own = self.unsettled.as_ref()?;
        let due = own.urgent || (own.has_news() && !self.is_fresh(now));
        (due && own.sent.is_empty()).then_some(&own.shape)
    }

    /// What the other replicas may have charged since Redis last showed the key, if they went on as
    /// they did before: one call like `check` each. It is given once for each sighting.
    pub fn take_missed(&mut self, check: &Check, replicas: Replicas) -> Hits {
        let a_call_each = Hits::from_count(check.amount.max(1.0)).on_others(replicas);
        std::mem::take(&mut self.charged_elsewhere).min(a_call_each)
    }

    fn unsettle(&mut self, shape: &Shape) -> &mut Unsettled {
        let own = self.unsettled.get_or_insert_with(|| {
            Box::new(Unsettled {
                shape: shape.clone(),
                estimate: self.seen.clone(),
                supposed: false,
                lead: Hits::NONE,
                restore: None,
                debt: Debt::default(),
                sent: Vec::new(),
                urgent: false,
            })
        });
        // The limit may have been resized.
        own.shape.clone_from(shape);
        own
    }

    /// Marks the estimate as one that supposes hits on other replicas.
    pub fn mark_supposed(&mut self, shape: &Shape) {
        self.unsettle(shape).supposed = true;
    }

    /// Asks for a write-back at the first chance. Even without a debt, that gives Redis what it
    /// may have lost, and shows this replica the key again.
    pub fn hurry(&mut self, shape: &Shape) {
        self.unsettle(shape).urgent = true;
    }

    /// Notes that Redis is to hold at least `state`, unless the key has been reset since `time`.
    pub fn raise(&mut self, shape: &Shape, state: State, time: RedisTime) {
        self.unsettle(shape).restore = Some(Box::new((state, time)));
    }

    /// Notes a debt that the estimate already holds.
    pub fn owe(&mut self, shape: &Shape, owed: Owed) {
        self.unsettle(shape).debt.add(shape, owed);
    }

    /// Notes what a caller was told while its claim is still out.
    pub fn await_claim(&mut self, shape: &Shape, parcel: Parcel, told: Owed) {
        let sent = Sent { parcel, hits: Debt::of(shape, told), via: Via::Claim };
        self.unsettle(shape).sent.push(sent);
    }

    /// Takes the debt, to be sent. It comes back only if Redis certainly did not run it, so it is
    /// charged at most once. `lost` is the time of the sighting, if Redis has lost its data since.
    pub fn write_back(
        &mut self,
        check: (u128, &Shape),
        parcel: Parcel,
        lost: Option<RedisTime>,
        now: RedisTime,
    ) -> WriteBack {
        let (key, shape) = check;
        let lost = lost.map(|time| Box::new((self.seen.clone(), time)));
        let own = self.unsettle(shape);
        own.restore = own.restore.take().or(lost);
        let restore = own.restore.as_deref().map(|(state, time)| (state.clone(), time.micros()));
        let restores = own.restore.as_deref().map(|(_, time)| *time);
        own.urgent = false;
        let hits = std::mem::take(&mut own.debt);
        let amendments = hits.entries(now).map(|owed| owed.amendment()).collect();
        own.sent.push(Sent { parcel, hits, via: Via::WriteBack { restores } });
        WriteBack { restore, amendments, ..WriteBack::new(key, shape.clone()) }
    }

    /// Ends the wait for a parcel. The estimate keeps its hits until Redis shows the key again.
    pub fn end_parcel(&mut self, parcel: Parcel, fate: &Fate) {
        let Some(own) = &mut self.unsettled else { return };
        for sent in own.sent.extract_if(.., |sent| sent.parcel == parcel) {
            match (fate, sent.via) {
                (Fate::Ran(_), Via::WriteBack { restores: Some(time) }) => {
                    own.restore.take_if(|restore| restore.1 == time);
                }
                (Fate::Ran(_), _) => {}
                (Fate::NotRun, Via::WriteBack { .. }) => {
                    own.debt.put_back(&own.shape, sent.hits);
                    own.urgent = true;
                }
                // Redis may have lost the key meanwhile.
                (Fate::NotRun | Fate::Unknown, _) => own.urgent = true,
            }
        }
    }
}

impl Entry<Known> {
    /// Makes `cell` the estimate. `now` is the cell's instant.
    pub fn estimate(&mut self, shape: &Shape, cell: &Cell, now: LocalTime) {
        self.value.unsettle(shape).estimate.clone_from(cell.state());
        // A refund leaves no usage to go by, and must be kept all the same.
        let until = cell.expires(shape).max(cell.now + shape.window);
        let lasts = RedisTime::from_micros(until).since(RedisTime::from_micros(cell.now));
        self.expires = self.expires.max(now + lasts);
    }

    pub fn learn(&mut self, sighting: Sighting, now: LocalTime) {
        let Sighting { shape, state, time, sent, found, lasts, last_check, reset_at, .. } =
            sighting;
        let known = &mut self.value;
        let expected = Cell::open(&known.seen, &shape, time.micros()).used;
        known.charged_elsewhere = found - Hits::from_count(expected);
        (known.seen, known.seen_at) = (state, sent);

        let expires = now + lasts.max(FRESH_FOR);
        known.unsettled.take_if(|own| !own.has_news() && own.sent.is_empty());
        if let Some(own) = &mut known.unsettled {
            if let Some(reset_at) = reset_at {
                own.forget_before(reset_at);
            }
            let used = Hits::from_count(Cell::open(&known.seen, &shape, time.micros()).used);
            own.rebuild(&known.seen, time, known.charged_elsewhere, used - found);
            own.urgent &= own.has_news();
            self.expires = self.expires.max(expires);
        } else {
            self.expires = expires;
        }
        if let Some(check) = last_check {
            self.rank(check.used, check.capacity, check.refused);
        }
    }
}
