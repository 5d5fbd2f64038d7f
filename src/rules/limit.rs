//! Reads a descriptor's limits.

use std::rc::Rc;

use jiff::tz::TimeZone;

use super::{
    Controller, Options, ban,
    fields::{Field, Fields, Reader},
    problem::{closest, hint},
    tickets,
    yaml::Node,
};
use crate::{
    algorithm::Op,
    limiter::{Algorithm, Calendar, Limit, Policy, Unit},
    store::{OnFailure, ticket::Kind},
};

pub const MOST_LIMITS: usize = 16;
const MOST_COUNT: u64 = u32::MAX as u64;

/// The first four belong to one limit. The rest can be defaults.
pub const FIELDS: [&str; 25] = [
    "name",
    "replaces",
    "unlimited",
    "in_flight",
    "unit",
    "requests_per_unit",
    "algorithm",
    "unit_multiplier",
    "burst",
    "sub_windows",
    "max_delay",
    "cost",
    "charge",
    "on_store_failure",
    "deny_after",
    "consistency",
    "scope",
    "calendar",
    "timezone",
    "carryover",
    "overage",
    "adaptive",
    "ban",
    "reserve",
    "release_after",
];
pub const DEFAULT_FIELDS: &[&str] = FIELDS.split_at(4).1;

/// What a descriptor takes from those above it.
#[derive(Clone)]
pub struct Scope<'a> {
    pub reader: &'a Reader<'a>,
    pub options: &'a Options,
    pub controllers: Rc<[Controller]>,
    pub defaults: Fields<'a>,
    pub scale: f64,
}

impl Options {
    /// A limit that is charged as its algorithm and the variables have it.
    pub(super) fn limit(&self, algorithm: Algorithm, rate: f64, unit: Unit) -> Limit {
        let charge = match algorithm {
            Algorithm::FixedWindow if self.spare_passing_limits => Op::AdmittedOrRefusing,
            Algorithm::FixedWindow => Op::Always,
            _ => Op::Admitted,
        };
        let stops_when_over = self.local_cache && algorithm == Algorithm::FixedWindow;
        Limit { algorithm, charge, stops_when_over, ..Limit::new(rate, unit) }
    }
}

/// The algorithms that a field is for, if not all.
fn only_for(field: &str) -> Option<&'static [Algorithm]> {
    use Algorithm::{FixedWindow, Gcra, LeakyBucket, SlidingWindow, TokenBucket};
    match field {
        "burst" => Some(&[TokenBucket, Gcra, LeakyBucket]),
        "sub_windows" => Some(&[SlidingWindow]),
        "max_delay" => Some(&[LeakyBucket]),
        "calendar" | "timezone" | "carryover" | "overage" => Some(&[FixedWindow]),
        _ => None,
    }
}

impl<'a> Scope<'a> {
    /// The scope outside any document.
    pub fn top(
        reader: &'a Reader<'a>,
        options: &'a Options,
        controllers: Rc<[Controller]>,
    ) -> Self {
        Self { reader, options, controllers, defaults: Fields::default(), scale: 1.0 }
    }

    /// This scope, with the `defaults` and `scale` among `fields`.
    pub fn within(&self, fields: &Fields<'a>) -> Self {
        let mut scope = self.clone();
        if let Some(own) = fields.get("defaults").and_then(|field| field.fields(DEFAULT_FIELDS)) {
            // Checked now, since no limit may come to use them.
            let mut sample = Limit::new(0.0, Unit::Second);
            own.iter().for_each(|field| _ = self.apply(field, &mut sample));
            scope.defaults = own.over(&self.defaults);
        }
        scope.scale *=
            fields.get("scale").and_then(|field| field.fraction(1e-6..=1e6)).unwrap_or(1.0);
        scope
    }

    pub fn policy(&self, fields: &Fields<'a>) -> Policy {
        let combine = [("all", false), ("additive", true)];
        let mut policy = Policy {
            additive: fields
                .get("combine")
                .and_then(|field| field.choice(&combine))
                .unwrap_or(false),
            shadow: fields.flag("shadow_mode"),
            quota: fields.flag("quota_mode"),
            hide_headers: fields.flag("hide_headers"),
            ..Policy::default()
        };
        let nodes = match (fields.get("rate_limit"), fields.get("rate_limits")) {
            (Some(_), Some(list)) => list.error("give `rate_limit` or `rate_limits`, not both"),
            (Some(one), None) => Some(std::slice::from_ref(one.node)),
            (None, Some(list)) => list.list().and_then(|nodes| match nodes.len() {
                1..=MOST_LIMITS => Some(nodes),
                _ => list.error(format!("`rate_limits` takes 1 to {MOST_LIMITS} limits")),
            }),
            (None, None) => None,
        };
        let nodes = nodes.unwrap_or_default();
        if let Some(combine) = fields.get("combine").filter(|_| fields.get("rate_limits").is_none())
        {
            combine.reject("`combine` needs `rate_limits` beside it");
        }
        for node in nodes {
            self.add_limit(node, nodes.len(), &mut policy);
        }
        policy
    }

