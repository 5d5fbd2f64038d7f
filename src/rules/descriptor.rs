//! Reads descriptors into the tree.

use std::{
    borrow::Cow,
    net::IpAddr,
    sync::{Arc, OnceLock},
};

use ipnet::IpNet;
use regex_syntax::hir::Hir;

use super::{
    Level, Place, Rule, Rules,
    fields::{Field, Fields},
    limit::Scope,
    metadata, printable, regexes,
    tree::{self, Branch, Children, Wild},
    values::{Form, Keys},
    yaml::Node,
};
use crate::telemetry::series::Name;

pub const FIELDS: [&str; 18] = [
    "key",
    "value",
    "cidr",
    "regex",
    "rate_limit",
    "rate_limits",
    "descriptors",
    "shadow_mode",
    "quota_mode",
    "detailed_metric",
    "value_to_metric",
    "share_threshold",
    "metadata",
    "combine",
    "defaults",
    "scale",
    "sensitive",
    "hide_headers",
];
/// Each pattern is compared with this many before it, which keeps huge files quick to load.
const PATTERNS_COMPARED: usize = 256;

pub(super) struct Parent<'a> {
    pub rules: &'a Rules,
    pub domain: &'a Arc<str>,
    pub keys: &'a Keys,
    pub levels: &'a [Arc<Level>],
}

/// Which values a descriptor is for.
#[derive(Clone, Copy)]
enum Selector<'a> {
    Any,
    Exact(&'a str),
    Pattern(&'a str),
    Range(IpNet),
    Regex(&'a str, &'a Hir),
}

pub(super) fn add_all<'a>(
    nodes: &'a [Node<'a>],
    scope: &Scope<'a>,
    parent: &Parent,
    children: &mut Children,
) {
    for node in nodes {
        add(node, scope, parent, children);
    }
}

fn add<'a>(
    source: &'a Node<'a>,
    scope: &Scope<'a>,
    parent: &Parent,
    siblings: &mut Children,
) -> Option<()> {
    let reader = scope.reader;
    let fields = reader.fields(source, "a descriptor", &FIELDS)?;
    let key = fields
        .text("key")
        .or_else(|| reader.error(source, "the descriptor's `key` is missing or empty"))?;
    // Envoy Gateway names a route without a host name so, and then sends that very key.
    if key.contains('*') && !key.ends_with("/*") && fields.text("value") != Some(key) {
        reader.warn(
            source,
            "`*` is a pattern only in a `value`, so this rule can never match another key",
        );
    }
    if super::brings_a_ticket(key.as_bytes()) {
        reader
            .warn(source, "this key brings a ticket back, which no rule matches or is needed for");
    }
    let form = parent.keys.form(key.as_bytes());
    let value = value(&fields, form);
    let regex = match fields.get("regex") {
        Some(field) => Some(regex(field, form)?),
        None => None,
    };
    let selector = selector(&fields, value.as_deref(), regex.as_ref())?;
    if let Some(cidr) = fields.get("cidr").filter(|_| form == Some(Form::Path)) {
        cidr.reject("this key is read `as: path`, so it is no address");
    }
    let shared = fields.flag("share_threshold");
    if shared && matches!(selector, Selector::Any | Selector::Exact(_)) {
        reader.reject(
            source,
            "`share_threshold` needs a `value` with `*` in it, a `cidr` or a `regex`",
        );
    }
    // Already acted on; read here to report a value that is no boolean.
    fields.flag("sensitive");
    let value = match selector {
        Selector::Any => None,
        Selector::Exact(value) => Some(parent.rules.show_value(key.as_bytes(), value.as_bytes())),
        Selector::Pattern(pattern) => Some(printable(pattern.as_bytes())),
        Selector::Range(range) => Some(range.to_string()),
        Selector::Regex(text, _) => Some(printable(text)),
    };
    let value_to_metric = fields.flag("value_to_metric");
    let level = Arc::new(Level { key: printable(key.as_bytes()), value, value_to_metric, shared });
    let levels = [parent.levels, std::slice::from_ref(&level)].concat();

    let scope = scope.within(&fields);
    let (policy, below) = (scope.policy(&fields), fields.list("descriptors"));
    let metadata = fields.get("metadata").and_then(metadata::read);
    let detailed_metric = fields.flag("detailed_metric");
    let children = (!below.is_empty()).then(|| {
        let mut children = Box::default();
        add_all(below, &scope, &Parent { levels: &levels, ..*parent }, &mut children);
        children
    });
    // A leaf with no limit is a rule too: it exempts what it matches.
    let is_rule = below.is_empty() || policy.unlimited || !policy.limits.is_empty();
    let rule = is_rule.then(|| Rule {
        policy,
        domain: parent.domain.clone(),
        detailed: detailed_metric || levels.iter().any(|level| level.value_to_metric),
        detailed_metric,
        scale: scope.scale,
        levels,
        place: reader.place(source),
        column: source.column,
        metadata,
        series: OnceLock::new(),
    });
    let node = tree::Node { rule: rule.map(Box::new), children, line: source.line };

    let branch = siblings.0.entry(key.as_bytes().into()).or_default();
    let at = |line| if line == 0 { String::new() } else { format!(" at line {line}") };
    if let Some(earlier) = covering(branch, selector) {
        let (pattern, at) = (printable(&earlier.text), at(earlier.node.line));
        reader.warn(
            source,
            format!("this rule can never match: the pattern `{pattern}`{at} takes all its values"),
        );
    }
    if let Some(first) = insert(branch, selector, shared, node, reader.place(source)) {
        let path = Name { domain: parent.domain.clone(), levels: vec![level.pair()] }.path();
        reader
            .reject(source, format!("duplicate descriptor `{path}`, already defined{}", at(first)));
    } else if let (Selector::Pattern(pattern), Some(any)) = (selector, &branch.any)
        && tree::matches(pattern.as_bytes(), b"")
    {
        let message = format!(
            "the rule for the key alone{} can never match: this pattern takes all values",
            at(any.line)
        );
        reader.warn(source, message);
    }
    Some(())
}

