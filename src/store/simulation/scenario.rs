//! What happens in one simulated history: the rules, the clients and the faults.

use std::{fmt, time::Duration};

use crate::{
    algorithm::Op,
    limiter::{Limit, Policy},
    store::OnFailure,
};

/// Nothing happens before this, so that the first replicas have counted each other.
pub const START: Duration = Duration::from_secs(1);
/// What a caller with Envoy's deadline of 20 ms can wait for Redis.
pub const ENVOY: Duration = Duration::from_millis(10);
/// The default of `--store-timeout`.
pub const TIMEOUT: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct Scenario {
    /// For the jitter of the network.
    pub seed: u64,
    pub replicas: usize,
    /// With more than one, Redis is a Cluster, and descriptor `d` lives on shard `d % shards`.
    pub shards: usize,
    /// One for each descriptor.
    pub policies: Vec<Policy>,
    pub clients: Vec<Client>,
    pub events: Vec<(Duration, Event)>,
    /// With bans and overrides, a history is held to their promises in place of those of counting.
    pub has_board: bool,
    /// The same for tickets.
    pub habits: Option<super::tickets::Habits>,
    /// The same for more than one region. Each has so many `shards`, which are numbered on, and replica
    /// `r` is in region `r % regions`.
    pub regions: usize,
}

impl Default for Scenario {
    /// One replica and one Redis, with nothing to do.
    fn default() -> Self {
        Self {
            seed: 1,
            replicas: 1,
            shards: 1,
            policies: Vec::new(),
            clients: Vec::new(),
            events: Vec::new(),
            has_board: false,
            habits: None,
            regions: 1,
        }
    }
}

/// Makes the same call again and again.
#[derive(Clone, Debug)]
pub struct Client {
    pub descriptors: Vec<usize>,
    pub hits: u64,
    pub from: Duration,
    pub every: Duration,
    pub calls: u32,
    /// `None` takes the running replicas in turn.
    pub through: Option<usize>,
    /// How long it lets a replica wait for Redis.
    pub budget: Duration,
}

/// Some of the links between replicas and shards. `None` is all.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Links {
    pub replica: Option<usize>,
    pub shard: Option<usize>,
}

/// One that names a replica which is not running does nothing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    /// Sets the round trip.
    Delay(Links, Duration),
    /// Nothing passes and no connection is closed, as when Redis is frozen.
    Cut(Links),
    Heal(Links),
    /// The replicas of one region are cut off from the Redis of another.
    Part {
        from: usize,
        to: usize,
    },
    Rejoin {
        from: usize,
        to: usize,
    },
    /// The connection breaks before its next batch has reached Redis.
    LoseRequest(Links),
    /// The connection breaks after Redis has run its next batch.
    LoseReply(Links),
    /// The shard answers with an error and runs nothing, as when it is out of memory.
    Refuse {
        shard: usize,
    },
    /// Takes a snapshot.
    Save {
        shard: usize,
    },
    Kill {
        shard: usize,
    },
    /// Ends `Refuse` and `Kill`. A shard that was killed has only its snapshot, if any.
    Recover {
        shard: usize,
    },
    /// A new replica, whose clock is so many milliseconds ahead.
    Join {
        clock_error: i32,
    },
    Leave {
        replica: usize,
    },
    Crash {
        replica: usize,
    },
    StepRedisClock {
        shard: usize,
        millis: i32,
    },
    /// A replica's clock only ever goes forward.
    StepReplicaClock {
        replica: usize,
        millis: u32,
    },
    Refund {
        replica: usize,
        descriptor: usize,
        hits: u64,
    },
    Reset {
        replica: usize,
        descriptor: usize,
    },
    Resize {
        descriptor: usize,
        factor: f64,
    },
    /// `None` removes it, and `Some(None)` exempts.
    Override {
        replica: usize,
        descriptor: usize,
        size: Option<Option<u32>>,
    },
}

impl Client {
    pub fn until(&self) -> Duration {
        self.from + self.every * self.calls
    }
}

impl Links {
    pub fn include(self, replica: usize, shard: usize) -> bool {
        self.replica.is_none_or(|own| own == replica) && self.shard.is_none_or(|own| own == shard)
    }
}

