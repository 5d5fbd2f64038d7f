//! The ways in which logs write the time.

use jiff::{Timestamp, civil::DateTime, fmt::strtime, tz::Offset};

/// Remembers the last time, which in a busy log is often the next one too.
#[derive(Default)]
pub struct Clock {
    /// The log's own, if it has said.
    format: Option<String>,
    text: Vec<u8>,
    micros: Option<i64>,
    pub has_assumed_utc: bool,
}

impl Clock {
    pub fn new(format: Option<String>) -> Self {
        Self { format, ..Self::default() }
    }

    /// Microseconds since the epoch.
    pub fn read(&mut self, text: &[u8]) -> Option<i64> {
        if self.text != text {
            text.clone_into(&mut self.text);
            let micros = str::from_utf8(text).ok().and_then(|text| self.parse(text));
            self.micros = micros.filter(|micros| (0..1 << 53).contains(micros));
        }
        self.micros
    }

    fn parse(&mut self, text: &str) -> Option<i64> {
        let by_format = |format: &str| strtime::parse(format, text).ok();
        let fields = match (self.format.as_deref().and_then(by_format), text.as_bytes()) {
            (Some(fields), _) if fields.year().is_some() => fields,
            (_, [_, _, b'/', ..]) => by_format("%d/%b/%Y:%H:%M:%S%.f %z")
                .or_else(|| by_format("%d/%b/%Y:%H:%M:%S%.f"))?,
            (_, [_, _, _, _, b'-', ..]) => match text.parse::<Timestamp>() {
                Ok(time) => return Some(time.as_microsecond()),
                Err(_) => text.parse::<DateTime>().ok()?.into(),
            },
            _ => return unix_time(text),
        };
        self.has_assumed_utc |= fields.offset().is_none();
        let time = fields.offset().unwrap_or(Offset::UTC).to_timestamp(fields.to_datetime().ok()?);
        Some(time.ok()?.as_microsecond())
    }
}

/// Seconds, or a finer unit: the one that gives a date before the year 2286.
fn unix_time(text: &str) -> Option<i64> {
    let number = text.parse::<f64>().ok().filter(|number| *number >= 0.0)?;
    let micros =
        [1e6, 1e3, 1.0, 1e-3].into_iter().map(|unit| number * unit).find(|micros| *micros < 1e16);
    micros.map(|micros| micros.round() as i64)
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_spelling_gives_the_same_instant() {
        let mut clock = super::Clock::default();
        for text in [
            "2026-03-02T00:00:01.500Z",
            "2026-03-02T01:00:01.5+01:00",
            "2026-03-02 00:00:01.5",
            "01/Mar/2026:19:00:01.500 -0500",
            "1772409601.5",
            "1772409601500",
            "1772409601500000",
            "1772409601500000000",
        ] {
            assert_eq!(clock.read(text.as_bytes()), Some(1_772_409_601_500_000), "{text}");
        }
        for text in [
            "",
            "-",
            "NaN",
            "inf",
            "-5",
            "31/Feb/2026:00:00:00 +0000",
            "1969-01-01T00:00:00Z",
            "9999-01-01T00:00:00Z",
        ] {
            assert_eq!(clock.read(text.as_bytes()), None, "{text}");
        }
    }
}
