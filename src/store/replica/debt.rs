//! Hits that callers were told of and Redis was not, each with the time at which it came.

use smallvec::SmallVec;

use crate::{
    algorithm::{Amendment, Cell, Check, Meter, Op, SECOND, Shape},
    store::units::{Hits, RedisTime, Replicas},
};

/// With more slices than this, the two that lie closest become one. So a hit is dated early by at
/// most about a sixteenth of the time that the debt spans.
const MOST_SLICES: usize = 32;
/// Hits this close share a slice from the start: a part of the window, and at most so long.
const GRAINS_A_WINDOW: f64 = 100.0;
const LONGEST_GRAIN: f64 = SECOND / 10.0;

/// Hits that came at about one time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Slice {
    /// When the first of them came.
    pub at: RedisTime,
    /// A bucket drains its oldest hits first, and gets to these at this time. Else it is `until`.
    pub drains_from: RedisTime,
    /// When the key will have forgotten the last of them.
    pub until: RedisTime,
    pub hits: Hits,
    /// How many replicas are taken to have seen as many. One, unless they were admitted on a guess.
    pub replicas: Replicas,
}

impl Slice {
    /// Hits that count in full until they are forgotten.
    pub fn new(at: RedisTime, until: RedisTime, hits: Hits, replicas: Replicas) -> Self {
        Self { at, drains_from: until, until, hits, replicas }
    }

    /// The hits that still count at `now`, rounded up.
    fn left(&self, now: RedisTime) -> Hits {
        if now >= self.until {
            return Hits::NONE;
        }
        let part = self.until.since(now).div_duration_f64(self.until.since(self.drains_from));
        Hits::from_count((self.hits.count() * part.min(1.0)).ceil())
    }

    fn absorb(&mut self, later: Self) {
        let drains = self.drains_from < self.until;
        self.until = self.until.max(later.until);
        self.drains_from =
            if drains { self.drains_from.min(later.drains_from) } else { self.until };
        self.hits += later.hits;
        self.replicas = self.replicas.max(later.replicas);
    }

    /// Whether an edge of a window, or of one of its parts, lies between the two.
    fn is_parted_from(&self, later: &Self, shape: &Shape) -> bool {
        matches!(shape.meter, Meter::Fixed { .. } | Meter::Sliding { .. })
            && self.until != later.until
    }
}

/// Oldest first.
#[derive(Clone, Default)]
struct Slices<const INLINE: usize>(SmallVec<[Slice; INLINE]>);

impl<const INLINE: usize> Slices<INLINE> {
    fn add(&mut self, shape: &Shape, slice: Slice) {
        let index = self.0.partition_point(|other| other.at <= slice.at);
        let grain = (shape.window / GRAINS_A_WINDOW).min(LONGEST_GRAIN);
        match self.0[..index].last_mut() {
            Some(before)
                if slice.at.micros() - before.at.micros() < grain
                    && before.replicas == slice.replicas
                    && !before.is_parted_from(&slice, shape) =>
            {
                before.absorb(slice);
            }
            _ => self.0.insert(index, slice),
        }
        if self.0.len() > MOST_SLICES {
            self.join_closest(shape);
        }
    }

    fn join_closest(&mut self, shape: &Shape) {
        let slices = &mut self.0;
        let cost = |&first: &usize| {
            // A slice's hits all came before the next slice began.
            let end = slices[(first + 2).min(slices.len() - 1)].at;
            (slices[first].is_parted_from(&slices[first + 1], shape), end.since(slices[first].at))
        };
        if let Some(first) = (0..slices.len() - 1).min_by_key(cost) {
            let later = slices.remove(first + 1);
            slices[first].absorb(later);
        }
    }
}

/// The refunds are paid first: they are for hits that Redis holds, and cancel none that came later.
#[derive(Clone, Default)]
pub struct Debt {
    refunds: Slices<0>,
    charges: Slices<1>,
}

/// One entry of a debt.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Owed {
    /// Hits that were counted here.
    Charge(Slice),
    /// Hits that a caller gave back: the newest, which may be in this debt still.
    Refund(Slice),
    /// Hits that Redis charged at that very time, and should not have.
    GiveBack(Slice),
}

impl Owed {
    pub fn slice(&self) -> &Slice {
        let (Self::Charge(slice) | Self::Refund(slice) | Self::GiveBack(slice)) = self;
        slice
    }

    /// What `hits` of `check` come to at the instant of `cell`, which holds them.
    pub fn dated(check: &Check, cell: &Cell, hits: Hits, replicas: Replicas) -> Self {
        let (shape, until) = (&check.shape, cell.forgets(&check.shape));
        let time = RedisTime::from_micros;
        let slice = Slice::new(time(cell.now), time(until), hits, replicas);
        match (check.op, &shape.meter) {
            // This replica's bucket may be empty, and Redis's not.
            (Op::Refund, Meter::Bucket) => {
                let until = time(until.max(cell.now + shape.window));
                Self::Refund(Slice::new(slice.at, until, hits, replicas))
            }
            (Op::Refund, _) => Self::Refund(slice),
            (_, Meter::Bucket) if shape.rate > 0.0 => {
                let draining = hits.on_each(replicas).count() * shape.window / shape.rate;
                Self::Charge(Slice { drains_from: time((until - draining).max(cell.now)), ..slice })
            }
            _ => Self::Charge(slice),
        }
    }

