//! Fuzzes the log readers, from a file's bytes to requests in order.
#![allow(clippy::unwrap_used, clippy::panic, reason = "a panic is the finding")]

use std::io::Write;

use super::{Input, Log, Origin};
use crate::fuzz::{Target, texts};

pub const LOG: Target = Target { name: "log", run, seeds };

fn run(bytes: &[u8]) {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(bytes).unwrap();
    let fields = ["remote_address", "method", "path", "status", "user_agent", "authority", "user"];
    let descriptors = fields.map(|field| vec![(field.into(), Origin::Field(field.into()))]).into();
    let inputs = Input::all(&[file.path().into()]).unwrap();
    let log = Log { inputs, pattern: None, sort: false, domain: Ok("d".into()), descriptors };
    let (mut requests, mut last) = (0, i64::MIN);
    let summary = log.read(|time, _| {
        assert!(time >= last);
        (requests, last) = (requests + 1, time);
    });
    if let Ok(summary) = summary {
        assert_eq!(summary.requests, requests, "{summary}");
        _ = summary.to_string();
    }
}

fn seeds() -> Vec<Vec<u8>> {
    texts(&[
        r#"[2026-03-02T00:00:01.001Z] "GET /a?b HTTP/1.1" 200 - 0 5 3 2 "192.0.2.1" "curl/8" "id" "host" "10.0.0.1:80""#,
        r#"192.0.2.1 - alice [02/Mar/2026:00:00:01 +0100] "GET /\x22 HTTP/1.1" 200 5 "-" "curl/8""#,
        r#"2026-03-02T00:00:01Z stdout P pod-1 app 192.0.2.1:5 [02/Mar/2026:00:00:01.001] in be/s 0/0/0/1/1 200 5
2026-03-02T00:00:01Z stdout F  - - ---- 1/1/0/0/0 0/0 "GET https://a/b HTTP/2.0""#,
        r#"{"log":"web-1  | {\"ts\":1772409601,\"request\":{\"remote_ip\":\"::1\",\"headers\":{\"User-Agent\":[\"a\"]}}}\n","stream":"stdout"}"#,
        "{\"ts\":1772409601.5,\"client_ip\":\"[::1]:5\",\"path\":\"/\\u00e9\",\"status\":200}\n{\"ts\":1772409600000}",
        r#"{"time":"2026-03-02 00:00:01","domain":"d","hits_addend":"2","descriptors":[{"entries":[{"key":"k","value":"v"}],"limit":{"requestsPerUnit":5,"unit":"HOUR"},"isNegativeHits":true}]}"#,
    ])
}
