//! Runs SQL and prints its results. datafusion-cli's own loop plans statements before we see them,
//! and carries on after an error, so only its parts are used.

use std::io::{IsTerminal, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use clap::Args;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, plan_datafusion_err};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::sql::parser::{DFParser, Statement};
use datafusion::sql::sqlparser::dialect::dialect_from_str;
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreRegistry;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};
use futures::TryStreamExt;

use crate::flatten::flatten;
use crate::progress::Display;
use crate::repl;
use crate::session::Session;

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

pub struct Shell<'a> {
    pub session: &'a Session,
    pub options: PrintOptions,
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
    let shell = Shell { session, options };
    if interactive {
        return repl::run(shell).await;
    }
    for path in &args.file {
        shell.run_file(path).await?;
    }
    for sql in &args.command {
        shell.run_sql(sql).await?;
    }
    if args.file.is_empty() && args.command.is_empty() {
        shell
            .run_sql(&decode(std::io::stdin(), "standard input")?)
            .await?;
    }
    Ok(())
}

/// Reads a script in UTF-8, or in what its byte-order mark says.
fn decode(source: impl Read, name: &str) -> Result<String> {
    let mut decoder = encoding_rs_io::DecodeReaderBytesBuilder::new();
    let decoded = decoder.utf8_passthru(true).strip_bom(true).build(source);
    std::io::read_to_string(decoded)
        .map_err(|error| exec_datafusion_err!("cannot read {name}: {error}"))
}

pub fn report(error: &DataFusionError) {
    let message = error.strip_backtrace();
    let prefixes = [
        "Error during planning: ",
        "Execution error: ",
        "External error: ",
    ];
    eprintln!(
        "error: {}",
        prefixes
            .iter()
            .fold(message, |message, prefix| message.replace(prefix, ""))
    );
}

impl Shell<'_> {
    pub async fn run_file(&self, path: &Path) -> Result<()> {
        let name = path.display().to_string();
        let file = std::fs::File::open(path)
            .map_err(|error| exec_datafusion_err!("cannot read {name}: {error}"))?;
        self.run_sql(&decode(file, &name)?).await
    }

    /// Stops at the first statement that fails.
    pub async fn run_sql(&self, sql: &str) -> Result<()> {
        let name = self
            .session
            .ctx
            .copied_config()
            .options()
            .sql_parser
            .dialect;
        let dialect =
            dialect_from_str(name).ok_or_else(|| plan_datafusion_err!("unknown dialect {name}"))?;
        for statement in DFParser::parse_sql_with_dialect(sql, &*dialect)? {
            self.run_statement(statement).await?;
        }
        Ok(())
    }

    async fn run_statement(&self, statement: Statement) -> Result<()> {
        let started = Instant::now();
        let display = Display::start(&self.session.progress, self.options.quiet);
        let frame = datafusion_sieve::execute_statement(&self.session.ctx, statement).await?;
        let rows = self.print(frame.execute_stream().await?, display).await?;
        if !self.options.quiet {
            let shown = match self.options.maxrows {
                MaxRows::Limited(most)
                    if most < rows && self.options.format == PrintFormat::Table =>
                {
                    format!(" (first {most} shown; see --maxrows)")
                }
                _ => String::new(),
            };
            eprintln!(
                "{rows} row(s){shown} in {:.4} s",
                started.elapsed().as_secs_f64()
            );
        }
        Ok(())
    }

    /// Prints rows as they come where the format allows, and returns how many there were.
    async fn print(
        &self,
        mut stream: SendableRecordBatchStream,
        mut display: Option<Display>,
    ) -> Result<usize> {
        let context = self.session.ctx.task_ctx();
        let (format, schema) = (self.options.format, stream.schema());
        let write = |batches: &[RecordBatch], with_header: bool| -> Result<()> {
            let (mut text, options) = (Vec::new(), &context.session_config().options().format);
            format.print_batches(
                &mut text,
                Arc::clone(&schema),
                batches,
                self.options.maxrows,
                with_header,
                options,
            )?;
            Ok(std::io::stdout().write_all(&text)?)
        };
        let streams = !matches!(format, PrintFormat::Table | PrintFormat::Json);
        let wanted = match (format, self.options.maxrows) {
            (PrintFormat::Table, MaxRows::Limited(most)) => most,
            _ => usize::MAX,
        };
        let memory = MemoryConsumer::new("results to print; --format csv holds none")
            .register(context.memory_pool());
        let (mut held, mut rows) = (Vec::new(), 0);
        while let Some(batch) = stream.try_next().await? {
            let before = rows;
            rows += batch.num_rows();
            if streams && rows > before {
                display = None;
                let is_delimited = format != PrintFormat::NdJson;
                write(
                    &[if is_delimited { flatten(batch)? } else { batch }],
                    before == 0,
                )?;
            } else if !streams && before <= wanted {
                memory.try_grow(batch.get_array_memory_size())?;
                held.push(batch);
            }
        }
        drop(display);
        match format {
            _ if schema.fields().is_empty() => {}
            PrintFormat::Json if rows == 0 => writeln!(std::io::stdout(), "[]")?,
            _ if !streams => write(&held, true)?,
            _ => {}
        }
        Ok(rows)
    }
}
