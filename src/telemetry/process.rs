//! The `process_*` metrics that Prometheus's own clients have. Only Linux tells them.

use super::metrics::write_family;

/// Each metric's name after `process_`, its help and its value.
type Sample = (&'static str, &'static str, f64);

#[cfg(target_os = "linux")]
fn samples() -> Option<Vec<Sample>> {
    let process = procfs::process::Process::myself().ok()?;
    let stat = process.stat().ok()?;
    let seconds = |ticks: u64| ticks as f64 / procfs::ticks_per_second() as f64;
    let started = procfs::boot_time_secs().ok()? as f64 + seconds(stat.starttime);
    let most_files = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
    Some(vec![
        ("cpu_seconds_total", "User and system time spent.", seconds(stat.utime + stat.stime)),
        ("resident_memory_bytes", "Memory in use.", (stat.rss * procfs::page_size()) as f64),
        ("virtual_memory_bytes", "Address space reserved.", stat.vsize as f64),
        ("open_fds", "Open files and sockets.", process.fd_count().ok()? as f64),
        ("max_fds", "The limit on open files.", most_files.unwrap_or(u64::MAX) as f64),
        ("start_time_seconds", "When the process started, in Unix time.", started),
    ])
}

#[cfg(not(target_os = "linux"))]
fn samples() -> Option<Vec<Sample>> {
    None
}

pub fn write_metrics(out: &mut String) {
    for (name, help, value) in samples().unwrap_or_default() {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        write_family(out, [&format!("process_{name}"), kind, help], [("", value)]);
    }
}
