//! Limits as the rules state them, and the checks that they become.

use std::{fmt, sync::Arc, time::Duration};

use super::{Calendar, Call, Demand, Factor, standing::digest_of_label};
use crate::{
    algorithm::{Check, Home, Link, MOST, Meter, Op, SECOND, Shape},
    store::{Handling, board::Ban, key},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    FixedWindow,
    TokenBucket,
    SlidingWindow,
    SlidingLog,
    Gcra,
    LeakyBucket,
    /// Slots, which no `algorithm` field names.
    InFlight,
}

impl Algorithm {
    /// The names are part of every key.
    pub const NAMES: [(&str, Self); 6] = [
        ("fixed_window", Self::FixedWindow),
        ("token_bucket", Self::TokenBucket),
        ("sliding_window", Self::SlidingWindow),
        ("sliding_log", Self::SlidingLog),
        ("gcra", Self::Gcra),
        ("leaky_bucket", Self::LeakyBucket),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES.get(self as usize).map_or("in_flight", |(name, _)| name)
    }
}

/// Numbered as on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Second = 1,
    Minute,
    Hour,
    Day,
    Month,
    Year,
    Week,
}

impl Unit {
    pub const NAMES: [(&str, Self); 7] = [
        ("second", Self::Second),
        ("minute", Self::Minute),
        ("hour", Self::Hour),
        ("day", Self::Day),
        ("month", Self::Month),
        ("year", Self::Year),
        ("week", Self::Week),
    ];

    pub fn from_wire(number: i32) -> Option<Self> {
        Self::NAMES.into_iter().map(|(_, unit)| unit).find(|unit| *unit as i32 == number)
    }

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize - 1].0
    }

    pub fn seconds(self) -> u64 {
        const DAY: u64 = 86_400;
        match self {
            Self::Second => 1,
            Self::Minute => 60,
            Self::Hour => 3600,
            Self::Day => DAY,
            Self::Week => 7 * DAY,
            Self::Month => 30 * DAY,
            Self::Year => 365 * DAY,
        }
    }

    /// The most of these in one window: ten years.
    pub fn most(self) -> u64 {
        10 * Self::Year.seconds() / self.seconds()
    }
}

#[derive(Clone, Debug)]
pub struct Limit {
    /// Empty if it has none.
    pub name: String,
    pub algorithm: Algorithm,
    pub unit: Unit,
    pub multiplier: u32,
    /// Hits a window.
    pub rate: f64,
    /// The most hits in use at once. Differs from `rate` only for a bucket.
    pub burst: f64,
    pub sub_windows: u8,
    pub max_delay: Option<Duration>,
    pub cost: u64,
    pub charge: Op,
    /// Refused hits are counted only until the key is over its limit.
    pub stops_when_over: bool,
    pub handling: Handling,
    /// Whether it is one limit over all regions.
    pub global: bool,
    pub calendar: Option<Arc<Calendar>>,
    pub carryover: f64,
    pub overage: f64,
    pub factor: Option<Arc<Factor>>,
    pub ban: Option<Arc<Ban>>,
    /// The digest of its label.
    pub label_id: u128,
    /// The digest of what sets this limit's keys apart. See [`Limit::identify`].
    pub id: u128,
}

/// A limit's numbers once its controller has had its say.
#[derive(Clone, Copy)]
pub struct Size {
    pub rate: f64,
    pub burst: f64,
}

/// Multiplies a count. Scaling never turns a limit into "refuse all".
fn scaled(count: f64, factor: f64) -> f64 {
    (count * factor).round().clamp(count.min(1.0), MOST / 4.0)
}

/// A fraction of a count, rounded down; 0.29 of 100 is 29, whatever doubles make of it.
fn part(count: f64, fraction: f64) -> f64 {
    (count * fraction * (1.0 + 4.0 * f64::EPSILON)).floor().min(MOST / 4.0)
}

