//! The servers under test, and what the system says of them. The server has the first core to
//! itself; Redis and the generator share the others.

use std::{fs, net::TcpStream, path::Path, process::Command, sync::LazyLock, time::Duration};

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use serde_json::{Value, json};
use tonic::{Request, Response, Status, transport::server::TcpIncoming};

use crate::{
    generator::value_of,
    support::{
        client::{
            Code, HTTP, RateLimitRequest, RateLimitResponse,
            protos::envoy::service::ratelimit::v3::{
                rate_limit_response::{DescriptorStatus, RateLimit},
                rate_limit_service_server::{RateLimitService, RateLimitServiceServer},
            },
            send, url,
        },
        process::{Process, free_port},
        redis::{Cluster, Redis},
        weir::{Setup, Weir},
    },
    throughput::{KEYS, LIMITS, PLENTY},
};

static CORES: LazyLock<Vec<usize>> = LazyLock::new(|| {
    let allowed = sched_getaffinity(None).unwrap();
    (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect()
});

fn move_to(cores: &[usize]) {
    assert!(CORES.len() > 1, "the benchmark needs two cores");
    let mut set = CpuSet::new();
    cores.iter().for_each(|&core| set.set(core));
    sched_setaffinity(None, &set).unwrap();
}

/// A process inherits the cores of the thread that starts it.
pub fn on_first_core<T>(start: impl FnOnce() -> T) -> T {
    LazyLock::force(&crate::support::client::HTTP);
    LazyLock::force(&crate::support::client::RUNTIME);
    move_to(&CORES[..1]);
    let started = start();
    leave_first_core();
    started
}

pub fn use_every_core() {
    move_to(&CORES);
}

pub fn leave_first_core() {
    move_to(&CORES[1..]);
}

/// User and system time of every thread.
pub fn cpu_time(pid: u32) -> Duration {
    let thread = |task: std::io::Result<fs::DirEntry>| {
        fs::read_to_string(task.ok()?.path().join("schedstat"))
            .ok()?
            .split(' ')
            .next()?
            .parse::<u64>()
            .ok()
    };
    Duration::from_nanos(
        fs::read_dir(format!("/proc/{pid}/task")).unwrap().filter_map(thread).sum(),
    )
}

/// A field of /proc/PID/status, in MB.
pub fn memory(pid: u32, field: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let kib = status
        .lines()
        .find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1)?.parse().ok());
    kib.unwrap_or(f64::NAN) * 1024.0 / 1e6
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Store {
    Memory,
    Redis,
    Cluster,
    /// A Cluster of one primary: one Redis, but a command for each key that is read.
    OneShard,
}

impl Store {
    pub fn start(self) -> Vec<Redis> {
        match self {
            Self::Memory => Vec::new(),
            Self::Redis => vec![Redis::start()],
            Self::Cluster => Cluster::start().nodes,
            Self::OneShard => Cluster::of(1, "").nodes,
        }
    }

    /// Starts the store, and weir on it.
    pub fn under(self, mut setup: Setup) -> (Weir, Vec<Redis>) {
        let redis = self.start();
        if let Some(redis) = redis.first() {
            setup = setup.redis(&redis.url());
        }
        (on_first_core(|| setup.start()), redis)
    }
}

pub struct Target {
    pub address: String,
    pub pid: Option<u32>,
    pub redis: Vec<Redis>,
    _running: Box<dyn Send>,
}

impl Target {
    pub fn running_at(address: String, pid: Option<u32>) -> Self {
        Self { address, pid, redis: Vec::new(), _running: Box::new(()) }
    }

    fn launch(command: &mut Command, port: u16, redis: Vec<Redis>) -> Self {
        let (mut process, address) =
            (on_first_core(|| Process::start(command)), format!("127.0.0.1:{port}"));
        process.wait_until("the server listens", || TcpStream::connect(&address).is_ok());
        Self { address, pid: Some(process.id()), redis, _running: Box::new(process) }
    }

    pub fn floor() -> Self {
        let port = free_port();
        Self::launch(
            Command::new(std::env::current_exe().unwrap()).args(["floor", &port.to_string()]),
            port,
            Vec::new(),
        )
    }

    pub fn weir(binary: Option<&Path>, store: Store, algorithm: &str) -> Self {
        let (weir, redis) = store.under(setup_of(binary).rules(&rules(algorithm)));
        Self::of_weir(weir, redis)
    }

