//! How far a feed has come. It is kept in this region's Redis, so any replica can go on from there.

use serde::{Deserialize, Serialize};

use crate::algorithm::script::bytes_of;

/// Stored as its first two numbers, for merge.lua, and the rest as JSON. Times are by this region's
/// Redis.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    /// This region has all of the peer's hits from before this time.
    #[serde(skip)]
    pub complete: f64,
    /// The same, and the peer had those of every other region.
    #[serde(skip)]
    pub agreed: f64,
    /// The place of the last line that was merged.
    pub cursor: f64,
    /// Which replica merged last, and when. The others leave the feed to it while it goes on.
    pub holder: u64,
    pub merged: f64,
    /// That of the peer's lane.
    pub born: f64,
    /// By how much the peer's clock is at least ahead, or behind if negative.
    pub ahead: f64,
    pub misfit: Option<String>,
}

impl Progress {
    pub fn encode(&self) -> Vec<u8> {
        bytes_of([self.complete, self.agreed])
            .chain(serde_json::to_vec(self).unwrap_or_default())
            .collect()
    }

    /// Anything else is a feed at its start.
    pub fn decode(raw: &[u8]) -> Self {
        let decode = || {
            let (complete, raw) = raw.split_first_chunk()?;
            let (agreed, raw) = raw.split_first_chunk()?;
            let [complete, agreed] = [*complete, *agreed].map(f64::from_le_bytes);
            Some(Self { complete, agreed, ..serde_json::from_slice(raw).ok()? })
        };
        decode().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_stays_readable() {
        let json =
            br#"{"cursor":3.0,"holder":4,"merged":5.0,"born":6.0,"ahead":0.0,"misfit":null}"#;
        let raw: Vec<u8> = bytes_of([1.0, 2.0]).chain(*json).collect();
        let progress = Progress::decode(&raw);
        assert_eq!((progress.complete, progress.agreed, progress.cursor), (1.0, 2.0, 3.0));
        assert_eq!(progress.encode(), raw);
        assert_eq!(Progress::decode(b"something else altogether"), Progress::default());
    }
}
