//! From a request's descriptors to the limits that apply.

use std::borrow::Cow;

use jiff::tz::TimeZone;
use smallvec::SmallVec;

use super::{
    Descriptor, Domain, Entry, OwnLimit, Request, Rule, Rules, cut, printable, tree::Counted,
};
use crate::{
    limiter::{Algorithm, Calendar, Demand, Limit, Policy, Unit},
    store::key::Digest,
    telemetry::series::Name,
};

/// The levels of a series' name beyond so many bytes are replaced by their hash.
const MOST_OF_A_NAME: usize = 512;
/// A longer descriptor is counted in weir's own key, whose name is always short.
const MOST_OF_A_STEM: usize = 4096;

pub struct Resolved<'r> {
    /// `None` if the request's domain is unknown.
    pub domain: Option<&'r Domain>,
    /// These two have one item for each descriptor.
    pub demands: SmallVec<[Demand<'r>; 1]>,
    pub rules: SmallVec<[Option<&'r Rule>; 4]>,
}

impl Domain {
    /// The rule reached by the last entry, and the digest of what is counted under it.
    fn find(&self, entries: &[Entry]) -> Option<(&Rule, u128)> {
        let mut digest = Digest::default();
        digest.push(self.name.as_bytes());
        let (mut children, mut rule) = (Some(&self.root), None);
        for entry in entries {
            let (node, counted) = children?.find(entry)?;
            digest.push(&entry.key);
            match counted {
                Counted::Itself => digest.push(&entry.value),
                Counted::Address(address) => digest.push(address.to_string().as_bytes()),
                Counted::Pattern(pattern) => digest.push_pattern(pattern),
            };
            (children, rule) = (node.children.as_deref(), node.rule.as_deref());
        }
        Some((rule?, digest.finish()))
    }

    /// `domain_key_value_key_value_`, as envoyproxy/ratelimit starts the name of a key.
    fn stem(&self, descriptor: &Descriptor) -> Option<Box<[u8]>> {
        let mut parts = vec![self.name.as_bytes()];
        let mut children = descriptor.limit.is_none().then_some(&self.root);
        for entry in &descriptor.entries {
            let found = children.and_then(|children| children.find(entry));
            children = found.as_ref().and_then(|(node, _)| node.children.as_deref());
            match found {
                // A range is weir's own, and its addresses have many spellings.
                Some((_, Counted::Address(_))) => return None,
                Some((_, Counted::Pattern(pattern))) => parts.extend([&entry.key, pattern]),
                _ => parts.extend([&entry.key[..], &entry.value]),
            }
        }
        parts.push(b"");
        let length: usize = parts.iter().map(|part| part.len() + 1).sum();
        (length <= MOST_OF_A_STEM).then(|| parts.join(&b'_').into())
    }
}

impl Rules {
    pub fn resolve(&self, request: &Request) -> Resolved<'_> {
        let domain = self.domain(&request.domain);
        let mut resolved = Resolved { domain, demands: SmallVec::new(), rules: SmallVec::new() };
        for descriptor in &request.descriptors {
            let found = domain.and_then(|domain| domain.find(&descriptor.entries));
            let rule = found.map(|(rule, _)| rule);
            let (policy, identity) = match (descriptor.limit, found) {
                (Some(own), _) if domain.is_some() => (
                    Cow::Owned(self.with_own_limit(own, rule)),
                    identity(&request.domain, descriptor),
                ),
                (_, Some((rule, identity))) => (Cow::Borrowed(&rule.policy), identity),
                _ => (Cow::default(), 0),
            };
            let hits = descriptor.hits.unwrap_or(request.hits.max(1).into());
            let adopting =
                domain.filter(|_| self.options.adopt_counts && !policy.limits.is_empty());
            let stem = adopting.and_then(|domain| domain.stem(descriptor));
            resolved.demands.push(Demand {
                identity,
                policy,
                hits,
                refund: descriptor.refund,
                stem,
            });
            resolved.rules.push(rule);
        }
        resolved
    }

    /// The caller's size and window, counted in the way of the rule's first limit.
    fn with_own_limit(&self, own: OwnLimit, rule: Option<&Rule>) -> Policy {
        let rate = f64::from(own.rate);
        let model = rule.and_then(|rule| rule.policy.limits.first());
        let mut limit = match model {
            Some(model) => Limit {
                name: String::new(),
                rate,
                burst: rate,
                unit: own.unit,
                factor: None,
                ..model.clone()
            },
            None => self.options.limit(Algorithm::FixedWindow, rate, own.unit),
        };
        limit.multiplier = own.multiplier.clamp(1, own.unit.most() as u32);
        if model
            .is_none_or(|model| (model.unit, model.multiplier) != (limit.unit, limit.multiplier))
        {
            let months = self.options.calendar_months && own.unit == Unit::Month;
            let by_default =
                (months && limit.algorithm == Algorithm::FixedWindow).then_some(TimeZone::UTC);
            let zone = limit.calendar.as_ref().map(|calendar| calendar.time_zone()).or(by_default);
            limit.calendar =
                zone.and_then(|zone| Calendar::new(zone, limit.unit, limit.multiplier));
        }
        limit.identify(&[]);
        let hide_headers = rule.is_some_and(|rule| rule.policy.hide_headers);
        Policy { limits: vec![limit], hide_headers, ..Policy::default() }
    }

    /// The name of a series that shows the request's own values: those that `rule` asks for, or
    /// all of them if there is none.
    pub fn detailed_name(&self, domain: &Domain, rule: Option<&Rule>, entries: &[Entry]) -> Name {
        let level = |(depth, Entry { key, value }): (usize, &Entry)| match rule
            .map(|rule| (rule, &rule.levels[depth]))
        {
            Some((rule, level))
                if level.shared || !(rule.detailed_metric || level.value_to_metric) =>
            {
                level.pair()
            }
            _ => (printable(key), (!value.is_empty()).then(|| self.show_value(key, value))),
        };
        let mut levels: Vec<_> = entries.iter().enumerate().map(level).collect();
        let mut length = 0;
        let overflows = |(key, value): &(String, Option<String>)| {
            length += key.len() + value.as_ref().map_or(0, String::len) + 2;
            length > MOST_OF_A_NAME
        };
        if let Some(first) = levels.iter().position(overflows) {
            let rest = Name { domain: domain.name.clone(), levels: levels.split_off(first) };
            levels.push((cut(rest.path(), 0), None));
        }
        Name { domain: domain.name.clone(), levels }
    }
}

fn identity(domain: &str, descriptor: &Descriptor) -> u128 {
    let mut digest = Digest::default();
    digest.push(domain.as_bytes());
    for Entry { key, value } in &descriptor.entries {
        digest.push(key).push(value);
    }
    digest.finish()
}
