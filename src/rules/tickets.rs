//! Reads `in_flight`, `reserve` and `release_after`.

use std::time::Duration;

use super::fields::{Field, Fields};
use crate::{
    algorithm::Op,
    limiter::Limit,
    store::ticket::{Kind, Ticketing},
};

/// The fields of a limit that fit `in_flight`.
pub const OF_SLOTS: [&str; 9] = [
    "name",
    "replaces",
    "unlimited",
    "in_flight",
    "release_after",
    "on_store_failure",
    "deny_after",
    "adaptive",
    "scope",
];
const DEFAULT_LIFE: Duration = Duration::from_mins(5);

pub fn life(field: Field) -> Option<Duration> {
    let fits =
        |life: &Duration| (Duration::from_millis(1)..=Duration::from_hours(24)).contains(life);
    Some(field.duration()?)
        .filter(fits)
        .or_else(|| field.error("`release_after` must be from 1ms to 24h"))
}

/// `all` are the limit's fields, with those that it inherits.
pub fn ticketing(kind: Kind, limit: &Limit, all: &Fields) -> Option<Ticketing> {
    let life = all.get("release_after").map_or(Some(DEFAULT_LIFE), life)?;
    Some(Ticketing { kind, millis: life.as_millis() as u32, cost: limit.cost as u32 })
}

/// Applies `reserve` to a limit that is otherwise complete. Of two fields that do not fit each other,
/// the limit's own wins over an inherited one.
pub fn reserve(limit: &mut Limit, own: &Fields, all: &Fields, additive: bool) {
    let clash = [
        (additive, "`combine: additive`"),
        (own.get("charge").is_some() && limit.charge == Op::Always, "`charge: always`"),
        (own.get("consistency").is_some() && limit.handling.leased, "`consistency: leased`"),
    ];
    match (all.flag("reserve"), clash.into_iter().find(|(clashes, _)| *clashes)) {
        (true, None) => {
            (limit.charge, limit.stops_when_over) = (Op::Admitted, false);
            limit.handling.leased = false;
            limit.handling.ticketing = ticketing(Kind::Reservation, limit, all);
        }
        (true, Some((_, other))) => {
            own.get("reserve")
                .inspect(|field| field.reject(format!("`reserve` does not fit {other}")));
        }
        (false, _) => {
            let why = "`release_after` needs `in_flight` or `reserve: true`";
            own.get("release_after").inspect(|field| field.reject(why));
        }
    }
}
