//! The board as Redis holds it: a model of board.lua.

use std::collections::BTreeMap;

use crate::store::{
    RedisTime,
    board::{Offer, Page, Record},
};

#[derive(Clone, Default)]
pub struct Stored {
    epoch: Option<String>,
    head: u64,
    /// Each line's place.
    lines: BTreeMap<String, u64>,
}

impl Stored {
    pub fn exchange(&mut self, offer: &Offer, time: RedisTime) -> Page {
        let (before, now) = (self.head, time.micros() as u64);
        for (_, line) in &offer.fresh {
            self.epoch.get_or_insert(now.to_string());
            self.head = now.max(self.head + 1);
            self.lines.entry(line.to_string()).or_insert(self.head);
        }
        for line in &offer.stale {
            self.lines.remove(&**line);
        }
        let mut page: Vec<_> =
            self.lines.iter().filter(|(_, place)| **place > offer.cursor).collect();
        page.sort_by_key(|(_, place)| **place);
        page.truncate(Offer::LINES);
        Page {
            epoch: self.epoch.clone(),
            head: before,
            cursor: page.get(Offer::LINES - 1).map_or(self.head, |(_, place)| **place),
            lines: page.into_iter().map(|(line, _)| line.clone()).collect(),
        }
    }

    pub fn records(&self) -> Vec<Record> {
        self.lines.keys().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}
