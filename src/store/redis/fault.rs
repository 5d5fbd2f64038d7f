//! The ways in which Redis fails.

use std::fmt;

use fred::error::{Error, ErrorKind};

/// The first words of the errors with which Redis turns a command down before it has changed
/// anything.
const CODES: [&str; 16] = [
    "MOVED",
    "ASK",
    "TRYAGAIN",
    "CROSSSLOT",
    "NOSCRIPT",
    "CLUSTERDOWN",
    "MASTERDOWN",
    "READONLY",
    "OOM",
    "LOADING",
    "NOAUTH",
    "WRONGPASS",
    "NOPERM",
    "BUSY",
    "MISCONF",
    "NOREPLICAS",
];

/// Errors of the same kind that have no code of their own, and the one that they are given.
const PHRASES: [(&str, &str); 5] = [
    // An ACL denial inside a script, up to Redis 7.0 and after.
    ("The user executing the script can't", "NOPERM"),
    ("ACL failure in script", "NOPERM"),
    // twemproxy and Envoy, when they have no connection to a server.
    ("Connection refused", "upstream"),
    ("Host is down", "upstream"),
    ("no upstream host", "upstream"),
];

/// Envoy and twemproxy, when a server failed them after the command may have been sent.
const BROKEN_OFF: [&str; 3] = ["upstream failure", "Connection timed out", "Connection reset"];

/// How fred tells that the other side has closed the connection.
const HANG_UPS: [&str; 4] = ["Connection closed", "ConnectionReset", "BrokenPipe", "UnexpectedEof"];
const CLOSED: &str = "the connection closed";
const GARBLED: &str = "the server has hung up, or does not speak Redis's protocol";

/// Starts the list of what an ACL denies.
pub const LACKING: &str = "NOPERM: the Redis user needs";

#[derive(Clone, Debug)]
pub enum Fault {
    /// Redis answered with an error.
    Refused(String),
    /// There is no answer. Redis may or may not have run the command.
    Lost(String),
    Tls(String),
    Timeout,
}

impl Fault {
    pub fn lost(cause: impl fmt::Display) -> Self {
        Self::Lost(cause.to_string())
    }

    /// The server has hung up.
    pub fn closed() -> Self {
        Self::lost(CLOSED)
    }

    pub fn of_fred(error: &Error) -> Self {
        let text = error.details();
        match error.kind() {
            ErrorKind::IO => Self::of_io(text),
            ErrorKind::Tls => Self::Tls(text.into()),
            ErrorKind::Timeout => Self::Timeout,
            ErrorKind::Canceled => Self::closed(),
            ErrorKind::Protocol | ErrorKind::Parse => Self::lost(GARBLED),
            _ => Self::Refused(text.into()),
        }
    }

    /// fred keeps only the `Debug` form of an I/O error.
    fn of_io(debug: &str) -> Self {
        if HANG_UPS.iter().any(|name| debug.contains(name)) {
            return Self::closed();
        }
        if let Some((_, error)) = debug.split_once("kind: InvalidData, error: ") {
            return Self::Tls(crate::tls::explain(error.strip_suffix(" }").unwrap_or(error)));
        }
        let message = debug.split_once("message: \"").and_then(|(_, rest)| rest.split('"').next());
        Self::lost(message.unwrap_or(debug))
    }

    /// Whether it is Redis's own answer.
    pub fn is_reply(&self) -> bool {
        matches!(self, Self::Refused(_))
    }

    pub fn is_hang_up(&self) -> bool {
        matches!(self, Self::Lost(text) if text == CLOSED || text == GARBLED)
    }

    /// The kind of fault: one of a few words, fit for a metric's label.
    pub fn code(&self) -> &'static str {
        let text = match self {
            Self::Refused(text) => text,
            Self::Lost(_) => return "connection",
            Self::Tls(_) => return "tls",
            Self::Timeout => return "timeout",
        };
        // Redis 6 wraps an error inside a script in words of its own.
        let mut words = text.split([' ', '-', ':']);
        let code = words.find_map(|word| CODES.into_iter().find(|code| *code == word));
        let phrase = || PHRASES.into_iter().find(|(phrase, _)| text.contains(phrase));
        code.or_else(|| Some(phrase()?.1)).unwrap_or("error")
    }

    /// Adds it to the metric of errors.
    pub fn count(&self) {
        metrics::counter!("weir_redis_errors_total", "cause" => self.code()).increment(1);
    }

    /// An error that is not known, such as a proxy's timeout, does not tell what was run.
    pub fn ran_nothing(&self) -> bool {
        self.is_reply() && self.code() != "error"
    }

    /// Whether `later` would tell someone who knows of this one nothing new.
    pub fn says_as_much_as(&self, later: &Self) -> bool {
        let names_commands = |fault: &Self| fault.to_string().starts_with(LACKING);
        self.code() == later.code() && (names_commands(self) || !names_commands(later))
    }

    /// Whether a proxy is telling of one of its servers.
    pub fn is_upstream(&self) -> bool {
        let Self::Refused(text) = self else { return false };
        self.code() == "upstream" || BROKEN_OFF.iter().any(|phrase| text.contains(phrase))
    }

    pub fn is_about_access(&self) -> bool {
        matches!(self.code(), "NOAUTH" | "WRONGPASS" | "NOPERM")
    }

    /// For a denial that is no outage: counts it, and logs once what follows and what would mend it.
    pub fn warn_of_rights(&self, said: &std::sync::Once, effect: &str, rights: &str) {
        if self.is_about_access() {
            self.count();
            said.call_once(|| tracing::error!("{effect}; the Redis user needs {rights}"));
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(text) | Self::Lost(text) | Self::Tls(text) => f.write_str(text),
            Self::Timeout => f.write_str("no answer in time"),
        }
    }
}
