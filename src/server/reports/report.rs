//! One replica's minute, as it is stored. Other releases read it, so fields are only ever added.

use serde::{Deserialize, Serialize};

use crate::telemetry::refused::Refused;

pub const MINUTES: u64 = 60;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub replica: u32,
    /// Since 1970, by the replica's clock.
    pub minute: u64,
    /// Descriptors, of all rules.
    pub admitted: u64,
    pub refused: u64,
    /// Those that refused most, and then the busiest.
    pub rules: Vec<RuleCount>,
    pub keys: Vec<Refused>,
    /// Only while the minute lasts and the replica runs.
    pub vitals: Option<Vitals>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RuleCount {
    pub domain: String,
    pub rule: String,
    pub admitted: u64,
    pub refused: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Vitals {
    pub name: String,
    pub version: String,
    /// What is wrong with the replica, in words.
    pub troubles: Vec<String>,
    pub calls: Calls,
}

/// The calls of the last few seconds.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Calls {
    pub seconds: f64,
    pub refused: u64,
    /// Decided without Redis, which was away or too slow.
    pub local: u64,
    pub errors: u64,
    /// How many were decided within so many microseconds, and no sooner than the step before.
    pub times: Vec<(u64, u64)>,
}

pub fn this_minute() -> u64 {
    jiff::Timestamp::now().as_second().max(0) as u64 / 60
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_line_is_read_with_fields_missing_or_added() {
        let line = r#"{"replica":7,"minute":3,"refused":2,"later":1,"vitals":{"name":"a"},
            "rules":[{"domain":"d","rule":"k","refused":2}],
            "keys":[{"domain":"d","descriptor":"k=v","refused":2}]}"#;
        let report: Report = serde_json::from_str(line).unwrap();
        assert_eq!([report.refused, report.rules[0].refused, report.keys[0].refused], [2; 3]);
        assert_eq!(report.vitals.unwrap().name, "a");
    }
}
