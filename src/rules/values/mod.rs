//! `keys`: how a key's values are read, before they are matched and counted.

pub mod address;
mod path;
#[cfg(test)]
mod tests;

use address::Prefixes;
use foldhash::HashMap;

use super::{
    Request,
    fields::{Field, Fields},
};

pub const FIELDS: [&str; 4] = ["as", "trusted_hops", "ipv4_prefix", "ipv6_prefix"];
/// A normal path can be three times as long. Once a request has had so many bytes of paths, only the
/// start of each further one is read.
const MOST_OF_PATHS: usize = 4 << 20;
const START_OF_A_PATH: usize = 64;

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Path,
    Lowercase,
    /// A value is read as its whole address, so that rules can tell apart the addresses of one
    /// network. The prefixes apply to how it is counted.
    Address {
        trusted_hops: usize,
        prefixes: Prefixes,
    },
}

impl Form {
    pub fn read(self, value: &[u8]) -> Vec<u8> {
        match self {
            Self::Path => path::normal(value),
            Self::Lowercase => lowercase(value),
            Self::Address { trusted_hops, .. } => match address::read(value, trusted_hops) {
                Ok(address) => address.to_string().into(),
                Err(text) => text.into(),
            },
        }
    }

    /// A rule's `value`, spelled as the values that it is meant for will be.
    pub fn read_rule(self, text: &str) -> String {
        let read = match self {
            Self::Path if text.contains('*') => path::with_normal_escapes(text.as_bytes()),
            Self::Address { .. } if text.contains('*') => lowercase(text.as_bytes()),
            _ => self.read(text.as_bytes()),
        };
        String::from_utf8_lossy(&read).into()
    }

    /// Whether `text` is no part of any value that has been read.
    pub fn never_has(self, text: &[u8]) -> bool {
        // It may end within an escape.
        let whole = match text {
            [start @ .., b'%'] | [start @ .., b'%', _] => start,
            _ => text,
        };
        self == Self::Path && path::with_normal_escapes(whole) != whole
    }

    fn of(field: Field) -> Option<Self> {
        if field.node.text().is_some() {
            return field.error("a key's form is a map, such as `{as: path}`");
        }
        let fields = field.only_fields(&FIELDS)?;
        let address = Self::Address { trusted_hops: 0, prefixes: Prefixes::WHOLE };
        let choices = [("path", Self::Path), ("lowercase", Self::Lowercase), ("address", address)];
        let form = fields.get("as").or_else(|| field.error("`as` is missing"))?.choice(&choices)?;
        if form == address {
            return Some(Self::of_address(&fields));
        }
        match fields.iter().find(|field| field.name != "as") {
            Some(other) => other.error(format!("`{}` needs `as: address`", other.name)),
            None => Some(form),
        }
    }

    fn of_address(fields: &Fields) -> Self {
        let number = |name, most, default| {
            fields.get(name).and_then(|field| field.whole(0..=most)).unwrap_or(default)
        };
        Self::Address {
            trusted_hops: number("trusted_hops", 64, 0) as usize,
            prefixes: Prefixes {
                ipv4: number("ipv4_prefix", 32, 32) as u8,
                ipv6: number("ipv6_prefix", 128, 128) as u8,
            },
        }
    }
}

/// Letter by letter, so that a letter's form does not depend on its neighbours. Greek has a second
/// small sigma for the end of a word.
fn lowercase(value: &[u8]) -> Vec<u8> {
    let value = str::from_utf8(value).map_or(value.trim_ascii(), |text| text.trim().as_bytes());
    let mut lower = Vec::with_capacity(value.len());
    for chunk in value.utf8_chunks() {
        let letters = chunk.valid().chars().flat_map(char::to_lowercase);
        let text: String = letters.map(|letter| if letter == 'ς' { 'σ' } else { letter }).collect();
        lower.extend_from_slice(text.as_bytes());
        lower.extend_from_slice(chunk.invalid());
    }
    lower
}

/// The forms of one domain's keys.
#[derive(Clone, Default)]
pub struct Keys(HashMap<Box<[u8]>, Form>);

impl Keys {
    /// Adds the entries of a `keys` section.
    pub fn add(&mut self, section: Field) {
        for (key, field) in section.entries().unwrap_or_default() {
            if let Some(form) = Form::of(field)
                && self.0.insert(key.as_bytes().into(), form).is_some_and(|other| other != form)
            {
                field.reject(format!("the key `{}` is read in two ways", key.escape_debug()));
            }
        }
    }

    pub fn form(&self, key: &[u8]) -> Option<Form> {
        self.0.get(key).copied()
    }

    pub fn prefixes(&self, key: &[u8]) -> Prefixes {
        match self.form(key) {
            Some(Form::Address { prefixes, .. }) => prefixes,
            _ => Prefixes::WHOLE,
        }
    }

    /// The request with its values read, if that changes any.
    pub fn read(&self, request: &Request) -> Option<Box<Request>> {
        if self.0.is_empty() {
            return None;
        }
        let (mut copy, mut room) = (None, MOST_OF_PATHS);
        for (number, descriptor) in request.descriptors.iter().enumerate() {
            for (depth, entry) in descriptor.entries.iter().enumerate() {
                let Some(form) = self.form(&entry.key) else { continue };
                let mut value = &entry.value[..];
                if form == Form::Path {
                    value = &value[..value.len().min(room.max(START_OF_A_PATH))];
                    room = room.saturating_sub(value.len());
                }
                let read = form.read(value);
                if read != entry.value {
                    let copy = copy.get_or_insert_with(|| Box::new(request.clone()));
                    copy.descriptors[number].entries[depth].value = read.into();
                }
            }
        }
        copy
    }
}
