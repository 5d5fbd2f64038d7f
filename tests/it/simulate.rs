//! `weir simulate`.

use std::io::Write;

use ruzstd::encoding::{CompressionLevel, compress_to_vec};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{prelude::*, support::browser::Browser};

/// 2026-03-02T00:00Z.
const START: i64 = 1_772_409_600_000;

fn time(millis: i64) -> jiff::Timestamp {
    jiff::Timestamp::from_millisecond(START + millis).unwrap()
}

pub fn combined(millis: i64, address: &str) -> String {
    format!(
        "{address} - - [{}] \"GET /a HTTP/1.1\" 200 5 \"-\" \"curl\"\n",
        time(millis).strftime("%d/%b/%Y:%H:%M:%S +0000")
    )
}

/// A folder with `rules.yaml` and `log`, in which commands run with the log on standard input.
pub struct Desk(pub TempDir);

impl Desk {
    pub fn new(descriptors: &str, log: impl AsRef<[u8]>) -> Self {
        let desk = Self(TempDir::new().unwrap());
        desk.write("rules.yaml", domain(descriptors));
        desk.write("log", log);
        desk
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), bytes).unwrap();
    }

    pub fn run(&self, line: &str) -> Finished {
        self.run_without_rules(&format!("{line} --rules rules.yaml"))
    }

    pub fn run_without_rules(&self, line: &str) -> Finished {
        let (reader, mut writer) = std::io::pipe().unwrap();
        let log = fs::read(self.0.path().join("log")).unwrap();
        std::thread::spawn(move || writer.write_all(&log));
        run(binary().current_dir(self.0.path()).args(line.split(' ')).stdin(reader))
    }

    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{line} --json")).ok()).unwrap()
    }
}

fn counts(report: &Value) -> [u64; 2] {
    ["admitted", "refused"].map(|name| report[name].as_u64().unwrap())
}

const TWO_A_MINUTE: &str = "- {key: remote_address, rate_limit: {algorithm: sliding_log, unit: minute, requests_per_unit: 2}}";

#[test]
fn every_format_and_packing_gives_the_same_counts() {
    // Out of order; taken as they stand, only three would pass.
    let calls = [(70, 1), (1, 1), (30, 1), (50, 1), (50, 2), (100, 1)]
        .map(|(seconds, host)| (seconds * 1000, format!("192.0.2.{host}")));
    let formats: [fn(i64, &str) -> String; 5] = [
        combined,
        |millis, address| {
            format!(
                "[{:.3}] \"GET /a HTTP/1.1\" 200 - 0 5 1 1 \"{address}\" \"curl\" \"id\" \"site\" \"10.0.0.1:80\"\n",
                time(millis)
            )
        },
        |millis, address| {
            format!(
                "{}\n",
                json!({"start_time": time(millis).to_string(), "downstream_remote_address": format!("{address}:{millis}")})
            )
        },
        |millis, address| {
            format!(
                "{}\n",
                json!({"time": START + millis, "domain": "d", "descriptors": [{"entries": [{"key": "remote_address", "value": address}]}]})
            )
        },
        |millis, address| {
            format!(
                "{}\n",
                json!({"time": time(millis).to_string(), "request": {"descriptors": [{"entries": [{"key": "remote_address", "value": address}], "hitsAddend": "1"}]}})
            )
        },
    ];
    let gzip = |text: &str| {
        let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        packed.write_all(text.as_bytes()).unwrap();
        packed.finish().unwrap()
    };
    let zstd = |text: &str| compress_to_vec(text.as_bytes(), CompressionLevel::Fastest);
    // A frame that is to be skipped, as pzstd writes before each of its own.
    let skipped = b"\x50\x2A\x4D\x18\x02\0\0\0ab".to_vec();
    for format in formats {
        let log: String = calls.iter().map(|(millis, address)| format(*millis, address)).collect();
        let windows = format!("\u{FEFF}{}\r\n", log.replace('\n', "\r\n"));
        let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [
            log.trim_end().into(),
            windows.into_bytes(),
            utf16,
            [gzip(&log[..100]), gzip(&log[100..])].concat(),
            [skipped.clone(), zstd(&log[..100]), skipped.clone(), zstd(&log[100..])].concat(),
        ] {
            let desk = Desk::new(TWO_A_MINUTE, bytes);
            let report = desk.json("simulate log");
            assert_eq!((counts(&report), &report["unreadable"]), ([5, 1], &json!(0)), "{log}");
            assert_eq!(
                report["most_refused"],
                json!([{"domain": "d", "descriptor": "remote_address=192.0.2.1", "refused": 1}])
            );
            assert_eq!(report, desk.json("simulate -"));
        }
    }
}

