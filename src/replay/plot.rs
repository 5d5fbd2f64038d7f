//! Admitted and refused requests over time, as SVG.

use anyhow::Result;
use plotters::prelude::*;

use super::timeline::Timeline;

const HEIGHT: u32 = 230;
const ADMITTED: RGBColor = RGBColor(0x2A, 0x7F, 0xB8);
const REFUSED: RGBColor = RGBColor(0xD9, 0x48, 0x2B);
/// It shows on a light page and on a dark one.
const GREY: RGBColor = RGBColor(0x80, 0x80, 0x80);
const DAY: i64 = 86_400;
/// The seconds between two labels, as people would choose them.
const STEPS: [i64; 16] =
    [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 3 * 3600, 6 * 3600, 12 * 3600];

fn show(second: i64, format: &str) -> String {
    jiff::Timestamp::from_second(second).unwrap_or_default().strftime(format).to_string()
}

/// At most so many round times from `from` to `to`, and the format that tells them apart.
fn labels(from: i64, to: i64, most: i64) -> (Vec<i64>, &'static str) {
    let least = (to - from) / most + 1;
    let step =
        STEPS.into_iter().find(|step| *step >= least).unwrap_or((least + DAY - 1) / DAY * DAY);
    let format = match step {
        _ if to - from > 300 * DAY => "%b %Y",
        DAY.. => "%b %-d",
        _ if to - from > DAY => "%a %H:%M",
        60.. => "%H:%M",
        _ => "%H:%M:%S",
    };
    (((from + step - 1) / step..=to / step).map(|number| number * step).collect(), format)
}

fn short(number: &f64) -> String {
    let (scale, letter) = [(1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|(scale, _)| number >= scale)
        .unwrap_or((1.0, ""));
    format!("{}{letter}", (number / scale * 100.0).round() / 100.0)
}

/// The log began in the Unix second `from`. The refused lie on top.
pub fn svg(timeline: &Timeline, from: i64, width: u32) -> Result<String> {
    let starts = (0..timeline.bins.len() as u64).map(|bin| from + (bin * timeline.width) as i64);
    let to = from + (timeline.bins.len() as u64 * timeline.width) as i64;
    let top = timeline
        .bins
        .iter()
        .map(|[admitted, refused]| admitted + refused)
        .max()
        .unwrap_or(0)
        .max(1);
    let per_second = top as f64 / timeline.width as f64;
    let units = [("second", 1.0), ("minute", 60.0), ("hour", 3600.0)];
    let (unit, length) = units
        .into_iter()
        .find(|(_, length)| per_second * length >= 1.0)
        .unwrap_or(("day", DAY as f64));
    let (times, format) = labels(from, to, i64::from(width) / 80);

    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, (width, HEIGHT)).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin_top(10)
            .margin_right(34)
            .x_label_area_size(42)
            .y_label_area_size(56)
            .build_cartesian_2d(
                (from..to).with_key_points(times),
                0.0..per_second * length * 1.05,
            )?;
        chart
            .configure_mesh()
            .y_labels(5)
            .max_light_lines(0)
            .bold_line_style(GREY.mix(0.25))
            .axis_style(GREY)
            .label_style(("sans-serif", 15))
            .x_label_formatter(&|second| show(*second, format))
            .y_label_formatter(&short)
            .x_desc(format!("UTC, from {}", show(from, "%A %Y-%m-%d")))
            .y_desc(format!("requests per {unit}"))
            .draw()?;
        // With nothing refused, that layer would only show as a fringe.
        let has_refused = timeline.bins.iter().any(|[_, refused]| *refused > 0);
        for (layers, colour) in
            [(2, REFUSED), (1, ADMITTED)].into_iter().skip((!has_refused).into())
        {
            let step = |(start, bin): (i64, &[u64; 2])| {
                let rate =
                    bin[..layers].iter().sum::<u64>() as f64 * length / timeline.width as f64;
                [(start, rate), (start + timeline.width as i64, rate)]
            };
            chart.draw_series(AreaSeries::new(
                starts.clone().zip(&timeline.bins).flat_map(step),
                0.0,
                colour,
            ))?;
        }
        area.present()?;
    }
    Ok(svg)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_fall_on_round_times_and_tell_them_apart() {
        let from = 1_772_409_607;
        let shown = |seconds| {
            let (times, format) = labels(from, from + seconds, 4);
            times.into_iter().map(|time| show(time, format)).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(shown(15), "00:00:10 00:00:15 00:00:20");
        assert_eq!(shown(3500), "00:15 00:30 00:45");
        assert_eq!(shown(130_000), "Mon 12:00 Tue 00:00 Tue 12:00");
        assert_eq!(shown(3 * DAY), "Mar 3 Mar 4 Mar 5");
    }
}
