//! Finds out by trial what kind of thing a connection leads to.
//!
//! A proxy sends a script to the server of its first key, and a plain server runs it without
//! complaint whatever the other keys are. So only where those keys turn up can tell.

use super::{
    Redis,
    breaker::Breaker,
    connection::Connection,
    fault::Fault,
    kind::{Batching, Kind, Mode},
    reply::integer,
    target::Address,
};

/// Behind a proxy that gives one server nine keys in ten, all of so many land there once in 800.
const TRIAL_KEYS: usize = 64;
const WRITE_ALL: &str =
    "for _, key in ipairs(KEYS) do redis.call('SET', key, '', 'PX', '10000') end";
const TOUCH_UNDECLARED: &str = "for _, key in ipairs(ARGV) do \
    redis.call('GET', key) redis.call('SET', key, '', 'PX', '1000') redis.call('DEL', key) end";

pub async fn inspect<R: Send + 'static>(
    redis: &Redis<R>,
    breaker: &Breaker,
    connection: &mut Connection,
) -> Result<Kind, Fault> {
    let settings = &redis.settings;
    if redis.is_cluster() {
        let across_slots = settings.batching == Batching::Auto
            && reaches_all_slots(redis, &breaker.address, connection).await?;
        return Ok(Kind::Primary { across_slots });
    }
    // Sentinel names only plain servers.
    if settings.mode == Mode::Single || settings.target.sentinel_name.is_some() {
        return Ok(Kind::Server);
    }
    let tag = fastrand::u64(..);
    let keys = |name: &dyn Fn(u64) -> String| -> Vec<String> {
        (0..TRIAL_KEYS).map(|_| redis.names.other(&name(fastrand::u64(..)))).collect()
    };
    let scattered = keys(&|random| format!("probe:{{{random:x}}}:{random:x}"));
    if settings.mode != Mode::Proxy && stay_together(connection, &scattered).await? {
        // A proxy that has ejected all its servers but one looks the same, until they return.
        let proxy = breaker.kind().filter(|kind| matches!(kind, Kind::Proxy { .. }));
        return Ok(proxy.unwrap_or(Kind::Server));
    }
    let tagged = keys(&|random| format!("probe:{{{tag:x}}}{random:x}:{random:x}"));
    Ok(Kind::Proxy { by_tag: stay_together(connection, &tagged).await? })
}

/// Whether keys that one script has written are all found when each is asked for alone.
async fn stay_together(connection: &mut Connection, keys: &[String]) -> Result<bool, Fault> {
    let count = keys.len().to_string();
    let words = ["EVAL", WRITE_ALL, &count].into_iter().chain(keys.iter().map(String::as_str));
    match connection.call(&words.collect::<Vec<_>>()).await {
        Ok(_) => {}
        Err(fault) if matches!(fault.code(), "CROSSSLOT" | "error") && !fault.is_upstream() => {
            return Ok(false);
        }
        // A server that is full or dead shows nothing. The next connection tries other keys.
        Err(fault) => return Err(fault),
    }
    let replies = connection.call_each(keys.iter().map(|key| ["DEL", key])).await?;
    Ok(replies.iter().all(|reply| reply.as_ref().is_ok_and(|count| integer(count) == Some(1))))
}

/// Redis discourages keys that a script has not declared, and some servers refuse them.
async fn reaches_all_slots<R: Send + 'static>(
    redis: &Redis<R>,
    address: &Address,
    connection: &mut Connection,
) -> Result<bool, Fault> {
    let keys: Vec<String> = (0..3).filter_map(|_| redis.scratch_key(address)).collect();
    let words = ["EVAL", TOUCH_UNDECLARED, "0"].into_iter().chain(keys.iter().map(String::as_str));
    match connection.call(&words.collect::<Vec<_>>()).await {
        Ok(_) => Ok(!keys.is_empty()),
        Err(Fault::Refused(_)) => Ok(false),
        Err(fault) => Err(fault),
    }
}
