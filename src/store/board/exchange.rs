//! Keeps a replica's board and Redis's alike. In one exchange the replica offers the records that
//! Redis may lack, and gets a page of those that it has not seen.
//!
//! Redis only keeps lines in the order in which they came; board.lua has the format. Which of them
//! counts is for each replica to say, and any replica removes the lines that no longer do.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use super::{Board, Held, MOST_BANS, Record, State};
use crate::store::{shard::Trip, units::LocalTime};

/// Beyond so many, stale lines are left for the next replica that reads them.
const MOST_STALE: usize = 20_000;

/// How far a replica and Redis have come.
#[derive(Default)]
pub struct Backlog {
    /// The records that Redis may lack.
    pub unsent: BTreeSet<u128>,
    /// Lines that Redis may have, and need not.
    stale: Vec<Arc<str>>,
    /// The board in Redis that `cursor` is a place in.
    epoch: Option<String>,
    cursor: u64,
    /// When Redis was last found to have lost data.
    lost_data_at: LocalTime,
}

impl Backlog {
    pub fn retire(&mut self, line: Arc<str>) {
        if self.stale.len() < MOST_STALE {
            self.stale.push(line);
        }
    }
}

#[derive(Clone)]
pub struct Offer {
    /// The place of the last line that the replica has seen.
    pub cursor: u64,
    pub fresh: Vec<(u128, Arc<str>)>,
    pub stale: Vec<Arc<str>>,
}

/// Redis's answer to an offer.
#[derive(Clone, Default)]
pub struct Page {
    /// Differs for a board that was made anew. `None` if there is none.
    pub epoch: Option<String>,
    /// The last place that had been given out before the offer came.
    pub head: u64,
    /// The place up to which the replica has seen all, once it has these lines.
    pub cursor: u64,
    pub lines: Vec<String>,
}

impl Offer {
    /// The most lines in each part of an offer, and in a page. An exchange holds Redis up for well
    /// under a millisecond.
    pub const LINES: usize = 200;
}

impl Board {
    /// How often to exchange, while there is nothing more to do.
    pub const PERIOD: Duration = Duration::from_millis(200);

    /// Only one offer may be out at a time. If it gets no page, nothing is lost. `lost_data_at` is
    /// that of the shard which holds the board.
    pub fn offer(&self, lost_data_at: LocalTime) -> Option<Offer> {
        let state = &mut *self.state.write();
        if lost_data_at > state.backlog.as_ref()?.lost_data_at {
            state.start_again();
        }
        let backlog = state.backlog.as_mut()?;
        backlog.lost_data_at = backlog.lost_data_at.max(lost_data_at);
        let line = |id: &u128| Some((*id, state.records.get(id)?.line.clone()));
        // A line goes only with or after the one that replaces it.
        let stale = if backlog.unsent.len() <= Offer::LINES { Offer::LINES } else { 0 };
        Some(Offer {
            cursor: backlog.cursor,
            fresh: backlog.unsent.iter().take(Offer::LINES).filter_map(line).collect(),
            stale: backlog.stale.iter().take(stale).cloned().collect(),
        })
    }

    /// Returns whether there is more to exchange at once.
    pub fn hear(&self, offer: Offer, page: Page, trip: Trip) -> bool {
        let full = page.lines.len() >= Offer::LINES;
        let parse = |line: String| Some((Record::parse(&line)?, Arc::<str>::from(line)));
        let records: Vec<_> = page.lines.into_iter().filter_map(parse).collect();
        self.change(trip.received, |state, _| {
            state.clock.correct(trip.time, trip.sent, trip.received);
            let Some(backlog) = &mut state.backlog else { return false };
            backlog.stale.drain(..offer.stale.len());
            for (id, line) in offer.fresh {
                if state.records.get(&id).is_some_and(|held| held.line == line) {
                    backlog.unsent.remove(&id);
                }
            }
            let known = std::mem::replace(&mut backlog.epoch, page.epoch.clone());
            backlog.cursor = page.cursor;
            let lost = known.is_some() && (known != page.epoch || page.head < offer.cursor);
            if lost {
                state.start_again();
            }
            for (record, line) in records {
                state.merge(record.id, Held { terms: record.terms, line });
            }
            lost || full
                || state
                    .backlog
                    .as_ref()
                    .is_some_and(|own| !own.unsent.is_empty() || !own.stale.is_empty())
        })
    }
}

impl State {
    /// Redis has lost its board, or the end of it.
    fn start_again(&mut self) {
        if let Some(backlog) = &mut self.backlog {
            backlog.unsent = self.records.keys().copied().collect();
            backlog.cursor = 0;
        }
    }

    fn merge(&mut self, id: u128, new: Held) {
        let Some(backlog) = &mut self.backlog else { return };
        match self
            .records
            .get(&id)
            .map(|own| (own.terms.at, &own.line).cmp(&(new.terms.at, &new.line)))
        {
            Some(std::cmp::Ordering::Equal) => _ = backlog.unsent.remove(&id),
            Some(std::cmp::Ordering::Greater) => {
                backlog.unsent.insert(id);
                backlog.retire(new.line);
            }
            // Replicas that were cut off may each have filled their own board.
            None if new.terms.effect.is_about_a_ban() && self.bans >= 2 * MOST_BANS => {}
            _ => self.put(id, new),
        }
    }
}
