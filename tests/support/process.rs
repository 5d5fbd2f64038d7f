//! Child processes, their ports and their logs.

use std::{
    fs::{self, File},
    net::TcpListener,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::Mutex,
    time::{Duration, Instant},
};

pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};
use tempfile::NamedTempFile;

/// Long enough for a slow machine. Nothing that works waits this long.
const PATIENCE: Duration = Duration::from_secs(45);

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A loopback port that stays this process's, even while nothing listens on it. It lies below the
/// ports of outgoing connections, and a lock keeps other test runs off it.
pub fn free_port() -> u16 {
    static LOCKS: Mutex<Vec<File>> = Mutex::new(Vec::new());
    let user = rustix::process::getuid().as_raw();
    let folder = std::env::temp_dir().join(format!("weir-test-ports-{user}"));
    fs::create_dir_all(&folder).unwrap();
    // One lock covers a block of ports, which spares file descriptors.
    static SPARE: Mutex<Vec<u16>> = Mutex::new(Vec::new());
    let mut spare = SPARE.lock().unwrap();
    for block in 0..70 {
        if let Some(port) = spare.pop() {
            return port;
        }
        let lock = File::create(folder.join(block.to_string())).unwrap();
        if lock.try_lock().is_ok() {
            LOCKS.lock().unwrap().push(lock);
            // A Redis Cluster node also takes the port 10,000 above its own.
            let free = |port: &u16| {
                [0, 10_000].iter().all(|up| TcpListener::bind(("127.0.0.1", port + up)).is_ok())
            };
            spare.extend((12_000 + block * 128..).take(128).filter(free));
        }
    }
    panic!("no free port");
}

pub fn project() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// A program that `tests/run` installs.
pub fn tool(name: &str) -> Command {
    let installed = project().join("target/tools/bin").join(name);
    Command::new(if installed.exists() { installed } else { PathBuf::from(name) })
}

pub struct Finished {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Finished {
    /// Its standard output, having checked that it succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.out, self.err);
        self.out
    }
}

fn missing(command: &Command, error: &std::io::Error) -> ! {
    panic!(
        "cannot run {:?}: {error}; tests/run installs what the tests need",
        command.get_program()
    )
}

pub fn run(command: &mut Command) -> Finished {
    let output = command.output().unwrap_or_else(|error| missing(command, &error));
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Finished { code: output.status.code(), out: text(&output.stdout), err: text(&output.stderr) }
}

/// Killed when dropped. A failing test shows the end of its log.
pub struct Process {
    child: Child,
    log: NamedTempFile,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let file = || File::options().append(true).open(log.path()).unwrap();
        let child = command.stdin(Stdio::null()).stdout(file()).stderr(file()).spawn();
        Self { child: child.unwrap_or_else(|error| missing(command, &error)), log }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn kill(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }

    pub fn exited(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log.path()).unwrap()).into_owned()
    }

    /// Waits until `ready`, and fails at once if the process ends first.
    #[track_caller]
    pub fn wait_until(&mut self, what: &str, mut ready: impl FnMut() -> bool) {
        wait_until(what, || {
            assert!(self.exited().is_none(), "the process ended before {what}");
            ready()
        });
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "--- log of process {}\n{}",
                self.id(),
                lines[lines.len().saturating_sub(12)..].join("\n")
            );
        }
    }
}

/// Checks that `text` holds each of `parts`.
#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}
