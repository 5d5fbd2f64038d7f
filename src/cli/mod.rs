//! The command line.

mod admin;
mod advise;
mod call;
mod descriptors;
mod inspect;
mod logs;
mod overrides;
mod serve;
mod simulate;
mod stand_in;
mod table;

use std::{ffi::OsStr, io::Write, path::PathBuf, process::ExitCode};

use anyhow::{Result, anyhow};
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use clap_complete::Shell;

use crate::{
    rules::{
        self, Report, Rules, Source,
        files::{self, Location},
        manifest,
    },
    settings::{self, Env, Flags},
};

const AFTER_HELP: &str = "\
With no command or with `serve`, weir serves. It also reads the variables of envoyproxy/ratelimit, such
as RUNTIME_ROOT and REDIS_URL; a flag beats its WEIR_* variable, which beats those.

Examples:
  weir --rules config
  weir --rules config --redis redis://redis-0:6379,redis-1:6379
  weir call api user=alice";

/// A rate limit service for Envoy and Istio, on Redis or Redis Cluster
#[derive(Parser)]
#[command(name = "weir", version, args_conflicts_with_subcommands = true, after_help = AFTER_HELP)]
struct Line {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    flags: Flags,
}

#[derive(Subcommand)]
enum Command {
    /// Validate rule files or Kubernetes manifests as one set, as the server would
    Check(inspect::Check),
    /// Show the rule that descriptors match, or where matching stops
    Explain(inspect::Explain),
    /// Ask a running server whether a request may pass
    Call(call::Call),
    /// Show what descriptors have used, without spending any
    Usage(admin::Key),
    /// Forget what descriptors have used, and lift their bans
    Reset(admin::Key),
    /// Change one descriptor's limit without a deploy
    #[command(subcommand)]
    Override(overrides::Action),
    /// Replay an access log through the limiter, on the log's own clock
    Simulate(simulate::Simulate),
    /// Propose limits that fit an access log, and show how it uses the present ones
    Advise(advise::Advise),
    /// Exit with 0 if the server on this machine is healthy
    Healthcheck(admin::Healthcheck),
    /// Print the script that lets a shell complete weir's commands and flags
    Completions { shell: Shell },
}

pub fn run() -> ExitCode {
    let words = stand_in::sort(std::env::args_os(), Line::command());
    // Templates render a variable that has no value as an empty one.
    let is_empty = |name: &OsStr| std::env::var_os(name).is_some_and(|value| value.is_empty());
    let line = Line::command().mut_args(|flag| match flag.get_env().is_some_and(is_empty) {
        true => flag.env(None),
        false => flag,
    });
    let serves = words.kept.first().is_some_and(|word| word == "serve");
    let arguments = [&["weir".into()], &words.kept[usize::from(serves)..]].concat();
    let matches = line.try_get_matches_from(arguments).unwrap_or_else(|error| exit_for(error));
    let Line { command, flags } =
        Line::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let out = &mut std::io::stdout();
    let result = match command {
        None => return serve::serve(flags, &words),
        Some(Command::Check(check)) => check.run(&flags, out),
        Some(Command::Explain(explain)) => explain.run(&flags, out),
        Some(Command::Call(call)) => call.run(out),
        Some(Command::Usage(key)) => key.run("usage", out),
        Some(Command::Reset(key)) => key.run("reset", out),
        Some(Command::Override(action)) => action.run(out),
        Some(Command::Simulate(simulate)) => simulate.run(&flags, out),
        Some(Command::Advise(advise)) => advise.run(&flags, out),
        Some(Command::Healthcheck(check)) => check.run(),
        Some(Command::Completions { shell }) => completions(shell, out),
    };
    let closed = |error: &anyhow::Error| {
        error.downcast_ref().map(std::io::Error::kind) == Some(std::io::ErrorKind::BrokenPipe)
    };
    match result {
        Err(error) if !closed(&error) => {
            complain(format_args!("weir: {error:#}\n"));
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

fn completions(shell: Shell, out: &mut impl Write) -> Result<()> {
    // The generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Line::command(), "weir", &mut script);
    Ok(out.write_all(&script)?)
}

/// Unlike `eprint!`, this does not panic when standard error is closed.
fn complain(text: impl std::fmt::Display) {
    _ = write!(std::io::stderr(), "{text}");
}

fn refuse(report: Report) -> anyhow::Error {
    complain(report);
    anyhow!("the rules have errors")
}

/// Unlike the server, a command also takes manifests, and `-` for standard input.
fn read_rules(paths: &[PathBuf]) -> Result<Vec<Source>> {
    let (piped, files): (Vec<_>, _) =
        paths.iter().cloned().partition(|path| path.as_os_str() == "-");
    let mut sources = Location::Paths(files).read().map_err(refuse)?;
    if !piped.is_empty() {
        sources.push(files::read("standard input", Ok(std::io::stdin())).map_err(refuse)?);
    }
    manifest::unpack(sources).map_err(refuse)
}

/// Loads rules as the server would, and shows their problems.
fn load_rules(sources: &[Source], flags: &Flags) -> Result<Rules> {
    Ok(load_and_count_warnings(sources, flags)?.0)
}

fn load_and_count_warnings(sources: &[Source], flags: &Flags) -> Result<(Rules, usize)> {
    match rules::load(sources, &settings::options(flags, &Env::of_process())?) {
        (Some(rules), report) => {
            complain(&report);
            Ok((rules, report.problems.len()))
        }
        (None, report) => Err(refuse(report)),
    }
}

/// Exits as clap would, but an argument that it quotes may be a URL with a password.
fn exit_for(error: clap::Error) -> ! {
    let text = error.to_string();
    if !error.use_stderr() || !text.contains('@') {
        error.exit();
    }
    let hide = |quoted| if str::contains(quoted, '@') { "(hidden)" } else { quoted };
    complain(text.split('\'').map(hide).collect::<Vec<_>>().join("'"));
    std::process::exit(error.exit_code())
}

/// "1 rule", "2 rules".
fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
