//! Typed reading of YAML maps. A bad field is reported and read as absent, so that one pass finds
//! every problem.

use std::{cell::RefCell, ops::RangeInclusive, sync::Arc, time::Duration};

use smallvec::SmallVec;

use super::{
    Place, Report, printable,
    problem::hint,
    yaml::{Node, Value},
};

/// envoyproxy/ratelimit allows each of its fields anywhere, and ignores one that is out of place.
const TOLERATED: [&str; 16] = [
    "domain",
    "key",
    "value",
    "descriptors",
    "rate_limit",
    "unit",
    "requests_per_unit",
    "unlimited",
    "shadow_mode",
    "quota_mode",
    "name",
    "replaces",
    "detailed_metric",
    "value_to_metric",
    "share_threshold",
    "metadata",
];

/// One source, and where its problems go.
pub struct Reader<'r> {
    pub file: Arc<str>,
    pub report: &'r RefCell<Report>,
}

/// A field that is present and not null.
#[derive(Clone, Copy)]
pub struct Field<'a> {
    pub name: &'static str,
    pub node: &'a Node<'a>,
    reader: &'a Reader<'a>,
}

#[derive(Clone, Default)]
pub struct Fields<'a>(SmallVec<[Field<'a>; 6]>);

impl<'a> Reader<'a> {
    pub fn place(&self, node: &Node) -> Place {
        Place { file: self.file.clone(), line: node.line }
    }

    /// Returns `None`, to stand for the value that could not be had.
    pub fn error<T>(&self, node: &Node, message: impl Into<String>) -> Option<T> {
        self.report.borrow_mut().add(true, self.place(node), node.column, message.into());
        None
    }

    pub fn reject(&self, node: &Node, message: impl Into<String>) {
        self.error::<()>(node, message);
    }

    pub fn warn(&self, node: &Node, message: impl Into<String>) {
        self.report.borrow_mut().add(false, self.place(node), node.column, message.into());
    }

    /// Reads `node` as a map of the fields `known` for `what`.
    pub fn fields(
        &'a self,
        node: &'a Node<'a>,
        what: &str,
        known: &[&'static str],
    ) -> Option<Fields<'a>> {
        self.read_fields(node, what, known, &TOLERATED)
    }

    /// The same where envoyproxy/ratelimit has no say, so that any other field is an error.
    pub fn only_fields(
        &'a self,
        node: &'a Node<'a>,
        what: &str,
        known: &[&'static str],
    ) -> Option<Fields<'a>> {
        self.read_fields(node, what, known, &[])
    }

    fn read_fields(
        &'a self,
        node: &'a Node<'a>,
        what: &str,
        known: &[&'static str],
        tolerated: &[&str],
    ) -> Option<Fields<'a>> {
        let Value::Map(pairs) = &node.value else {
            return self
                .error(node, format!("{what} must be a map of fields, not {}", describe(node)));
        };
        let mut fields = Fields::default();
        for (key, node) in pairs.iter() {
            let text = key.text().unwrap_or_default();
            if let Some(&name) = known.iter().find(|name| **name == text) {
                if fields.get(name).is_some() {
                    self.warn(key, format!("`{name}` is given twice; the last one counts"));
                    fields.0.retain(|field| field.name != name);
                }
                if !matches!(node.value, Value::Null) {
                    fields.0.push(Field { name, node, reader: self });
                } else if let Some(effect) = effect_of_an_empty(name).filter(|_| key.line > 0) {
                    self.warn(
                        key,
                        format!(
                            "`{name}` is empty, so {effect}; check the indentation of what follows"
                        ),
                    );
                }
            } else if tolerated.contains(&text) {
                self.warn(key, format!("`{text}` has no effect in {what}; check its indentation"));
            } else if text.starts_with(|letter: char| letter.is_whitespace() && !letter.is_ascii())
            {
                self.reject(
                    key,
                    "the line is indented with a no-break space; YAML takes only plain spaces",
                );
            } else {
                let hint = hint(text, known.iter().copied());
                self.reject(key, format!("unknown field {} in {what}{hint}", describe(key)));
            }
        }
        Some(fields)
    }
}

/// For the fields that are hardly ever left empty on purpose.
fn effect_of_an_empty(name: &str) -> Option<&'static str> {
    match name {
        "rate_limit" | "rate_limits" => Some("nothing is limited here"),
        "value" | "cidr" | "regex" => Some("the rule is for every value"),
        _ => None,
    }
}

fn describe(node: &Node) -> String {
    match &node.value {
        Value::Null => "nothing".into(),
        Value::Scalar { text, .. } => format!("`{}`", printable(text.as_bytes())),
        Value::List(_) => "a list".into(),
        Value::Map(_) => "a map".into(),
    }
}

impl<'a> Fields<'a> {
    pub fn get(&self, name: &str) -> Option<Field<'a>> {
        self.0.iter().find(|field| field.name == name).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = Field<'a>> {
        self.0.iter().copied()
    }

    /// These fields, and those of `outer` that they do not give.
    pub fn over(&self, outer: &Self) -> Self {
        Self(
            self.iter()
                .chain(outer.iter().filter(|field| self.get(field.name).is_none()))
                .collect(),
        )
    }

    pub fn flag(&self, name: &str) -> bool {
        self.get(name).and_then(Field::flag).unwrap_or(false)
    }

    /// An empty text is no text.
    pub fn text(&self, name: &str) -> Option<&'a str> {
        self.get(name)?.text().filter(|text| !text.is_empty())
    }

    pub fn list(&self, name: &str) -> &'a [Node<'a>] {
        self.get(name).and_then(Field::list).unwrap_or_default()
    }
}

