//! `weir` with no command.

use std::{num::NonZero, process::ExitCode};

use anyhow::{Context, Result};
use tokio::runtime::Builder;

use super::{complain, stand_in::Words};
use crate::{
    server::Server,
    settings::{self, Env, Flags, Settings},
    telemetry::log,
};

/// The exit code for bad settings or rules, as for bad flags.
const MISCONFIGURED: u8 = 2;

pub fn serve(flags: Flags, words: &Words) -> ExitCode {
    let env = Env::of_process();
    let settings = settings::logging(&flags, &env).and_then(|(level, format)| {
        log::init(level, format);
        if !words.ignored.is_empty() {
            tracing::warn!(arguments = ?words.ignored, "ignoring arguments that weir does not know");
        }
        Ok((Settings::read(flags, &env, words.stands_in)?, threads()?))
    });
    let (code, message) = match settings.map(|(own, threads)| (Server::new(own), threads)) {
        Ok((Ok(server), threads)) => match run(server, threads) {
            Ok(()) => return ExitCode::SUCCESS,
            Err(error) => (1, format!("{error:#}")),
        },
        // No excerpts: this goes to the log, and a line of a rule file may hold a secret.
        Ok((Err(report), _)) => {
            (MISCONFIGURED, format!("the rules have errors: {}", report.summary()))
        }
        Err(error) => (MISCONFIGURED, format!("{error:#}")),
    };
    if tracing::dispatcher::has_been_set() {
        tracing::error!("{message}");
    } else {
        complain(format_args!("weir: {message}\n"));
    }
    code.into()
}

/// tokio reads the variable too, but panics at a bad value. `None` on one core, where a scheduler for
/// many only adds hand-offs.
fn threads() -> Result<Option<usize>> {
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    let threads = match std::env::var_os("TOKIO_WORKER_THREADS").filter(|text| !text.is_empty()) {
        None => cores,
        Some(text) => text
            .to_str()
            .and_then(|text| text.parse().ok())
            .filter(|threads| (1..=1024).contains(threads))
            .context("TOKIO_WORKER_THREADS must be a number from 1 to 1024")?,
    };
    Ok((cores > 1).then_some(threads))
}

fn run(server: Server, threads: Option<usize>) -> Result<()> {
    let mut builder =
        if threads.is_some() { Builder::new_multi_thread() } else { Builder::new_current_thread() };
    builder.worker_threads(threads.unwrap_or(1));
    let runtime = builder.enable_all().build()?;
    let result = runtime.block_on(server.run());
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}