    fn add_limit(&self, node: &'a Node<'a>, count: usize, policy: &mut Policy) -> Option<()> {
        let own = self.reader.fields(node, "a limit", &FIELDS)?;
        let name = own.text("name").unwrap_or_default();
        for entry in own.list("replaces") {
            match self.reader.fields(entry, "an entry of `replaces`", &["name"])?.text("name") {
                None => self.reader.reject(entry, "an entry of `replaces` has an empty `name`"),
                Some(other) if other == name => {
                    self.reader.reject(entry, format!("the limit `{name}` replaces itself"));
                }
                Some(other) => policy.replaces.push(other.into()),
            }
        }
        if own.flag("unlimited") {
            policy.unlimited = true;
            // What is no unit at all is let through, as xDS servers send `UNKNOWN`.
            let real = |text: &str| closest(text, Unit::NAMES.map(|(name, _)| name)).is_some();
            let unit = own.get("unit").filter(|unit| unit.node.text().is_some_and(real));
            return match unit.or(own.get("in_flight")) {
                Some(field) => {
                    field.error(format!("an `unlimited` limit takes no `{}`", field.name))
                }
                None if count > 1 => {
                    self.reader.error(node, "`unlimited` cannot stand beside other limits")
                }
                None => Some(()),
            };
        }

        let mut limit = match own.get("in_flight") {
            Some(count) => self.slots(count, &own, policy)?,
            None => self.limit(node, &own, policy.additive)?,
        };
        limit.name = name.into();
        if let Some(first) = policy.limits.first().filter(|_| policy.additive) {
            if first.cost != limit.cost {
                return self.reader.error(node, "additive limits must have the same `cost`");
            }
            if first.global != limit.global {
                return self.reader.error(node, "additive limits must have the same `scope`");
            }
            // The pool is charged, and fails, as one.
            (limit.charge, limit.handling) = (first.charge, first.handling);
        }
        limit.identify(&policy.limits);
        policy.limits.push(limit);
        Some(())
    }

    fn slots(&self, count: Field, own: &Fields<'a>, policy: &Policy) -> Option<Limit> {
        if policy.additive || policy.quota {
            let other = if policy.additive { "`combine: additive`" } else { "`quota_mode`" };
            return count.error(format!("`in_flight` does not fit {other}"));
        }
        let (all, mut limit) =
            (own.over(&self.defaults), Limit::of_slots(count.whole(0..=MOST_COUNT)? as f64));
        for field in all.iter() {
            if tickets::OF_SLOTS.contains(&field.name) {
                self.apply(field, &mut limit);
            } else if own.get(field.name).is_some() {
                field.reject(format!("`{}` does not fit `in_flight`; give that limit an entry of its own in `rate_limits`", field.name));
            }
        }
        if std::mem::take(&mut limit.global) {
            let why =
                "`in_flight` cannot have `scope: global`, as each region counts its own slots";
            match own.get("scope") {
                Some(scope) => scope.reject(why),
                None => self.reader.warn(count.node, format!("{why}; say `scope: region`")),
            }
        }
        limit.scale(self.scale);
        limit.handling.ticketing = Some(tickets::ticketing(Kind::Slot, &limit, &all)?);
        Some(limit)
    }