#[test]
fn simulated_counts_equal_the_live_services_for_every_algorithm() {
    let redis = Redis::start();
    let limit = |name| {
        format!(
            "- {{key: {name}, rate_limit: {{algorithm: {name}, unit: second, requests_per_unit: 8{}}}}}\n",
            if name == "leaky_bucket" { ", max_delay: 0s" } else { "" }
        )
    };
    let rules = ALGORITHMS.map(limit).concat();
    // The service's clock is Redis's, so the log takes each call's time from what Redis stores: a
    // sliding log of its own, in the same request, ends in that time.
    let stamp = "- {key: stamp, rate_limit: {algorithm: sliding_log, unit: hour, requests_per_unit: 9, charge: always}}";
    let weir = Setup::new(&(rules.clone() + stamp)).redis(&redis.url()).start();
    let (mut random, mut log, mut live) = (fastrand::Rng::with_seed(1), String::new(), [[0; 2]; 6]);
    for call in 0..360 {
        let (index, hits) = (call % 6, random.u64(1..4));
        let key = format!("{}={}", ALGORITHMS[index], random.u8(..2));
        let answer = weir.ask(request(&format!("{key} stamp={call}")).hits(hits));
        live[index][usize::from(!answer.passed())] += 1;
        let is_stamp = |name: &String| redis.ask::<i64>(&format!("TTL {name}")) > 60;
        let stored: Vec<u8> =
            redis.ask(&format!("GETDEL {}", redis.counters().into_iter().find(is_stamp).unwrap()));
        let micros = f64::from_le_bytes(stored[8..16].try_into().unwrap()) as u64;
        let (key, value) = key.split_once('=').unwrap();
        log += &format!(
            "{}\n",
            json!({"time": micros, "hits_addend": hits, "descriptors": [{"entries": [{"key": key, "value": value}]}]})
        );
        std::thread::sleep(Duration::from_millis(random.u64(..10)));
    }
    assert_eq!(weir.decided_by("redis"), 360.0);
    let report = Desk::new(&rules, log).json("simulate log");
    for (name, live) in ALGORITHMS.iter().zip(live) {
        let rule =
            report["rules"].as_array().unwrap().iter().find(|rule| rule["rule"] == *name).unwrap();
        assert_eq!(counts(rule), live, "{name}");
    }
    assert!(counts(&report).iter().all(|count| *count > 0));
}

#[test]
fn descriptors_are_built_from_fields_and_mistakes_are_named() {
    let rules = "- {key: site, value: all, descriptors: [{key: verb, descriptors: [{key: path, rate_limit: {unit: day, requests_per_unit: 3}}]}]}";
    let desk = Desk::new(
        rules,
        (0..5).map(|host| combined(0, &format!("192.0.2.{host}"))).collect::<String>(),
    );
    let report = desk
        .json("simulate log --descriptor site=@all,verb=method,path --descriptor remote_address");
    assert_eq!(
        (counts(&report), &report["most_refused"][0]["descriptor"]),
        ([3, 2], &json!("site=all,verb=GET,path=/a"))
    );
    assert_has(
        &desk.run("simulate log").ok(),
        &[
            "Descriptors that match no rule: 5. The first: remote_address=192.0.2.0: matching stopped",
        ],
    );
    assert_has(
        &desk.run("simulate log --descriptor k=paht").err,
        &["has a value for `paht`", "method, path"],
    );

    desk.write("more.yaml", "domain: e");
    assert_has(
        &desk.run("simulate log --rules more.yaml").err,
        &["choose a domain with --domain: d, e"],
    );
    assert_has(&desk.run("simulate log --domain x").err, &["no domain \"x\""]);
    assert_eq!(counts(&desk.json("simulate log --rules more.yaml --domain e")), [5, 0]);
}

