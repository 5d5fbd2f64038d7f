use std::{cell::RefCell, sync::Arc};

use proptest::{collection::vec, prelude::*, sample::select};

use super::{Twins, check_all};
use crate::algorithm::{
    Adopted, Amendment, Cell, Check, Link, MOST, Meter, Op, SECOND, Shape, State, Verdict,
    WriteBack, settle,
};

/// In December 2026.
pub const START: f64 = 1_797_000_000.0 * SECOND;
const YEAR: f64 = 365.0 * 86_400.0;

/// A limit of any algorithm, from 1 a year to 4 billion a second, as a check of one hit.
pub fn limit() -> impl Strategy<Value = Check> {
    let count = || {
        prop_oneof![3 => 1..12_u32, 1 => 12..100_000_u32, 1 => 4_000_000_000..=u32::MAX]
            .prop_map(f64::from)
    };
    let window = select(vec![1.0, 7.0, 60.0, 3600.0, 30.0 * 86_400.0, YEAR]);
    (0..9_u8, window, count(), count(), 1..=60_u8, any::<bool>()).prop_map(
        |(kind, seconds, rate, burst, slices, stops)| {
            let window = seconds * SECOND;
            let uneven = || {
                Arc::new(
                    [-2.0, -1.1, -0.1, 0.8, 1.7, 2.7].map(|at: f64| START + (at * window).round()),
                )
            };
            let (meter, capacity) = match kind {
                0 => (Meter::Fixed { carry: 0.0, edges: None }, rate),
                1 => (Meter::Fixed { carry: (rate / 2.0).floor(), edges: None }, rate),
                2 => (Meter::Fixed { carry: rate, edges: Some(uneven()) }, rate),
                3 => (Meter::Bucket, rate),
                4 | 5 => (Meter::Bucket, burst),
                6 => (Meter::Sliding { slices: 1 }, rate),
                7 => (Meter::Sliding { slices }, rate),
                _ => (Meter::Log, rate),
            };
            let (shape, bound) = (Shape::of(meter, window, rate), (kind == 5).then_some(window));
            Check {
                bound,
                stops_when_over: stops && kind < 3,
                ..Check::of_one_hit(0, shape, capacity)
            }
        },
    )
}

#[derive(Clone, Copy, Debug)]
pub enum Hits {
    Exactly(u64),
    PartOfCapacity(f64),
}

pub fn hits() -> impl Strategy<Value = Hits> {
    prop_oneof![
        6 => (0..4_u64).prop_map(Hits::Exactly),
        6 => (0.0..1.1).prop_map(Hits::PartOfCapacity),
        1 => select(vec![1 << 32, 1 << 53, u64::MAX]).prop_map(Hits::Exactly),
    ]
}

pub fn with_hits(limit: &Check, op: Op, hits: Hits) -> Check {
    let amount = match hits {
        Hits::Exactly(hits) => (hits as f64).min(MOST),
        Hits::PartOfCapacity(part) => (limit.capacity * part).ceil(),
    };
    let need =
        if matches!(limit.shape.meter, Meter::Fixed { .. }) { amount } else { amount.max(1.0) };
    Check { op, amount, need, ..limit.clone() }
}

/// A move of the clock, in windows. Some go back.
fn step() -> impl Strategy<Value = f64> {
    prop_oneof![3 => Just(0.0), 2 => 0.0..1e-5, 6 => 0.0..0.3, 1 => 0.3..2.5, 1 => -0.7..0.0]
}

/// One key under the Rust form alone.
#[derive(Clone, Default)]
struct Key(State);

impl Key {
    fn run(&mut self, check: &Check, now: f64) -> Verdict {
        let mut cells = [Cell::open(&self.0, &check.shape, now)];
        let verdict = settle(std::slice::from_ref(check), &[0], &mut cells)[0];
        self.0 = cells[0].changed().unwrap_or(&self.0).clone();
        verdict
    }
}

