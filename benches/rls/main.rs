//! `cargo bench --bench rls`: weir beside a bare tonic server, and beside any other. Linux only.
#![allow(clippy::unwrap_used, clippy::panic, reason = "in a benchmark, a panic is the report")]

mod faults;
mod fleet;
mod generator;
mod regions;
mod replay;
mod servers;
mod siege;
#[path = "../../tests/support/mod.rs"]
mod support;
mod throughput;
mod tickets;

use std::path::{Path, PathBuf};

use clap::{Parser, Subcommand};
use servers::Store;
use throughput::Workload;

/// The floor is measured with weir's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
struct Options {
    /// [default: every part that measures]
    #[command(subcommand)]
    part: Option<Part>,
    #[arg(
        long,
        global = true,
        value_delimiter = ',',
        default_value = "keys,million,hot,leased,four,flood,open,overrides"
    )]
    workloads: Vec<Workload>,
    #[arg(
        long,
        global = true,
        value_delimiter = ',',
        default_value = "memory,redis,cluster,one-shard"
    )]
    stores: Vec<Store>,
    /// Calls in one run of the closed loop
    #[arg(long, global = true, default_value_t = 100_000)]
    calls: usize,
    /// Calls in flight in the closed loop
    #[arg(long, global = true, default_value_t = 64)]
    in_flight: usize,
    /// Calls a second in the open loop
    #[arg(long, global = true, default_value_t = 10_000.0)]
    rate: f64,
    /// Calls a second in the load of a fleet
    #[arg(long, global = true, value_delimiter = ',', default_value = "1000,2000,8000")]
    rates: Vec<f64>,
    /// The median of so many runs is shown
    #[arg(long, global = true, default_value_t = 7)]
    runs: usize,
    #[arg(long, global = true, default_value = "fixed_window")]
    algorithm: String,
    /// Also measure this limitador-server binary
    #[arg(long, global = true, value_name = "PATH")]
    limitador: Option<PathBuf>,
    /// Also measure another weir binary, such as an earlier release. May be repeated
    #[arg(long, global = true, value_name = "PATH")]
    beside: Vec<PathBuf>,
    /// Measure the RLS server at this address, in place of weir
    #[arg(long, global = true, value_name = "HOST:PORT")]
    addr: Option<String>,
    /// That server's process, for its CPU and memory
    #[arg(long, global = true, requires = "addr")]
    pid: Option<u32>,
    /// Passed by cargo
    #[arg(long, global = true, hide = true)]
    bench: bool,
}

impl Options {
    /// This build, and each that is measured beside it.
    fn weirs(&self) -> impl Iterator<Item = (String, Option<&Path>)> {
        let others = self
            .beside
            .iter()
            .map(|path| (path.file_name().unwrap().display().to_string(), Some(&**path)));
        std::iter::once(("weir".into(), None)).chain(others)
    }
}

#[derive(Subcommand)]
enum Part {
    /// CPU under the load of a fleet of Envoys, beside plain counting
    Fleet,
    /// How many calls a Redis decides that is 6 ms away
    Distance,
    /// CPU, throughput and latency
    Throughput,
    /// Redis's CPU for one script a call, and its memory for a key
    Redis,
    /// What three replicas with leases admit
    Leases,
    /// CPU for taking a ticket and bringing it back
    Tickets,
    /// What three regions admit of a global limit, and how soon they hear of each other
    Regions,
    /// CPU for a global limit, beside a regional one
    Global,
    /// Latency across each fault
    Faults,
    /// Memory through ten million keys with Redis frozen
    Memory,
    /// Memory and latency under hostile clients
    Siege,
    /// The time to decide the largest requests without Redis
    Large,
    /// The speed of weir simulate
    Replay,
    /// Print the rules that the server at --addr needs
    Rules,
    #[command(hide = true)]
    Floor { port: u16 },
}

fn main() {
    use Part::{
        Distance, Faults, Fleet, Floor, Global, Large, Leases, Memory, Redis, Regions, Replay,
        Rules, Siege, Throughput, Tickets,
    };
    let mut options = Options::parse();
    let parts = match options.part.take() {
        Some(Floor { port }) => return servers::serve_floor(port),
        Some(part) => vec![part],
        None if options.addr.is_some() => vec![Throughput],
        None => {
            vec![
                Fleet, Distance, Throughput, Redis, Leases, Tickets, Regions, Global, Faults,
                Memory, Siege, Large, Replay,
            ]
        }
    };
    servers::leave_first_core();
    for part in parts {
        match part {
            Fleet => fleet::costs(&options),
            Distance => fleet::distance(&options),
            Throughput => throughput::all(&options),
            Redis => throughput::redis_costs(&options),
            Leases => faults::leases(),
            Tickets => tickets::all(&options),
            Regions => regions::accuracy(),
            Global => regions::costs(&options),
            Faults => faults::latency(),
            Memory => faults::flood_of_keys(),
            Siege => siege::all(&options),
            Large => faults::large_requests(),
            Replay => replay::all(),
            Rules | Floor { .. } => print!("{}", servers::rules(&options.algorithm)),
        }
    }
}
