//! A model of roll.lua, for the simulation, and the test that holds the two equal.

use std::collections::BTreeMap;

use proptest::{collection::vec, prelude::*};

use super::{Twins, check_all};
use crate::algorithm::{
    Action, Found, Mark, SECOND, Spot, Step,
    script::{Packed, Script},
};

#[derive(Clone, Default)]
pub struct Roll {
    /// When each ticket expires, and its mark if it has ended.
    tickets: BTreeMap<u64, (f64, Option<Mark>)>,
    expired: u32,
}

impl Roll {
    pub fn open(&self, now: f64) -> u32 {
        self.tickets.values().filter(|(until, mark)| mark.is_none() && *until > now).count() as u32
    }

    pub fn run(&mut self, step: &Step, now: f64) -> Found {
        let Step { spot: Spot { id, until, .. }, action } = *step;
        let gone = self.tickets.extract_if(.., |_, (until, _)| *until <= now);
        let lapsed = gone.filter(|(_, (_, mark))| mark.is_none()).count() as u32;
        self.expired += lapsed;
        let mut found = Found { lapsed, ..Found::default() };
        match (action, self.tickets.get(&id).map(|(_, mark)| *mark)) {
            (Action::Read, _) => found.expired = self.expired,
            (Action::Reset, _) => {
                self.tickets.retain(|_, (_, mark)| mark.is_some());
                self.expired = 0;
            }
            _ if until <= now => {}
            (Action::Take { capacity }, _) if f64::from(self.open(now)) >= capacity => {}
            (Action::Take { .. } | Action::Add, Some(_)) => {}
            (Action::Take { .. } | Action::Add, None) => {
                found.done = self.tickets.insert(id, (until, None)).is_none();
            }
            (Action::End { mark: None }, _) => found.done = self.tickets.remove(&id).is_some(),
            (Action::End { .. }, Some(first @ Some(_))) => found.mark = first,
            (Action::End { mark }, _) => {
                self.tickets.insert(id, (until, mark));
                found.done = true;
            }
        }
        Found { open: self.open(now), ..found }
    }
}

const START: f64 = 1.8e15;

fn step() -> impl Strategy<Value = Step> {
    (0..2u128, 0..12u64, 0..20u8, 0..5u8).prop_map(|(key, id, kind, capacity)| {
        let action = match kind {
            0..8 => Action::Take { capacity: capacity.into() },
            8..11 => Action::Add,
            // A ticket is always ended in the same way.
            11..17 => Action::End { mark: (id % 2 == 0).then_some(u16::from(capacity) * 249) },
            17..19 => Action::Read,
            _ => Action::Reset,
        };
        Step { spot: Spot { key, id, at: START, until: START + (id + 1) as f64 * SECOND }, action }
    })
}

impl Twins {
    fn run_steps(&mut self, now: f64, steps: &[Step]) -> Vec<Found> {
        let mut packed = Packed::default();
        steps.iter().for_each(|step| packed.push_step(step, step.spot.key as usize));
        let mut command = redis::cmd("EVALSHA");
        command
            .arg(&self.shas[Script::Roll as usize])
            .arg(&["2", "a", "b"])
            .arg(&packed.input()[..]);
        let reply: Vec<i64> = command
            .arg(&[now as i64 / 1_000_000, now as i64 % 1_000_000])
            .query(&mut self.redis)
            .unwrap();
        reply[1..].as_chunks().0.iter().copied().map(Found::from).collect()
    }
}

#[test]
fn the_script_of_rolls_does_what_its_model_does() {
    let twins = std::cell::RefCell::new(Twins::start());
    check_all(300, vec((0..3u8, vec(step(), 1..6)), 1..16), |runs| {
        let (mut twins, mut rolls, mut now) = (twins.borrow_mut(), <[Roll; 2]>::default(), START);
        twins.clear();
        redis::cmd("SET").arg(&["b", "no roll"]).exec(&mut twins.redis).unwrap();
        for (pause, steps) in runs {
            now += f64::from(pause) * SECOND / 2.0;
            let model = steps.iter().map(|step| rolls[step.spot.key as usize].run(step, now));
            assert_eq!(twins.run_steps(now, &steps), model.collect::<Vec<_>>());
            let life: i64 = redis::cmd("TTL").arg("a").query(&mut twins.redis).unwrap();
            assert!(life == -2 || life >= 3599, "{life}");
        }
    });
}
