//! What is read from one line, in each format and behind each wrapper.

use std::io::Write;

use serde_json::json;

use super::*;

/// 2026-03-02T00:00:01Z.
const TIME: i64 = 1_772_409_601_000_000;
const ENVOY: &str = r#"[2026-03-02T00:00:01.000Z] "GET /a?b HTTP/2" 200 - 0 5 1 1 "10.9.9.9, 192.0.2.1" "curl 8" "id" "site" "10.0.0.1:80""#;
const COMBINED: &str =
    r#"192.0.2.1 - bob [02/Mar/2026:00:00:01 +0000] "GET /a?b HTTP/1.1" 200 5 "-" "curl 8""#;
const USUAL: &str = "remote_address method path status";

/// The values of `fields` in each request, joined by bars, and the summary.
fn read(
    text: impl AsRef<[u8]>,
    fields: &str,
    format: Option<&str>,
) -> Result<(Vec<String>, Summary)> {
    let mut file = tempfile::NamedTempFile::new()?;
    file.write_all(text.as_ref())?;
    let template = |entry: &str| {
        let (key, field) = entry.split_once('=').unwrap_or((entry, entry));
        vec![(Bytes::from(key.to_owned()), Origin::Field(field.into()))]
    };
    let log = Log {
        inputs: Input::all(&[file.path().into()])?,
        pattern: format.map(Pattern::new).transpose()?,
        sort: false,
        domain: Ok("d".into()),
        descriptors: fields.split(' ').map(template).collect(),
    };
    let mut requests = Vec::new();
    let summary = log.read(|time, request| {
        assert_eq!(time, TIME);
        let values =
            request.descriptors.iter().map(|own| String::from_utf8_lossy(&own.entries[0].value));
        requests.push(values.collect::<Vec<_>>().join("|"));
    })?;
    Ok((requests, summary))
}

#[track_caller]
fn values(line: &str, fields: &str) -> String {
    read(line, fields, None).unwrap_or_else(|error| panic!("{error}")).0.join("\n")
}

#[track_caller]
fn error(line: &str, fields: &str, format: Option<&str>) -> String {
    read(line, fields, format).err().unwrap().to_string()
}