    /// Each user that the workloads call has an override.
    pub fn weir_with_overrides(store: Store, algorithm: &str) -> Self {
        let (weir, redis) = store.under(Setup::new(&rules(algorithm)).envs("WEIR_ADMIN_TOKEN=t"));
        let user = |number| json!({"entries": [{"key": "user", "value": value_of(number)}]});
        for start in (0..KEYS).step_by(1000) {
            let descriptors: Value = (start..start + 1000).map(user).collect();
            let body = json!({"domain": "d", "descriptors": descriptors, "limit": PLENTY + 1});
            let request = HTTP.post(url(weir.admin, "/api/overrides")).bearer_auth("t");
            assert_eq!(send(request.body(body.to_string())).0, 200);
        }
        assert_eq!(weir.left(&format!("user={}", value_of(0))), PLENTY + 1);
        Self::of_weir(weir, redis)
    }

    /// It shares all but the first with Redis and the generator.
    pub fn weir_on_every_core(algorithm: &str) -> Self {
        let redis = Redis::start();
        let setup = setup_of(None).rules(&rules(algorithm)).redis(&redis.url());
        use_every_core();
        let weir = setup.start();
        leave_first_core();
        Self::of_weir(weir, vec![redis])
    }

    pub fn of_weir(weir: Weir, redis: Vec<Redis>) -> Self {
        Self {
            address: format!("127.0.0.1:{}", weir.grpc),
            pid: Some(weir.process.id()),
            redis,
            _running: Box::new(weir),
        }
    }

    pub fn limitador(binary: &Path, store: Store) -> Self {
        let (redis, folder, port) = (store.start(), tempfile::TempDir::new().unwrap(), free_port());
        let limit = |(key, hits): &(&str, u32)| {
            format!(
                "- {{namespace: d, max_value: {hits}, seconds: 31536000, conditions: [], variables: ['descriptors[0].{key}']}}\n"
            )
        };
        // Limitador evaluates every limit on every call, so it gets none that it does not need.
        let limits: String =
            LIMITS.iter().filter(|(key, _)| ["user", "abuser"].contains(key)).map(limit).collect();
        fs::write(folder.path().join("limits.yaml"), limits).unwrap();
        let mut command = Command::new(binary);
        command.args([
            "-b",
            "127.0.0.1",
            "-B",
            "127.0.0.1",
            "-p",
            &port.to_string(),
            "-P",
            &free_port().to_string(),
        ]);
        command.arg(folder.path().join("limits.yaml"));
        command.args(
            redis.first().map_or(vec!["memory".into()], |redis| vec!["redis".into(), redis.url()]),
        );
        let target = Self::launch(&mut command, port, redis);
        Self { _running: Box::new((target._running, folder)), ..target }
    }
}

/// `binary` is another weir than this build.
pub fn setup_of(binary: Option<&Path>) -> Setup {
    binary.map_or_else(Setup::bare, |path| Setup::of(Command::new(path)))
}

/// The rules that the workloads expect of any server.
pub fn rules(algorithm: &str) -> String {
    let rule = |&(key, hits): &(&str, u32)| {
        let consistency = if key == "leased" { "leased" } else { "exact" };
        crate::support::weir::yearly(
            key,
            hits.into(),
            &format!("algorithm: {algorithm}, consistency: {consistency}"),
        )
    };
    crate::support::weir::domain(&LIMITS.iter().map(rule).collect::<String>())
}

/// A bare tonic server with a constant answer, on one thread.
pub fn serve_floor(port: u16) {
    struct Constant;

    #[tonic::async_trait]
    impl RateLimitService for Constant {
        async fn should_rate_limit(
            &self,
            _: Request<RateLimitRequest>,
        ) -> Result<Response<RateLimitResponse>, Status> {
            let status = DescriptorStatus {
                code: Code::Ok.into(),
                current_limit: Some(RateLimit {
                    requests_per_unit: 100,
                    unit: 2,
                    ..Default::default()
                }),
                limit_remaining: 99,
                duration_until_reset: Some(prost_types::Duration { seconds: 60, nanos: 0 }),
            };
            Ok(Response::new(RateLimitResponse {
                overall_code: status.code,
                statuses: vec![status],
                ..Default::default()
            }))
        }
    }

    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let incoming =
            TcpIncoming::bind(([127, 0, 0, 1], port).into()).unwrap().with_nodelay(Some(true));
        let server = tonic::transport::Server::builder()
            .serve_with_incoming(RateLimitServiceServer::new(Constant), incoming);
        server.await.unwrap();
    });
}
