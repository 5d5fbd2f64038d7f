//! Finds out which servers are primaries, and of which slots.

use std::{ops::Range, sync::Weak, time::Duration};

use fred::util::redis_keyslot;
use tokio::time::{sleep, timeout};

use super::{
    Redis,
    connection::Connection,
    dial::{self, Way, first_of},
    fault::{Fault, LACKING},
    kind::Mode,
    reply::{Frame, items, text},
    target::{Address, RedisSettings},
};

/// The least time between two looks.
const PAUSE: Duration = Duration::from_millis(200);
/// A primary that Sentinel has replaced goes on taking writes for a while, so nothing else tells.
const SENTINEL_PERIOD: Duration = Duration::from_secs(1);
/// Anything else announces a change by an error or a redirection.
const PERIOD: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Topology {
    pub cluster: bool,
    pub primaries: Vec<(Address, Range<usize>)>,
    /// Replicas, which can be asked when the primaries and the seeds are gone.
    others: Vec<Address>,
}

impl Topology {
    fn single(primary: Address) -> Self {
        Self { primaries: vec![(primary, 0..0)], ..Self::default() }
    }
}

pub async fn run<R: Send + 'static>(redis: Weak<Redis<R>>) {
    let (mut others, mut logged) = (Vec::new(), None);
    while let Some(redis) = redis.upgrade() {
        let result = discover(&redis, &others).await.map(|topology| {
            redis.install(&topology);
            others = topology.others;
        });
        // Once there are nodes, each tells of its own faults.
        let unreached = redis.map.load().nodes.is_empty();
        if let Err(fault) = &result
            && redis.settings.is_own
        {
            if unreached || fault.is_about_access() {
                fault.count();
            }
            if unreached && logged.replace(fault.code()) != Some(fault.code()) {
                let (target, cause) = (&redis.settings.target, with_hint(fault, &redis.settings));
                tracing::warn!(redis = %target, %cause, "cannot reach Redis; limiting locally");
            }
        }
        let period = match &result {
            Err(_) => Duration::ZERO,
            Ok(()) if redis.settings.target.sentinel_name.is_some() => SENTINEL_PERIOD,
            Ok(()) if redis.map.load().has_gaps() => Duration::ZERO,
            Ok(()) => PERIOD,
        };
        redis
            .discovered
            .send_replace(Some(result.map_err(|fault| with_hint(&fault, &redis.settings))));
        let stale = redis.stale.clone();
        drop(redis);
        sleep(PAUSE).await;
        _ = timeout(period.saturating_sub(PAUSE), stale.notified()).await;
    }
}

/// A plain server is silent at a TLS handshake, and one with TLS hangs up on anything else.
fn with_hint(fault: &Fault, settings: &RedisSettings) -> String {
    match (fault, &settings.tls) {
        (Fault::Timeout, Some(_)) => format!("{fault}; does this port speak TLS?"),
        (_, None) if fault.is_hang_up() => format!("{fault}; does this port want TLS?"),
        _ => fault.to_string(),
    }
}

async fn discover<R: Send + 'static>(
    redis: &Redis<R>,
    others: &[Address],
) -> Result<Topology, Fault> {
    let target = &redis.settings.target;
    let mut candidates = Vec::new();
    if redis.is_cluster() {
        // A node that serves is the least likely to hold an outdated view.
        let map = redis.map.load();
        let serving = map.nodes.iter().filter(|node| !node.breaker.is_open());
        candidates.extend(serving.map(|node| node.breaker.address.clone()));
        fastrand::shuffle(&mut candidates);
    }
    let known =
        redis.map.load().nodes.iter().map(|node| node.breaker.address.clone()).collect::<Vec<_>>();
    let known = known.iter().filter(|_| target.sentinel_name.is_none());
    for address in target.seeds.iter().chain(others).chain(known) {
        if !candidates.contains(address) {
            candidates.push(address.clone());
        }
    }
    first_of(candidates.iter().map(|address| async move {
        let ask = async {
            match &target.sentinel_name {
                Some(name) => ask_sentinel(&redis.settings, address, name).await,
                None => ask_server(redis, address).await,
            }
        };
        timeout(6 * redis.settings.connect_within(), ask).await.unwrap_or(Err(Fault::Timeout))
    }))
    .await
}

fn number<N: std::str::FromStr>(frame: &Frame) -> Option<N> {
    text(frame)?.parse().ok()
}

/// Reads a host and a port from the start of `fields`.
fn address_in(fields: &[Frame], asked: &Address) -> Option<Address> {
    let [host, port, ..] = fields else { return None };
    Some(asked.announced(&text(host)?, number(port)?))
}

async fn ask_sentinel(
    settings: &RedisSettings,
    address: &Address,
    name: &str,
) -> Result<Topology, Fault> {
    let question = ["SENTINEL", "GET-MASTER-ADDR-BY-NAME", name];
    let reply = dial::sentinel(settings, address).await?.call(&question).await?;
    let unknown = || Fault::Refused(format!("the Sentinel knows no primary named {name:?}"));
    address_in(items(&reply), address).map(Topology::single).ok_or_else(unknown)
}

