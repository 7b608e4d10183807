//! `sieve`: a SQL shell with the extension loaded, and deduplication as one command.

#![forbid(unsafe_code)]

#[cfg(feature = "ballista")]
mod cluster;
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
    /// Run on the cluster whose scheduler is here, such as df://localhost:50050
    #[cfg(feature = "ballista")]
    #[arg(long, global = true, value_name = "URL")]
    cluster: Option<String>,
}

#[derive(Subcommand)]
enum Command {
    /// Find near-duplicate rows and write the others
    Dedup(Box<dedup::DedupArgs>),
    /// Start the scheduler of a cluster
    #[cfg(feature = "ballista")]
    Scheduler(cluster::SchedulerArgs),
    /// Start an executor of a cluster
    #[cfg(feature = "ballista")]
    Executor(cluster::ExecutorArgs),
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
    start_logging(&cli);
    let session = session::Session::new(&cli.limits)?;
    #[cfg(feature = "ballista")]
    if let Some(url) = &cli.cluster {
        datafusion_sieve::cluster::connect(&session.ctx, url).await?;
    }
    let catches_signals = match cli.command {
        None => cli.shell.is_interactive(),
        #[cfg(feature = "ballista")]
        Some(Command::Executor(_)) => true,
        Some(_) => false,
    };
    let work = async {
        match cli.command {
            Some(Command::Dedup(args)) => dedup::run(&session, *args).await,
            #[cfg(feature = "ballista")]
            Some(Command::Scheduler(args)) => cluster::scheduler(args).await,
            #[cfg(feature = "ballista")]
            Some(Command::Executor(args)) => cluster::executor(args, &cli.limits).await,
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
    if catches_signals {
        return work.await.map(|()| ExitCode::SUCCESS);
    }
    // Caught so that the work is dropped, and what it had written with it.
    let (mut interrupt, mut terminate) = (
        signal(SignalKind::interrupt())?,
        signal(SignalKind::terminate())?,
    );
    let code = tokio::select! {
        outcome = work => return outcome.map(|()| ExitCode::SUCCESS),
        _ = interrupt.recv() => 130,
        _ = terminate.recv() => 143,
    };
    // A moment for a cluster to hear that its job is cancelled.
    tokio::time::sleep(Duration::from_millis(100)).await;
    Ok(ExitCode::from(code))
}

/// `SIEVE_LOG` takes the filters of `env_logger`.
fn start_logging(cli: &Cli) {
    let default = match cli.command {
        #[cfg(feature = "ballista")]
        Some(Command::Scheduler(_) | Command::Executor(_)) => "ballista=warn,datafusion_sieve=info",
        _ => "datafusion_sieve=warn",
    };
    let filters = env_logger::Env::new().filter_or("SIEVE_LOG", default);
    env_logger::Builder::from_env(filters)
        .format_target(false)
        .init();
}

/// Whether a reader such as `head` has had enough.
fn is_broken_pipe(error: &DataFusionError) -> bool {
    matches!(error, DataFusionError::IoError(error) if error.kind() == ErrorKind::BrokenPipe)
}
