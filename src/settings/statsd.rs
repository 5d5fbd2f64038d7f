//! Whether to send to StatsD, where, and in which dialect.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, Result, ensure};

use super::Env;
use crate::telemetry::{
    go_regex,
    statsd::{Dialect, Mogrifier, Settings},
};

/// The variables that Datadog's own clients turn into tags.
const DATADOG_TAGS: [(&str, &str); 4] = [
    ("DD_ENV", "env"),
    ("DD_SERVICE", "service"),
    ("DD_VERSION", "version"),
    ("DD_ENTITY_ID", "dd.internal.entity_id"),
];

/// envoyproxy/ratelimit sends unless told not to. A weir that `stands_in` for it tries that too, in
/// case an exporter runs beside it; any other sends only when asked.
pub fn read(env: &Env, stands_in: bool) -> Result<Option<Settings>> {
    if env.flag("DISABLE_STATS")? {
        return Ok(None);
    }
    let names_a_sink =
        ["STATSD_HOST", "STATSD_PORT", "STATSD_PROTOCOL"].iter().any(|name| env.has(name));
    let (dog, plain) = (env.flag("USE_DOG_STATSD")?, env.flag_or("USE_STATSD", names_a_sink)?);
    let by_default = stands_in && !env.has("USE_STATSD") && !env.flag("USE_PROMETHEUS")?;
    if !(dog || plain || by_default) {
        return Ok(None);
    }
    if dog && env.flag("USE_STATSD")? {
        tracing::warn!("USE_STATSD and USE_DOG_STATSD are both true; sending only DogStatsD");
    }
    let interval = env.duration("STATS_FLUSH_INTERVAL")?.unwrap_or(Duration::from_secs(10));
    Ok(Some(Settings {
        host: env.text("STATSD_HOST").unwrap_or("localhost").trim_matches(['[', ']']).into(),
        port: env.parsed("STATSD_PORT")?.unwrap_or(8125),
        tcp: !dog && env.choice("STATSD_PROTOCOL", &["tcp", "udp"])? == "tcp",
        interval: interval.max(Duration::from_millis(10)),
        dialect: dialect(env, dog)?,
        asked_for: dog || plain,
    }))
}

fn tags(env: &Env, name: &str) -> Result<BTreeMap<String, String>> {
    let pairs = env.pairs(name, &[':'])?.into_iter();
    Ok(pairs.filter(|(key, value)| !key.is_empty() && !value.is_empty()).collect())
}

fn dialect(env: &Env, dog: bool) -> Result<Dialect> {
    let mut tags = tags(env, "EXTRA_TAGS")?;
    if !dog {
        return Ok(Dialect { tags, mogrifiers: None });
    }
    // There, too, they have been through a dotted name.
    for value in tags.values_mut() {
        *value = value.replace(['.', ':'], "_");
    }
    tags.extend(
        DATADOG_TAGS.into_iter().filter_map(|(name, tag)| Some((tag.into(), env.owned(name)?))),
    );
    let names = env.text("USE_DOG_STATSD_MOGRIFIERS").into_iter().flat_map(|list| list.split(','));
    let mogrifiers = names.map(|name| mogrifier(env, name.trim())).collect::<Result<_>>()?;
    Ok(Dialect { tags, mogrifiers: Some(mogrifiers) })
}

fn mogrifier(env: &Env, name: &str) -> Result<Mogrifier> {
    ensure!(!name.is_empty(), "USE_DOG_STATSD_MOGRIFIERS has an empty name");
    let variable = |part| format!("DOG_STATSD_MOGRIFIER_{}_{part}", name.to_uppercase());
    let missing = |part| move || format!("{} is not set", variable(part));
    Ok(Mogrifier {
        pattern: env.with(&variable("PATTERN"), go_regex)?.with_context(missing("PATTERN"))?,
        name: env.owned(&variable("NAME")).with_context(missing("NAME"))?,
        tags: tags(env, &variable("TAGS"))?,
    })
}
