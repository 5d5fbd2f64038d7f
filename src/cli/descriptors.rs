//! Descriptors as they are typed: `key=value,key=value`.

use anyhow::{Context, Result, ensure};
use clap::Args;

use crate::{
    limiter::Unit,
    server::wire::{
        RateLimitDescriptor, RateLimitRequest,
        rate_limit_descriptor::{Entry, RateLimitOverride},
    },
};

#[derive(Args)]
pub struct Typed {
    pub domain: String,
    /// KEY=VALUE,KEY=VALUE; a backslash makes the next character plain text
    #[arg(required = true, value_name = "DESCRIPTOR")]
    pub descriptors: Vec<String>,
}

/// Descriptors as a call sends them.
#[derive(Args)]
pub struct Sent {
    /// The limit that calls bring with them, such as 4/hour or 20/15minutes
    #[arg(long, value_name = "N/UNIT", value_parser = own_limit)]
    limit: Option<RateLimitOverride>,
    #[command(flatten)]
    pub typed: Typed,
}

fn own_limit(text: &str) -> Result<RateLimitOverride> {
    let (hits, period) = text.split_once('/').context("must be N/UNIT, such as 4/hour")?;
    let period = period.trim().to_lowercase();
    let name = period.trim_start_matches(|letter: char| letter.is_ascii_digit());
    let count = &period[..period.len() - name.len()];
    let unit =
        Unit::NAMES.into_iter().find(|(own, _)| *own == name.trim_start().trim_end_matches('s'));
    let (_, unit) =
        unit.context("the unit must be second, minute, hour, day, week, month or year")?;
    let fits = |count: &u32| (1..=unit.most()).contains(&u64::from(*count));
    let count = (!count.is_empty()).then(|| {
        count.parse().ok().filter(fits).context("the window must be from one unit to ten years")
    });
    Ok(RateLimitOverride {
        requests_per_unit: hits
            .trim()
            .parse()
            .ok()
            .context("N must be a whole number up to 4294967295")?,
        unit: unit as i32,
        unit_multiplier: count.transpose()?,
    })
}

impl Sent {
    pub fn request(&self) -> Result<RateLimitRequest> {
        let descriptor = |text: &String| {
            let entries = pairs(text)?.into_iter().map(|(key, value)| Entry {
                key: key.into(),
                value: value.unwrap_or_default().into(),
            });
            Ok(RateLimitDescriptor {
                entries: entries.collect(),
                limit: self.limit,
                ..Default::default()
            })
        };
        let descriptors = self.typed.descriptors.iter().map(descriptor).collect::<Result<_>>()?;
        Ok(RateLimitRequest { domain: self.typed.domain.clone(), descriptors, hits_addend: 0 })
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
