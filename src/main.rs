//! weir, a rate limit service for Envoy.
// libFuzzer brings its own `main`.
#![cfg_attr(feature = "fuzz", no_main, allow(dead_code))]

mod algorithm;
mod cli;
#[cfg(any(test, feature = "fuzz"))]
mod fuzz;
mod limiter;
mod net;
mod replay;
mod rules;
mod server;
mod settings;
mod store;
mod telemetry;
#[cfg(test)]
mod tests;
mod tls;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    tls::install_provider();
    cli::run()
}