impl Limit {
    /// A fixed window with every option at its default. It has yet to be identified.
    pub fn new(rate: f64, unit: Unit) -> Self {
        Self {
            name: String::new(),
            algorithm: Algorithm::FixedWindow,
            unit,
            multiplier: 1,
            rate,
            burst: rate,
            sub_windows: 1,
            max_delay: None,
            cost: 1,
            charge: Op::Always,
            stops_when_over: false,
            handling: Handling::default(),
            global: false,
            calendar: None,
            carryover: 0.0,
            overage: 0.0,
            factor: None,
            ban: None,
            label_id: 0,
            id: 0,
        }
    }

    pub fn of_slots(count: f64) -> Self {
        Self {
            algorithm: Algorithm::InFlight,
            charge: Op::Admitted,
            ..Self::new(count, Unit::Minute)
        }
    }

    /// Whether it is of slots. Then its unit means nothing.
    pub fn is_in_flight(&self) -> bool {
        self.algorithm == Algorithm::InFlight
    }

    /// What a call of so many hits asks of it.
    pub fn cost_of(&self, hits: u64) -> u64 {
        if self.is_in_flight() { 1 } else { hits.saturating_mul(self.cost) }
    }

    pub fn window_seconds(&self) -> u64 {
        self.unit.seconds() * u64::from(self.multiplier)
    }

    /// Whether envoyproxy/ratelimit has windows like this one's.
    pub fn is_plain(&self) -> bool {
        let months_in_utc =
            |calendar: &Arc<Calendar>| self.unit == Unit::Month && calendar.zone() == "UTC";
        self.algorithm == Algorithm::FixedWindow
            && self.handling.ticketing.is_none()
            && !self.global
            && self.multiplier == 1
            && self.carryover == 0.0
            && self.calendar.as_ref().is_none_or(months_in_utc)
    }

    pub fn scale(&mut self, factor: f64) {
        (self.rate, self.burst) = (scaled(self.rate, factor), scaled(self.burst, factor));
    }

    /// Sets `id` from the algorithm and the window, so that changing either starts clean. Among
    /// limits that agree in both, the place after the `earlier` ones tells them apart. This is part
    /// of the stored format.
    pub fn identify(&mut self, earlier: &[Self]) {
        self.label_id = digest_of_label(&self.label());
        let mut digest = key::Digest::default();
        digest.push(self.algorithm.name().as_bytes()).push(&self.window_seconds().to_le_bytes());
        digest.push(&[self.sub_windows]);
        digest.push(self.calendar.as_ref().map_or("", |calendar| calendar.zone()).as_bytes());
        self.id = digest.finish();
        while earlier.iter().any(|other| other.id == self.id) {
            self.id = digest.push(b"").finish();
        }
    }

    pub fn size(&self) -> Size {
        let (rate, burst) = match &self.factor {
            Some(factor) => (scaled(self.rate, factor.get()), scaled(self.burst, factor.get())),
            None => (self.rate, self.burst),
        };
        Size { rate, burst: if rate == 0.0 { 0.0 } else { burst } }
    }

    /// Its size under an override, which no controller scales. A burst keeps its proportion.
    pub(super) fn resized(&self, rate: f64) -> Size {
        let burst = if self.rate > 0.0 { scaled(rate, self.burst / self.rate) } else { rate };
        Size { rate, burst }
    }

    /// What an operator calls it: its name, or else its period.
    pub fn label(&self) -> String {
        match self.name.as_str() {
            "" if self.is_in_flight() => self.algorithm.name().into(),
            "" => self.period(),
            name => name.into(),
        }
    }