/// The `value`, spelled as the key's values are once they have been read.
fn value<'a>(fields: &Fields<'a>, form: Option<Form>) -> Option<Cow<'a, str>> {
    let (field, text) = (fields.get("value")?, fields.text("value")?);
    if form == Some(Form::Path) && text.contains(['?', '#']) {
        field.reject("this key is read `as: path`, which has no query or fragment to match");
    }
    let is_network = |range: IpNet| range.prefix_len() < range.max_prefix_len();
    if matches!(form, Some(Form::Address { .. })) && text.trim().parse().is_ok_and(is_network) {
        field.reject("a `value` is one address; did you mean `cidr`?");
    } else if text.trim().parse().is_ok_and(is_network)
        && !fields.text("key").is_some_and(|key| key.contains("masked"))
    {
        // Envoy's `masked_remote_address` does send such a text.
        field.warn("this `value` matches only that very text; for the addresses in the range, write `cidr`");
    }
    if form.is_none() && text.trim() != text && !text.trim().is_empty() {
        field.warn("this `value` starts or ends with a space, as no header's value does");
    }
    if regexes::looks_like_one(text) && fields.text("key") != Some(text) {
        field.warn("in a `value` only `*` is special; did you mean `regex`?");
    }
    Some(form.map_or(text.into(), |form| form.read_rule(text).into()))
}

/// The regex as it is shown, behind a `~`, and parsed.
fn regex(field: Field, form: Option<Form>) -> Option<(String, Hir)> {
    let text = field.text()?;
    match regexes::parse(text, form == Some(Form::Lowercase)) {
        Ok(parsed) => {
            let absent = |text: &[u8]| form.is_some_and(|form| form.never_has(text));
            if regexes::has_literal(&parsed, &absent) {
                field.warn(
                    "part of this regex can never match: it sees a path without its query, and \
                     escaped as in `/~user/caf%C3%A9`",
                );
            }
            Some((format!("~{text}"), parsed))
        }
        Err(cause) => field.error(format!("the regex is not valid: {cause}")),
    }
}

fn selector<'a>(
    fields: &Fields,
    value: Option<&'a str>,
    regex: Option<&'a (String, Hir)>,
) -> Option<Selector<'a>> {
    Some(match (value, fields.get("cidr"), regex) {
        (None, None, None) => Selector::Any,
        (Some(value), None, None) if value.contains('*') => Selector::Pattern(value),
        (Some(value), None, None) => Selector::Exact(value),
        (None, Some(cidr), None) => Selector::Range(range(cidr)?),
        (None, None, Some((text, parsed))) => Selector::Regex(text, parsed),
        (_, cidr, _) => {
            cidr.or(fields.get("regex"))?.error("give only one of `value`, `cidr` and `regex`")?
        }
    })
}

fn range(field: Field) -> Option<IpNet> {
    let text = field.text()?.trim();
    let range = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
    let range = range.or_else(|| {
        field.error(format!(
            "`{}` is no address range such as 10.0.0.0/8 or 2001:db8::/32",
            printable(text.as_bytes())
        ))
    })?;
    // Addresses are matched in their IPv4 form where they have one.
    match (range.addr().to_canonical(), range.prefix_len().checked_sub(96)) {
        (address @ IpAddr::V4(_), Some(prefix)) => {
            IpNet::new(address, prefix).ok().map(|range| range.trunc())
        }
        _ => Some(range.trunc()),
    }
}

/// An earlier pattern that leaves `selector` nothing to match.
fn covering<'b>(branch: &'b Branch, selector: Selector) -> Option<&'b Wild> {
    // Only a `*` can match a `*`, so a pattern that matches another's text matches its values.
    let text = match selector {
        Selector::Pattern(pattern) => pattern.as_bytes(),
        Selector::Any | Selector::Regex(..) => b"",
        Selector::Exact(_) | Selector::Range(_) => return None,
    };
    let mut earlier = branch.patterns.iter().take(PATTERNS_COMPARED);
    earlier.find(|earlier| *earlier.text != *text && tree::matches(&earlier.text, text))
}

/// If the place is taken, returns the line of what took it.
fn insert(
    branch: &mut Branch,
    selector: Selector,
    shared: bool,
    node: tree::Node,
    place: Place,
) -> Option<u32> {
    let wild = |text: &str, node| Wild { text: text.as_bytes().into(), shared, node };
    match selector {
        Selector::Any => branch.any.replace(node).map(|first| first.line),
        Selector::Exact(value) => {
            branch.exact.insert(value.as_bytes().into(), node).map(|first| first.line)
        }
        Selector::Range(range) => {
            if let Err(at) = branch.prefixes.binary_search_by(|other| range.prefix_len().cmp(other))
            {
                branch.prefixes.insert(at, range.prefix_len());
            }
            branch.ranges.insert(range, wild(&range.to_string(), node)).map(|first| first.node.line)
        }
        Selector::Pattern(pattern) => {
            let first = branch.pattern_lines.insert(pattern.into(), node.line);
            branch.patterns.push(wild(pattern, node));
            first
        }
        Selector::Regex(text, parsed) => {
            let by_regex = branch.by_regex.get_or_insert_default();
            let first = by_regex.lines.insert(text.into(), node.line);
            by_regex.parsed.push((parsed.clone(), place));
            by_regex.wilds.push(wild(text, node));
            first
        }
    }
}
