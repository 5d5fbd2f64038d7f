//! What one region tells the others of one key, and the bytes that it is stored as.

use std::sync::Arc;

use crate::algorithm::{
    HORIZON, Home, MOST, Meter, SECOND, Shape,
    script::{bytes_of, describe},
};

/// A region's hits on a key that all lapse together. Its two totals grow until other hits need another.
///
/// Stored as its seven numbers, the key, the meter's number as one byte, the window, the rate, the
/// meter's `extra` and a calendar's edges, all little-endian. Further bytes are for later releases.
#[derive(Clone, Debug, PartialEq)]
pub struct Line {
    /// Orders the lines of a lane: the microsecond of its last change, or the next that was free.
    pub place: f64,
    /// Its first place, which names it.
    pub opened: f64,
    /// The time of the key's last reset, as far as the region knew.
    pub era: f64,
    /// The time of the latest hit. For a bucket, when it will be empty.
    pub at: f64,
    pub lapses: f64,
    pub hits: f64,
    /// The hits that were given back.
    pub back: f64,
    pub key: u128,
    pub shape: Shape,
}

/// Takes so many whole numbers off the front.
pub(super) fn numbers<const N: usize>(raw: &mut &[u8]) -> Option<[f64; N]> {
    let numbers = raw.split_off(..8 * N)?.as_chunks().0;
    let numbers = std::array::from_fn(|index| f64::from_le_bytes(numbers[index]));
    numbers.iter().all(|number: &f64| number.fract() == 0.0).then_some(numbers)
}

impl Line {
    pub fn encode(&self, out: &mut Vec<u8>) {
        let Self { place, opened, era, at, lapses, hits, back, key, ref shape } = *self;
        let (meter, extra, edges) = describe(shape);
        out.extend(bytes_of([place, opened, era, at, lapses, hits, back]));
        out.extend(key.to_le_bytes());
        out.push(meter);
        out.extend(bytes_of([shape.window, shape.rate, extra].iter().chain(edges).copied()));
    }

    /// It comes from another Redis, so nothing passes that could make a script fail in this one.
    pub fn decode(mut raw: &[u8]) -> Option<Self> {
        let [place, opened, era, at, lapses, hits, back] = numbers(&mut raw)?;
        let key = u128::from_le_bytes(raw.split_off(..16)?.try_into().ok()?);
        let (kind, [window, rate, extra]) = (*raw.split_off_first()?, numbers(&mut raw)?);
        let meter = match kind {
            1 => Meter::Fixed { carry: extra, edges: None },
            2 => Meter::Fixed { carry: extra, edges: Some(Arc::new(numbers(&mut raw)?)) },
            3 => Meter::Bucket,
            4 if (1.0..=60.0).contains(&extra) => Meter::Sliding { slices: extra as u8 },
            5 => Meter::Log,
            _ => return None,
        };
        let is_sound = |number: &f64| (0.0..=8.0 * MOST).contains(number);
        let sound = [place, opened, era, at, lapses, rate, extra].iter().all(is_sound)
            && (SECOND..=HORIZON).contains(&window);
        let shape = Shape { meter, window, rate, home: Home::Global, adopted: None };
        sound.then_some(Self { place, opened, era, at, lapses, hits, back, key, shape })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_stays_readable_and_a_broken_line_is_left_out() {
        let mut raw: Vec<u8> = bytes_of([9.0, 8.0, 7.0, 6.0, 5.0, 4.0, 3.0]).collect();
        raw.extend(42_u128.to_le_bytes().into_iter().chain([4]));
        raw.extend(bytes_of([SECOND, 100.0, 2.0]));
        let line = Line::decode(&raw).unwrap();
        assert_eq!((line.key, line.opened, line.hits, line.back), (42, 8.0, 4.0, 3.0));
        assert_eq!((&line.shape.meter, line.shape.rate), (&Meter::Sliding { slices: 2 }, 100.0));
        assert_eq!(Line::decode(&[&raw[..], b"later"].concat()), Some(line));

        assert!((0..raw.len()).all(|length| Line::decode(&raw[..length]).is_none()));
        for (offset, number) in
            [(0, -1.0), (40, f64::NAN), (73, 0.0), (81, f64::INFINITY), (89, 61.0)]
        {
            let mut broken = raw.clone();
            broken[offset..offset + 8].copy_from_slice(&f64::to_le_bytes(number));
            assert_eq!(Line::decode(&broken), None, "{number} at {offset}");
        }
    }
}
