//! The rates at which this replica admits and refuses under a controller's limits.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::learn::Traffic;

/// The totals at each reading of about the last interval, oldest first.
#[derive(Default)]
pub struct Meter(VecDeque<(Instant, [u64; 2])>);

impl Meter {
    pub fn read(&mut self, totals: [u64; 2], interval: Duration, now: Instant) -> Traffic {
        self.0.push_back((now, totals));
        while self.0.get(1).is_some_and(|(at, _)| now - *at >= interval) {
            self.0.pop_front();
        }
        let (since, before) = self.0[0];
        // A new replica counts for as much of the interval as it has served.
        let seconds = (now - since).max(interval).as_secs_f64();
        let [admitted, refused] =
            [0, 1].map(|side| totals[side].wrapping_sub(before[side]) as f64 / seconds);
        Traffic { admitted, refused }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rates_are_those_of_the_last_interval() {
        let (mut meter, start) = (Meter::default(), Instant::now());
        let mut read = |second, totals| {
            let now = start + Duration::from_secs(second);
            let Traffic { admitted, refused } = meter.read(totals, Duration::from_secs(10), now);
            [admitted, refused]
        };
        assert_eq!(read(0, [0, u64::MAX]), [0.0, 0.0]);
        assert_eq!(read(5, [500, 49]), [50.0, 5.0]);
        assert_eq!(read(10, [1000, 99]), [100.0, 10.0]);
        assert_eq!(read(15, [1000, 99]), [50.0, 5.0]);
        assert_eq!(read(35, [1400, 99]), [20.0, 0.0]);
    }
}
