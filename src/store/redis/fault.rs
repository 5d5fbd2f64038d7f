//! The ways in which Redis fails.

use std::fmt;

#[derive(Clone, Debug)]
pub enum Fault {
    /// Redis answered with an error. If `code` knows it, nothing was changed.
    Refused(String),
    /// There is no answer. Redis may or may not have run the command.
    Lost(String),
    Timeout,
}

impl Fault {
    pub fn lost(cause: impl fmt::Display) -> Self {
        Self::Lost(cause.to_string())
    }

    /// The kind of fault: one of a few words, fit for a metric's label.
    pub fn code(&self) -> &'static str {
        const CODES: [&str; 14] = [
            "MOVED",
            "ASK",
            "TRYAGAIN",
            "NOSCRIPT",
            "CLUSTERDOWN",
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
        let (Self::Refused(text) | Self::Lost(text)) = self else { return "timeout" };
        // Redis 6 wraps an error inside a script in words of its own.
        let mut words = text.split([' ', '-']);
        let code = words.find_map(|word| CODES.into_iter().find(|code| *code == word));
        code.unwrap_or(if matches!(self, Self::Lost(_)) { "connection" } else { "error" })
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(text) | Self::Lost(text) => f.write_str(text),
            Self::Timeout => f.write_str("no answer in time"),
        }
    }
}