fn samples() -> Vec<(&'static str, String)> {
    let istio = r#"[2026-03-02T00:00:01.000Z] "GET /a?b HTTP/2" 200 - via_upstream - "-" 0 5 1 1 "-" "curl 8" "id" "site" "10.0.0.1:80" outbound|80||a 10.0.0.2:1 10.0.0.2:80 192.0.2.1:4711 - default"#;
    let haproxy = r#"192.0.2.1:33317 [02/Mar/2026:00:00:01.000] in~ be/s1 0/0/1/2/3 200 5 - - ---- 1/1/0/0/0 0/0 {site|a b} "GET https://site/a?b HTTP/2.0""#;
    let alb = r#"https 2026-03-02T00:00:03.000000Z app/lb/1 192.0.2.1:2817 10.0.0.1:80 0.001 2.0 0.000 200 200 0 5 "GET https://site:443/a?b HTTP/1.1" "curl 8" cipher TLSv1.2 arn:tg "Root=1" "site" "arn:cert" 1 2026-03-02T00:00:01.000000Z "forward" "-" "-""#;
    let caddy = json!({"ts": 1_772_409_601.0, "request": {"remote_ip": "10.0.0.9", "client_ip": "192.0.2.1", "method": "GET", "uri": "/a?b", "headers": {"User-Agent": ["curl 8"]}}, "status": 200});
    let traefik = json!({"ClientAddr": "192.0.2.1:5", "DownstreamStatus": 200, "RequestMethod": "GET", "RequestPath": "/a?b", "StartUTC": "2026-03-02T00:00:01Z", "time": "2026-03-02T00:00:09Z"});
    let envoy = r#"{"start_time":"2026-03-02T00:00:01Z","method":"GET","x-envoy-origin-path":"\/a?b","response_code":200,"downstream_remote_address":"192.0.2.1:1"}"#;
    vec![
        ("Envoy", ENVOY.into()),
        ("Istio", istio.into()),
        ("combined", COMBINED.into()),
        ("combined", format!("site:443 {}", COMBINED.replace(r#""-""#, r#""x\" y\\""#))),
        ("common", COMBINED.replace(r#" "-" "curl 8""#, "").replace("bob", "Bob Smith")),
        (
            "ingress-nginx",
            format!("{COMBINED} 77 0.002 [shop-web-80] [] 10.0.0.1:80 5 0.002 200 f00d"),
        ),
        ("HAProxy", haproxy.into()),
        ("AWS ALB", alb.into()),
        ("JSON", caddy.to_string()),
        ("JSON", traefik.to_string()),
        ("JSON", envoy.into()),
    ]
}

#[test]
fn every_format_gives_the_same_fields_behind_every_wrapper() {
    const STAMP: &str = "2026-03-02T00:00:07.123456789Z";
    for (format, line) in samples() {
        let (start, end) = line.split_at(30);
        for (wrappers, text) in [
            ("", line.clone()),
            ("CRI", format!("{STAMP} stdout F {line}")),
            ("CRI", format!("{STAMP} stdout P {start}\n{STAMP} stderr F \n{STAMP} stdout F {end}")),
            (
                "Docker's json-file",
                json!({"log": format!("{line}\n"), "stream": "stdout", "time": STAMP}).to_string(),
            ),
            ("timestamps", format!("{STAMP} {line}")),
            ("kubectl --prefix", format!("[pod/gateway-5d9/envoy] {line}")),
            ("kubectl --prefix,timestamps", format!("[pod/gateway-5d9/envoy] {STAMP} {line}")),
            ("stern", format!("gateway-5d9 envoy {line}")),
            ("stern", format!("\x1B[32mshop\x1B[0m \x1B[32mgateway-5d9\x1B[0m envoy {line}")),
            ("stern,timestamps", format!("gateway-5d9 envoy {STAMP} {line}")),
            ("stern", json!({"message": line, "podName": "gateway-5d9"}).to_string()),
            ("Compose", format!("envoy-1     | {line}")),
            ("Compose,timestamps", format!("\x1B[36menvoy_1 |\x1B[0m {STAMP} {line}")),
            ("syslog", format!("Mar  2 00:00:07 lb-1 haproxy[14]: {line}")),
        ] {
            let (requests, summary) =
                read(&text, USUAL, None).unwrap_or_else(|error| panic!("{error}\n{text}"));
            assert_eq!(requests, ["192.0.2.1|GET|/a?b|200"], "{text}");
            let found = &summary.formats[0];
            assert_eq!(
                (found.name, found.wrappers.join(",").as_str(), summary.unreadable),
                (format, wrappers, 0),
                "{text}"
            );
        }
    }
}

#[test]
fn a_line_that_is_cut_off_anywhere_gives_the_right_address_or_none() {
    for (_, line) in samples() {
        for end in 0..line.len() {
            let Ok(cut) = line::Line::parse(&line.as_bytes()[..end], None) else { continue };
            assert!(
                cut.get("remote_address").is_none_or(|address| *address == *b"192.0.2.1"),
                "{}",
                &line[..end]
            );
        }
    }
}

#[test]
fn a_further_field_moves_no_other() {
    let (fields, right) =
        ("remote_address user_agent request_id authority", "192.0.2.1|curl 8|id|site");
    for more in [r#""pro""#, "pro", r#""-""#, r#""198.51.100.7:5""#] {
        assert_eq!(values(&format!("{ENVOY} {more}"), fields), right);
    }
    assert_eq!(values(&ENVOY.replace("200 -", "200 - via_upstream"), fields), right);
    let inside = ENVOY.replace(r#""curl 8""#, r#""pro" "curl 8""#);
    assert_eq!(values(&inside, "remote_address authority"), "192.0.2.1|site");
    assert!(
        error(&inside, "user_agent", None)
            .contains("no line has a value for `user_agent`; give a --line-format")
    );

    let ingress = &samples()[5].1;
    assert_eq!(values(ingress, "user_agent upstream_name request_id"), "curl 8|shop-web-80|f00d");
    assert!(error(ingress, "x_forwarded_for", None).contains("no line has a value"));
    assert_eq!(values(&format!(r#"{COMBINED} "192.0.2.7""#), "x_forwarded_for"), "192.0.2.7");
}

#[test]
fn addresses_lose_their_ports_and_nested_fields_have_dotted_names() {
    let samples = samples();
    assert_eq!(
        values(&samples[9].1, "remote_address=ClientAddr ip=clientaddr"),
        "192.0.2.1|192.0.2.1"
    );
    assert_eq!(
        values(&samples[8].1, "user_agent a=request.headers.user-agent b=request.remote_ip"),
        "curl 8|curl 8|10.0.0.9"
    );
    assert!(
        error(&samples[8].1, "user", None).contains("request.headers.User-Agent, request.method")
    );
    for (index, spelled) in
        [(1, "[2001:db8::1]"), (2, "2001:db8::1"), (6, "2001:db8::1"), (7, "2001:db8::1")]
    {
        assert_eq!(
            values(&samples[index].1.replace("192.0.2.1", spelled), "remote_address"),
            "2001:db8::1"
        );
    }
}

#[test]
fn a_json_line_is_read_whatever_bytes_a_client_has_put_in_it() {
    let line = |agent: &[u8]| [br#"{"ts":1772409601,"user_agent":""#, agent, b"\"}\n"].concat();
    let log = [&b"caf\xE9"[..], b"caf\xE8", br"a\x22b", b"a\tb"].map(line).concat();
    assert_eq!(
        read(log, "user_agent", None).unwrap().0,
        [r"caf\xE9", r"caf\xE8", r"a\x22b", "a\tb"]
    );
}

#[test]
fn a_format_string_of_envoy_or_nginx_reads_any_other_line() {
    for (format, line) in [
        (
            r#"%START_TIME(%Y/%m/%d %H:%M:%S.%3f)%|%DOWNSTREAM_REMOTE_ADDRESS%|%REQ(:METHOD)% %REQ(X-ENVOY-ORIGINAL-PATH?:PATH):256%|%RESPONSE_CODE%|%REQ(X-API-KEY)%\n"#,
            "2026/03/02 00:00:01.000|192.0.2.1:5|GET /a?b|200|k 1",
        ),
        (
            r#"log_format own '$msec $http_x_forwarded_for $request_method $host$request_uri '
                              '$status "$http_x_api_key"';"#,
            r#"1772409601.000 10.9.9.9, 192.0.2.1 GET site/a?b 200 "k 1""#,
        ),
        (
            r#"${time_local} $remote_addr $request $status "$http_x_api_key""#,
            r#"02/Mar/2026:01:00:01 +0100 192.0.2.1 GET /a?b HTTP/1.1 200 "k 1""#,
        ),
    ] {
        for text in [
            line.into(),
            format!("2026-03-02T00:00:07Z stdout F {line}"),
            format!("web-1 app {line}"),
        ] {
            let (requests, _) = read(&text, &format!("{USUAL} x-api-key"), Some(format))
                .unwrap_or_else(|error| panic!("{error}"));
            assert_eq!(requests, ["192.0.2.1|GET|/a?b|200|k 1"], "{text}");
        }
        let longer =
            format!(r#"{line}{}"#, if line.contains('|') { "|more" } else { r#" "more""# });
        assert!(error(&longer, USUAL, Some(format)).contains("not in the --line-format"));
    }
    for (format, cause) in [
        ("$remote_addr", "it has no time"),
        ("[]", "it has no field"),
        ("$msec $a$b", "nothing stands between $a and $b"),
    ] {
        assert!(error("", USUAL, Some(format)).contains(cause), "{format}");
    }
}

#[test]
fn other_output_is_only_counted_but_lost_requests_forbid_any_figure() {
    let chatter = [
        "2026-03-02T00:00:00.1Z\tinfo\txdsproxy\tconnected",
        r#"{"level":"info","ts":1772409600,"msg":"serving"}"#,
        r#"[2026-03-02T00:00:01.000Z] "- - -" 0 - 0 5 1 - "-" "-" "-" "-" "10.0.0.1:80""#,
    ];
    let (requests, summary) =
        read(format!("{ENVOY}\n{}", (chatter.join("\n") + "\n").repeat(5)), USUAL, None).unwrap();
    assert_eq!((requests.len(), summary.unreadable), (1, 15));
    let said = summary.to_string();
    assert!(said.contains("format Envoy: 1. Fields taken: time, method, path, remote_address (from x_forwarded_for), status"), "{said}");

    // Which of the two is the client's is anybody's guess.
    let log = format!("{COMBINED}\n10.0.0.1 {COMBINED}\n").repeat(3);
    assert!(
        error(&log, USUAL, None)
            .starts_with("3 of 6 requests cannot be read, so any figure would be wrong")
    );
}

#[test]
fn requests_in_an_unknown_format_are_lost_and_a_proxys_words_about_one_are_not() {
    for lost in [
        "2026-03-02T00:00:01Z\t192.0.2.1\t/a\t200",
        "time=2026-03-02T00:00:01Z ip=192.0.2.1 method=GET path=/a",
        r#"{"ts":1772409601,"ip":"192.0.2.1","verb":"GET","url":"/a"}"#,
        r#"{"time":0.003,"remote_addr":"192.0.2.1","status":200}"#,
        r#"{"time":"20260302000001","remote_addr":"192.0.2.1","status":200}"#,
    ] {
        let said = error(&format!("{COMBINED}\n{lost}\n").repeat(3), USUAL, None);
        assert!(said.starts_with("3 of 6 requests cannot be read"), "{said}");
    }
    for words in [
        r#"2026/03/02 00:00:01 [warn] 7#7: *1 buffered, client: 192.0.2.1, request: "GET /a HTTP/1.1""#,
        r#"{"ts":1772409601,"logger":"http.log.error","request":{"remote_ip":"192.0.2.1","method":"GET"},"status":502}"#,
    ] {
        let (requests, _) = read(format!("{COMBINED}\n{words}\n").repeat(3), USUAL, None).unwrap();
        assert_eq!(requests.len(), 3, "{words}");
    }
}

#[test]
fn a_rewritten_wrapper_and_a_backslash_in_envoys_line_change_nothing() {
    let docker = format!(r#"{{"stream": "stdout", "log": {}}}"#, json!(COMBINED));
    for line in [docker, ENVOY.replace("curl 8", r"curl\")] {
        assert_eq!(values(&line, USUAL), "192.0.2.1|GET|/a?b|200");
    }
}
