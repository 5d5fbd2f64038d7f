//! Fuzzes the JSON reader. What it counts ahead must be what the request then has.
#![allow(clippy::unwrap_used, clippy::panic, reason = "a panic is the finding")]

use prost::Message;

use super::{Counts, JsonCounter, RateLimitRequest, from_json};
use crate::fuzz::{Target, texts};

pub const JSON: Target = Target { name: "json", run, seeds };

fn run(text: &[u8]) {
    let mut counter = JsonCounter::default();
    let counted = text.chunks(7).try_for_each(|chunk| counter.feed(chunk));
    let message = match from_json(text) {
        Ok(message) => message,
        Err(status) => return assert!(status.message().len() < 1000),
    };
    let request = RateLimitRequest::decode(message.clone()).unwrap();
    let entries = request.descriptors.iter().map(|descriptor| descriptor.entries.len()).sum();
    if counted.is_ok() {
        let counts = Counts::of(&message).unwrap();
        assert_eq!(counts, Counts { descriptors: request.descriptors.len(), entries });
        // A field that is given twice is counted twice, and kept once.
        assert!(
            counts.descriptors <= counter.counts.descriptors && entries <= counter.counts.entries
        );
    }
}

fn seeds() -> Vec<Vec<u8>> {
    texts(&[
        r#"{"domain":"d","hits_addend":2,"descriptors":[{"entries":[{"key":"k\"{","value":"\\"},{}]},{}]}"#,
        r#"{"descriptors":[{"limit":{"requestsPerUnit":"5","unit":"HOUR","unitMultiplier":2},"hitsAddend":null,"is_negative_hits":true}]}"#,
    ])
}