#[test]
fn lua_equals_rust() {
    use Op::{Admitted, AdmittedOrRefusing, Always, Force, Refund, Take};
    let op =
        select(vec![Admitted, Admitted, Admitted, Always, AdmittedOrRefusing, Refund, Force, Take]);
    // Which limit, how, and whether it forms a pool with the next limit.
    let part = (0..3_usize, op, hits(), prop::bool::weighted(0.15));
    let batches = vec((step(), vec(vec(part, 1..4), 1..4)), 1..30);
    let twins = RefCell::new(Twins::start());
    check_all(400, ([limit(), limit(), limit()], batches), |(limits, batches)| {
        let (mut twins, mut now) = (twins.borrow_mut(), START);
        twins.clear();
        for (step, batch) in batches {
            now += (step * limits[0].shape.window).round();
            let part = |&(index, op, hits, pooled): &(usize, Op, Hits, bool)| {
                let mut first = Check { key: index as u128, ..with_hits(&limits[index], op, hits) };
                if !pooled {
                    return vec![first];
                }
                let next = (index + 1) % 3;
                let Check { shape, capacity, .. } = limits[next].clone();
                first.bound = None;
                let second = Check { key: next as u128, shape, capacity, ..first.clone() };
                vec![Check { link: Link::Pool, ..first }, second]
            };
            // A request's refunds are never in one claim with its charges.
            let claims = batch
                .iter()
                .flat_map(|claim| claim.chunk_by(|a, b| a.1.decides() && b.1.decides()));
            twins.run(
                now,
                &claims.map(|claim| claim.iter().flat_map(part).collect()).collect::<Vec<_>>(),
            );
        }
    });
}

#[test]
fn the_short_script_for_plain_runs_equals_rust() {
    let op = select(vec![Op::Always, Op::Always, Op::Admitted, Op::AdmittedOrRefusing]);
    // Which limit, and whether the check joins the claim before it.
    let checks = vec((0..3_usize, prop::bool::weighted(0.2)), 1..8);
    // Now and then the rules had a carry, which leaves a bonus in the keys.
    let batch = (step(), prop::array::uniform2((op, hits())), checks, prop::bool::weighted(0.15));
    let twins = RefCell::new(Twins::start());
    check_all(200, ([limit(), limit()], vec(batch, 1..30)), |(limits, batches)| {
        let (mut twins, mut now) = (twins.borrow_mut(), START);
        twins.clear();
        for (step, terms, checks, carries) in batches {
            now += (step * limits[0].shape.window).round();
            let check = |&(index, _): &(usize, bool)| {
                let (mut limit, (op, hits)) = (limits[index / 2].clone(), terms[index / 2]);
                let carry = if carries { limit.shape.rate } else { 0.0 };
                limit.shape.meter = Meter::Fixed { carry, edges: None };
                Check { key: index as u128, ..with_hits(&limit, op, hits) }
            };
            let claims = checks.chunk_by(|_, &(_, joins)| joins);
            twins.run(
                now,
                &claims.map(|claim| claim.iter().map(check).collect()).collect::<Vec<_>>(),
            );
        }
    });
    assert!(twins.borrow().plain_runs > 1000);
}

