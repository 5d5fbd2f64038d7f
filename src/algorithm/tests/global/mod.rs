//! Holds the scripts of global keys equal to their model, with two regions in one Redis.

mod model;

use std::cell::RefCell;

pub use model::{Asked, Globals};
use proptest::{collection::vec, prelude::*, sample::select};

use super::{
    Twins, check_all,
    properties::{Hits, START, hits, limit, with_hits},
};
use crate::{
    algorithm::{
        Amendment, Cell, Check, Home, Link, Op, SECOND, WriteBack,
        global::{LaneAction, LaneTask, LaneView, Merge, Seat},
        script::{self, Packed, Script},
        settle,
    },
    store::key::{self, Name, Names},
};

const NAMES: [&str; 2] = ["eu", "us"];

#[derive(Clone, Debug)]
enum Act {
    Claims(Vec<(usize, Op, Hits)>),
    /// Hits of so many windows ago, to be given back if the flag is set.
    Amend(usize, f64, Hits, bool),
    Reset(usize),
    Restore(usize, Hits),
    Tend,
    /// Whether the regions agree, and whether the feed is read from its start.
    Carry(bool, bool),
}

fn act() -> impl Strategy<Value = Act> {
    let op = select(vec![Op::Admitted, Op::Admitted, Op::Always, Op::Refund, Op::Force, Op::Take]);
    prop_oneof![
        8 => vec((0..2_usize, op, hits()), 1..4).prop_map(Act::Claims),
        2 => (0..2_usize, 0.0..1.2, hits(), prop::bool::weighted(0.3))
            .prop_map(|(index, age, hits, back)| Act::Amend(index, age, hits, back)),
        1 => (0..2_usize).prop_map(Act::Reset),
        1 => (0..2_usize, hits()).prop_map(|(index, hits)| Act::Restore(index, hits)),
        1 => Just(Act::Tend),
        6 => (any::<bool>(), prop::bool::weighted(0.2)).prop_map(|(agree, again)| Act::Carry(agree, again)),
    ]
}

struct Pair<'a> {
    twins: &'a mut Twins,
    models: [Globals; 2],
    cursors: [f64; 2],
    now: f64,
}

fn seat(region: usize) -> Seat {
    Seat { regions: 2, rank: region as u8 }
}

