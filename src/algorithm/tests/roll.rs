//! A model of roll.lua, for the simulation, and the test that holds the two equal.

use std::collections::BTreeMap;

use proptest::{collection::vec, prelude::*};

use super::{Twins, check_all};
use crate::algorithm::{
    Action, Found, SECOND, Spot, Step,
    script::{Packed, Script},
};

#[derive(Clone, Default)]
pub struct Roll {
    /// When each ticket expires, and whether it is open.
    tickets: BTreeMap<u64, (f64, bool)>,
    expired: u32,
}

impl Roll {
    pub fn open(&self, now: f64) -> u32 {
        self.tickets.values().filter(|&&(until, is_open)| is_open && until > now).count() as u32
    }

    pub fn run(
        &mut self,
        &Step { spot: Spot { id, until, .. }, action }: &Step,
        now: f64,
    ) -> Found {
        let gone = self.tickets.extract_if(.., |_, (until, _)| *until <= now);
        let lapsed = gone.filter(|(_, (_, is_open))| *is_open).count() as u32;
        self.expired += lapsed;
        let is_open = self.tickets.get(&id).map(|(_, is_open)| *is_open);
        let done = match action {
            Action::Read | Action::Reset => false,
            _ if until <= now => false,
            Action::Take { capacity } => is_open.is_none() && f64::from(self.open(now)) < capacity,
            Action::Add => is_open.is_none(),
            Action::End { remember } => is_open.unwrap_or(remember),
        };
        match action {
            Action::Reset => {
                self.tickets.retain(|_, (_, is_open)| !*is_open);
                self.expired = 0;
            }
            _ if !done => {}
            Action::End { remember: false } => _ = self.tickets.remove(&id),
            Action::End { remember: true } => _ = self.tickets.insert(id, (until, false)),
            _ => _ = self.tickets.insert(id, (until, true)),
        }
        let expired = if action == Action::Read { self.expired } else { 0 };
        Found { done, open: self.open(now), lapsed, expired }
    }
}

const START: f64 = 1.8e15;

fn step() -> impl Strategy<Value = Step> {
    (0..2u128, 0..12u64, 0..20u8, 0..5u8).prop_map(|(key, id, kind, capacity)| {
        let action = match kind {
            0..8 => Action::Take { capacity: capacity.into() },
            8..11 => Action::Add,
            // A ticket is always ended in the same way.
            11..17 => Action::End { remember: id % 2 == 0 },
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
