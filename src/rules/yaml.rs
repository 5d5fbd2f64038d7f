//! YAML as a tree that keeps each node's line and each scalar's literal text.
//!
//! The tree is built from the events of granit-parser, the parser under serde-saphyr. Going through
//! serde would stop at the first error, and lose text such as `1.10` where keys are merged.

use std::{borrow::Cow, rc::Rc};

use foldhash::HashMap;
use granit_parser::{Event, Parser, ScalarStyle};
use indexmap::IndexMap;

pub const MOST_DEPTH: usize = 128;
/// The nodes that aliases may add to a file. A long scalar counts as one for each 64 bytes.
pub const MOST_ALIASED: usize = 2_000_000;

#[derive(Clone)]
pub struct Node<'t> {
    pub line: u32,
    pub column: u32,
    pub value: Value<'t>,
}

#[derive(Clone)]
pub enum Value<'t> {
    Null,
    /// `plain` if it was not quoted, and so may be a number or a boolean.
    Scalar {
        text: Cow<'t, str>,
        plain: bool,
    },
    List(Rc<[Node<'t>]>),
    Map(Rc<[(Node<'t>, Node<'t>)]>),
}

pub struct SyntaxError {
    pub line: u32,
    pub column: u32,
    pub message: String,
}

impl<'t> Node<'t> {
    pub fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Scalar { text, .. } => Some(text),
            _ => None,
        }
    }

    /// The value under `name`, if this is a map.
    pub fn get(&self, name: &str) -> Option<&Self> {
        let Value::Map(pairs) = &self.value else { return None };
        pairs.iter().rfind(|(key, _)| key.text() == Some(name)).map(|(_, value)| value)
    }

    fn fail<T>(&self, message: impl Into<String>) -> Result<T, SyntaxError> {
        Err(SyntaxError { line: self.line, column: self.column, message: message.into() })
    }

    /// For rules that come as data, with no text behind them.
    pub fn from_json(json: &'t serde_json::Value) -> Self {
        use serde_json::Value as Json;
        let node = |value| Self { line: 0, column: 0, value };
        let string = |text: &'t str| Value::Scalar { text: text.into(), plain: false };
        node(match json {
            Json::Null => Value::Null,
            Json::String(text) => string(text),
            Json::Bool(_) | Json::Number(_) => {
                Value::Scalar { text: json.to_string().into(), plain: true }
            }
            Json::Array(items) => Value::List(items.iter().map(Self::from_json).collect()),
            Json::Object(fields) => {
                let pair =
                    |(key, value): (&'t String, _)| (node(string(key)), Self::from_json(value));
                Value::Map(fields.iter().map(pair).collect())
            }
        })
    }
}

/// A finished node, with its size and depth were every alias written out.
#[derive(Clone)]
struct Measured<'t> {
    node: Node<'t>,
    size: usize,
    depth: usize,
}

/// A list or map whose end has not come.
struct Open<'t> {
    start: Measured<'t>,
    anchor: usize,
    items: Vec<Node<'t>>,
}

/// Puts a space before each comment that follows a quote or a bracket at once, as in `"day"#note`.
/// YAML forbids those, and envoyproxy/ratelimit's parser takes them.
pub fn separate_comments(mut text: String) -> String {
    /// Each one takes a pass over the file.
    const MOST: usize = 64;
    let suspects =
        text.as_bytes().array_windows().filter(|[a, b]| *b == b'#' && b"\"']}".contains(a));
    for _ in 0..suspects.take(MOST).count() {
        let Some(error) = Parser::new_from_str(&text).find_map(Result::err) else { break };
        let (line, column) = (error.marker().line(), error.marker().col());
        let start: usize =
            text.split_inclusive('\n').take(line.saturating_sub(1)).map(str::len).sum();
        match text[start..].char_indices().nth(column) {
            Some((at, '#')) => text.insert(start + at, ' '),
            _ => break,
        }
    }
    text
}