    fn limit(&self, node: &Node, own: &Fields<'a>, additive: bool) -> Option<Limit> {
        let all = own.over(&self.defaults);
        let algorithm = match all.get("algorithm") {
            Some(field) => field.choice(&Algorithm::NAMES)?,
            None => Algorithm::FixedWindow,
        };
        let unit =
            all.get("unit").or_else(|| self.reader.error(node, "the limit has no `unit`"))?;
        let mut limit = self.options.limit(algorithm, 0.0, unit.choice(&Unit::NAMES)?);
        limit.burst = f64::NAN;
        // A field of the limit's own must fit it. An inherited one applies where it fits.
        let misfit = |name: &str, why: String| own.get(name).map(|field| field.reject(why));
        for field in all.iter() {
            match only_for(field.name).filter(|fits| !fits.contains(&algorithm)) {
                Some(fits) => {
                    let fits: Vec<_> = fits.iter().map(|algorithm| algorithm.name()).collect();
                    let (name, fits, own) = (field.name, fits.join(", "), algorithm.name());
                    misfit(
                        name,
                        format!("`{name}` does not fit the algorithm {own}; it is for {fits}"),
                    )
                }
                None => self.apply(field, &mut limit),
            };
        }
        if limit.burst.is_nan() {
            limit.burst = limit.rate;
        }
        limit.scale(self.scale);
        if all.get("requests_per_unit").is_none() {
            self.reader
                .warn(node, "the limit has no `requests_per_unit`, so it refuses every request");
        }
        if limit.cost as f64 > limit.burst
            && limit.rate > 0.0
            && limit.overage + limit.carryover == 0.0
            && !additive
        {
            self.reader.warn(
                node,
                format!(
                    "a call costs {} and the limit holds {}, so it refuses every request",
                    limit.cost, limit.burst
                ),
            );
        }

        let shapes = algorithm == Algorithm::LeakyBucket;
        if shapes && additive {
            return self.reader.error(node, "leaky_bucket does not fit `combine: additive`");
        }
        if additive && limit.ban.take().is_some() {
            misfit("ban", "`ban` does not fit `combine: additive`".into());
        }
        if limit.handling.leased && (shapes || additive) {
            let what = if shapes { "the algorithm leaky_bucket" } else { "`combine: additive`" };
            misfit("consistency", format!("`consistency: leased` does not fit {what}"));
            limit.handling.leased = false;
        }
        tickets::reserve(&mut limit, own, &all, additive);
        if algorithm == Algorithm::FixedWindow {
            let by_default = self.options.calendar_months && limit.unit == Unit::Month;
            if all.get("calendar").map_or(by_default, |field| field.flag() == Some(true)) {
                let zone = all.get("timezone").map_or(Some(TimeZone::UTC), time_zone)?;
                limit.calendar = Calendar::new(zone, limit.unit, limit.multiplier);
                if limit.calendar.is_none() {
                    misfit(
                        "calendar",
                        "`calendar` needs a unit of day, week, month or year".into(),
                    );
                }
            }
            if limit.calendar.is_none() {
                misfit(
                    "timezone",
                    "`timezone` needs `calendar: true` and a unit of a day or more".into(),
                );
            }
        }
        Some(limit)
    }

    /// Checks one field's value, and sets it where that takes no other field.
    fn apply(&self, field: Field, limit: &mut Limit) -> Option<()> {
        match field.name {
            "algorithm" => _ = field.choice(&Algorithm::NAMES)?,
            "unit" => _ = field.choice(&Unit::NAMES)?,
            "calendar" | "reserve" => _ = field.flag()?,
            "release_after" => _ = tickets::life(field)?,
            "timezone" => _ = time_zone(field)?,
            "requests_per_unit" => limit.rate = field.whole(0..=MOST_COUNT)? as f64,
            "unit_multiplier" => limit.multiplier = field.whole(1..=limit.unit.most())? as u32,
            "burst" => limit.burst = field.whole(1..=MOST_COUNT)? as f64,
            "sub_windows" => limit.sub_windows = field.whole(1..=60)? as u8,
            "max_delay" => limit.max_delay = Some(field.duration()?),
            "cost" => limit.cost = field.whole(0..=MOST_COUNT)?,
            "carryover" => limit.carryover = field.small_fraction(100.0)?,
            "overage" => limit.overage = field.small_fraction(100.0)?,
            "charge" => {
                limit.charge =
                    field.choice(&[("admitted", Op::Admitted), ("always", Op::Always)])?;
                limit.stops_when_over = false;
            }
            "deny_after" => limit.handling.deny_after = Some(field.duration()?),
            "consistency" => {
                limit.handling.leased = field.choice(&[("exact", false), ("leased", true)])?
            }
            "scope" => limit.global = field.choice(&[("region", false), ("global", true)])?,
            "on_store_failure" => {
                use OnFailure::{Allow, Deny, Local};
                limit.handling.on_failure =
                    field.choice(&[("local", Local), ("allow", Allow), ("deny", Deny)])?;
            }
            "ban" => limit.ban = Some(ban::read(field)?.into()),
            "adaptive" => {
                let name = field.text()?;
                let found = self.controllers.iter().find(|controller| controller.name == name);
                let found = found.or_else(|| {
                    let hint = match &*self.controllers {
                        [] => "; define it under `controllers`".into(),
                        known => {
                            hint(name, known.iter().map(|controller| controller.name.as_str()))
                        }
                    };
                    field.error(format!("unknown controller `{}`{hint}", name.escape_debug()))
                })?;
                limit.factor = Some(found.factor.clone());
            }
            _ => {}
        }
        Some(())
    }
}

fn time_zone(field: Field) -> Option<TimeZone> {
    let name = field.text()?;
    TimeZone::get(name.trim()).ok().filter(|zone| !zone.is_unknown()).or_else(|| {
        let zones: Vec<_> = jiff::tz::db().available().collect();
        let example =
            closest(name, zones.iter().map(|zone| zone.as_str())).unwrap_or("Europe/Berlin");
        field.error(format!(
            "unknown time zone `{}`; give an IANA name, such as `{example}`",
            name.escape_debug()
        ))
    })
}