#[test]
fn unreadable_lines_are_counted_and_the_first_is_shown() {
    let line = combined(0, "192.0.2.1");
    let desk = Desk::new(
        TWO_A_MINUTE,
        format!("{line}\nrubbish \x1B[2J\n{{\"time\":\n{}\n{line}{line}", "x".repeat(3 << 20)),
    );
    assert_has(
        &desk.run("simulate log").ok(),
        &[
            "Lines not understood: 3, of which 1 look like requests. One is line 4 of log",
            "2 admitted, 1 refused",
        ],
    );
    for (log, cause) in [
        (&b""[..], "log is empty"),
        (
            b"a,b \x1B[2J\n1,2",
            "line 1 of log, in no format that weir knows; give yours with --line-format:\n  a,b \\u{1b}[2J",
        ),
        (b"\x1F\x8B\x08\0\0", "cannot read log"),
        (b"\x28\xB5\x2F\xFD", "cannot read log"),
        (b"BZh9", "not with gzip or zstd"),
    ] {
        let failed = Desk::new(TWO_A_MINUTE, log).run("simulate log");
        assert!(failed.code == Some(1) && failed.err.contains(cause), "{}", failed.err);
    }
}

#[test]
fn two_rule_sets_are_compared_and_plotted_in_one_file() {
    let log = [0, 1, 2, 3, 3600]
        .map(|seconds| {
            json!({"ts": (START / 1000 + seconds), "client_ip": "<b>bold</b>"}).to_string() + "\n"
        })
        .concat();
    let desk = Desk::new(TWO_A_MINUTE, &log);
    desk.write(
        "other.yaml",
        domain("- {key: remote_address, rate_limit: {unit: day, requests_per_unit: 3}}"),
    );
    let against = &desk.json("simulate log --against other.yaml --html report.html")["against"];
    assert_eq!(
        (counts(against), &against["newly_refused"], &against["newly_admitted"]),
        ([3, 2], &json!(1), &json!(1))
    );

    let mut browser = Browser::open(&format!("file://{}/report.html", desk.0.path().display()));
    let page = browser.eval("document.documentElement.outerHTML").as_str().unwrap().to_owned();
    assert_has(
        &page,
        &[
            "3 admitted",
            "other.yaml: 1 newly refused",
            "remote_address=&lt;b&gt;bold",
            "requests per minute",
            "UTC, from Monday 2026-03-02",
            "00:30",
            "Averaged over 30s",
        ],
    );
    assert_eq!(
        (page.matches("<svg").count(), page.contains("<b>bold"), page.contains("src=")),
        (8, false, false)
    );
}

#[test]
fn only_a_report_is_ever_overwritten() {
    let desk = Desk::new(TWO_A_MINUTE, combined(0, "192.0.2.1"));
    let read = |name| fs::read_to_string(desk.0.path().join(name)).unwrap();
    for (name, text) in
        [("a.log", read("log")), ("page.html", "<!doctype html><title>mine</title>".into())]
    {
        desk.write(name, &text);
        assert_has(
            &desk.run(&format!("simulate --html {name} log")).err,
            &["would overwrite", "which is no report"],
        );
        assert_eq!(read(name), text);
    }
    desk.run("simulate --html report.html log").ok();
    desk.run("simulate --html report.html log a.log").ok();
    assert_has(&read("report.html"), &["Requests: 2,"]);
}

