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
    reply::{Reply, integer},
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
        if settings.batching == Batching::Tag {
            return Ok(Kind::Primary { across_slots: false });
        }
        return match trial_across_slots(redis, &breaker.address) {
            Some(trial) => primary(connection.call(&trial).await),
            None => Ok(Kind::NewPrimary),
        };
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

/// A command that touches keys which it has not declared. Redis discourages that, and some servers
/// refuse it. `None` if the primary serves too few slots to find keys for it.
pub fn trial_across_slots<R: Send + 'static>(
    redis: &Redis<R>,
    address: &Address,
) -> Option<Vec<String>> {
    let script = ["EVAL", TOUCH_UNDECLARED, "0"].map(|word| Some(word.into()));
    script.into_iter().chain((0..3).map(|_| redis.scratch_key(address))).collect()
}

/// What the reply to that trial shows.
pub fn primary(reply: Reply) -> Result<Kind, Fault> {
    match reply {
        Err(lost) if !lost.is_reply() => Err(lost),
        reply => Ok(Kind::Primary { across_slots: reply.is_ok() }),
    }
}
