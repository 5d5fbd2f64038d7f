//! A line of JSON, read no further than is needed.

use std::{borrow::Cow, fmt};

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

/// Case is ignored, and `-` is `_`.
pub fn is_same_name(one: &str, other: &str) -> bool {
    let plain = |byte: u8| if byte == b'-' { b'_' } else { byte.to_ascii_lowercase() };
    one == other || one.len() == other.len() && one.bytes().map(plain).eq(other.bytes().map(plain))
}

/// Servers copy a header's bytes into their JSON as they are, or as nginx's `\x22`. This spells each
/// out as text, so that values which differ still do.
pub fn mend(line: &[u8]) -> Vec<u8> {
    let mut mended = Vec::with_capacity(line.len());
    for chunk in line.utf8_chunks() {
        let mut bytes = chunk.valid().bytes();
        while let Some(byte) = bytes.next() {
            match byte {
                b'\\' => match bytes.next() {
                    Some(next) if b"\"\\/bfnrtu".contains(&next) => mended.extend([byte, next]),
                    next => mended.extend([byte, byte].into_iter().chain(next)),
                },
                0..b' ' => mended.extend(format!("\\u{byte:04x}").bytes()),
                _ => mended.push(byte),
            }
        }
        for byte in chunk.invalid() {
            mended.extend(format!("\\\\x{byte:02X}").bytes());
        }
    }
    mended
}

#[derive(serde::Deserialize)]
pub struct Text<'a>(#[serde(borrow)] pub Cow<'a, str>);

/// A JSON object whose values are parsed only when asked for.
pub struct Object<'a>(Vec<(Text<'a>, &'a RawValue)>);

impl<'a> Object<'a> {
    /// Case is ignored, and `-` is `_`.
    pub fn get(&self, name: &str) -> Option<&'a RawValue> {
        self.0.iter().find(|(own, _)| is_same_name(&own.0, name)).map(|(_, value)| *value)
    }

    pub fn parse(text: &'a [u8]) -> Result<Self, String> {
        let text = str::from_utf8(text).map_err(|_| "JSON that is not UTF-8")?;
        serde_json::from_str(text)
            .map_err(|error| format!("not valid JSON at column {}", error.column()))
    }

    /// A dot in `path` leads into an object, unless a name has that dot. Of a list, it is the first.
    pub fn text(&self, path: &str) -> Option<Cow<'a, [u8]>> {
        if let Some(value) = self.get(path) {
            return scalar(value);
        }
        path.match_indices('.').find_map(|(dot, _)| {
            serde_json::from_str::<Object>(self.get(&path[..dot])?.get())
                .ok()?
                .text(&path[dot + 1..])
        })
    }

    /// The paths of its values, down to so many objects.
    pub fn paths(&self, depth: usize) -> Vec<String> {
        let below = |(Text(name), value): &(Text, &RawValue)| match serde_json::from_str::<Object>(
            value.get(),
        ) {
            Ok(inner) if depth > 0 => {
                inner.paths(depth - 1).iter().map(|path| format!("{name}.{path}")).collect()
            }
            _ => vec![name.to_string()],
        };
        self.0.iter().flat_map(below).collect()
    }
}

fn scalar(value: &RawValue) -> Option<Cow<'_, [u8]>> {
    match value.get().as_bytes() {
        [b'"', text @ .., b'"'] if !text.contains(&b'\\') => Some(text.into()),
        [b'"', ..] => {
            serde_json::from_str::<String>(value.get()).ok().map(|text| text.into_bytes().into())
        }
        [b'[', ..] => {
            let items: Vec<&RawValue> = serde_json::from_str(value.get()).ok()?;
            scalar(items.first().filter(|first| !first.get().starts_with('['))?)
        }
        [b'n' | b'{', ..] => None,
        text => Some(text.into()),
    }
}

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(json: D) -> Result<Self, D::Error> {
        json.deserialize_map(Self(Vec::with_capacity(24)))
    }
}

impl<'de> Visitor<'de> for Object<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'de>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some(entry) = map.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}
