//! Tells of each change to the board that this replica makes: in the log, the events and the metrics.

use std::sync::Arc;

use metrics::{Counter, counter};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    store::{
        RedisTime,
        board::{About, Effect, MOST_BANS, Record, Struck},
    },
    telemetry::{events::Events, log::Throttle},
};

/// An override or a ban, as routes and events give it.
#[derive(Serialize, Deserialize)]
pub struct Listed {
    #[serde(flatten)]
    pub about: About,
    /// An override's size.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<u32>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unlimited: bool,
    /// Which of the key's bans it is, from 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub number: Option<u32>,
    pub since: String,
    pub until: Option<String>,
}

impl From<Record> for Listed {
    fn from(Record { terms, about, .. }: Record) -> Self {
        let text = |time: RedisTime| {
            format!(
                "{:.0}",
                jiff::Timestamp::from_microsecond(time.micros() as i64)
                    .unwrap_or(jiff::Timestamp::MAX)
            )
        };
        Self {
            about,
            limit: if let Effect::Override { size } = terms.effect { size } else { None },
            unlimited: terms.effect == Effect::Override { size: None },
            number: if let Effect::Ban { number } = terms.effect { Some(number) } else { None },
            since: text(terms.at),
            until: terms.until.map(text),
        }
    }
}

pub struct Herald {
    events: Option<Arc<Events>>,
    bans: Counter,
    spared: Counter,
    ban_lines: Throttle,
    full_lines: Throttle,
}

impl Herald {
    pub fn new(events: Option<Arc<Events>>) -> Self {
        Self {
            events,
            bans: counter!("weir_bans_total"),
            spared: counter!("weir_bans_skipped_total"),
            ban_lines: Throttle::new(20),
            full_lines: Throttle::new(1),
        }
    }

    pub fn struck(&self, struck: Struck) {
        match struck {
            Struck::Banned(record) => {
                self.bans.increment(1);
                let ban = Listed::from(record);
                if self.ban_lines.allows() {
                    let About { domain, descriptor, .. } = &ban.about;
                    tracing::info!(
                        domain,
                        descriptor,
                        number = ban.number,
                        until = ban.until,
                        "banned"
                    );
                }
                self.event("ban", &ban);
            }
            Struck::Spared => {
                self.spared.increment(1);
                if self.full_lines.allows() {
                    tracing::warn!(
                        "a key was not banned: there are {MOST_BANS} bans already; its limit still holds"
                    );
                }
            }
        }
    }

    /// Tells of what an operator has done.
    pub fn changed(&self, event: &str, listed: &Listed) {
        let Listed { about: About { domain, descriptor, name, note }, limit, until, .. } = listed;
        let unlimited = listed.unlimited.then_some(true);
        tracing::warn!(
            domain,
            descriptor,
            name,
            limit,
            unlimited,
            until,
            note,
            "{}",
            event.replace('_', " ")
        );
        self.event(event, listed);
    }

    fn event(&self, event: &str, listed: &Listed) {
        if let Some(events) = &self.events {
            let mut line = json!(listed);
            line["event"] = event.into();
            line["time"] = jiff::Timestamp::now().to_string().into();
            events.emit_unsampled(line);
        }
    }
}
