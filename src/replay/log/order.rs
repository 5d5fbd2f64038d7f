//! Puts a log in order of time. Servers write a line when a request ends, with the time at which
//! it began.

use std::collections::{BTreeMap, VecDeque};

/// How far back a line can be moved, in microseconds, and past how many others.
const REACH: i64 = 60_000_000;
const MOST_HELD: usize = 200_000;

pub struct Order<T> {
    /// Most lines come in order, and need no sorting.
    queue: VecDeque<(i64, T)>,
    /// The others, by time and arrival.
    strays: BTreeMap<(i64, u64), T>,
    arrivals: u64,
    clock: i64,
    /// The time of the first that was released.
    pub first: Option<i64>,
    /// Lines that came too late to be moved, and were given the clock's time.
    pub late: u64,
}

impl<T> Order<T> {
    pub fn new() -> Self {
        Self {
            queue: VecDeque::new(),
            strays: BTreeMap::new(),
            arrivals: 0,
            clock: 0,
            first: None,
            late: 0,
        }
    }

    pub fn push(&mut self, time: i64, item: T, release: &mut impl FnMut(i64, T)) {
        self.late += u64::from(time < self.clock);
        let time = time.max(self.clock);
        if self.queue.back().is_none_or(|(last, _)| *last <= time) {
            self.queue.push_back((time, item));
        } else {
            self.arrivals += 1;
            self.strays.insert((time, self.arrivals), item);
        }
        self.release_until(time - REACH, release);
    }

    pub fn release_until(&mut self, until: i64, release: &mut impl FnMut(i64, T)) {
        loop {
            let queued = self.queue.front().map_or(i64::MAX, |(time, _)| *time);
            let stray = self.strays.first_key_value().map_or(i64::MAX, |((time, _), _)| *time);
            if queued.min(stray) > until && self.queue.len() + self.strays.len() <= MOST_HELD {
                return;
            }
            let next = match queued <= stray {
                true => self.queue.pop_front(),
                false => self.strays.pop_first().map(|((time, _), item)| (time, item)),
            };
            let Some((time, item)) = next else { return };
            self.clock = time;
            self.first.get_or_insert(time);
            release(time, item);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_are_sorted_within_reach_and_a_wild_time_stops_nothing() {
        let (mut order, mut released) = (Order::new(), Vec::new());
        let mut release = |time, name| released.push((time / 1_000_000, name));
        for (seconds, name) in
            [(10, 'b'), (5, 'a'), (10, 'c'), (9_999_999, 'z'), (80, 'f'), (7, 'd'), (30, 'e')]
        {
            order.push(seconds * 1_000_000, name, &mut release);
        }
        order.release_until(i64::MAX, &mut release);
        assert_eq!(
            released,
            [(5, 'a'), (10, 'b'), (10, 'c'), (10, 'd'), (30, 'e'), (80, 'f'), (9_999_999, 'z')]
        );
        assert_eq!(order.late, 1);
    }
}
