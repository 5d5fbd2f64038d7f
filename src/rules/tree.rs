//! The rules of a domain, arranged for matching one entry a level.

use std::net::IpAddr;

use foldhash::HashMap;
use ipnet::IpNet;
use smallvec::SmallVec;

use super::{Entry, Rule};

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
    pub any: Option<Node>,
}

pub struct Node {
    pub rule: Option<Box<Rule>>,
    pub children: Option<Box<Children>>,
    pub line: u32,
}

/// A pattern or a range.
pub struct Wild {
    pub text: Box<[u8]>,
    /// All values that match share one counter.
    pub shared: bool,
    pub node: Node,
}

/// What a value is counted as.
pub enum Counted<'a> {
    Itself,
    /// One address can be spelled in many ways.
    Address(IpAddr),
    Pattern(&'a [u8]),
}

impl Children {
    pub fn find(&self, entry: &Entry) -> Option<(&Node, Counted<'_>)> {
        let branch = self.0.get(&*entry.key)?;
        if let Some(node) = branch.exact.get(&*entry.value) {
            return Some((node, Counted::Itself));
        }
        let range = branch
            .range_of(&entry.value)
            .map(|(range, address)| (range, Counted::Address(address)));
        let pattern =
            || branch.patterns.iter().find(|pattern| matches(&pattern.text, &entry.value));
        match range.or_else(|| Some((pattern()?, Counted::Itself))) {
            Some((wild, _)) if wild.shared => Some((&wild.node, Counted::Pattern(&wild.text))),
            Some((wild, counted)) => Some((&wild.node, counted)),
            None => Some((branch.any.as_ref()?, Counted::Itself)),
        }
    }

    pub fn collect<'a>(&'a self, rules: &mut Vec<&'a Rule>) {
        for branch in self.0.values() {
            let wild = branch.ranges.values().chain(&branch.patterns).map(|wild| &wild.node);
            for node in branch.exact.values().chain(wild).chain(&branch.any) {
                rules.extend(node.rule.as_deref());
                node.children.iter().for_each(|children| children.collect(rules));
            }
        }
    }
}

impl Branch {
    fn range_of(&self, value: &[u8]) -> Option<(&Wild, IpAddr)> {
        self.prefixes.first()?;
        let address = std::str::from_utf8(value).ok()?.parse::<IpAddr>().ok()?.to_canonical();
        let within = |&prefix| self.ranges.get(&IpNet::new(address, prefix).ok()?.trunc());
        Some((self.prefixes.iter().find_map(within)?, address))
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