#[test]
fn write_backs_are_equal_in_lua() {
    // How long ago in windows, how many hits, whether they go back, and whether it is void.
    let amendment = || (-0.1..2.2, hits(), prop::bool::weighted(0.3), prop::bool::weighted(0.1));
    // Whether it resets, and whether it brings the state of some steps ago.
    let task = || (vec(amendment(), 0..5), prop::bool::weighted(0.1), prop::bool::weighted(0.2));
    let steps = vec((step(), hits(), [task(), task()]), 1..15);
    let twins = RefCell::new(Twins::start());
    check_all(400, ([limit(), limit()], steps), |(limits, steps)| {
        let (mut twins, mut now) = (twins.borrow_mut(), START);
        twins.clear();
        let mut seen = [None, None];
        for (step, hits, tasks) in steps {
            now += (step * limits[0].shape.window).round();
            let mut write_backs = Vec::new();
            for (key, (amendments, reset, restores)) in tasks.into_iter().enumerate() {
                let (limit, shape) = (&limits[key], limits[key].shape.clone());
                let amendment = |(ago, hits, back, void): (f64, Hits, bool, bool)| {
                    let hits = with_hits(limit, Op::Force, hits).amount;
                    let at = now - (ago * shape.window).round();
                    Amendment {
                        at,
                        until: now + f64::from(!void),
                        hits: if back { -hits } else { hits },
                    }
                };
                let amendments = amendments.into_iter().map(amendment).collect();
                let restore = seen[key].take_if(|_| restores);
                write_backs.push(WriteBack { key: key as u128, shape, reset, restore, amendments });
                twins.run(
                    now,
                    &[vec![Check { key: key as u128, ..with_hits(limit, Op::Always, hits) }]],
                );
                seen[key].get_or_insert((twins.state(key as u128), now));
            }
            twins.write_back(now, &write_backs);
        }
    });
}

#[test]
fn adopted_counts_are_equal_in_lua() {
    use Op::{Admitted, AdmittedOrRefusing, Always, Force, Refund, Take};
    let op = select(vec![Admitted, Always, AdmittedOrRefusing, Refund, Force, Take]);
    // A claim, and then a write-back: whether it resets, restores, and gives its hits back.
    let step = (op, hits(), hits(), any::<[bool; 3]>());
    let twins = RefCell::new(Twins::start());
    check_all(100, (limit(), vec(step, 1..15)), |(limit, steps)| {
        let mut shape = Shape::of(Meter::Fixed { carry: 0.0, edges: None }, YEAR * SECOND, 1.0);
        let (_, end) = shape.period(START);
        shape.adopted = Some(Arc::new(Adopted { name: Box::default(), end, own_key: 0 }));
        let limit = Check { shape: shape.clone(), bound: None, ..limit };
        let (mut twins, mut now, mut seen) = (twins.borrow_mut(), START, None);
        twins.clear();
        for (op, hits, owed, [reset, restores, back]) in steps {
            now += SECOND;
            twins.run(now, &[vec![with_hits(&limit, op, hits)]]);
            let restore = seen.replace((twins.state(0), now)).filter(|_| restores);
            let hits = with_hits(&limit, Force, owed).amount * if back { -1.0 } else { 1.0 };
            let amendments = vec![Amendment { at: now, until: end, hits }];
            let task = WriteBack {
                key: 0,
                shape: shape.clone(),
                reset: reset && back,
                restore,
                amendments,
            };
            twins.write_back(now, &[task]);
        }
    });
}

#[test]
fn hits_written_back_in_any_order_count_as_if_they_had_come_in_time() {
    let calls = vec((0.0..0.3_f64, 1..4_u8, any::<u8>()), 1..20);
    let slides = |limit: &Check| matches!(limit.shape.meter, Meter::Log | Meter::Sliding { .. });
    check_all(1000, (limit().prop_filter("it keeps ages", slides), calls), |(limit, calls)| {
        let (mut key, mut now, mut late) = (Key::default(), START, Vec::new());
        for (step, hits, turn) in calls {
            now += (step * limit.shape.window).round();
            key.run(&with_hits(&limit, Op::Force, Hits::Exactly(hits.into())), now);
            late.push((turn, Amendment { at: now, until: f64::MAX, hits: hits.into() }));
        }
        late.sort_by_key(|(turn, _)| *turn);
        let amendments = late.into_iter().map(|(_, amendment)| amendment).collect();
        let task = WriteBack { amendments, ..WriteBack::new(0, limit.shape.clone()) };
        assert_eq!(task.run(&[], 0.0, now).cell.state(), &key.0);
    });
}

