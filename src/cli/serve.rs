//! `weir` with no command.

use std::process::ExitCode;

use anyhow::Result;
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
        Settings::read(flags, &env, words.stands_in)
    });
    let (code, message) = match settings.map(Server::new) {
        Ok(Ok(server)) => match run(server) {
            Ok(()) => return ExitCode::SUCCESS,
            Err(error) => (1, format!("{error:#}")),
        },
        // No excerpts: this goes to the log, and a line of a rule file may hold a secret.
        Ok(Err(report)) => (MISCONFIGURED, format!("the rules have errors: {}", report.summary())),
        Err(error) => (MISCONFIGURED, format!("{error:#}")),
    };
    if tracing::dispatcher::has_been_set() {
        tracing::error!("{message}");
    } else {
        complain(format_args!("weir: {message}\n"));
    }
    code.into()
}

fn run(server: Server) -> Result<()> {
    let mut builder = match server.threads() {
        Some(_) => Builder::new_multi_thread(),
        None => Builder::new_current_thread(),
    };
    builder.worker_threads(server.threads().unwrap_or(1));
    let runtime = builder.enable_all().build()?;
    let result = runtime.block_on(server.run());
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}
