//! The rules that a log calls for where there is no rule file: one for each list of keys in it.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use crate::{replay::log::Sorted, rules::Request};

const MOST_LEVELS: usize = 200;

/// The keys that can come next, in a descriptor or at the start of one.
#[derive(Default)]
struct Level {
    /// Whether a descriptor ends here.
    is_end: bool,
    next: BTreeMap<String, Level>,
}

/// By domain.
#[derive(Default)]
pub struct Outline(BTreeMap<String, Level>);

/// The domain, and the keys that lead to a rule.
pub type Path<'a> = (&'a str, &'a [&'a str]);

fn scalar(text: &str) -> String {
    let is_plain = text.starts_with(char::is_alphabetic)
        && text.chars().all(|letter| letter.is_ascii_alphanumeric() || "_-.".contains(letter))
        && !text.eq_ignore_ascii_case("null");
    if is_plain { text.into() } else { serde_json::Value::from(text).to_string() }
}

impl Outline {
    pub fn of(log: &Sorted) -> Result<Self> {
        let (mut outline, mut levels) = (Self::default(), 0);
        log.each(|_, Request { domain, descriptors, .. }| {
            let has_a_rule = |own: &&crate::rules::Descriptor| {
                own.limit.is_none()
                    && own.ticket().is_none()
                    && !own.entries.is_empty()
                    && own.entries.iter().all(|entry| !entry.key.is_empty())
            };
            for descriptor in descriptors.iter().filter(has_a_rule) {
                if levels > MOST_LEVELS {
                    return;
                }
                let mut level = outline.0.entry(domain.clone()).or_default();
                for entry in &descriptor.entries {
                    level = level
                        .next
                        .entry(String::from_utf8_lossy(&entry.key).into())
                        .or_insert_with(|| {
                            levels += 1;
                            Level::default()
                        });
                }
                level.is_end = true;
            }
        })?;
        ensure!(
            levels <= MOST_LEVELS,
            "the log has over {MOST_LEVELS} kinds of descriptor; give --rules for those to advise on"
        );
        ensure!(levels > 0, "the log has no descriptor that a rule could limit");
        Ok(outline)
    }

    /// A rule file. `fields` gives the lines of a rule after its key, indented by so many spaces.
    pub fn write(&self, fields: &dyn Fn(Path, usize) -> String) -> String {
        let document = |(domain, level): (&String, &Level)| {
            format!("domain: {}\n{}", scalar(domain), level.write(domain, &[], 0, fields))
        };
        self.0.iter().map(document).collect::<Vec<_>>().join("---\n")
    }
}

impl Level {
    fn write(
        &self,
        domain: &str,
        path: &[&str],
        indent: usize,
        fields: &dyn Fn(Path, usize) -> String,
    ) -> String {
        let mut text = if self.is_end { fields((domain, path), indent) } else { String::new() };
        if !self.next.is_empty() {
            text += &format!("{:indent$}descriptors:\n", "");
        }
        for (key, level) in &self.next {
            text += &format!("{:indent$}  - key: {}\n", "", scalar(key));
            text += &level.write(domain, &[path, &[key]].concat(), indent + 4, fields);
        }
        text
    }
}