#[test]
fn a_long_log_stays_bounded_and_equal_in_lua() {
    let shape = Shape::of(Meter::Log, 10.0 * SECOND, 1e6);
    let check = Check::of_one_hit(0, shape, 1e6);
    let mut twins = Twins::start();
    for call in 1..=4000 {
        let used = twins.run(START + f64::from(call) * 3001.0, &[vec![check.clone()]])[0][0].used;
        // Exact within the window; then at most a thousandth of a window too slow to forget.
        assert!((f64::from(call).min(3333.0)..=3337.0).contains(&used), "{used} after {call}");
        assert!(twins.keys[&0].state.len() <= 1 + 2 * 2001);
    }
    let now = START + 4000.0 * 3001.0;
    let amendment =
        |ago: u32| Amendment { at: now - f64::from(ago) * 3001.0, until: f64::MAX, hits: 1.0 };
    let amendments = (0..3000).map(amendment).collect();
    twins.write_back(now, &[WriteBack { amendments, ..WriteBack::new(0, check.shape) }]);
    assert!(twins.keys[&0].state.len() <= 1 + 2 * 2001);
}

/// The most that an algorithm may admit from `from` to `to`.
fn bound(limit: &Check, from: f64, to: f64) -> f64 {
    let Shape { meter, window, rate, .. } = &limit.shape;
    let slices_touched = |slices: u8| {
        let slice = |time: f64| time as u128 * u128::from(slices) / *window as u128;
        (slice(to) - slice(from) + 1) as f64
    };
    match meter {
        Meter::Fixed { carry, edges: None } => rate * slices_touched(1) + carry,
        Meter::Fixed { carry, edges: Some(_) } => {
            rate * (((to - from) / (0.9 * window)).floor() + 2.0) + carry
        }
        Meter::Bucket => limit.capacity + (rate * (to - from) / window).ceil(),
        Meter::Sliding { slices } => rate * (slices_touched(*slices) / f64::from(*slices)).ceil(),
        Meter::Log => rate * (((to - from) / window).floor() + 1.0),
    }
}

#[test]
fn admissions_stay_within_the_bound_over_every_interval() {
    let op = select(vec![Op::Admitted, Op::Always]);
    check_all(3000, (limit(), op, vec((step(), hits()), 1..60)), |(limit, op, calls)| {
        // A clock that steps back grants nothing, so an admission counts at the latest time seen.
        let (mut key, mut now, mut admitted) = (Key::default(), START, Vec::<(f64, f64)>::new());
        for (step, hits) in calls {
            now += (step * limit.shape.window).round();
            let check = with_hits(&limit, op, hits);
            if !key.run(&check, now).refused && check.amount > 0.0 {
                let latest = admitted.last().map_or(now, |(time, _)| time.max(now));
                admitted.push((latest, check.amount));
                let mut total = 0.0;
                for (from, hits) in admitted.iter().rev() {
                    total += hits;
                    assert!(total <= bound(&limit, *from, latest), "{admitted:?}");
                }
            }
        }
    });
}

#[test]
fn a_refused_request_passes_after_its_wait_and_no_sooner() {
    let op = select(vec![Op::Admitted, Op::Admitted, Op::Always, Op::Refund]);
    check_all(3000, (limit(), vec((step(), op, hits()), 1..60)), |(limit, calls)| {
        let (mut key, mut now) = (Key::default(), START);
        for (step, op, hits) in calls {
            now += (step * limit.shape.window).round();
            let check = Check {
                bound: limit.bound.filter(|_| op.decides()),
                ..with_hits(&limit, op, hits)
            };
            let verdict = key.run(&check, now);
            let refused_after = |wait: f64| key.clone().run(&check, now + wait).refused;
            if verdict.refused && verdict.wait.is_finite() {
                assert!(!refused_after(verdict.wait), "{verdict:?}");
                assert!(refused_after((verdict.wait - 1000.0).max(0.0)), "{verdict:?}");
            } else if verdict.refused {
                assert!(
                    [0.0, limit.shape.window, 99.0 * YEAR * SECOND].into_iter().all(refused_after)
                );
            }
        }
    });
}
