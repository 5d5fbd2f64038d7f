//! Descriptors as they are typed: `key=value,key=value`.

use anyhow::{Result, ensure};
use clap::Args;

use crate::server::wire::{RateLimitDescriptor, RateLimitRequest, rate_limit_descriptor::Entry};

#[derive(Args)]
pub struct Typed {
    domain: String,
    /// KEY=VALUE,KEY=VALUE; a backslash makes the next character plain text
    #[arg(required = true, value_name = "DESCRIPTOR")]
    pub descriptors: Vec<String>,
}

impl Typed {
    pub fn request(&self) -> Result<RateLimitRequest> {
        let descriptor = |text: &String| {
            let entries = pairs(text)?.into_iter().map(|(key, value)| Entry {
                key: key.into(),
                value: value.unwrap_or_default().into(),
            });
            Ok(RateLimitDescriptor { entries: entries.collect(), ..Default::default() })
        };
        let descriptors = self.descriptors.iter().map(descriptor).collect::<Result<_>>()?;
        Ok(RateLimitRequest { domain: self.domain.clone(), descriptors, hits_addend: 0 })
    }
}

/// Each key, and its value if it has an `=`.
pub fn pairs(text: &str) -> Result<Vec<(String, Option<String>)>> {
    let (mut pairs, mut pair) = (Vec::new(), (String::new(), None::<String>));
    let mut letters = text.chars();
    while let Some(letter) = letters.next() {
        match letter {
            ',' => pairs.push(std::mem::take(&mut pair)),
            '=' if pair.1.is_none() => pair.1 = Some(String::new()),
            _ => {
                let plain = if letter == '\\' { letters.next().unwrap_or(letter) } else { letter };
                pair.1.as_mut().unwrap_or(&mut pair.0).push(plain);
            }
        }
    }
    pairs.push(pair);
    ensure!(
        pairs.iter().all(|(key, _)| !key.is_empty()),
        "{text:?} has an entry with no key; write KEY=VALUE,KEY=VALUE"
    );
    Ok(pairs)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_value_can_hold_the_separators() {
        let expected = [("a", Some("b=c,d")), ("e", None), ("f=", Some(""))];
        let expected = expected.map(|(key, value)| (key.to_owned(), value.map(str::to_owned)));
        assert_eq!(super::pairs(r"a=b=c\,d,e,f\==").unwrap(), expected);
        assert!(["", "a=b,", "=b"].iter().all(|text| super::pairs(text).is_err()));
    }
}
