//! Trying out a new connection before any work is trusted to it.

use tokio::time::timeout;

use super::{
    Redis, access,
    breaker::Breaker,
    connection::Connection,
    dial::{self, Way},
    fault::Fault,
    inspect::inspect,
    kind::Kind,
    mark::{self, Mark},
    reply::{integer, items},
};
use crate::store::{clock::local_now, shard::Trip, units::RedisTime};

const PROBE: &str = include_str!("probe.lua");
/// Asking for this script shows whether EVALSHA is allowed.
const NO_SCRIPT: &str = "0000000000000000000000000000000000000000";

/// Opens a connection, makes sure that the server will take our writes, and learns what it is.
pub async fn connect<R: Send + 'static>(
    redis: &Redis<R>,
    breaker: &Breaker,
) -> Result<(Connection, Kind), Fault> {
    // From a proxy that may be about only a few keys, and must not cost the connection again.
    let relayed = breaker.has_met_clusterdown() && !redis.is_cluster();
    let way = if relayed { Way::Relayed } else { Way::Any };
    let mut connection = dial::server(&redis.settings, &breaker.address, way).await?;
    let is_partial =
        |fault: &Fault| fault.is_upstream() || (relayed && fault.code() == "CLUSTERDOWN");
    let within = redis.settings.connect_within();
    for attempt in 0..mark::ATTEMPTS {
        let Some(key) = redis.mark_key(&breaker.address, attempt) else { break };
        let probed = timeout(within, probe(redis, breaker, &mut connection, &key)).await;
        match probed.unwrap_or(Err(Fault::Timeout)) {
            Ok(()) => break,
            Err(fault) if is_partial(&fault) && attempt + 1 < mark::ATTEMPTS => {}
            // The probe's slot is on the move, which says nothing against the server.
            Err(fault) if matches!(fault.code(), "ASK" | "MOVED") && redis.is_cluster() => {
                redis.stale.notify_one();
                break;
            }
            Err(fault) if fault.code() == "NOPERM" => {
                let (key, pattern) =
                    (redis.scratch_key(&breaker.address).unwrap_or(key), redis.names.pattern());
                let explained = access::explain(&mut connection, &key, &pattern, fault.clone());
                return Err(timeout(within, explained).await.unwrap_or(fault));
            }
            Err(fault) => return Err(fault),
        }
    }
    // That takes up to four round trips.
    let kind = timeout(4 * within, inspect(redis, breaker, &mut connection)).await;
    Ok((connection, kind.unwrap_or(Err(Fault::Timeout))?))
}

/// Also learns the server's time, and whether it still has its data.
async fn probe<R>(
    redis: &Redis<R>,
    breaker: &Breaker,
    connection: &mut Connection,
    key: &str,
) -> Result<(), Fault> {
    let sent = local_now();
    let commands = [&["EVAL", PROBE, "1", key, mark::LIFE][..], &["EVALSHA", NO_SCRIPT, "1", key]];
    let replies = connection.call_each(commands).await?;
    if let Some(Ok(reply)) = replies.first()
        && let [time, number] = items(reply)
        && let Some((time, number)) = integer(time).zip(integer(number))
    {
        let (time, received) = (RedisTime::from_micros(time as f64), local_now());
        breaker.shard.told_time(Trip { sent, time, received });
        if breaker.is_own
            && redis.marks.shows_a_loss(&Mark { key: key.into(), number: number as u64 })
        {
            let shard = &breaker.address;
            tracing::warn!(%shard, "Redis has lost data; restoring keys as they are called");
            breaker.shard.lost_data(received);
        }
    }
    let mut faults = replies.into_iter().filter_map(Result::err);
    faults.find(|fault| fault.code() != "NOSCRIPT").map_or(Ok(()), Err)
}
