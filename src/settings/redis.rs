//! Which Redis to use, from `--redis` or the `REDIS_*` variables.

use std::{path::Path, time::Duration};

use anyhow::{Context, Result, ensure};

use super::{Env, Flags, regions};
use crate::{
    store::{
        SharedSettings,
        redis::{Credentials, Mode, RedisSettings, SecretFile, Target},
    },
    tls::ClientTls,
};

const DEFAULT_TIMEOUT: Duration = Duration::from_millis(250);
/// Where envoyproxy/ratelimit looks when given no URL.
const DEFAULT_SOCKET: &str = "/var/run/nutcracker/ratelimit.sock";
const DEFAULT_PER_SECOND_SOCKET: &str = "/var/run/nutcracker/ratelimitpersecond.sock";

/// `None` means counting in memory.
pub fn read(flags: &Flags, env: &Env) -> Result<Option<SharedSettings>> {
    let by_socket =
        || env.text("REDIS_SOCKET_TYPE") == Some("unix") || Path::new(DEFAULT_SOCKET).exists();
    let variable = || env.text("REDIS_URL").or_else(|| by_socket().then_some(DEFAULT_SOCKET));
    let target = match (&flags.redis, flags.redis.is_none().then(variable).flatten()) {
        (Some(url), _) => Target::parse(url).context("--redis")?,
        (None, Some(url)) => target(env, "REDIS", url)?,
        (None, None) => {
            ensure!(flags.redis_password_file.is_none(), "--redis-password-file needs --redis");
            ensure!(!flags.adopt_counts, "--adopt-counts needs --redis or REDIS_URL");
            ensure!(regions::set_up(flags)?.is_none(), "--region needs --redis or REDIS_URL");
            return Ok(None);
        }
    };
    let per_second = env.flag("REDIS_PERSECOND")?.then(|| {
        let url = env.text("REDIS_PERSECOND_URL").unwrap_or(DEFAULT_PER_SECOND_SOCKET);
        complete(self::target(env, "REDIS_PERSECOND", url)?, flags, env, "REDIS_PERSECOND")
    });
    let mut redis = complete(target, flags, env, "REDIS")?;
    if let Some(path) = &flags.redis_password_file {
        log_in_from(&mut redis.target, SecretFile::Password(path.clone()))?;
    }
    let regions = regions::read(flags, env, &redis)?;
    redis.seat = regions.as_ref().map(|(set_up, _)| set_up.seat()).unwrap_or_default();
    Ok(Some(SharedSettings {
        regions,
        redis,
        per_second: per_second.transpose()?,
        replicas: flags.replicas,
        adopt_counts: flags.adopt_counts,
    }))
}

/// `family` starts the names of the variables that describe this Redis.
fn target(env: &Env, family: &str, url: &str) -> Result<Target> {
    let kind = env.choice(&format!("{family}_TYPE"), &["single", "cluster", "sentinel"])?;
    let socket = env.choice(&format!("{family}_SOCKET_TYPE"), &["tcp", "tcp4", "tcp6", "unix"])?;
    let parse = |url: &str| Target::parse(url).with_context(|| format!("{family}_URL"));
    match kind {
        "sentinel" if !url.contains("+sentinel://") => {
            let form = || format!("{family}_URL must be NAME,HOST:PORT,... for a Sentinel");
            let (name, seeds) = url.split_once(',').with_context(form)?;
            let mut target = parse(seeds)?;
            target.sentinel_credentials = std::mem::take(&mut target.credentials);
            target.sentinel_name = Some(name.into());
            Ok(target)
        }
        "single" if socket == "unix" && !url.contains("://") => parse(&format!("unix://{url}")),
        _ => parse(url),
    }
}

pub(super) fn log_in_from(target: &mut Target, file: SecretFile) -> Result<()> {
    let (SecretFile::Password(path) | SecretFile::Login(path)) = &file;
    std::fs::File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    target.expect_password();
    target.credentials.file = Some(file);
    Ok(())
}

fn complete(mut target: Target, flags: &Flags, env: &Env, family: &str) -> Result<RedisSettings> {
    let login = |name| env.text(&format!("{family}_{name}")).map(Credentials::parse);
    if let Some(login) = login("AUTH") {
        target.expect_password();
        if target.credentials.password.is_none() {
            target.credentials =
                Credentials { user: login.user.or(target.credentials.user), ..login };
        }
    }
    if let Some(path) = env.path(&format!("{family}_AUTH_FILE")) {
        log_in_from(&mut target, SecretFile::Login(path))?;
    }
    target.sentinel_credentials = login("SENTINEL_AUTH").unwrap_or(target.sentinel_credentials);

    let wants_tls = target.tls || env.flag(&format!("{family}_TLS"))?;
    let tls = wants_tls.then(|| tls(&target, env)).transpose()?;
    let variable = || env.duration(&format!("{family}_TIMEOUT"));
    let timeout = match flags.store_timeout {
        Some(timeout) => timeout,
        None => variable()?.filter(|timeout| !timeout.is_zero()).unwrap_or(DEFAULT_TIMEOUT),
    };
    ensure!(!timeout.is_zero(), "--store-timeout must be above 0");
    let single =
        env.text(&format!("{family}_TYPE")).is_some_and(|kind| kind.eq_ignore_ascii_case("single"));
    let mode = flags.redis_mode.unwrap_or(if single { Mode::UnlessMoved } else { Mode::Auto });
    let direct = matches!(mode, Mode::Single | Mode::Proxy | Mode::Cluster);
    ensure!(
        !(direct && target.sentinel_name.is_some()),
        "--redis-mode must be auto with Sentinel, which names the server to dial"
    );
    Ok(RedisSettings {
        mode,
        batching: flags.redis_batching,
        target,
        tls,
        prefix: env.owned("CACHE_KEY_PREFIX").unwrap_or_default(),
        timeout,
        seat: Default::default(),
        is_own: true,
    })
}

pub(super) fn tls(target: &Target, env: &Env) -> Result<ClientTls> {
    let tls = ClientTls {
        ca: env.path("REDIS_TLS_CACERT"),
        identity: env.identity("REDIS_TLS_CLIENT_CERT", "REDIS_TLS_CLIENT_KEY")?,
        name: None,
        other_names: target.hosts(),
        any_name: env.flag("REDIS_TLS_SKIP_HOSTNAME_VERIFICATION")?,
    };
    tls.config().context("TLS for Redis")?;
    Ok(tls)
}
