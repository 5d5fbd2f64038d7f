//! Every response time, to two digits. StatsD and the status page get their timings from here, and
//! a mapper whatever buckets or quantiles it names.

use std::time::Duration;

use super::series::Tally;

pub const NAME: &str = "ratelimit_server.ShouldRateLimit.response_time";
/// One for each microsecond up to 100, and then 90 for each power of ten up to 100 seconds.
const STEPS: usize = 101 + 6 * 90;

pub struct Times {
    steps: [Tally; STEPS],
    nanos: Tally,
}

impl Default for Times {
    fn default() -> Self {
        Self { steps: std::array::from_fn(|_| Tally::default()), nanos: Tally::default() }
    }
}

/// The longest time in a step, in microseconds.
fn end_of(step: usize) -> u64 {
    match step.checked_sub(101) {
        None => step as u64,
        Some(above) => (11 + above as u64 % 90) * 10_u64.pow(1 + above as u32 / 90),
    }
}

fn step_of(mut micros: u64) -> usize {
    let mut skipped = 0;
    while micros > 100 {
        (micros, skipped) = (micros.div_ceil(10), skipped + 90);
    }
    (skipped + micros as usize).min(STEPS - 1)
}

impl Times {
    pub fn record(&self, time: Duration) {
        let nanos = time.as_nanos() as u64;
        self.steps[step_of(nanos.div_ceil(1000))].add(1);
        self.nanos.add(nanos);
    }

    pub fn sum(&self) -> Duration {
        Duration::from_nanos(self.nanos.get())
    }

    /// From the shortest on: the end of each step in microseconds, and its count as `read` gives it.
    pub fn counts(&self, read: fn(&Tally) -> u64) -> Vec<(u64, u64)> {
        self.steps.iter().enumerate().map(|(step, count)| (end_of(step), read(count))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_rounded_up_to_two_digits() {
        let rounded = [0, 100, 101, 1000, 1001, 24_001, 25_000, u64::MAX]
            .map(|micros| end_of(step_of(micros)));
        assert_eq!(rounded, [0, 100, 110, 1000, 1100, 25_000, 25_000, 100_000_000]);
    }
}
