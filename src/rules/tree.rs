//! The rules of a domain, arranged for matching one entry a level.

use std::{borrow::Cow, net::IpAddr};

use foldhash::HashMap;
use ipnet::IpNet;
use regex_syntax::hir::Hir;
use smallvec::SmallVec;

use super::{
    Entry, Place, Rule,
    regexes::Regexes,
    values::address::{self, Prefixes},
};

/// Short texts lie in the table itself, which saves a cache miss among many rules.
type Text = SmallVec<[u8; 24]>;

#[derive(Default)]
pub struct Children(pub HashMap<Text, Branch>);

/// The descriptors of one key at one level, in the order in which they are tried.
#[derive(Default)]
pub struct Branch {
    pub exact: HashMap<Text, Node>,
    pub ranges: HashMap<IpNet, Wild>,
    /// The prefix lengths in `ranges`, longest first.
    pub prefixes: Vec<u8>,
    pub patterns: Vec<Wild>,
    /// For finding a duplicate among many.
    pub pattern_lines: HashMap<Box<str>, u32>,
    pub by_regex: Option<Box<ByRegex>>,
    pub any: Option<Node>,
}

/// The descriptors that have a `regex`, in the order of the file.
#[derive(Default)]
pub struct ByRegex {
    pub wilds: Vec<Wild>,
    /// For finding a duplicate among many.
    pub lines: HashMap<Box<str>, u32>,
    /// One for each, until they are compiled.
    pub parsed: Vec<(Hir, Place)>,
    compiled: Option<Regexes>,
}

impl ByRegex {
    fn find(&self, value: &[u8]) -> Option<&Wild> {
        self.wilds.get(self.compiled.as_ref()?.first(value)?)
    }
}

pub struct Node {
    pub rule: Option<Box<Rule>>,
    pub children: Option<Box<Children>>,
    pub line: u32,
}

/// A pattern, a regex or a range.
pub struct Wild {
    pub text: Box<[u8]>,
    /// All values that match share one counter.
    pub shared: bool,
    pub node: Node,
}

/// What a value is counted as.
pub enum Counted<'a> {
    Text(&'a [u8]),
    /// One address, which can be spelled in many ways, or all that share a prefix.
    Network(IpNet),
    Pattern(&'a [u8]),
}

impl<'a> Counted<'a> {
    /// For a value that no `value` or `cidr` names.
    pub fn of(value: &'a [u8], prefixes: Prefixes) -> Self {
        match (prefixes != Prefixes::WHOLE).then(|| address::read(value, 0)) {
            Some(Ok(address)) => Self::Network(prefixes.network(address, 0)),
            _ => Self::Text(value),
        }
    }

    pub fn text(&self) -> Cow<'a, [u8]> {
        match *self {
            Self::Text(text) | Self::Pattern(text) => text.into(),
            Self::Network(network) => address::text_of(network).into_bytes().into(),
        }
    }
}

impl Wild {
    fn take<'s: 'e, 'e>(&'s self, counted: Counted<'e>) -> (&'s Node, Counted<'e>) {
        (&self.node, if self.shared { Counted::Pattern(&self.text) } else { counted })
    }
}

impl Children {
    pub fn find<'s: 'e, 'e>(
        &'s self,
        entry: &'e Entry,
        prefixes: Prefixes,
    ) -> Option<(&'s Node, Counted<'e>)> {
        let (branch, value) = (self.0.get(&*entry.key)?, &entry.value[..]);
        if let Some(node) = branch.exact.get(value) {
            return Some((node, Counted::Text(value)));
        }
        let address = (!branch.ranges.is_empty()).then(|| address::read(value, 0));
        if let Some(Ok(address)) = address
            && let Some((range, bits)) = branch.range_of(address)
        {
            return Some(range.take(Counted::Network(prefixes.network(address, bits))));
        }
        let counted = Counted::of(value, prefixes);
        let pattern = branch.patterns.iter().find(|pattern| matches(&pattern.text, value));
        if let Some(wild) = pattern.or_else(|| branch.by_regex.as_ref()?.find(value)) {
            return Some(wild.take(counted));
        }
        match (&branch.any, address) {
            (Some(node), _) => Some((node, counted)),
            // What is no address must not escape a rule that is meant for every address.
            (None, Some(Err(text))) => Some(branch.range_of_all()?.take(Counted::Text(text))),
            (None, _) => None,
        }
    }

    /// Compiles the regexes at every level, once all have been added. The error is the last of a set
    /// that is too large.
    pub fn compile(&mut self) -> Result<(), Place> {
        for Branch { exact, ranges, patterns, by_regex, any, .. } in self.0.values_mut() {
            if let Some(by_regex) = by_regex {
                let (parsed, mut places): (Vec<_>, Vec<_>) =
                    std::mem::take(&mut by_regex.parsed).into_iter().unzip();
                by_regex.compiled = Regexes::new(&parsed);
                if let Some(last) = places.pop().filter(|_| by_regex.compiled.is_none()) {
                    return Err(last);
                }
            }
            let regexes = by_regex.iter_mut().flat_map(|by_regex| &mut by_regex.wilds);
            let wilds =
                ranges.values_mut().chain(patterns).chain(regexes).map(|wild| &mut wild.node);
            for node in exact.values_mut().chain(wilds).chain(any) {
                node.children.iter_mut().try_for_each(|children| children.compile())?;
            }
        }
        Ok(())
    }

    pub fn collect<'a>(&'a self, rules: &mut Vec<&'a Rule>) {
        for branch in self.0.values() {
            let wild = branch.wilds().map(|wild| &wild.node);
            for node in branch.exact.values().chain(wild).chain(&branch.any) {
                rules.extend(node.rule.as_deref());
                node.children.iter().for_each(|children| children.collect(rules));
            }
        }
    }
}

impl Branch {
    pub fn wilds(&self) -> impl Iterator<Item = &Wild> {
        let regexes = self.by_regex.iter().flat_map(|by_regex| &by_regex.wilds);
        self.ranges.values().chain(&self.patterns).chain(regexes)
    }

    /// The narrowest range that holds `address`, and the length of its prefix.
    fn range_of(&self, address: IpAddr) -> Option<(&Wild, u8)> {
        let within =
            |&bits| Some((self.ranges.get(&IpNet::new(address, bits).ok()?.trunc())?, bits));
        self.prefixes.iter().find_map(within)
    }

    /// `0.0.0.0/0`, or else `::/0`.
    fn range_of_all(&self) -> Option<&Wild> {
        let all = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
        all.iter().find_map(|range| self.ranges.get(range))
    }
}

/// Whether `value` matches a pattern in which each `*` stands for any bytes.
pub fn matches(pattern: &[u8], value: &[u8]) -> bool {
    let mut parts = pattern.split(|&byte| byte == b'*');
    let (first, last) = (parts.next().unwrap_or_default(), parts.next_back().unwrap_or_default());
    let middle = value.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    let after =
        |rest: &'_ [u8], part: &[u8]| memchr::memmem::find(rest, part).map(|at| at + part.len());
    middle
        .and_then(|middle| parts.try_fold(middle, |rest, part| Some(&rest[after(rest, part)?..])))
        .is_some()
}