/// Parses every document of `text`.
pub fn parse(text: &str) -> Result<Vec<Node<'_>>, SyntaxError> {
    let (mut documents, mut stack) = (Vec::new(), Vec::<Open>::new());
    let (mut anchors, mut aliased) = (HashMap::<usize, Measured>::default(), 0);
    for event in Parser::new_from_str(text) {
        let (event, span) = event.map_err(|error| syntax_error(text, &error))?;
        let here =
            |value| Node { line: span.start.line() as u32, column: span.start.col() as u32, value };
        let too_deep = || here(Value::Null).fail(format!("nested deeper than {MOST_DEPTH} levels"));
        let (done, anchor) = match event {
            Event::Scalar { value, style, anchor_id, tag, .. } => {
                let plain = matches!(style, ScalarStyle::Plain { .. })
                    && tag.is_none_or(|tag| tag.suffix() != "str");
                let size = 1 + value.len() / 64;
                let null = plain && matches!(&*value, "" | "~" | "null" | "Null" | "NULL");
                let node =
                    here(if null { Value::Null } else { Value::Scalar { text: value, plain } });
                (Measured { node, size, depth: 0 }, anchor_id)
            }
            Event::SequenceStart { anchor_id, .. } | Event::MappingStart { anchor_id, .. } => {
                if stack.len() == MOST_DEPTH {
                    return too_deep();
                }
                let start = Measured { node: here(Value::Null), size: 1, depth: 1 };
                stack.push(Open { start, anchor: anchor_id, items: Vec::new() });
                continue;
            }
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => {
                let Some(Open { mut start, anchor, items }) = stack.pop() else { continue };
                let list = matches!(event, Event::SequenceEnd { .. });
                start.node.value = if list { Value::List(items.into()) } else { map(items)? };
                (start, anchor)
            }
            Event::Alias { anchor_id, .. } => {
                let Some(target) = anchors.get(&anchor_id) else {
                    return here(Value::Null).fail("this alias is inside its own anchor");
                };
                aliased += target.size;
                if aliased > MOST_ALIASED {
                    return here(Value::Null)
                        .fail(format!("aliases expand to more than {MOST_ALIASED} nodes"));
                } else if stack.len() + target.depth > MOST_DEPTH {
                    return too_deep();
                }
                (target.clone(), 0)
            }
            _ => continue,
        };
        if anchor != 0 {
            anchors.insert(anchor, done.clone());
        }
        match stack.last_mut() {
            Some(Open { start, items, .. }) => {
                (start.size, start.depth) =
                    (start.size + done.size, start.depth.max(done.depth + 1));
                items.push(done.node);
            }
            None => documents.push(done.node),
        }
    }
    Ok(documents)
}

type Pair<'t> = (Node<'t>, Node<'t>);

/// Pairs up keys and values. `<<` works as in envoyproxy/ratelimit's parser: what comes later
/// wins, but the first of a list of maps wins over the rest.
fn map<'t>(items: Vec<Node<'t>>) -> Result<Value<'t>, SyntaxError> {
    let (mut pairs, mut merges) = (Vec::with_capacity(items.len() / 2), false);
    let mut items = items.into_iter();
    while let (Some(key), Some(value)) = (items.next(), items.next()) {
        if !matches!(&key.value, Value::Scalar { text, plain: true } if text == "<<") {
            pairs.push((key, value));
            continue;
        }
        merges = true;
        let sources =
            if let Value::List(maps) = &value.value { maps } else { std::slice::from_ref(&value) };
        for source in sources.iter().rev() {
            let Value::Map(more) = &source.value else {
                return source.fail("`<<` takes a map, or a list of maps");
            };
            pairs.extend(more.iter().cloned());
        }
    }
    Ok(Value::Map(if merges { latest(pairs) } else { pairs.into() }))
}

/// Each key once, with its last value. A `rate_limit` keeps the earlier fields that it leaves out.
fn latest<'t>(pairs: Vec<Pair<'t>>) -> Rc<[Pair<'t>]> {
    let mut unique = IndexMap::<_, Pair>::new();
    for (key, mut value) in pairs {
        let name = key.text().map(str::to_owned);
        let earlier = unique.get(&name).filter(|_| key.text() == Some("rate_limit"));
        if let (Some(Value::Map(earlier)), Value::Map(later)) =
            (earlier.map(|(_, node)| &node.value), &value.value)
        {
            value.value = Value::Map(latest([&earlier[..], later].concat()));
        }
        unique.insert(name, (key, value));
    }
    unique.into_values().collect()
}

fn syntax_error(text: &str, error: &granit_parser::ScanError) -> SyntaxError {
    let (line, column) = (error.marker().line(), error.marker().col());
    // The parser stumbles only on a later line.
    let pasted = |own: &str| !own.trim_start().starts_with('#') && own.contains(":\u{A0}");
    if let Some(index) = text.lines().take(line).position(pasted) {
        let message = "a no-break space follows a colon; YAML takes only plain spaces".into();
        return SyntaxError { line: index as u32 + 1, column: 0, message };
    }
    let source = text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
    let indent = &source[..source.len() - source.trim_start().len()];
    let cause = if indent.contains('\t') {
        "the line is indented with a tab; YAML takes only spaces".into()
    } else if !indent.is_ascii() {
        "the line is indented with a no-break space; YAML takes only plain spaces".into()
    } else if source[source.char_indices().nth(column).map_or(0, |(at, _)| at)..].starts_with('*') {
        format!("{}; a value that starts with `*` must be quoted", error.info())
    } else {
        error.info()
    };
    SyntaxError {
        line: line as u32,
        column: column as u32,
        message: format!("not valid YAML: {cause}"),
    }
}