    pub(super) fn check(&self, demand: &Demand, size: Size, call: Call) -> Check {
        let mut window = self.window_seconds() as f64 * SECOND;
        let (key, home) = match key::combine(demand.identity, self.id) {
            key if self.global => (key::global(key), Home::Global),
            // A pool is charged in one place.
            key if window == SECOND && !demand.policy.additive => (key, Home::PerSecond),
            key => (key, Home::Main),
        };
        let mut amount = (demand.hits.saturating_mul(self.cost) as f64).min(MOST);
        let (mut need, mut capacity, mut patience) = (amount.max(1.0), size.burst, None);
        let meter = match self.algorithm {
            Algorithm::FixedWindow => {
                need = amount;
                capacity += part(size.rate, self.overage);
                if self.calendar.is_some() {
                    // Then the window only bounds a key's life. Allow for long months and days.
                    window += window / 10.0;
                }
                let edges = self.calendar.as_ref().map(|calendar| calendar.edges(call.now));
                Meter::Fixed { carry: part(size.rate, self.carryover), edges }
            }
            Algorithm::TokenBucket | Algorithm::Gcra => Meter::Bucket,
            Algorithm::LeakyBucket => {
                let longest = [self.max_delay, call.patience].into_iter().flatten().min();
                patience = Some(longest.map_or(MOST, |longest| longest.as_micros() as f64));
                Meter::Bucket
            }
            Algorithm::SlidingWindow => Meter::Sliding { slices: self.sub_windows },
            Algorithm::SlidingLog => Meter::Log,
            // Slots are on a roll. Taken for a counter, as by `weir simulate`, this one stays empty.
            Algorithm::InFlight => {
                (need, amount) = (1.0, 0.0);
                Meter::Log
            }
        };
        Check {
            key,
            shape: Shape { meter, window, rate: size.rate, home, adopted: None },
            op: if demand.refund { Op::Refund } else { self.charge },
            link: Link::And,
            capacity,
            need,
            amount,
            bound: patience.filter(|_| !demand.refund),
            stops_when_over: self.stops_when_over,
        }
    }

    /// "10 per minute", or "10 at once".
    pub fn sized(&self, rate: impl fmt::Display) -> String {
        if self.is_in_flight() {
            format!("{rate} at once")
        } else {
            format!("{rate} per {}", self.period())
        }
    }

    /// "minute", or "15 minutes".
    fn period(&self) -> String {
        match self.multiplier {
            1 => self.unit.name().into(),
            count => format!("{count} {}s", self.unit.name()),
        }
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.sized(self.rate))?;
        if !self.is_in_flight() {
            write!(f, ", {}", self.algorithm.name())?;
        }
        if self.burst != self.rate {
            write!(f, ", burst {}", self.burst)?;
        }
        if self.global {
            f.write_str(", global")?;
        }
        if let Some(ticketing) = self.handling.ticketing {
            let verb = if self.is_in_flight() { "held" } else { "reserved" };
            write!(f, ", {verb} for up to {}", humantime::format_duration(ticketing.life()))?;
        }
        if let Some(ban) = &self.ban {
            let first = humantime::format_duration(ban.first);
            write!(f, ", ban for {first} after {} refusals", ban.after)?;
        }
        if !self.name.is_empty() {
            write!(f, " ({})", self.name.escape_debug())?;
        }
        Ok(())
    }
}

/// All that a rule says about counting.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub limits: Vec<Limit>,
    /// The limits' allowances add up, rather than each having to pass.
    pub additive: bool,
    pub unlimited: bool,
    /// The names of limits that do not apply to a request that matches this one.
    pub replaces: Vec<String>,
    pub shadow: bool,
    pub quota: bool,
    pub hide_headers: bool,
}

impl Policy {
    pub fn gives_tickets(&self) -> bool {
        self.limits.iter().any(|limit| limit.handling.ticketing.is_some())
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let limits: Vec<String> = self.limits.iter().map(Limit::to_string).collect();
        match &limits[..] {
            [] if self.unlimited => f.write_str("unlimited")?,
            [] => f.write_str("no limit")?,
            _ => f.write_str(&limits.join(if self.additive { " plus " } else { " and " }))?,
        }
        let modes = [(self.shadow, " [shadow]"), (self.quota, " [quota]")];
        modes.into_iter().filter(|(on, _)| *on).try_for_each(|(_, mode)| f.write_str(mode))
    }
}
