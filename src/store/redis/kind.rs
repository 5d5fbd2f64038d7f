//! What is behind an address, and so which keys one script run may hold.

use std::fmt;

use crate::{algorithm::Shape, store::key};

/// What the operator says is there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Mode {
    /// Find out
    #[default]
    Auto,
    /// One plain server. No other address is dialled
    Single,
    /// A proxy, or one endpoint over several shards. No other address is dialled
    Proxy,
    /// A Redis Cluster
    Cluster,
    /// `REDIS_TYPE=SINGLE`: find out, but dial no other address unless this one answers MOVED.
    #[value(skip)]
    UnlessMoved,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Batching {
    /// As many keys in a script run as the server is shown to allow
    #[default]
    Auto,
    /// Only declared keys of one hash tag
    Tag,
}

/// What a connection has found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Server,
    /// A primary of a Cluster, and whether a script may reach all of its slots.
    Primary {
        across_slots: bool,
    },
    /// A primary with too few slots to try that on, as one that is being added has at first.
    NewPrimary,
    /// A proxy or an endpoint over shards, and whether it keeps the keys of a hash tag together.
    Proxy {
        by_tag: bool,
    },
}

/// The keys that can be declared to one run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    All,
    Tag,
    Key,
}

impl Kind {
    pub fn scope(self, batching: Batching) -> Scope {
        match (self, batching) {
            (Self::Server, Batching::Auto) => Scope::All,
            (Self::Proxy { by_tag: false }, _) => Scope::Key,
            _ => Scope::Tag,
        }
    }
}

impl Scope {
    pub const EVERY: [Self; 3] = [Self::All, Self::Tag, Self::Key];

    /// Keys can be declared together if their groups are equal. Adopted keys have a script of their
    /// own, and no hash tag that a proxy could go by. So have global ones, whose runs start with a key
    /// of their lane: that keeps the lane on one server behind any proxy.
    pub fn group(self, key: u128, shape: &Shape) -> u128 {
        match self {
            Self::All if shape.is_global() => 2,
            _ if shape.is_global() => 1 << 32 | u128::from(key::tag(key)),
            Self::All => shape.adopted.is_some().into(),
            Self::Tag if shape.adopted.is_some() => key,
            Self::Tag => key::tag(key).into(),
            Self::Key => key,
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Server => "one server",
            Self::Primary { across_slots: true } => {
                "a Cluster primary, with one script for all slots"
            }
            Self::Primary { across_slots: false } => {
                "a Cluster primary, with a script for each hash tag"
            }
            Self::NewPrimary => "a Cluster primary with few slots so far",
            Self::Proxy { by_tag: true } => "a proxy over shards",
            Self::Proxy { by_tag: false } => "a proxy over shards that ignores hash tags",
        })
    }
}
