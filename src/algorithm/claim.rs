//! Admitting and charging: check every limit of a claim, then keep or undo the charges.

use std::ops::Range;

use smallvec::SmallVec;

use super::{Cell, HORIZON, MOST, Meter, Numbering, Shape, token_bucket};

/// What a check does to its key. The numbers are those of `constants.lua`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Charge if the whole claim passes.
    Admitted = 1,
    /// Charge, whatever the answer.
    Always = 2,
    /// Charge if the whole claim passes, or if this check is one that refuses it.
    AdmittedOrRefusing = 3,
    /// Give hits back, never below none in use.
    Refund = 4,
    /// Charge with no check.
    Force = 5,
    /// Charge as much as fits.
    Take = 6,
}

impl Op {
    /// Whether the check can refuse.
    pub fn decides(self) -> bool {
        matches!(self, Self::Admitted | Self::Always | Self::AdmittedOrRefusing)
    }
}

/// How a check relates to the next one. The numbers are those of `constants.lua`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    /// It ends its claim.
    End = 0,
    /// Both must pass.
    And = 1,
    /// Their room adds up and is used in order. A pool's checks differ only in key and size.
    Pool = 2,
}

/// One operation on one key.
#[derive(Clone, Debug)]
pub struct Check {
    pub key: u128,
    pub shape: Shape,
    pub op: Op,
    pub link: Link,
    /// The most hits that may be in use, apart from any carried over.
    pub capacity: f64,
    /// The room needed to pass.
    pub need: f64,
    /// The hits to charge or give back.
    pub amount: f64,
    /// For an op that decides on a bucket, the longest that the call may be held for its turn.
    pub bound: Option<f64>,
    /// For an op that decides: a key that is already beyond its capacity is charged no further.
    pub stops_when_over: bool,
}

impl Check {
    /// A check of one hit, to be charged if it is admitted.
    #[cfg(test)]
    pub fn of_one_hit(key: u128, shape: Shape, capacity: f64) -> Self {
        let (op, link, stops_when_over) = (Op::Admitted, Link::And, false);
        Self {
            key,
            shape,
            op,
            link,
            capacity,
            need: 1.0,
            amount: 1.0,
            bound: None,
            stops_when_over,
        }
    }

    /// A check that changes nothing and never refuses.
    pub fn of_reading(key: u128, shape: Shape) -> Self {
        let (op, link, stops_when_over) = (Op::Force, Link::And, false);
        Self {
            key,
            shape,
            op,
            link,
            capacity: MOST,
            need: 0.0,
            amount: 0.0,
            bound: None,
            stops_when_over,
        }
    }

    /// Whether the charge stays although the request is refused.
    pub fn stays_charged(&self, verdict: &Verdict) -> bool {
        match self.op {
            Op::Admitted => false,
            Op::AdmittedOrRefusing => verdict.refused,
            _ => true,
        }
    }
}

impl AsRef<Check> for Check {
    fn as_ref(&self) -> &Check {
        self
    }
}

/// The answer to one check, as things stood when its claim was done.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Verdict {
    pub refused: bool,
    /// The hits that stayed charged; negative for a refund.
    pub charged: f64,
    pub used: f64,
    /// Allowance carried over from the last period.
    pub bonus: f64,
    /// If the claim was refused, the time until the same check would pass; infinite for never.
    pub wait: f64,
    /// How long to hold the answer, so that calls leave at an even rate.
    pub delay: f64,
    pub now: f64,
    pub whole_at: f64,
}

pub type Verdicts = SmallVec<[Verdict; 1]>;

/// The checks that share their room. Most stand alone.
pub fn pools<C: AsRef<Check>>(checks: &[C]) -> impl Iterator<Item = Range<usize>> {
    let mut end = 0;
    checks.chunk_by(|check, _| check.as_ref().link == Link::Pool).map(move |pool| {
        end += pool.len();
        end - pool.len()..end
    })
}

/// Runs one claim, where `checks[i]` acts on `cells[places[i]]`.
pub fn settle<C: AsRef<Check>>(checks: &[C], places: &[usize], cells: &mut [Cell]) -> Verdicts {
    let mut verdicts = Verdicts::from_elem(Verdict::default(), checks.len());
    for pool in pools(checks) {
        let (checks, places) = (&checks[pool.clone()], &places[pool.clone()]);
        if checks[0].as_ref().op.decides() {
            spend(checks, places, cells, &mut verdicts[pool]);
        } else {
            adjust(checks, places, cells, &mut verdicts[pool]);
        }
    }
    let refused = verdicts.iter().any(|verdict| verdict.refused);
    if refused {
        for ((check, &place), verdict) in checks.iter().zip(places).zip(&mut verdicts) {
            if !check.as_ref().stays_charged(verdict) {
                cells[place].used -= std::mem::take(&mut verdict.charged);
            }
        }
    }
    for ((check, &place), verdict) in checks.iter().zip(places).zip(&mut verdicts) {
        let (cell, shape) = (&mut cells[place], &check.as_ref().shape);
        cell.apply(shape);
        (verdict.used, verdict.bonus) = (cell.used, cell.bonus);
        (verdict.now, verdict.whole_at) = (cell.now, cell.whole_at(shape));
    }
    if refused {
        // The same request brings its earlier uses of a key with it.
        let mut earlier = Numbering::default();
        let mut asked: SmallVec<[f64; 4]> = SmallVec::new();
        // Also for checks that passed: this very charge may have used their last room.
        for pool in pools(checks) {
            let (checks, places) = (&checks[pool.clone()], &places[pool.clone()]);
            let before = earlier.get(&places[0]).map_or(0.0, |number| asked[number]);
            let wait = wait(checks, places, cells, before);
            for verdict in &mut verdicts[pool] {
                verdict.wait = wait;
            }
            for (check, &place) in checks.iter().zip(places) {
                let number = earlier.number(place);
                asked.resize(earlier.len(), 0.0);
                asked[number] += check.as_ref().amount;
            }
        }
    }
    verdicts
}

