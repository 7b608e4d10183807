//! The shell's flags, and where its statements come from.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use datafusion::common::Result;
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreRegistry;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};

use super::repl;
use super::script::decode;
use super::statements::StatementRunner;
use crate::job::Session;

#[derive(Args)]
pub struct ShellArgs {
    /// Run these statements and exit; may be repeated
    #[arg(short, long, value_name = "SQL", allow_hyphen_values = true)]
    command: Vec<String>,
    /// Run the statements in this file, before any -c, and exit; may be repeated
    #[arg(short, long, value_name = "FILE")]
    file: Vec<PathBuf>,
    /// How to print results
    #[arg(long, value_enum, default_value = "table")]
    format: PrintFormat,
    /// The most rows of a table to print, or 'none' [default: 40 at the prompt, otherwise all]
    #[arg(long, value_name = "N")]
    maxrows: Option<MaxRows>,
    /// Print results only: no timings and no progress
    #[arg(short, long)]
    quiet: bool,
}

impl ShellArgs {
    pub fn is_interactive(&self) -> bool {
        self.command.is_empty() && self.file.is_empty() && std::io::stdin().is_terminal()
    }
}

pub async fn run(session: &Session, args: ShellArgs) -> Result<()> {
    let interactive = args.is_interactive();
    let options = PrintOptions {
        format: args.format,
        quiet: args.quiet,
        maxrows: args.maxrows.unwrap_or(if interactive {
            MaxRows::Limited(40)
        } else {
            MaxRows::Unlimited
        }),
        color: interactive,
        instrumented_registry: Arc::new(InstrumentedObjectStoreRegistry::new()),
    };
    let runner = StatementRunner { session, options };
    if interactive {
        return repl::run(runner).await;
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
