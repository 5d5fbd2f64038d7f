//! The store's units. The algorithms count in bare doubles, as Lua must; all that the store keeps
//! or passes on has a type, so that two clocks, or a share and a count, cannot be mixed up.

use std::{
    ops::{Add, AddAssign, Sub, SubAssign},
    time::Duration,
};

use crate::algorithm::MOST;

macro_rules! time {
    ($(#[$about:meta])* $name:ident) => {
        $(#[$about])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
        pub struct $name(i64);

        impl $name {
            pub fn from_micros(micros: f64) -> Self {
                Self(micros as i64)
            }

            /// Zero if `earlier` is not.
            pub fn since(self, earlier: Self) -> Duration {
                Duration::from_micros(self.0.saturating_sub(earlier.0).max(0) as u64)
            }
        }

        impl Add<Duration> for $name {
            type Output = Self;

            fn add(self, span: Duration) -> Self {
                Self(self.0.saturating_add(span.as_micros().try_into().unwrap_or(i64::MAX)))
            }
        }
    };
}

time! {
    /// A moment by this process's clock. The default is before all others.
    LocalTime
}

time! {
    /// A moment by the clock of one Redis, which all that it stores goes by.
    RedisTime
}

impl RedisTime {
    pub fn micros(self) -> f64 {
        self.0 as f64
    }
}

/// Translates between the two kinds of time. The default takes them to agree.
#[derive(Clone, Copy, Debug, Default)]
pub struct Clock {
    /// How many microseconds Redis is ahead.
    ahead: i64,
}

impl Clock {
    /// From one reply. It lags by the time that the reply took to come, and is never early.
    pub fn new(time: RedisTime, received: LocalTime) -> Self {
        Self { ahead: time.0.saturating_sub(received.0) }
    }

    /// Redis read `time` at some moment between `sent` and `received`. The clock moves only if it
    /// disagrees with that, so a slow reply does not spoil what a quick one taught.
    pub fn correct(&mut self, time: RedisTime, sent: LocalTime, received: LocalTime) {
        let (least, most) = (Self::new(time, received), Self::new(time, sent));
        if !(least.ahead..=most.ahead).contains(&self.ahead) {
            *self = least;
        }
    }

    pub fn redis(self, time: LocalTime) -> RedisTime {
        RedisTime(time.0.saturating_add(self.ahead))
    }

    pub fn local(self, time: RedisTime) -> LocalTime {
        LocalTime(time.0.saturating_sub(self.ahead))
    }
}

/// Hits that callers really made. Sums and differences saturate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Hits(u64);

impl Hits {
    pub const NONE: Self = Self(0);

    /// A negative count is none.
    pub fn from_count(count: f64) -> Self {
        Self(count.clamp(0.0, MOST) as u64)
    }

    pub fn count(self) -> f64 {
        self.0 as f64
    }

    /// As many as these on each other replica.
    pub fn on_others(self, replicas: Replicas) -> Self {
        Self(self.0.saturating_mul((replicas.0 - 1).into()).min(MOST as u64))
    }

    /// These hits, and as many again on each other replica.
    pub fn on_each(self, replicas: Replicas) -> Scaled {
        Scaled(self.0.saturating_mul(replicas.0.into()).min(MOST as u64))
    }
}

/// One replica's hits, multiplied by the number of replicas: its guess at what all of them saw.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Scaled(u64);

impl Scaled {
    pub fn from_count(count: f64) -> Self {
        Self(count.clamp(0.0, MOST) as u64)
    }

    pub fn count(self) -> f64 {
        self.0 as f64
    }

    /// One replica's part, rounded up.
    pub fn share(self, replicas: Replicas) -> Hits {
        Hits(self.0.div_ceil(replicas.0.into()))
    }
}

impl Add for Hits {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self((self.0 + other.0).min(MOST as u64))
    }
}

impl Sub for Hits {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl AddAssign for Hits {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl SubAssign for Hits {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

/// A number of replicas: at least one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Replicas(u32);

impl Replicas {
    pub const ONE: Self = Self(1);

    pub fn new(count: u32) -> Self {
        Self(count.max(1))
    }

    pub fn get(self) -> u32 {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_reply_leaves_the_clock_alone_and_a_step_moves_it() {
        let mut clock = Clock::new(RedisTime(5010), LocalTime(20));
        clock.correct(RedisTime(6000), LocalTime(1000), LocalTime(1500));
        assert_eq!(clock.redis(LocalTime(2000)), RedisTime(6990));
        clock.correct(RedisTime(3000), LocalTime(2000), LocalTime(2010));
        assert_eq!(clock.local(RedisTime(3000)), LocalTime(2010));
    }

    #[test]
    fn a_share_is_rounded_up_and_counts_saturate() {
        let three = Replicas::new(3);
        assert_eq!(Scaled::from_count(100.0).share(three), Hits(34));
        assert_eq!(Hits::from_count(f64::INFINITY).on_each(three).count(), MOST);
        assert_eq!([Hits(1) - Hits(2), Hits::from_count(-1.0)], [Hits::NONE; 2]);
    }
}