/// Charges a pool at once, so that a key which appears twice in a claim sees its own charge.
fn spend<C: AsRef<Check>>(pool: &[C], places: &[usize], cells: &mut [Cell], out: &mut [Verdict]) {
    let first = pool[0].as_ref();
    let (mut rest, mut total, mut barred) = (first.amount, 0.0, false);
    let mut overdrawn = false;
    for ((check, &place), verdict) in pool.iter().zip(places).zip(&mut *out) {
        let (check, cell) = (check.as_ref(), &mut cells[place]);
        if let (Some(patience), Meter::Bucket) = (check.bound, &check.shape.meter) {
            let backlog = token_bucket::backlog(&cell.state, &check.shape, cell.used);
            barred |= backlog > patience * check.shape.rate;
            verdict.delay = if backlog > 0.0 { (backlog / check.shape.rate).ceil() } else { 0.0 };
        }
        let room = check.capacity + cell.bonus - cell.used;
        overdrawn |= room < 0.0;
        total += room.max(0.0);
        verdict.charged = rest.min(room.max(0.0));
        cell.used += verdict.charged;
        rest -= verdict.charged;
    }
    // What does not fit goes on the first: on a plan, rather than on its paid top-up.
    if !(overdrawn && first.stops_when_over) {
        let cell = &mut cells[places[0]];
        let excess = rest.min(MOST - cell.used).max(0.0);
        cell.used += excess;
        out[0].charged += excess;
    }
    let refused = barred || total < first.need || (total == 0.0 && overdrawn);
    out.iter_mut().for_each(|verdict| verdict.refused = refused);
}

fn adjust<C: AsRef<Check>>(pool: &[C], places: &[usize], cells: &mut [Cell], out: &mut [Verdict]) {
    let mut rest = pool[0].as_ref().amount;
    for ((check, &place), verdict) in pool.iter().zip(places).zip(out) {
        let (check, cell) = (check.as_ref(), &mut cells[place]);
        let most = match check.op {
            Op::Refund => cell.used,
            Op::Take => check.capacity + cell.bonus - cell.used,
            _ => MOST - cell.used,
        };
        let hits = rest.min(most).max(0.0);
        rest -= hits;
        verdict.charged = if check.op == Op::Refund { -hits } else { hits };
        cell.used += verdict.charged;
    }
}

/// The time until a pool would pass, in a request that has already asked its key for `before`.
fn wait<C: AsRef<Check>>(pool: &[C], places: &[usize], cells: &[Cell], before: f64) -> f64 {
    let (first, cell) = (pool[0].as_ref(), &cells[places[0]]);
    let need = first.need + before;
    if pool.len() == 1 {
        let turn = match (first.bound, &first.shape.meter) {
            (Some(patience), Meter::Bucket) => cell.wait_for(&first.shape, 0.0, 0.0) - patience,
            _ => 0.0,
        };
        return cell.wait_for(&first.shape, first.capacity, need).max(turn);
    }
    // Room grows on several schedules at once, which no formula covers: search for the time.
    let passes_after = |wait: f64| {
        let rooms = pool.iter().zip(places).map(|(check, &place)| {
            let (check, cell) = (check.as_ref(), &cells[place]);
            let later = Cell::open(&cell.state, &check.shape, cell.now + wait);
            check.capacity + later.bonus - later.used
        });
        let (total, least) = rooms.fold((0.0, 0.0), |(total, least): (f64, f64), room| {
            (total + room.max(0.0), least.min(room))
        });
        total >= need && (total > 0.0 || least == 0.0)
    };
    let (mut refused, mut passes) = (-1.0, 1024.0);
    while !passes_after(passes) {
        if passes > HORIZON {
            return f64::INFINITY;
        }
        (refused, passes) = (passes, passes * 2.0);
    }
    while passes - refused > 1.0 {
        let middle = ((refused + passes) / 2.0).floor();
        *(if passes_after(middle) { &mut passes } else { &mut refused }) = middle;
    }
    passes
}
