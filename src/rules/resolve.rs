//! From a request's descriptors to the limits that apply.

use std::borrow::Cow;

use bytes::Bytes;
use jiff::tz::TimeZone;
use smallvec::SmallVec;

use super::{
    Descriptor, Domain, Entry, OwnLimit, Request, Rule, Rules, cut, printable, tree::Counted,
};
use crate::{
    limiter::{Algorithm, Calendar, Demand, Limit, Policy, Unit},
    store::{board::About, key::Digest},
    telemetry::series::Name,
};

/// The levels of a series' name beyond so many bytes are replaced by their hash.
const MOST_OF_A_NAME: usize = 512;
/// A longer descriptor is counted in weir's own key, whose name is always short.
const MOST_OF_A_STEM: usize = 4096;
const MOST_ON_THE_BOARD: usize = 256;

pub struct Resolved<'r> {
    /// `None` if the request's domain is unknown.
    pub domain: Option<&'r Domain>,
    /// The request as the domain's `keys` read it, if that differs.
    as_read: Option<Box<Request>>,
    /// These two have one item for each descriptor.
    pub demands: SmallVec<[Demand<'r>; 1]>,
    pub rules: SmallVec<[Option<&'r Rule>; 4]>,
    pub brings_tickets: bool,
}

impl Resolved<'_> {
    /// The request that was resolved, with its values as they were read. That is the one to show.
    pub fn as_read<'a>(&'a self, request: &'a Request) -> &'a Request {
        self.as_read.as_deref().unwrap_or(request)
    }
}

impl Domain {
    /// Shows `visit` each key and what its value is counted as, and returns the rule that the last
    /// entry reaches. A limit of the caller's own counts every value, whatever the rules share.
    fn walk<'s: 'e, 'e>(
        &'s self,
        descriptor: &'e Descriptor,
        mut visit: impl FnMut(&'e Bytes, Counted<'e>),
    ) -> Option<&'s Rule> {
        let (mut children, mut rule) = (Some(&self.root), None);
        for entry in &descriptor.entries {
            let prefixes = self.keys.prefixes(&entry.key);
            let (node, counted) =
                children.and_then(|children| children.find(entry, prefixes)).unzip();
            let counted = counted.filter(|_| descriptor.limit.is_none());
            visit(&entry.key, counted.unwrap_or_else(|| Counted::of(&entry.value, prefixes)));
            children = node.and_then(|node| node.children.as_deref());
            rule = node.and_then(|node| node.rule.as_deref());
        }
        rule
    }

    /// The descriptor's rule, and the digest of what is counted.
    fn find(&self, descriptor: &Descriptor) -> (Option<&Rule>, u128) {
        let mut digest = Digest::default();
        digest.push(self.name.as_bytes());
        let rule = self.walk(descriptor, |key, counted| match counted {
            Counted::Pattern(pattern) => _ = digest.push(key).push_pattern(pattern),
            _ => _ = digest.push(key).push(&counted.text()),
        });
        let counts = rule.is_some() || descriptor.limit.is_some();
        (rule, if counts { digest.finish() } else { 0 })
    }

    /// A descriptor that has been read, with a network or pattern in place of a value that it stands for.
    pub fn counted(&self, descriptor: &Descriptor) -> Vec<Entry> {
        let mut entries = Vec::new();
        self.walk(descriptor, |key, counted| {
            entries.push(Entry { key: key.clone(), value: counted.text().into_owned().into() });
        });
        entries
    }

    /// `domain_key_value_key_value_`, as envoyproxy/ratelimit starts the name of a key.
    fn stem(&self, descriptor: &Descriptor) -> Option<Box<[u8]>> {
        let mut stem = [self.name.as_bytes(), b"_"].concat();
        self.walk(descriptor, |key, counted| {
            for part in [key, &*counted.text()] {
                stem.extend(part.iter().take(MOST_OF_A_STEM).chain(b"_"));
            }
        });
        (stem.len() <= MOST_OF_A_STEM).then(|| stem.into())
    }
}

impl Rules {
    pub fn resolve(&self, request: &Request) -> Resolved<'_> {
        let domain = self.domain(&request.domain);
        let as_read = domain.and_then(|domain| domain.keys.read(request));
        let (mut demands, mut rules, mut brings_tickets) =
            (SmallVec::new(), SmallVec::new(), false);
        for descriptor in &as_read.as_deref().unwrap_or(request).descriptors {
            let is_ticket = descriptor.ticket().is_some();
            brings_tickets |= is_ticket;
            let domain = domain.filter(|_| !is_ticket);
            let (rule, identity) = domain.map_or((None, 0), |domain| domain.find(descriptor));
            let policy = match (descriptor.limit, rule) {
                (Some(own), _) if domain.is_some() => Cow::Owned(self.with_own_limit(own, rule)),
                (_, Some(rule)) => Cow::Borrowed(&rule.policy),
                _ => Cow::default(),
            };
            let hits = descriptor.hits.unwrap_or(request.hits.max(1).into());
            let adopting =
                domain.filter(|_| self.options.adopt_counts && !policy.limits.is_empty());
            let stem = adopting.and_then(|domain| domain.stem(descriptor));
            demands.push(Demand { identity, policy, hits, refund: descriptor.refund, stem });
            rules.push(rule);
        }
        Resolved { domain, as_read, demands, rules, brings_tickets }
    }

    /// How a descriptor that has been read is named on the board.
    pub fn about(&self, domain: &str, descriptor: &Descriptor) -> About {
        let counted = self.domain(domain).map(|domain| domain.counted(descriptor));
        let text = self.show(counted.as_ref().unwrap_or(&descriptor.entries));
        About {
            domain: printable(domain),
            descriptor: cut(text, MOST_ON_THE_BOARD),
            ..About::default()
        }
    }

    /// The caller's size and window, counted in the way of the rule's first limit that has a window.
    fn with_own_limit(&self, own: OwnLimit, rule: Option<&Rule>) -> Policy {
        let rate = f64::from(own.rate);
        let model =
            rule.and_then(|rule| rule.policy.limits.iter().find(|limit| !limit.is_in_flight()));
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
        // The caller's limit is a rate, and takes the place of no cap.
        let enforced =
            rule.iter().filter(|rule| !rule.policy.shadow).flat_map(|rule| &rule.policy.limits);
        let caps = enforced.filter(|limit| limit.is_in_flight()).cloned();
        Policy {
            limits: [limit].into_iter().chain(caps).collect(),
            hide_headers,
            ..Policy::default()
        }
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
