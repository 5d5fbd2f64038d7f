//! Why a descriptor matches no rule.

use super::{Entry, Rules, printable, problem, tree::Branch, values::address::Prefixes};

/// How many alternatives are listed.
const LISTED: usize = 8;

fn list(mut items: Vec<String>) -> String {
    items.sort();
    let more = items.len().saturating_sub(LISTED);
    items.truncate(LISTED);
    items.join(", ") + &if more > 0 { format!(" and {more} more") } else { String::new() }
}

fn suggestion(word: &[u8], known: &[String]) -> String {
    problem::suggestion(&String::from_utf8_lossy(word), known.iter().map(String::as_str))
        .unwrap_or_default()
}

impl Rules {
    /// A descriptor that matches nothing, and why.
    pub fn explain(&self, domain: &str, entries: &[Entry]) -> String {
        format!("{}: {}", self.show(entries), self.mismatch(domain, entries).unwrap_or_default())
    }

    /// Where matching stops and what was close, or `None` if a rule is reached.
    pub fn mismatch(&self, domain: &str, entries: &[Entry]) -> Option<String> {
        if entries.iter().any(|entry| super::brings_a_ticket(&entry.key)) {
            return Some("it brings a ticket back, which needs no rule".into());
        }
        let Some(domain) = self.domain(domain) else {
            let known: Vec<String> = self.domains.keys().cloned().collect();
            let (name, hint) = (printable(domain), suggestion(domain.as_bytes(), &known));
            return Some(format!("there is no domain `{name}` (there are: {}){hint}", list(known)));
        };
        let (mut children, mut rule) = (Some(&domain.root), None);
        let keys =
            |children: &super::tree::Children| children.0.keys().map(printable).collect::<Vec<_>>();
        for (depth, entry) in entries.iter().enumerate() {
            let at = format!(
                "matching stopped at entry {}, `{}`",
                depth + 1,
                self.show(&entries[depth..=depth])
            );
            let Some(level) = children else {
                let end = rule
                    .map(|rule: &super::Rule| format!(" at {}", rule.place))
                    .unwrap_or_default();
                return Some(format!(
                    "{at}: the rule{end} ends one level above, and only the last entry's rule counts"
                ));
            };
            let Some((node, _)) = level.find(entry, Prefixes::WHOLE) else {
                return Some(match level.0.get(&*entry.key) {
                    Some(branch) => format!("{at}: {}", self.no_such_value(branch, entry)),
                    None => {
                        let known = keys(level);
                        let mut hint = suggestion(&entry.key, &known);
                        if entries[depth + 1..]
                            .iter()
                            .any(|later| level.find(later, Prefixes::WHOLE).is_some())
                        {
                            hint += "; a later entry would match here, and order matters";
                        }
                        format!(
                            "{at}: no rule has this key here (there are: {}){hint}",
                            list(known)
                        )
                    }
                });
            };
            (children, rule) = (node.children.as_deref(), node.rule.as_deref());
        }
        let next = list(children.map(keys).unwrap_or_default());
        rule.is_none().then(|| format!("the descriptor is too short: the rules go on with {next}"))
    }

    fn no_such_value(&self, branch: &Branch, Entry { key, value }: &Entry) -> String {
        let wild = branch.wilds().map(|wild| printable(&wild.text));
        let known: Vec<_> =
            branch.exact.keys().map(|value| self.show_value(key, value)).chain(wild).collect();
        let hint = if self.is_sensitive(key) { String::new() } else { suggestion(value, &known) };
        format!("the key has no rule for this value (there are: {}){hint}", list(known))
    }
}
