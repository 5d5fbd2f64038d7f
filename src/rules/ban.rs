//! Reads a limit's `ban`.

use std::time::Duration;

use super::fields::Field;
use crate::store::board::Ban;

pub const FIELDS: [&str; 4] = ["after", "for", "growth", "longest"];
const MOST_LENGTH: Duration = Duration::from_hours(10 * 365 * 24);
const DEFAULT_LONGEST: Duration = Duration::from_hours(24);

pub fn read(field: Field) -> Option<Ban> {
    let fields = field.only_fields(&FIELDS)?;
    let required =
        |name| fields.get(name).or_else(|| field.error(format!("the `ban` has no `{name}`")));
    let after = required("after").and_then(|after| after.whole(1..=10_000));
    let first = length(required("for")?, Duration::from_millis(1))?;
    let growth = fields.get("growth").map_or(Some(1.0), |growth| growth.fraction(1.0..=100.0))?;
    let longest = match fields.get("longest") {
        Some(longest) => length(longest, first)?,
        None => first.max(DEFAULT_LONGEST),
    };
    Some(Ban { after: after? as u32, first, growth, longest })
}

fn length(field: Field, least: Duration) -> Option<Duration> {
    Some(field.duration()?).filter(|length| (least..=MOST_LENGTH).contains(length)).or_else(|| {
        field.error(format!(
            "`{}` must be from {} to ten years",
            field.name,
            humantime::format_duration(least)
        ))
    })
}
