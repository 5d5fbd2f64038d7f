//! How the regions are doing, as an operator should see it.

use std::time::Duration;

use serde::Serialize;

use super::{Lane, Regions, TEND_PERIOD};
use crate::{
    algorithm::{SECOND, global::SPLIT_AFTER},
    store::{replica::Replica, units::LocalTime},
};

/// For so long, another region is taken to be still using this one's Redis.
const INTRUDER_LINGERS: Duration = Duration::from_secs(10);

#[derive(Serialize)]
pub struct RegionStatus {
    pub name: String,
    /// Whether this region admits only its share, of some global keys or all.
    pub split: bool,
    pub trouble: Option<String>,
    pub peers: Vec<PeerStatus>,
}

#[derive(Serialize)]
pub struct PeerStatus {
    pub name: String,
    pub in_reach: bool,
    /// The age of the oldest hit that this region may not have had yet.
    pub lag_seconds: f64,
    pub trouble: Option<String>,
}

impl Lane {
    /// How long ago `time` is. A view stands for the present until the next is overdue.
    fn seconds_since(&self, time: f64, now: LocalTime) -> Option<f64> {
        let (_, shown_at, heard) = self.shown.filter(|_| time > 0.0)?;
        let overdue = now.since(heard).saturating_sub(2 * TEND_PERIOD);
        Some((shown_at - time).abs() / SECOND + overdue.as_secs_f64())
    }
}

impl Regions {
    /// The age of a time in the lane in which it is oldest.
    fn oldest(&self, time_in: impl Fn(&Lane) -> f64, now: LocalTime) -> Option<f64> {
        self.lanes
            .iter()
            .try_fold(0.0, |oldest, lane| Some(lane.seconds_since(time_in(lane), now)?.max(oldest)))
    }

    fn peer_status(&self, peer: usize, now: LocalTime) -> PeerStatus {
        let feeds = || self.lanes.iter().map(|lane| &lane.feeds[peer].shown);
        let lag = self.oldest(|lane| lane.feeds[peer].shown.complete, now);
        let is_heard = is_recent(self.oldest(|lane| lane.feeds[peer].shown.merged, now));
        let misfit = feeds().find_map(|feed| feed.misfit.clone()).filter(|_| is_heard);
        let ahead = feeds().map(|feed| feed.ahead / SECOND).find(|ahead| ahead.abs() >= 1.0);
        let is_agreed = is_recent(self.oldest(|lane| lane.feeds[peer].shown.agreed, now));
        let in_reach = is_recent(lag) && misfit.is_none();
        let trouble = match ahead {
            _ if !in_reach => misfit,
            _ if !is_agreed => {
                Some("it does not hear from every region, or has no replica running".into())
            }
            Some(ahead) => {
                Some(format!("the clock of its Redis is {ahead:+.0} s off this region's"))
            }
            None => None,
        };
        let lag_seconds = lag.unwrap_or_else(|| now.since(self.started).as_secs_f64());
        PeerStatus { name: self.set_up.peers[peer].clone(), in_reach, lag_seconds, trouble }
    }
}

fn is_recent(seconds: Option<f64>) -> bool {
    seconds.is_some_and(|seconds| seconds < SPLIT_AFTER.as_secs_f64())
}

impl Replica {
    pub fn region_status(&self, now: LocalTime) -> Option<RegionStatus> {
        let regions = self.regions.as_ref()?.lock();
        let peers: Vec<_> =
            (0..regions.set_up.peers.len()).map(|peer| regions.peer_status(peer, now)).collect();
        let agreed = regions.oldest(|lane| lane.shown.map_or(0.0, |(state, ..)| state.agreed), now);
        let intruder =
            regions.intruder.as_ref().filter(|(_, seen)| now.since(*seen) < INTRUDER_LINGERS);
        Some(RegionStatus {
            name: regions.set_up.region.clone(),
            split: !peers.is_empty() && !is_recent(agreed),
            trouble: intruder.map(|(other, _)| {
                format!("the region {other} uses this Redis too; each needs its own")
            }),
            peers,
        })
    }
}
