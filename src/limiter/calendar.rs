//! Periods that follow a time zone's calendar.

use std::sync::Arc;

use arc_swap::ArcSwap;
use jiff::{
    Span, Timestamp,
    civil::{Date, date},
    tz::TimeZone,
};

use super::Unit;
use crate::algorithm::{Edges, SECOND};

/// Periods of several days or weeks are counted from this Monday.
const FIRST_MONDAY: Date = date(1969, 12, 29);
/// Periods of several months or years are counted from here, so three months are a quarter.
const FIRST_JANUARY: Date = date(1970, 1, 1);

#[derive(Debug)]
pub struct Calendar {
    zone: TimeZone,
    unit: Unit,
    multiplier: u32,
    current: ArcSwap<Edges>,
}

impl Calendar {
    /// `None` for a unit shorter than a day.
    pub fn new(zone: TimeZone, unit: Unit, multiplier: u32) -> Option<Arc<Self>> {
        let calendar = || Arc::new(Self { zone, unit, multiplier, current: ArcSwap::default() });
        (unit.seconds() >= Unit::Day.seconds()).then(calendar)
    }

    pub fn time_zone(&self) -> TimeZone {
        self.zone.clone()
    }

    pub fn zone(&self) -> &str {
        self.zone.iana_name().unwrap_or("UTC")
    }

    pub fn edges(&self, now: f64) -> Arc<Edges> {
        let current = self.current.load_full();
        if (current[2]..current[3]).contains(&now) {
            return current;
        }
        // Only a clock thousands of years off has no date. Plain windows serve it.
        let window = (self.unit.seconds() * u64::from(self.multiplier)) as f64 * SECOND;
        let plain = || std::array::from_fn(|i| ((now / window).floor() + i as f64 - 2.0) * window);
        let edges = Arc::new(self.around(now).unwrap_or_else(|_| plain()));
        self.current.store(edges.clone());
        edges
    }

    fn around(&self, now: f64) -> Result<Edges, jiff::Error> {
        let today =
            Timestamp::from_microsecond(now as i64)?.to_zoned_datetime(self.zone.clone()).date();
        let by_month = matches!(self.unit, Unit::Month | Unit::Year);
        let elapsed = match by_month {
            true => i64::from(today.year() - 1970) * 12 + i64::from(today.month() - 1),
            false => today.since(FIRST_MONDAY)?.get_days().into(),
        };
        let length = i64::from(self.multiplier)
            * match self.unit {
                Unit::Year => 12,
                Unit::Week => 7,
                _ => 1,
            };
        let mut edges = Edges::default();
        for (offset, edge) in (-2..).zip(&mut edges) {
            let steps = (elapsed.div_euclid(length) + offset) * length;
            let first_day = match by_month {
                true => FIRST_JANUARY.checked_add(Span::new().try_months(steps)?)?,
                false => FIRST_MONDAY.checked_add(Span::new().try_days(steps)?)?,
            };
            *edge =
                first_day.to_zoned_datetime(self.zone.clone())?.timestamp().as_microsecond() as f64;
        }
        Ok(edges)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn micros(time: &str) -> f64 {
        time.parse::<Timestamp>().unwrap().as_microsecond() as f64
    }

    #[test]
    fn periods_follow_the_zone_through_daylight_saving_and_leap_years() {
        use Unit::{Day, Month, Week, Year};
        for (zone, unit, multiplier, now, start, end) in [
            // 23 hours, then 25.
            (
                "America/New_York",
                Day,
                1,
                "2026-03-08T12:00Z",
                "2026-03-08T05:00Z",
                "2026-03-09T04:00Z",
            ),
            (
                "America/New_York",
                Day,
                1,
                "2026-11-02T04:30Z",
                "2026-11-01T04:00Z",
                "2026-11-02T05:00Z",
            ),
            // A day that has no midnight.
            (
                "America/Santiago",
                Day,
                1,
                "2026-09-06T12:00Z",
                "2026-09-06T04:00Z",
                "2026-09-07T03:00Z",
            ),
            ("UTC", Week, 1, "2026-12-20T23:59Z", "2026-12-14T00:00Z", "2026-12-21T00:00Z"),
            ("UTC", Month, 1, "2028-02-29T12:00Z", "2028-02-01T00:00Z", "2028-03-01T00:00Z"),
            ("UTC", Month, 3, "2026-05-05T00:00Z", "2026-04-01T00:00Z", "2026-07-01T00:00Z"),
            (
                "Asia/Kolkata",
                Year,
                1,
                "2026-12-31T19:00Z",
                "2026-12-31T18:30Z",
                "2027-12-31T18:30Z",
            ),
        ] {
            let calendar = Calendar::new(TimeZone::get(zone).unwrap(), unit, multiplier).unwrap();
            assert_eq!(
                calendar.edges(micros(now))[2..4],
                [micros(start), micros(end)],
                "{zone} {now}"
            );
            assert_eq!(calendar.edges(micros(end))[2], micros(end));
        }
    }
}
