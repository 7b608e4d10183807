//! The shell's flags, and where its statements come from.

use std::io::IsTerminal;
use std::path::PathBuf;

use clap::Args;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};

use super::repl;
use super::runtime::RuntimeArgs;
use super::script::decode;
use super::statements::StatementRunner;
use crate::job::{Result, SessionOptions};

#[derive(Args)]
pub struct ShellArgs {
    /// Run these statements and exit; may be repeated
    #[arg(short, long, value_name = "SQL", allow_hyphen_values = true)]
    command: Vec<String>,
    /// Run the statements in this file, before any -c, and exit; may be repeated
    #[arg(short, long, value_name = "FILE", num_args = 1..)]
    file: Vec<PathBuf>,
    /// Run the statements in these files first, and then go on as without them
    #[arg(short, long, value_name = "FILE", num_args = 0..)]
    rc: Vec<PathBuf>,
    /// How to print results
    #[arg(long, value_enum, default_value = "table")]
    format: PrintFormat,
    /// The most rows of a table to print, or 'none' [default: 40 at the prompt, otherwise all]
    #[arg(long, value_name = "N")]
    maxrows: Option<MaxRows>,
    /// Print results only: no timings and no progress
    #[arg(short, long)]
    quiet: bool,
    /// Highlight SQL at the prompt, which is the default; taken for datafusion-cli's sake
    #[arg(long)]
    color: bool,
    #[command(flatten)]
    runtime: RuntimeArgs,
}

impl ShellArgs {
    pub fn is_interactive(&self) -> bool {
        self.command.is_empty() && self.file.is_empty() && std::io::stdin().is_terminal()
    }
}

pub async fn run(options: &SessionOptions, args: ShellArgs) -> Result<()> {
    let (session, instrumented_registry) = args.runtime.open(options).await?;
    let interactive = args.is_interactive();
    let options = PrintOptions {
        format: args.format,
        quiet: args.quiet,
        maxrows: args.maxrows.unwrap_or(if interactive {
            MaxRows::Limited(40)
        } else {
            MaxRows::Unlimited
        }),
        color: interactive || args.color,
        instrumented_registry,
    };
    let runner = StatementRunner {
        session: &session,
        options,
    };
    for path in &args.rc {
        runner.run_file(path).await?;
    }
    if interactive {
        return Ok(repl::run(runner).await?);
    }
    for path in &args.file {
        runner.run_file(path).await?;
    }
    for sql in &args.command {
        runner.run_sql(sql).await?;
    }
    if args.file.is_empty() && args.command.is_empty() {
        runner
            .run_sql(&decode(std::io::stdin(), "standard input")?)
            .await?;
    }
    Ok(())
}
