//! How a dotted name and its tags are written in a line.

use std::collections::BTreeMap;

use regex::Regex;

pub struct Dialect {
    /// For every line.
    pub tags: BTreeMap<String, String>,
    /// `None` for plain StatsD, whose tags are part of the name.
    pub mogrifiers: Option<Vec<Mogrifier>>,
}

/// Turns the names that match into another name and tags. In those, `$1` is the first group.
pub struct Mogrifier {
    pub pattern: Regex,
    pub name: String,
    pub tags: BTreeMap<String, String>,
}

/// A name holds users' text. Receivers would take these characters for the start of a value or a tag.
fn plain(text: &str, also: &[char]) -> String {
    let special =
        |letter: char| letter.is_whitespace() || ",#|[]".contains(letter) || also.contains(&letter);
    text.replace(special, "_")
}

impl Dialect {
    /// The name to send, and DogStatsD's tags.
    pub fn spell(&self, dotted: &str) -> (String, Vec<String>) {
        let mut name = plain(dotted, &[]);
        while name.contains(".__") {
            name = name.replace(".__", "._");
        }
        let Some(mogrifiers) = &self.mogrifiers else {
            let tag = |(key, value): (&String, &String)| {
                format!(".__{}={}", plain(key, &[':']), plain(value, &['.', ':']))
            };
            return (name + &self.tags.iter().map(tag).collect::<String>(), Vec::new());
        };
        let tag = |key: &str, value: &str| plain(&format!("{key}:{value}"), &[]);
        let mut tags: Vec<_> = self.tags.iter().map(|(key, value)| tag(key, value)).collect();
        for Mogrifier { pattern, name: template, tags: more } in mogrifiers {
            if let Some(groups) = pattern.captures(&name) {
                tags.extend(more.iter().map(|(key, template)| tag(key, &fill(template, &groups))));
                return (plain(&fill(template, &groups), &[':']), tags);
            }
        }
        (name, tags)
    }
}

/// Unlike in `Captures::expand`, `$1_x` is the first group and then `_x`, and the number of no group
/// stays as it is.
fn fill(template: &str, groups: &regex::Captures) -> String {
    let mut pieces = template.split('$');
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let rest = piece.trim_start_matches(|letter: char| letter.is_ascii_digit());
        match piece[..piece.len() - rest.len()].parse().ok().filter(|&number| number < groups.len())
        {
            Some(number) => {
                text.extend([groups.get(number).map_or("", |group| group.as_str()), rest])
            }
            None => text.extend(["$", piece]),
        }
    }
    text
}
