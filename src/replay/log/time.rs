//! The ways in which logs write the time.

use jiff::{Timestamp, civil::DateTime, fmt::strtime, tz::Offset};

/// Remembers the last time, which in a busy log is often the next one too.
#[derive(Default)]
pub struct Clock {
    text: Vec<u8>,
    micros: Option<i64>,
}

impl Clock {
    /// Microseconds since the epoch.
    pub fn read(&mut self, text: &[u8]) -> Option<i64> {
        if self.text != text {
            text.clone_into(&mut self.text);
            self.micros = str::from_utf8(text)
                .ok()
                .and_then(parse)
                .filter(|micros| (0..1 << 53).contains(micros));
        }
        self.micros
    }
}

fn parse(text: &str) -> Option<i64> {
    let time = match text.as_bytes() {
        [_, _, b'/', ..] => {
            strtime::parse("%d/%b/%Y:%H:%M:%S%.f %z", text).ok()?.to_timestamp().ok()?
        }
        [_, _, _, _, b'-', ..] => text
            .parse::<Timestamp>()
            .or_else(|_| Offset::UTC.to_timestamp(text.parse::<DateTime>()?))
            .ok()?,
        _ => {
            // Seconds, or a finer unit: the one that gives a date before the year 2286.
            let number = text.parse::<f64>().ok().filter(|number| *number >= 0.0)?;
            return [1e6, 1e3, 1.0, 1e-3]
                .into_iter()
                .map(|unit| number * unit)
                .find(|micros| *micros < 1e16)
                .map(|micros| micros.round() as i64);
        }
    };
    Some(time.as_microsecond())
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
