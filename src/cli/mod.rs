//! The `sieve` command as a library: a SQL shell with the extension loaded, and deduplication as
//! one command.

// These macros panic when their stream is closed.
#![deny(clippy::print_stdout, clippy::print_stderr)]

#[cfg(feature = "ballista")]
mod cluster;
mod corpus;
mod dedup;
mod dedup_flags;
mod editor;
mod flatten;
mod function_help;
mod messages;
mod progress;
mod repl;
mod runtime;
mod script;
mod shell;
mod statements;

use std::ffi::OsString;
use std::io::Write;
use std::time::Duration;

use clap::{CommandFactory, Parser, Subcommand};
use tokio::signal::unix::{SignalKind, signal};

use crate::job::{Result, SessionOptions, parse_size};

/// Enough to plan and run the most deeply nested statement that is accepted.
const STACK_BYTES: usize = 128 << 20;

const RESOURCES: &str = "Memory and cores";

const EXAMPLES: &str = "\
Examples:
  sieve dedup shards/ --text text --metric jaccard -o clean/
  sieve -c \"SELECT count(*) FROM deduplicate('docs.parquet', embedding, 0.95) WHERE keep\"

`sieve dedup --help` explains deduplication. In the shell, \\h lists the SQL functions.";

/// Threshold vector search and deduplication as SQL. With no arguments, starts a shell.
#[derive(Parser)]
#[command(name = "sieve", bin_name = "sieve", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    shell: shell::ShellArgs,
    /// The most memory for data, such as 512M or 4G [default: 70% of the machine's or its cgroup's]
    #[arg(help_heading = RESOURCES, short, long, global = true, value_name = "SIZE", value_parser = parse_size)]
    memory_limit: Option<usize>,
    /// How many cores to use [default: all]
    #[arg(help_heading = RESOURCES, long, global = true, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// Run on the cluster whose scheduler is here, such as df://localhost:50050
    #[cfg(feature = "ballista")]
    #[arg(help_heading = RESOURCES, long, global = true, value_name = "URL")]
    cluster: Option<String>,
}

#[derive(Subcommand)]
enum Command {
    /// Find near-duplicate rows and write the others
    Dedup(Box<dedup_flags::DedupArgs>),
    /// List the runs that have appended to a corpus
    History(corpus::HistoryArgs),
    /// Put a corpus back as it was before a run
    Undo(corpus::UndoArgs),
    /// Start the scheduler of a cluster
    #[cfg(feature = "ballista")]
    Scheduler(cluster::SchedulerArgs),
    /// Start an executor of a cluster
    #[cfg(feature = "ballista")]
    Executor(cluster::ExecutorArgs),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

impl Cli {
    fn session_options(&self) -> SessionOptions {
        SessionOptions {
            threads: self.threads.map(usize::from),
            memory_limit: self.memory_limit,
            #[cfg(feature = "ballista")]
            cluster: self.cluster.clone(),
            #[cfg(not(feature = "ballista"))]
            cluster: None,
        }
    }
}

/// Runs the command line `args`, the first of which is the program's name, and returns the exit
/// status. It starts an async runtime, so it must not be called inside one. From then on the
/// process catches SIGINT and SIGTERM, and may have a panic hook that prints nothing.
pub fn main(args: impl IntoIterator<Item = OsString>) -> u8 {
    let args: Vec<OsString> = args.into_iter().collect();
    let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
    let status = match thread.spawn(move || parse_and_run(args)) {
        Ok(thread) => thread.join().unwrap_or_else(|panic| {
            messages::print_panic(&*panic);
            // The status of any Rust program that panics.
            101
        }),
        Err(error) => {
            messages::print_error(&error.into());
            1
        }
    };
    // A caller that is no Rust program does not flush on exit. A reader that has gone is no failure.
    std::io::stdout().flush().ok();
    status
}

// Not generic, so that it is compiled once, in this crate.
#[inline(never)]
fn parse_and_run(args: Vec<OsString>) -> u8 {
    let cli = match Cli::try_parse_from(args) {
        Ok(cli) => cli,
        // `--help` and `--version` come this way too.
        Err(error) => {
            error.print().ok();
            return error.exit_code() as u8;
        }
    };
    let is_shell = cli.command.is_none();
    let outcome = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(cli.session_options().threads())
        .thread_stack_size(STACK_BYTES)
        .enable_all()
        .build()
        .map_err(Into::into)
        .and_then(|runtime| {
            let outcome = runtime.block_on(run(cli));
            #[cfg(feature = "ballista")]
            runtime.block_on(crate::cluster::end_dropped_jobs());
            // Gives cancelled tasks a moment to remove their scratch files.
            runtime.shutdown_timeout(Duration::from_secs(1));
            outcome
        });
    match outcome {
        Ok(status) => status,
        // A reader such as `head` has had enough.
        Err(error) if error.is_broken_pipe() => 0,
        Err(error) if is_shell => {
            messages::print_shell_error(&error);
            1
        }
        Err(error) => {
            messages::print_error(&error);
            1
        }
    }
}

async fn run(cli: Cli) -> Result<u8> {
    let (is_server, catches_signals) = match cli.command {
        None => (false, cli.shell.is_interactive()),
        #[cfg(feature = "ballista")]
        Some(Command::Scheduler(_)) => (true, false),
        #[cfg(feature = "ballista")]
        Some(Command::Executor(_)) => (true, true),
        Some(_) => (false, false),
    };
    messages::start_logging(is_server);
    if catches_signals {
        return run_command(cli).await.map(|()| 0);
    }
    // Caught so that the work is dropped, and what it had written with it.
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let status = tokio::select! {
        outcome = run_command(cli) => return outcome.map(|()| 0),
        _ = interrupt.recv() => 130,
        _ = terminate.recv() => 143,
    };
    // A moment for a cluster to hear that its job is cancelled.
    tokio::time::sleep(Duration::from_millis(100)).await;
    Ok(status)
}

async fn run_command(cli: Cli) -> Result<()> {
    let options = cli.session_options();
    match cli.command {
        Some(Command::Dedup(args)) => dedup::run(&options.open().await?, *args).await,
        Some(Command::History(args)) => corpus::history(&options.open().await?, args).await,
        Some(Command::Undo(args)) => corpus::undo(&options.open().await?, args).await,
        #[cfg(feature = "ballista")]
        Some(Command::Scheduler(args)) => Ok(cluster::scheduler(args).await?),
        #[cfg(feature = "ballista")]
        Some(Command::Executor(args)) => Ok(cluster::executor(args, &options).await?),
        Some(Command::Completions { shell }) => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "sieve", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
        None => shell::run(&options, cli.shell).await,
    }
}
