//! The weir binary, as a server and as a command.

use std::{ffi::OsStr, fs, ops::Deref, path::PathBuf, process::Command};

use tempfile::TempDir;

use super::{
    client::{Client, get, sample},
    process::{Finished, Process, free_port, project, run, wait_until},
};

pub const ALGORITHMS: [&str; 6] =
    ["fixed_window", "token_bucket", "sliding_window", "sliding_log", "gcra", "leaky_bucket"];

/// The binary, with none of this process's variables.
pub fn binary() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_weir"));
    command.env_clear().current_dir(project());
    command
}

/// The same under the name of envoyproxy/ratelimit's.
pub fn binary_as_ratelimit() -> Command {
    let mut command = binary();
    std::os::unix::process::CommandExt::arg0(&mut command, "/bin/ratelimit");
    command
}

/// Runs a command whose words are separated by spaces.
pub fn weir(line: &str) -> Finished {
    run(binary().args(line.split(' ')))
}

/// The rules of the domain `d`, from the lines of its `descriptors`.
pub fn domain(descriptors: &str) -> String {
    format!("domain: d\ndescriptors:\n{descriptors}\n")
}

/// One descriptor that allows so many hits a year, so that no test meets the end of a window.
pub fn yearly(key: &str, hits: u64, more: &str) -> String {
    format!("- {{key: {key}, rate_limit: {{unit: year, requests_per_unit: {hits}, {more}}}}}\n")
}

pub struct Setup {
    pub command: Command,
    pub folder: TempDir,
    ports: [u16; 3],
}

impl Setup {
    /// No arguments, and no variables but those for the listeners.
    pub fn bare() -> Self {
        Self::of(binary())
    }

    pub fn of(mut command: Command) -> Self {
        let ports = [(); 3].map(|()| free_port());
        command.envs(["HOST", "GRPC_HOST"].map(|name| (name, "127.0.0.1")));
        command.envs(
            ["GRPC_PORT", "PORT", "DEBUG_PORT"].into_iter().zip(ports.map(|port| port.to_string())),
        );
        Self { command, folder: TempDir::new().unwrap(), ports }
    }

    /// `rules` is a whole file, or the descriptors of the domain `d`.
    pub fn new(rules: &str) -> Self {
        Self::bare().rules(rules)
    }

    pub fn rules(mut self, rules: &str) -> Self {
        let path = self.folder.path().join("rules.yaml");
        fs::write(&path, whole(rules)).unwrap();
        self.command.arg("--rules").arg(path);
        self
    }

    /// Words separated by spaces.
    pub fn args(mut self, line: &str) -> Self {
        self.command.args(line.split_whitespace());
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    /// `NAME=value` pairs separated by spaces.
    pub fn envs(mut self, pairs: &str) -> Self {
        self.command.envs(pairs.split_whitespace().map(|pair| pair.split_once('=').unwrap()));
        self
    }

    /// With a timeout so long that a slow machine is never taken for a failed Redis.
    pub fn redis(self, url: &str) -> Self {
        self.env("WEIR_REDIS", url).env("WEIR_STORE_TIMEOUT", "30s")
    }

    pub fn start(mut self) -> Weir {
        let [grpc, http, admin] = self.ports;
        let mut process = Process::start(&mut self.command);
        process.wait_until("weir listens", || get(http, "/healthcheck").0 != 0);
        Weir { process, client: Client::new(grpc), grpc, http, admin, folder: self.folder }
    }

    /// The exit code and the log of a server that must not start.
    pub fn fails(mut self) -> (Option<i32>, String) {
        let mut process = Process::start(&mut self.command);
        wait_until("weir gives up", || process.exited().is_some());
        (process.exited().unwrap().code(), process.log())
    }
}

fn whole(rules: &str) -> String {
    if rules.trim_start().starts_with("- ") { domain(rules) } else { rules.into() }
}

pub struct Weir {
    pub process: Process,
    client: Client,
    pub grpc: u16,
    pub http: u16,
    pub admin: u16,
    pub folder: TempDir,
}

impl Weir {
    pub fn start(rules: &str) -> Self {
        Setup::new(rules).start()
    }

    /// Three replicas that have found each other.
    pub fn fleet(mut setup: impl FnMut(usize) -> Setup) -> [Self; 3] {
        let fleet = [0, 1, 2].map(|index| setup(index).start());
        fleet.iter().for_each(|weir| weir.wait_for("weir_replicas", &[], 3.0));
        fleet
    }

    pub fn rule_file(&self) -> PathBuf {
        self.folder.path().join("rules.yaml")
    }

    /// Replaces the rule file, and waits until it has been loaded or refused.
    pub fn rewrite(&self, rules: &str) {
        self.reloads(|| {
            let draft = self.folder.path().join(".draft");
            fs::write(&draft, whole(rules)).unwrap();
            fs::rename(draft, self.rule_file()).unwrap();
        });
    }

    /// Waits for the attempt to load rules that `change` causes.
    pub fn reloads(&self, change: impl FnOnce()) {
        let attempts = || {
            self.metric("ratelimit_service_config_load_success", &[])
                + self.metric("ratelimit_service_config_load_error", &[])
        };
        let before = attempts();
        change();
        wait_until("the rules are read again", || attempts() > before);
    }

    pub fn metrics(&self) -> String {
        get(self.http, "/metrics").1
    }

    pub fn metric(&self, name: &str, labels: &[&str]) -> f64 {
        sample(&self.metrics(), name, labels)
    }

    #[track_caller]
    pub fn wait_for(&self, name: &str, labels: &[&str], value: f64) {
        wait_until(&format!("{name} {labels:?} is {value}"), || self.metric(name, labels) == value);
    }

    #[track_caller]
    pub fn wait_for_open_breakers(&self, count: u8) {
        self.wait_for("weir_breaker_open", &[], count.into());
    }

    /// How many calls `source` has decided.
    pub fn decided_by(&self, source: &str) -> f64 {
        self.metric("weir_decisions_total", &[&format!("source=\"{source}\"")])
    }

    pub fn log(&self) -> String {
        self.process.log()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("the log has {text:?}"), || self.log().contains(text));
    }
}

impl Deref for Weir {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl AsRef<Client> for Weir {
    fn as_ref(&self) -> &Client {
        &self.client
    }
}
