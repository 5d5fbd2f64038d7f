//! Takes the records about global limits from the boards of other regions.
//!
//! Each replica reads each peer's board, and hands what is new to its own Redis like a record of its own.
//! So a record also gets round by way of a third region.

use super::{Board, Held, MOST_BANS, Offer, Page, Record};
use crate::store::units::LocalTime;

/// How far a replica has read one peer's board.
#[derive(Default)]
pub struct Bookmark {
    epoch: Option<String>,
    cursor: u64,
}

impl Bookmark {
    /// One that changes nothing there.
    pub fn offer(&self) -> Offer {
        Offer { cursor: self.cursor, fresh: Vec::new(), stale: Vec::new() }
    }
}

impl Board {
    /// Returns whether there is more to read at once.
    pub fn hear_peer(&self, bookmark: &mut Bookmark, page: Page, now: LocalTime) -> bool {
        let is_another =
            bookmark.cursor > 0 && (bookmark.epoch != page.epoch || page.head < bookmark.cursor);
        *bookmark =
            Bookmark { epoch: page.epoch, cursor: if is_another { 0 } else { page.cursor } };
        let has_more = is_another || page.lines.len() >= Offer::LINES;
        let parse =
            |line: String| Some((Record::parse(&line).filter(|record| record.terms.global)?, line));
        let records: Vec<_> = page.lines.into_iter().filter_map(parse).collect();
        self.change(now, |state, time| {
            for (Record { id, terms, .. }, line) in records {
                let is_wanted = match state.records.get(&id) {
                    Some(own) => (own.terms.at, &*own.line) < (terms.at, &line),
                    None => !terms.effect.is_about_a_ban() || state.bans < 2 * MOST_BANS,
                };
                if is_wanted && terms.keep.is_none_or(|keep| keep > time) {
                    state.put_unsent(id, Held { terms, line: line.into() });
                }
            }
        });
        has_more
    }
}