/// The booleans of YAML 1.1.
pub fn boolean(text: &str) -> Option<bool> {
    let any = |words: [&str; 4]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    let (yes, no) = (any(["true", "yes", "on", "y"]), any(["false", "no", "off", "n"]));
    (yes || no).then_some(yes)
}

/// The numbers of YAML 1.1, in which an unquoted `010` is eight.
pub fn number(text: &str, plain: bool) -> Option<f64> {
    let digits = text.trim().replace('_', "");
    let radix = |digits: &str, radix| u64::from_str_radix(digits, radix).ok().map(|n| n as f64);
    let special = match digits.split_at_checked(2) {
        Some(("0x", rest)) => radix(rest, 16),
        Some(("0o", rest)) => radix(rest, 8),
        Some(("0b", rest)) => radix(rest, 2),
        _ if plain && digits.starts_with('0') => radix(&digits, 8),
        _ => None,
    };
    special.or_else(|| digits.parse().ok()).filter(|number: &f64| number.is_finite())
}

impl<'a> Field<'a> {
    pub fn error<T>(self, message: impl Into<String>) -> Option<T> {
        self.reader.error(self.node, message)
    }

    pub fn reject(self, message: impl Into<String>) {
        self.reader.reject(self.node, message);
    }

    pub fn warn(self, message: impl Into<String>) {
        self.reader.warn(self.node, message);
    }

    fn expected<T>(self, kind: &str) -> Option<T> {
        self.error(format!("`{}` must be {kind}, not {}", self.name, describe(self.node)))
    }

    pub fn fields(self, known: &[&'static str]) -> Option<Fields<'a>> {
        self.reader.fields(self.node, &format!("`{}`", self.name), known)
    }

    pub fn only_fields(self, known: &[&'static str]) -> Option<Fields<'a>> {
        self.reader.only_fields(self.node, &format!("`{}`", self.name), known)
    }

    /// A map whose names are the user's own.
    pub fn entries(self) -> Option<Vec<(&'a str, Self)>> {
        let Value::Map(pairs) = &self.node.value else { return self.expected("a map") };
        let entry = |(key, node): &'a (Node, Node)| {
            let name = key.text().or_else(|| self.reader.error(key, "a key must be text"))?;
            Some((name, Self { node, ..self }))
        };
        Some(pairs.iter().filter_map(entry).collect())
    }

    /// As typed: `1.10` and `true` are text too.
    pub fn text(self) -> Option<&'a str> {
        self.node.text().or_else(|| self.expected("text"))
    }

    pub fn list(self) -> Option<&'a [Node<'a>]> {
        match &self.node.value {
            Value::List(items) => Some(items),
            _ => self.expected("a list, each item starting with `- `"),
        }
    }

    pub fn flag(self) -> Option<bool> {
        let flag = self.node.text().and_then(|text| boolean(text.trim()));
        flag.or_else(|| self.expected("true or false"))
    }

    fn any_number(self) -> Option<f64> {
        let Value::Scalar { text, plain } = &self.node.value else { return None };
        let value = number(text, *plain)?;
        if text.starts_with('0') && number(text, false) != Some(value) {
            self.reader.warn(
                self.node,
                format!("`{text}` starts with 0, so it is octal and means {value}"),
            );
        }
        Some(value)
    }

    /// A number that may also be written as a percentage.
    pub fn fraction(self, range: RangeInclusive<f64>) -> Option<f64> {
        let percent = self.node.text().and_then(|text| text.trim().strip_suffix('%'));
        let fraction = percent
            .map_or_else(|| self.any_number(), |percent| Some(number(percent, false)? / 100.0));
        fraction.filter(|fraction| range.contains(fraction)).or_else(|| match *range.end() {
            f64::MAX => self.expected("a number or a percentage"),
            end => self.expected(&format!(
                "a number from {} to {end}, or a percentage, where 1 is 100%",
                range.start()
            )),
        })
    }

    /// A fraction that is seldom above 1, so that `5` is most likely meant as `5%`.
    pub fn small_fraction(self, most: f64) -> Option<f64> {
        let fraction = self.fraction(0.0..=most)?;
        if fraction > 1.0 && !self.node.text()?.trim().ends_with('%') {
            let (name, percent) = (self.name, fraction * 100.0);
            self.warn(format!("`{name}: {fraction}` means {percent}%; write `{fraction}%` or `{percent}%`, whichever is meant"));
        }
        Some(fraction)
    }

    pub fn whole(self, range: RangeInclusive<u64>) -> Option<u64> {
        let whole = self.any_number().filter(|number| *number >= 0.0 && number.fract() == 0.0);
        let whole = whole.map(|number| number as u64).filter(|whole| range.contains(whole));
        whole.or_else(|| {
            self.expected(&format!("a whole number from {} to {}", range.start(), range.end()))
        })
    }

    pub fn duration(self) -> Option<Duration> {
        let duration = self.node.text().and_then(|text| humantime::parse_duration(text).ok());
        duration.or_else(|| self.expected("a duration such as 500ms, 30s or 5m"))
    }

    /// One of `choices`, in any case, and singular or plural.
    pub fn choice<T: Copy>(self, choices: &[(&'static str, T)]) -> Option<T> {
        let text = self.text()?.trim();
        let singular = text.strip_suffix(['s', 'S']).unwrap_or(text);
        let matches =
            |name: &str| name.eq_ignore_ascii_case(text) || name.eq_ignore_ascii_case(singular);
        choices.iter().find(|(name, _)| matches(name)).map(|(_, value)| *value).or_else(|| {
            let hint = hint(text, choices.iter().map(|(name, _)| *name));
            self.error(format!("unknown {} {}{hint}", self.name, describe(self.node)))
        })
    }
}
