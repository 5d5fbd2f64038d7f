//! `--region`, and how to reach each `--peer`.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, Result, bail, ensure};

use super::{Env, Flags, redis};
use crate::store::{
    SetUp,
    redis::{Mode, RedisSettings, SecretFile, Target},
};

/// No call waits for a peer, so this only has to allow for the distance.
const TIMEOUT: Duration = Duration::from_secs(2);
const NAME: &str = "1 to 63 letters, digits, and any of - _ .";

/// Reads the values of a flag that takes `NAME=VALUE`. No error quotes one, as it may hold a password.
fn by_name(values: &[String], flag: &str, form: &str) -> Result<BTreeMap<String, String>> {
    let mut found = BTreeMap::<String, String>::new();
    for value in values {
        let mut last = None;
        for word in value.split_whitespace() {
            if let Some((name, rest)) =
                word.split_once('=').filter(|(name, _)| SetUp::is_a_name(name))
            {
                ensure!(
                    found.insert(name.into(), rest.into()).is_none(),
                    "{flag} is given twice for {name}"
                );
                last = Some(name);
            } else if let Some(text) = last.and_then(|name| found.get_mut(name)) {
                text.extend([" ", word]);
            } else {
                bail!("{flag} must be NAME={form}, and a name has {NAME}");
            }
        }
    }
    Ok(found)
}

pub fn set_up(flags: &Flags) -> Result<Option<SetUp>> {
    let peers = by_name(&flags.peer, "--peer", "URL")?;
    for name in by_name(&flags.peer_password_file, "--peer-password-file", "PATH")?.keys() {
        ensure!(peers.contains_key(name), "--peer-password-file names {name}, which is no --peer");
    }
    let Some(region) = flags.region.as_deref().map(str::trim).filter(|name| !name.is_empty())
    else {
        ensure!(peers.is_empty(), "--peer needs --region, the name of this region");
        return Ok(None);
    };
    ensure!(SetUp::is_a_name(region), "--region must have {NAME}");
    ensure!(!peers.contains_key(region), "--peer {region} is this region; list only the others");
    ensure!(
        peers.len() <= SetUp::MOST_PEERS,
        "there can be at most {} of --peer",
        SetUp::MOST_PEERS
    );
    Ok(Some(SetUp { region: region.into(), peers: peers.into_keys().collect() }))
}

/// A peer has the TLS settings and the prefix of this region's `own` Redis, but never its login.
pub fn read(
    flags: &Flags,
    env: &Env,
    own: &RedisSettings,
) -> Result<Option<(SetUp, Vec<RedisSettings>)>> {
    let Some(set_up) = set_up(flags)? else { return Ok(None) };
    let mut files = by_name(&flags.peer_password_file, "--peer-password-file", "PATH")?;
    let mut peers: Vec<RedisSettings> = Vec::new();
    for (name, url) in by_name(&flags.peer, "--peer", "URL")? {
        let about = || format!("--peer {name}");
        let starts_another = |text: &str| {
            text.split_once('=')
                .is_some_and(|(_, url)| url.starts_with("redis") || url.starts_with("valkey"))
        };
        let is_several =
            url.matches("://").count() > 1 && url.split([',', ';']).skip(1).any(starts_another);
        ensure!(
            !is_several,
            "--peer {name}: give each peer a --peer of its own, or put spaces between them"
        );
        let mut target = Target::parse(&url).with_context(about)?;
        ensure!(!target.is_same_as(&own.target), "--peer {name} is this region's own Redis");
        if let Some(other) = peers.iter().position(|peer| target.is_same_as(&peer.target)) {
            bail!("--peer {name} and --peer {} have the same Redis", set_up.peers[other]);
        }
        if let Some(path) = files.remove(&name) {
            redis::log_in_from(&mut target, SecretFile::Password(path.into()))
                .with_context(about)?;
        }
        peers.push(RedisSettings {
            tls: target.tls.then(|| redis::tls(&target, env)).transpose().with_context(about)?,
            target,
            prefix: own.prefix.clone(),
            timeout: TIMEOUT,
            mode: Mode::Auto,
            batching: own.batching,
            seat: Default::default(),
            is_own: false,
        });
    }
    Ok(Some((set_up, peers)))
}
