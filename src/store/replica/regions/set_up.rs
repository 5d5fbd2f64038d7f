//! The regions as this one knows them, and how that can be at odds with what a peer's Redis shows.

use std::{iter::once, sync::Arc};

use serde::{Deserialize, Serialize};

use super::progress::Progress;
use crate::algorithm::global::{LaneView, SPLIT_AFTER, Seat};

/// Each lane holds it as JSON, in its key `about`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SetUp {
    pub region: String,
    /// Sorted.
    pub peers: Arc<[String]>,
}

/// What is wrong between this region and a peer.
pub struct Misfit {
    pub cause: String,
    /// Whether the Redis is that peer's all the same, so that its hits count here.
    pub is_the_peer: bool,
}

impl SetUp {
    pub const MOST_PEERS: usize = 15;

    /// A name goes into keys, labels and messages.
    pub fn is_a_name(text: &str) -> bool {
        let fits = |letter: char| letter.is_ascii_alphanumeric() || "-_.".contains(letter);
        (1..=63).contains(&text.len()) && text.chars().all(fits)
    }

    pub fn seat(&self) -> Seat {
        let rank = self.peers.iter().filter(|peer| **peer < self.region).count();
        Seat { regions: self.peers.len() as u8 + 1, rank: rank as u8 }
    }

    pub(super) fn about(&self) -> Arc<str> {
        serde_json::to_string(self).unwrap_or_default().into()
    }

    pub(super) fn of(view: &LaneView) -> Option<Self> {
        let found: Self = serde_json::from_str(&view.about).ok()?;
        let is_sound = found.peers.len() <= Self::MOST_PEERS
            && found.all().iter().all(|name| Self::is_a_name(name));
        is_sound.then_some(found)
    }

    fn all(&self) -> Vec<&str> {
        let mut all: Vec<&str> =
            self.peers.iter().chain(once(&self.region)).map(String::as_str).collect();
        all.sort_unstable();
        all
    }

    /// `view` is of a lane in the Redis that was given for `peer`, and `born` that of the same lane here.
    pub(super) fn misfit(&self, peer: &str, view: &LaneView, born: f64) -> Option<Misfit> {
        let own = &self.region;
        let stranger = |cause| Some(Misfit { cause, is_the_peer: false });
        let Some(found) = Self::of(view) else {
            return stranger(format!(
                "no weir with --region {peer} has used its Redis; is it running, with the same CACHE_KEY_PREFIX?"
            ));
        };
        if found.region == *own && view.state.born == born {
            return stranger("its URL leads to this region's own Redis".into());
        } else if found.region == *own {
            return stranger(format!("its Redis serves another region that is also called {own}"));
        } else if found.region != peer {
            return stranger(format!("its Redis serves the region {}", found.region));
        }
        // A peer that is cut off still has the `born` of what this Redis was before it lost its data.
        let feed = view.feeds.first().map(|feed| Progress::decode(feed));
        let feed = feed.filter(|feed| view.now - feed.complete < SPLIT_AFTER.as_micros() as f64);
        let cause = if !found.peers.contains(own) {
            format!("it does not list this region; give it --peer {own}=URL")
        } else if found.all() != self.all() {
            format!(
                "it knows the regions {}, and this one {}",
                found.all().join(", "),
                self.all().join(", ")
            )
        } else if feed.is_some_and(|feed| feed.born != born) {
            format!("its --peer {own} leads to another Redis; are two regions called {own}?")
        } else {
            return None;
        };
        Some(Misfit { cause, is_the_peer: true })
    }
}
