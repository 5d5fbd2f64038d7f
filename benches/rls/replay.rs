//! The speed and memory of `weir simulate`.

use std::{
    io::{BufWriter, Write},
    process::Stdio,
    time::Instant,
};

use crate::{
    servers::memory,
    support::weir::{binary, domain},
};

const ADDRESSES: u32 = 100_000;

fn line(format: &str, time: jiff::Timestamp, address: std::net::Ipv4Addr) -> String {
    let agent = "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0";
    match format {
        "combined" => format!(
            r#"{address} - - [{}] "GET /api/items?page=2 HTTP/1.1" 200 5120 "-" "{agent}""#,
            time.strftime("%d/%b/%Y:%H:%M:%S +0000")
        ),
        "Envoy text" => format!(
            r#"[{time:.3}] "GET /api/items?page=2 HTTP/1.1" 200 - 0 5120 12 11 "{address}" "{agent}" "3f1c2a9e" "example.com" "10.0.0.1:80""#
        ),
        "Envoy JSON" => format!(
            r#"{{"start_time":"{time:.3}","method":"GET","path":"/api/items?page=2","response_code":200,"bytes_sent":5120,"duration":12,"downstream_remote_address":"{address}:4711","user_agent":"{agent}","authority":"example.com"}}"#
        ),
        _ => format!(
            r#"{{"time":"{time:.3}","domain":"d","descriptors":[{{"entries":[{{"key":"remote_address","value":"{address}"}}]}}]}}"#
        ),
    }
}

pub fn all() {
    crate::servers::use_every_core();
    println!("\n| format | lines | lines/s | peak MB |\n|---|---|---|---|");
    let folder = tempfile::TempDir::new().unwrap();
    let (rules, log) = (folder.path().join("rules.yaml"), folder.path().join("log"));
    let limit = "- {key: remote_address, rate_limit: {algorithm: token_bucket, unit: minute, requests_per_unit: 2}}";
    std::fs::write(&rules, domain(limit)).unwrap();
    let million =
        ["combined", "Envoy text", "Envoy JSON", "RLS requests"].map(|format| (format, 1_000_000));
    for (format, lines) in million.into_iter().chain([("combined", 5_000_000)]) {
        let mut file = BufWriter::new(std::fs::File::create(&log).unwrap());
        for number in 0..lines {
            let time = jiff::Timestamp::from_millisecond(1_790_000_000_000 + number / 2).unwrap();
            writeln!(
                file,
                "{}",
                line(format, time, (0x0A00_0000 + fastrand::u32(..ADDRESSES)).into())
            )
            .unwrap();
        }
        drop(file);
        let started = Instant::now();
        let mut child = binary()
            .arg("simulate")
            .arg("--rules")
            .args([&rules, &log])
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        let mut peak = 0.0_f64;
        while child.try_wait().unwrap().is_none() {
            peak = peak.max(memory(child.id(), "VmHWM"));
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        assert!(child.wait().unwrap().success());
        println!(
            "| {format} | {lines} | {:.0} | {peak:.0} |",
            lines as f64 / started.elapsed().as_secs_f64()
        );
    }
}
