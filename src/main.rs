//! weir, a rate limit service for Envoy.

mod algorithm;
mod cli;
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
