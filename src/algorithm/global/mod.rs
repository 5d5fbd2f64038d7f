//! Counting one key in several regions, each with a Redis of its own.
//!
//! The script that charges a global key also adds the hits to a [`Line`] in the key's lane. Every other
//! region reads the lane, and merges what it has not had of each line into its own counter. A line holds
//! a total, so reading it late or twice does no harm. The Lua files beside this one do all that, and
//! `tests/global.rs` has their model.

mod line;

use std::{sync::Arc, time::Duration};

pub use line::Line;

use super::script::{Script, bytes_of};

/// A lane is split when its regions have not all been known to hear each other for so long.
pub const SPLIT_AFTER: Duration = Duration::from_secs(2);

/// How many regions there are, and this one's place among their sorted names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seat {
    pub regions: u8,
    pub rank: u8,
}

impl Default for Seat {
    fn default() -> Self {
        Self { regions: 1, rank: 0 }
    }
}

/// Work on a lane as a whole.
pub struct LaneTask {
    /// Any key of the lane.
    pub lane: u128,
    /// The regions whose feeds are shown.
    pub feeds: Arc<[String]>,
    pub action: LaneAction,
}

pub enum LaneAction {
    /// Tells whose lane it is, and drops some lines that have lapsed.
    Tend {
        about: Arc<str>,
    },
    /// In the Redis of that peer: shows a page of the lines after `cursor`.
    Read {
        peer: usize,
        cursor: f64,
    },
    Merge(Merge),
}

/// Takes effect only if the peer's feed still holds `before`, and then leaves `after` in it.
pub struct Merge {
    /// The peer's index in `feeds`.
    pub peer: usize,
    /// What its marks go by.
    pub number: f64,
    pub before: Vec<u8>,
    pub after: Vec<u8>,
    /// Of distinct keys.
    pub lines: Vec<Line>,
}

/// The state of a lane; lane.lua explains it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct LaneState {
    pub head: f64,
    pub born: f64,
    pub complete: f64,
    pub agreed: f64,
    pub swept: f64,
    pub owed: f64,
}

/// What a [`LaneTask`] shows.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LaneView {
    pub now: f64,
    pub state: LaneState,
    pub about: String,
    pub feeds: Vec<Vec<u8>>,
    pub lines: Vec<Line>,
    /// Whether the page was full.
    pub has_more: bool,
}

impl LaneTask {
    /// The most lines in a page.
    pub const PAGE: usize = 500;
    /// The most lines that tending looks at.
    pub const SWEPT: usize = 256;

    /// The peer in whose Redis it runs, if not in this region's.
    pub fn abroad(&self) -> Option<usize> {
        if let LaneAction::Read { peer, .. } = self.action { Some(peer) } else { None }
    }

    pub fn lines(&self) -> &[Line] {
        if let LaneAction::Merge(merge) = &self.action { &merge.lines } else { &[] }
    }

    pub fn script(&self) -> Script {
        if let LaneAction::Merge(_) = self.action { Script::Merge } else { Script::Look }
    }

    /// The last argument of that script.
    pub fn input(&self) -> Vec<u8> {
        let mut input = Vec::new();
        match &self.action {
            LaneAction::Tend { about } => input.extend(bytes_of([0.0; 2]).chain(about.bytes())),
            LaneAction::Read { cursor, .. } => input.extend(bytes_of([*cursor, Self::PAGE as f64])),
            LaneAction::Merge(Merge { peer, number, before, after, lines }) => {
                input.push(*peer as u8 + 1);
                input.extend(number.to_le_bytes());
                for feed in [before, after] {
                    input.extend((feed.len() as u32).to_le_bytes());
                    input.extend(feed);
                }
                for line in lines {
                    line.encode(&mut input);
                }
            }
        }
        input
    }

    /// Reads the script's reply after the time. A line that makes no sense is left out.
    pub fn view(&self, now: f64, values: &[&[u8]]) -> Option<LaneView> {
        let [state, _, about, rest @ ..] = values else { return None };
        let (feeds, lines) = rest.split_at_checked(self.feeds.len())?;
        let [head, born, complete, agreed, swept, owed] =
            line::numbers(&mut &**state).unwrap_or_default();
        Some(LaneView {
            now,
            state: LaneState { head, born, complete, agreed, swept, owed },
            about: String::from_utf8_lossy(about).into(),
            feeds: feeds.iter().map(|feed| feed.to_vec()).collect(),
            lines: lines.iter().filter_map(|line| Line::decode(line)).collect(),
            has_more: lines.len() >= Self::PAGE,
        })
    }
}
