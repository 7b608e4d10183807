//! `sieve`: a SQL shell with the extension loaded, and deduplication as one command.

#![forbid(unsafe_code)]

mod dedup;
mod flatten;
mod progress;
mod repl;
mod session;
mod shell;

use std::io::ErrorKind;
use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, Parser, Subcommand};
use datafusion::common::{DataFusionError, Result};
use tokio::signal::unix::{SignalKind, signal};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Threshold vector search and deduplication as SQL. With no arguments, starts a shell.
#[derive(Parser)]
#[command(name = "sieve", version)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    shell: shell::ShellArgs,
    #[command(flatten)]
    limits: session::Limits,
}

#[derive(Subcommand)]
enum Command {
    /// Find near-duplicate rows and write the others
    Dedup(Box<dedup::DedupArgs>),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let outcome = runtime
        .worker_threads(cli.limits.threads())
        .enable_all()
        .build()
        .map(|runtime| {
            let outcome = runtime.block_on(run(cli));
            // Gives cancelled tasks a moment to remove their scratch files.
            runtime.shutdown_timeout(Duration::from_secs(1));
            outcome
        });
    match outcome
        .map_err(DataFusionError::from)
        .and_then(|outcome| outcome)
    {
        Ok(code) => code,
        Err(error) if is_broken_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            shell::report(&error);
            ExitCode::FAILURE
        }
    }
}

async fn run(cli: Cli) -> Result<ExitCode> {
    let session = session::Session::new(&cli.limits)?;
    let interactive = cli.command.is_none() && cli.shell.is_interactive();
    let work = async {
        match cli.command {
            Some(Command::Dedup(args)) => dedup::run(&session, *args).await,
            Some(Command::Completions { shell }) => {
                clap_complete::generate(
                    shell,
                    &mut Cli::command(),
                    "sieve",
                    &mut std::io::stdout(),
                );
                Ok(())
            }
            None => shell::run(&session, cli.shell).await,
        }
    };
    if interactive {
        return work.await.map(|()| ExitCode::SUCCESS);
    }
    // Caught so that the work is dropped, and what it had written with it.
    let (mut interrupt, mut terminate) = (
        signal(SignalKind::interrupt())?,
        signal(SignalKind::terminate())?,
    );
    tokio::select! {
        outcome = work => outcome.map(|()| ExitCode::SUCCESS),
        _ = interrupt.recv() => Ok(ExitCode::from(130)),
        _ = terminate.recv() => Ok(ExitCode::from(143)),
    }
}

/// Whether a reader such as `head` has had enough.
fn is_broken_pipe(error: &DataFusionError) -> bool {
    matches!(error, DataFusionError::IoError(error) if error.kind() == ErrorKind::BrokenPipe)
}