    /// What it changes in Redis.
    pub fn amendment(&self) -> Amendment {
        let Slice { at, until, hits, .. } = self.slice();
        let hits = if let Self::Charge(_) = self { hits.count() } else { -hits.count() };
        Amendment { at: at.micros(), until: until.micros(), hits }
    }
}

impl Debt {
    pub fn of(shape: &Shape, owed: Owed) -> Self {
        let mut debt = Self::default();
        debt.add(shape, owed);
        debt
    }

    pub fn add(&mut self, shape: &Shape, mut owed: Owed) {
        let now = owed.slice().at;
        self.keep(|slice| slice.until > now);
        if let Owed::Refund(refund) = &mut owed {
            refund.hits = self.cancel_newest(refund.hits);
        }
        match owed {
            _ if owed.slice().hits == Hits::NONE => {}
            Owed::Charge(slice) => self.charges.add(shape, slice),
            Owed::Refund(slice) | Owed::GiveBack(slice) => self.refunds.add(shape, slice),
        }
    }

    /// Takes back an `older` part of this debt, which had been sent in vain. The refunds that came
    /// meanwhile cancel its hits, as they would have if it had never left.
    pub fn put_back(&mut self, shape: &Shape, older: Self) {
        let newer = std::mem::replace(self, older);
        for refund in newer.refunds.0 {
            self.add(shape, Owed::Refund(refund));
        }
        for charge in newer.charges.0 {
            self.add(shape, Owed::Charge(charge));
        }
    }

    /// Returns what is left of `hits`.
    fn cancel_newest(&mut self, mut hits: Hits) -> Hits {
        while let Some(newest) = self.charges.0.last_mut() {
            let cancelled = hits.min(newest.hits);
            newest.hits -= cancelled;
            hits -= cancelled;
            if newest.hits > Hits::NONE {
                break;
            }
            self.charges.0.pop();
        }
        hits
    }

    /// What still counts at `now`, in the order in which it is paid. A refund has cancelled all that
    /// it could of this debt, so from here on it is like any give-back.
    pub fn entries(&self, now: RedisTime) -> impl Iterator<Item = Owed> {
        let left = move |slice: &Slice| Slice { hits: slice.left(now), ..*slice };
        let refunds = self.refunds.0.iter().map(left).map(Owed::GiveBack);
        let charges = self.charges.0.iter().map(left).map(Owed::Charge);
        refunds.chain(charges).filter(|owed| owed.slice().hits > Hits::NONE)
    }

    pub fn newest(&self) -> Option<RedisTime> {
        self.refunds.0.last().into_iter().chain(self.charges.0.last()).map(|slice| slice.at).max()
    }

    pub fn len(&self) -> usize {
        self.refunds.0.len() + self.charges.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn keep(&mut self, wanted: impl Fn(&Slice) -> bool) {
        self.refunds.0.retain(|slice| wanted(slice));
        self.charges.0.retain(|slice| wanted(slice));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOG: Shape = Shape::of(Meter::Log, 1000.0 * SECOND, 1.0);

    fn slice(second: u32, hits: u32) -> Slice {
        let at = f64::from(second) * SECOND;
        let [at, until] = [at, at + LOG.window].map(RedisTime::from_micros);
        Slice::new(at, until, Hits::from_count(hits.into()), Replicas::new(2))
    }

    #[test]
    fn a_long_debt_stays_small_and_dates_no_hit_late_or_much_early() {
        let mut debt = Debt::default();
        for second in 0..800 {
            debt.add(&LOG, Owed::Charge(slice(second, 1)));
        }
        assert_eq!(debt.len(), MOST_SLICES);
        let mut second = 0.0;
        for Amendment { at, hits, .. } in
            debt.entries(RedisTime::default()).map(|owed| owed.amendment())
        {
            assert!(at == second * SECOND && hits <= 800.0 / 16.0, "{hits} at {at}");
            second += hits;
        }
        assert_eq!(second, 800.0);
    }

    #[test]
    fn a_refund_cancels_the_newest_hits_and_none_that_come_after_it() {
        let mut debt = Debt::of(&LOG, Owed::Charge(slice(0, 5)));
        debt.add(&LOG, Owed::Charge(slice(1, 5)));
        debt.add(&LOG, Owed::Refund(slice(2, 7)));
        assert_eq!(
            debt.entries(RedisTime::default()).collect::<Vec<_>>(),
            [Owed::Charge(slice(0, 3))]
        );
        debt.add(&LOG, Owed::Refund(slice(3, 7)));
        debt.add(&LOG, Owed::Charge(slice(4, 1)));
        let hits: Vec<_> =
            debt.entries(RedisTime::default()).map(|owed| owed.amendment().hits).collect();
        assert_eq!(hits, [-4.0, 1.0]);
    }
}