impl Pair<'_> {
    /// The reply after the time. A number in it is left out.
    fn eval(&mut self, script: Script, keys: Vec<Name>, args: [&[u8]; 2]) -> Vec<Vec<u8>> {
        let mut command = redis::cmd("EVALSHA");
        command.arg(&self.twins.shas[script as usize]).arg(keys.len());
        for word in keys.iter().map(|key| &key[..]).chain(args) {
            command.arg(word);
        }
        command.arg(&[self.now as u64 / 1_000_000, self.now as u64 % 1_000_000]);
        let reply: Vec<redis::Value> = command.query(&mut self.twins.redis).unwrap();
        let bytes = |value| match value {
            redis::Value::BulkString(bytes) => Some(bytes),
            redis::Value::Nil => Some(Vec::new()),
            _ => None,
        };
        reply.into_iter().filter_map(bytes).collect()
    }

    fn run(&mut self, region: usize, packed: &Packed, keys: &[u128]) -> Vec<Vec<u8>> {
        let keys = Names::new(NAMES[region]).of_globals(keys);
        self.eval(packed.script(), keys, [&packed.header(seat(region)), &packed.input()])
    }

    fn claims(&mut self, region: usize, checks: &[Check]) {
        let (mut packed, mut firsts, mut places) =
            (Packed::default(), Vec::<&Check>::new(), Vec::new());
        for check in checks {
            let known = firsts.iter().position(|first| first.key == check.key);
            places.push(known.unwrap_or(firsts.len()));
            packed.push(check, known.unwrap_or(firsts.len()));
            firsts.extend(known.is_none().then_some(check));
        }
        let reply =
            self.run(region, &packed, &firsts.iter().map(|first| first.key).collect::<Vec<_>>());
        let (model, now, mut cells) = (&mut self.models[region], self.now, Vec::new());
        for (Check { key, shape, .. }, raw) in firsts.iter().zip(reply) {
            let shown = model.show(*key, shape, Asked::of(*key, checks.iter()), seat(region), now);
            assert_eq!(script::decode_state(&raw, shape, now), shown);
            cells.push(Cell::open(&shown, shape, now));
        }
        for (check, place) in checks.iter().zip(places) {
            settle(std::slice::from_ref(check), &[place], &mut cells);
        }
        for (Check { key, shape, .. }, cell) in firsts.iter().zip(cells) {
            if let Some(left) = cell.changed() {
                model.claimed(*key, shape, (left, cell.change()), seat(region), now);
            }
        }
    }

    fn write_back(&mut self, region: usize, task: &WriteBack) {
        let mut packed = Packed::default();
        packed.push_write_back(task);
        let reply = self.run(region, &packed, &[task.key]);
        let shown = (
            script::decode_state(&reply[0], &task.shape, self.now),
            script::decode_reset(&reply[1]),
        );
        assert_eq!(shown, self.models[region].write_back(task, seat(region), self.now));
    }

    fn on_lane(&mut self, region: usize, action: LaneAction) -> LaneView {
        let task =
            LaneTask { lane: key::global(0), feeds: [NAMES[1 - region].into()].into(), action };
        let keys = Names::new(NAMES[region]).of_task(&task);
        let reply = self.eval(
            task.script(),
            keys,
            [&Packed::default().header(seat(region)), &task.input()],
        );
        let view = self.models[region].run(&task, seat(region), self.now);
        let values: Vec<&[u8]> = reply.iter().map(Vec::as_slice).collect();
        assert_eq!(task.view(self.now, &values).unwrap(), view);
        view
    }

    /// Merges each line twice, of which the second must do nothing.
    fn carry(&mut self, region: usize, agree: bool) {
        let cursor = self.cursors[region];
        let lines = self.on_lane(1 - region, LaneAction::Read { peer: 0, cursor }).lines;
        for lines in lines.into_iter().map(|line| vec![line]).chain([Vec::new()]) {
            let before =
                self.on_lane(region, LaneAction::Read { peer: 0, cursor: 0.0 }).feeds.remove(0);
            self.cursors[region] = lines.first().map_or(self.cursors[region], |line| line.place);
            let agreed = if agree { self.now } else { 0.0 };
            let after: Vec<u8> =
                script::bytes_of([self.now - SECOND / 10.0, agreed, self.cursors[region]])
                    .collect();
            for _ in 0..2 {
                let (before, after, lines) = (before.clone(), after.clone(), lines.clone());
                self.on_lane(
                    region,
                    LaneAction::Merge(Merge { peer: 0, number: 7.0, before, after, lines }),
                );
            }
        }
    }

    fn act(&mut self, region: usize, act: &Act, limits: &[Check; 2]) {
        let task = |index: usize| WriteBack::new(limits[index].key, limits[index].shape.clone());
        let amount = |index: usize, hits| with_hits(&limits[index], Op::Force, hits).amount;
        match *act {
            Act::Claims(ref parts) => {
                let check = |&(index, op, hits): &(usize, _, _)| Check {
                    link: Link::End,
                    ..with_hits(&limits[index], op, hits)
                };
                self.claims(region, &parts.iter().map(check).collect::<Vec<_>>());
            }
            Act::Amend(index, age, hits, back) => {
                let at = self.now - (age * limits[index].shape.window).round();
                let hits = amount(index, hits) * if back { -1.0 } else { 1.0 };
                let amendments = vec![Amendment { at, until: self.now + 1.0, hits }];
                self.write_back(region, &WriteBack { amendments, ..task(index) });
            }
            Act::Reset(index) => self.write_back(region, &WriteBack { reset: true, ..task(index) }),
            Act::Restore(index, hits) => {
                let mut seen = Cell::open(&[], &limits[index].shape, self.now);
                seen.add(&limits[index].shape, amount(index, hits).max(1.0));
                let restore = Some((seen.state().clone(), self.now - SECOND));
                self.write_back(region, &WriteBack { restore, ..task(index) });
            }
            Act::Tend => _ = self.on_lane(region, LaneAction::Tend { about: NAMES[region].into() }),
            Act::Carry(agree, again) => {
                self.cursors[region] *= f64::from(!again);
                self.carry(region, agree);
            }
        }
    }
}

impl Asked {
    pub fn of<'a>(key: u128, checks: impl Iterator<Item = &'a Check> + Clone) -> Self {
        let mut own = checks.filter(|check| check.key == key);
        let is_paced = own.clone().next().is_some_and(|first| first.bound.is_some());
        let asking = own.find(|check| check.op.decides() || check.op == Op::Take);
        Self { capacity: asking.map(|check| check.capacity), is_paced }
    }
}

#[test]
fn the_scripts_of_global_keys_do_what_their_model_does() {
    let pause = prop_oneof![4 => 0.0..0.2, 2 => 0.0..3.0, 1 => -0.5..0.0, 1 => 0.0..100_000.0_f64];
    let twins = RefCell::new(Twins::start());
    check_all(
        150,
        ([limit(), limit()], vec((pause, 0..2_usize, act()), 1..30)),
        |(mut limits, acts)| {
            for (index, limit) in limits.iter_mut().enumerate() {
                (limit.key, limit.shape.home) = (key::global(index as u128), Home::Global);
            }
            let twins = &mut twins.borrow_mut();
            twins.clear();
            let mut pair =
                Pair { twins, models: Default::default(), cursors: [0.0; 2], now: START };
            for (pause, region, act) in acts {
                pair.now += f64::round(pause * SECOND);
                pair.act(region, &act, &limits);
                // The reply to a reading is what is stored.
                pair.claims(
                    region,
                    &limits.each_ref().map(|own| Check {
                        link: Link::End,
                        ..Check::of_reading(own.key, own.shape.clone())
                    }),
                );
            }
        },
    );
}