impl Scenario {
    /// When the last client and the last event are done. Then every fault is mended.
    pub fn end(&self) -> Duration {
        let events = self.events.iter().map(|(at, _)| *at);
        events.chain(self.clients.iter().map(Client::until)).fold(START, Duration::max)
    }

    pub fn region_of(&self, replica: usize) -> usize {
        replica % self.regions
    }

    /// The first shard of a replica's region.
    pub fn home_of(&self, replica: usize) -> usize {
        self.region_of(replica) * self.shards
    }

    /// In the first region.
    pub fn shard_of(&self, descriptor: usize) -> usize {
        descriptor % self.shards
    }
}

fn describe(limit: &Limit) -> String {
    let mut text = limit.to_string();
    if limit.sub_windows > 1 {
        text += &format!(", {} sub-windows", limit.sub_windows);
    }
    text += if limit.charge == Op::Always { ", charge always" } else { ", charge admitted" };
    match limit.handling.on_failure {
        OnFailure::Local => {}
        OnFailure::Allow => text += ", allow on failure",
        OnFailure::Deny => text += ", deny on failure",
    }
    if let Some(after) = limit.handling.deny_after {
        text += &format!(", deny after {after:?}");
    }
    text + if limit.handling.leased { ", leased" } else { "" }
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "regions: {}, replicas: {}, shards: {}",
            self.regions, self.replicas, self.shards
        )?;
        for (descriptor, policy) in self.policies.iter().enumerate() {
            if self.clients.iter().any(|client| client.descriptors.contains(&descriptor)) {
                let limits: Vec<_> = policy.limits.iter().map(describe).collect();
                let joint = if policy.additive { "; plus " } else { "; and " };
                writeln!(f, "descriptor {descriptor}: {}", limits.join(joint))?;
            }
        }
        for Client { descriptors, hits, from, every, calls, through, budget } in &self.clients {
            let through = through.map_or("each replica in turn".into(), |r| format!("replica {r}"));
            writeln!(
                f,
                "from {from:.3?}: {calls} calls of {descriptors:?} with {hits} hits, one every \
                 {every:.1?}, through {through}, each waiting {budget:?}"
            )?;
        }
        Ok(())
    }
}

impl fmt::Display for Links {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = |kind, one: Option<usize>| {
            one.map_or(format!("every {kind}"), |number| format!("{kind} {number}"))
        };
        write!(f, "{} and {}", name("replica", self.replica), name("shard", self.shard))
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Delay(links, trip) => write!(f, "{links} are now {trip:?} apart"),
            Self::Cut(links) => write!(f, "{links} are cut apart"),
            Self::Heal(links) => write!(f, "{links} are joined again"),
            Self::Part { from, to } => write!(f, "region {from} cannot reach region {to}"),
            Self::Rejoin { from, to } => write!(f, "region {from} can reach region {to} again"),
            Self::LoseRequest(links) => write!(f, "{links} will lose a request"),
            Self::LoseReply(links) => write!(f, "{links} will lose a reply"),
            Self::Refuse { shard } => write!(f, "shard {shard} answers with errors"),
            Self::Save { shard } => write!(f, "shard {shard} takes a snapshot"),
            Self::Kill { shard } => write!(f, "shard {shard} is killed, and loses its data"),
            Self::Recover { shard } => write!(f, "shard {shard} serves again"),
            Self::Join { clock_error } => write!(f, "a replica starts, {clock_error} ms ahead"),
            Self::Leave { replica } => write!(f, "replica {replica} is told to stop"),
            Self::Crash { replica } => write!(f, "replica {replica} is killed"),
            Self::StepRedisClock { shard, millis } => {
                write!(f, "the clock of shard {shard} steps by {millis} ms")
            }
            Self::StepReplicaClock { replica, millis } => {
                write!(f, "the clock of replica {replica} steps by {millis} ms")
            }
            Self::Refund { replica, descriptor, hits } => {
                write!(f, "replica {replica} is asked to refund {hits} on descriptor {descriptor}")
            }
            Self::Reset { replica, descriptor } => {
                write!(f, "replica {replica} is asked to reset descriptor {descriptor}")
            }
            Self::Override { replica, descriptor, size } => {
                write!(
                    f,
                    "replica {replica} is asked to override descriptor {descriptor}: {size:?}"
                )
            }
            Self::Resize { descriptor, factor } => {
                write!(f, "the limits of descriptor {descriptor} are multiplied by {factor}")
            }
        }
    }
}
