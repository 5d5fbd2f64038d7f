//! What holds for calls of every domain.

use anyhow::{Context, Result};

use super::{Env, all_quotas};

/// The names of headers for the limit, what remains and the reset.
type Names = [String; 3];

#[derive(Default)]
pub struct Behaviour {
    pub shadow: bool,
    pub all_quotas: bool,
    /// Single precision, so that a threshold is rounded as envoyproxy/ratelimit rounds it.
    pub near_ratio: f32,
    pub dynamic_metadata: bool,
    pub response_headers: Option<Names>,
    /// For the upstream.
    pub request_headers: Option<Names>,
    /// The response also tells of the tightest limit of each unit.
    pub unit_headers: bool,
}

impl Behaviour {
    pub(super) fn read(env: &Env) -> Result<Self> {
        let ratio = |text: &str| {
            let number = text.parse().ok().filter(|number| (0.0..f32::INFINITY).contains(number));
            number.context("must be a number such as 0.8")
        };
        Ok(Self {
            shadow: env.flag("SHADOW_MODE")?,
            all_quotas: all_quotas(env)?,
            near_ratio: env.with("NEAR_LIMIT_RATIO", ratio)?.unwrap_or(0.8),
            dynamic_metadata: env.flag("RESPONSE_DYNAMIC_METADATA")?,
            response_headers: names(env, "LIMIT_RESPONSE_HEADERS_ENABLED", "LIMIT")?,
            request_headers: names(env, "LIMIT_REQUEST_HEADERS_ENABLED", "LIMIT_REQUEST")?,
            unit_headers: env.flag("LIMIT_PER_UNIT_HEADERS_ENABLED")?,
        })
    }
}

/// `family` starts the variables that rename the headers which `switch` turns on.
fn names(env: &Env, switch: &str, family: &str) -> Result<Option<Names>> {
    let name = |part: &str| -> Result<String> {
        let valid = |text: &str| http::HeaderName::try_from(text).map(|_| text.to_owned());
        let own = env.with(&format!("{family}_{}_HEADER", part.to_uppercase()), valid)?;
        Ok(own.unwrap_or_else(|| format!("RateLimit-{part}")))
    };
    env.flag(switch)?.then(|| Ok([name("Limit")?, name("Remaining")?, name("Reset")?])).transpose()
}