async fn ask_server<R: Send + 'static>(
    redis: &Redis<R>,
    address: &Address,
) -> Result<Topology, Fault> {
    let connection = &mut dial::server(&redis.settings, address, Way::Any).await?;
    let (one_server, mode) = (Ok(Topology::single(address.clone())), redis.settings.mode);
    if matches!(mode, Mode::Single | Mode::Proxy) {
        return one_server;
    }
    let is_cluster = redis.is_cluster() || mode == Mode::Cluster;
    match connection.call(&["CLUSTER", "SLOTS"]).await {
        Ok(ranges) => {
            let cluster = cluster(items(&ranges), address)?;
            let is_a_node = is_cluster || is_one_of(&cluster, redis, connection).await?;
            return if is_a_node { Ok(cluster) } else { one_server };
        }
        Err(fault) if fault.code() == "NOPERM" => {
            if is_cluster || redirects(redis, connection).await? {
                return Err(Fault::Refused(format!("{LACKING} +cluster|slots +asking")));
            }
        }
        // Cluster support is off.
        Err(fault) if fault.code() == "error" && !is_cluster => {}
        Err(fault) if fault.to_string().contains("support disabled") && mode != Mode::Cluster => {}
        // A proxy such as twemproxy hangs up on a command that it does not know.
        Err(Fault::Lost(_)) if !is_cluster => {
            dial::server(&redis.settings, address, Way::Any).await?;
            return one_server;
        }
        Err(fault) => return Err(fault),
    }
    if mode == Mode::UnlessMoved {
        return one_server;
    }
    // A demoted primary knows its successor.
    let role = connection.call(&["ROLE"]).await.unwrap_or(Frame::Null);
    match items(&role).split_first() {
        Some((role, rest)) if text(role).as_deref() == Some("slave") => {
            let primary = address_in(rest, address).unwrap_or_else(|| address.clone());
            dial::server(&redis.settings, &primary, Way::Any).await.map_err(|fault| {
                Fault::Refused(format!("{address} is a READONLY replica of {primary}: {fault}"))
            })?;
            Ok(Topology::single(primary))
        }
        _ => one_server,
    }
}

/// Whether the server answers MOVED for any of a handful of keys.
async fn redirects<R>(redis: &Redis<R>, connection: &mut Connection) -> Result<bool, Fault> {
    let keys: Vec<_> =
        (0..32).map(|number| redis.names.other(&format!("probe:{number}"))).collect();
    let replies = connection.call_each(keys.iter().map(|key| ["GET", key])).await?;
    Ok(replies.iter().any(|reply| reply.as_ref().is_err_and(|fault| fault.code() == "MOVED")))
}

/// Whether the connection leads to a node of `cluster`, or to a proxy that only passes on what the
/// nodes say of themselves. A node answers MOVED for the keys of another.
async fn is_one_of<R>(
    cluster: &Topology,
    redis: &Redis<R>,
    connection: &mut Connection,
) -> Result<bool, Fault> {
    let mut samples: Vec<(&Address, String)> = Vec::new();
    for key in (0..4096).map(|number| redis.names.other(&format!("probe:{number}"))) {
        let slot = usize::from(redis_keyslot(key.as_bytes()));
        if let Some((owner, _)) = cluster.primaries.iter().find(|(_, slots)| slots.contains(&slot))
            && samples.iter().all(|(other, _)| *other != owner)
        {
            samples.push((owner, key));
        }
        if samples.len() == 2 {
            break;
        }
    }
    let mut moved = false;
    for (_, key) in &samples {
        match connection.call(&["GET", key]).await {
            Ok(_) => {}
            Err(fault) if fault.code() == "MOVED" => moved = true,
            // A proxy passes that on too, so it takes another look when the Cluster is back.
            Err(fault) if fault.code() == "CLUSTERDOWN" => return Err(fault),
            // An ACL proves nothing. The probe will tell of it.
            Err(Fault::Refused(_)) => moved |= redis.settings.mode == Mode::Auto,
            Err(fault) => return Err(fault),
        }
    }
    // With one primary there is nothing to tell them apart by.
    Ok(moved || (samples.len() < 2 && redis.settings.mode == Mode::Auto))
}

fn cluster(ranges: &[Frame], asked: &Address) -> Result<Topology, Fault> {
    let mut topology = Topology { cluster: true, ..Topology::default() };
    for range in ranges {
        let [first, last, nodes @ ..] = items(range) else { continue };
        let mut nodes = nodes.iter().map(|node| address_in(items(node), asked));
        if let (Some(first), Some(last), Some(Some(primary))) =
            (number(first), number::<u16>(last), nodes.next())
        {
            topology.primaries.push((primary, first..usize::from(last) + 1));
            topology.others.extend(nodes.flatten());
        }
    }
    if topology.primaries.is_empty() {
        return Err(Fault::Refused("the Cluster has no slots assigned".into()));
    }
    Ok(topology)
}
