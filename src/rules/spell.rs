//! A limit as a rule file would spell it out.

use humantime::format_duration;

use super::Rules;
use crate::{
    algorithm::Op,
    limiter::{Algorithm, Limit},
    store::OnFailure,
};

/// A text that YAML reads back as it is.
fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

impl Rules {
    /// Each field that has an effect on `limit`, with the value that it comes to after defaults and `scale`.
    pub fn fields_of(&self, limit: &Limit) -> Vec<(&'static str, String)> {
        let mut fields = Vec::new();
        let mut add = |name, value: &dyn ToString| fields.push((name, value.to_string()));
        if !limit.name.is_empty() {
            add("name", &quoted(&limit.name));
        }
        if limit.is_in_flight() {
            add("in_flight", &limit.rate);
        } else {
            add("algorithm", &limit.algorithm.name());
            add("unit", &limit.unit.name());
            add("unit_multiplier", &limit.multiplier);
            add("requests_per_unit", &limit.rate);
            add("cost", &limit.cost);
            add("charge", &if limit.charge == Op::Admitted { "admitted" } else { "always" });
            add("consistency", &if limit.handling.leased { "leased" } else { "exact" });
            add("scope", &if limit.global { "global" } else { "region" });
            add("reserve", &limit.handling.ticketing.is_some());
        }
        match limit.algorithm {
            Algorithm::FixedWindow => {
                add("calendar", &limit.calendar.is_some());
                if let Some(calendar) = &limit.calendar {
                    add("timezone", &calendar.zone());
                }
                add("carryover", &percent(limit.carryover));
                add("overage", &percent(limit.overage));
            }
            Algorithm::TokenBucket | Algorithm::Gcra | Algorithm::LeakyBucket => {
                add("burst", &limit.burst)
            }
            Algorithm::SlidingWindow => add("sub_windows", &limit.sub_windows),
            Algorithm::SlidingLog | Algorithm::InFlight => {}
        }
        let policy = match limit.handling.on_failure {
            OnFailure::Local => "local",
            OnFailure::Allow => "allow",
            OnFailure::Deny => "deny",
        };
        add("on_store_failure", &policy);
        let life = limit.handling.ticketing.map(|ticketing| ticketing.life());
        for (name, time) in [
            ("max_delay", limit.max_delay),
            ("deny_after", limit.handling.deny_after),
            ("release_after", life),
        ] {
            time.inspect(|time| add(name, &format_duration(*time)));
        }
        if let Some(ban) = &limit.ban {
            let [first, longest] = [ban.first, ban.longest].map(format_duration);
            add(
                "ban",
                &format!(
                    "{{after: {}, for: {first}, growth: {}, longest: {longest}}}",
                    ban.after, ban.growth
                ),
            );
        }
        let scales_it =
            |factor| limit.factor.as_ref().is_some_and(|own| std::sync::Arc::ptr_eq(own, factor));
        if let Some(controller) =
            self.controllers.iter().find(|controller| scales_it(&controller.factor))
        {
            add("adaptive", &quoted(&controller.name));
        }
        fields
    }
}

fn percent(fraction: f64) -> String {
    format!("{}%", (fraction * 1e8).round() / 1e6)
}