#[test]
fn several_logs_are_merged_by_time_and_logs_that_were_joined_give_no_figure() {
    let rule = "- {key: remote_address, rate_limit: {unit: minute, requests_per_unit: 1}}";
    let [a, b] = [0, 5].map(|first| {
        (0..6).map(|call| combined((first + 10 * call) * 60_000, "192.0.2.1")).collect::<Vec<_>>()
    });
    let desk = Desk::new(rule, a.concat() + &b.concat());
    desk.write("a.log", a.concat());
    desk.write("b.log", b.concat());
    let of_pod = |lines: &[String], pod| {
        lines.iter().map(|line| format!("[pod/{pod}/nginx] {line}")).collect::<String>()
    };
    desk.write("pods.log", of_pod(&a, "a") + &of_pod(&b, "b"));
    for logs in ["a.log b.log", "b.log a.log", "pods.log", "log --sort", "- --sort"] {
        assert_eq!(counts(&desk.json(&format!("simulate {logs}"))), [12, 0], "{logs}");
    }
    let joined = desk.run("simulate log");
    assert_eq!((joined.code, joined.out.as_str()), (Some(1), ""));
    assert_has(&joined.err, &["time goes back at line 7 of log", "joined with cat", "--sort"]);
    assert_has(&desk.run("simulate a.log ./a.log").err, &["./a.log is given twice"]);
}

#[test]
fn a_log_beside_its_packed_copy_is_refused_but_a_shared_greeting_is_not() {
    let log = |address| {
        let lines = (0..200).map(|second| combined(second * 1000, address));
        "/docker-entrypoint.sh: ready for start up\n".repeat(20) + &lines.collect::<String>()
    };
    let desk = Desk::new(&yearly("remote_address", 200, ""), log("192.0.2.1"));
    desk.write("log.zst", compress_to_vec(log("192.0.2.1").as_bytes(), CompressionLevel::Fastest));
    desk.write("other.log", log("192.0.2.2"));
    assert_eq!(counts(&desk.json("simulate log other.log")), [400, 0]);
    let doubled = desk.run("simulate log other.log log.zst");
    assert_eq!((doubled.code, doubled.out.as_str()), (Some(1), ""));
    assert_has(&doubled.err, &["log.zst starts just as log does"]);
}

#[test]
fn it_says_how_a_containers_log_was_read_and_counts_as_for_the_bare_lines() {
    let line = |millis| {
        let (time, address) = (time(millis), "192.0.2.1");
        format!(
            "{time:.9} stdout F [{time:.3}] \"GET /a HTTP/1.1\" 200 - 0 5 1 1 \"{address}\" \"curl\" \"id\" \"site\" \"10.0.0.1:80\"\n"
        )
    };
    let desk = Desk::new(TWO_A_MINUTE, [1, 2, 3, 4, 5].map(line).concat());
    assert_has(
        &desk.run("simulate log").ok(),
        &[
            "format Envoy, behind CRI: 5. Fields taken: time, remote_address (from x_forwarded_for)",
            "Lines not understood: 0",
            "2 admitted, 3 refused",
        ],
    );
    desk.write("own.log", "1772409600.5;192.0.2.1\n".repeat(3));
    assert_eq!(counts(&desk.json("simulate own.log --line-format $msec;$remote_addr")), [2, 1]);
}

#[test]
fn a_ban_and_the_forms_of_keys_apply_to_a_log() {
    let rule = TWO_A_MINUTE.replace("2}", "2, ban: {after: 2, for: 10m}}");
    let log: String = ([0, 1, 2, 3, 300, 600, 610].into_iter())
        .map(|second| combined(second * 1000, &format!("2001:db8::{second}")))
        .collect();
    let keys = "\nkeys: {remote_address: {as: address, ipv6_prefix: 64}}";
    assert_eq!(counts(&Desk::new(&(rule + keys), log).json("simulate log")), [3, 4]);
}
