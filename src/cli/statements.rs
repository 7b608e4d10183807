//! Runs SQL and prints its results. datafusion-cli's own loop plans statements before we see them,
//! and carries on after an error, so only its parts are used.

use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::config::Dialect;
use datafusion::common::{Result, exec_datafusion_err, plan_datafusion_err};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::dialect::dialect_from_str;
use datafusion_cli::object_storage::instrumented::{InstrumentedObjectStoreMode, RequestSummaries};
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};
use futures::TryStreamExt;

use super::flatten::flatten;
use super::messages::print_note;
use super::progress::ProgressDisplay;
use super::script::{decode, split_after_dialect_change};
use crate::job::Session;

pub struct StatementRunner<'a> {
    pub session: &'a Session,
    pub options: PrintOptions,
}

impl StatementRunner<'_> {
    pub async fn run_file(&self, path: &Path) -> Result<()> {
        let name = path.display().to_string();
        let file = std::fs::File::open(path)
            .map_err(|error| exec_datafusion_err!("cannot read {name}: {error}"))?;
        self.run_sql(&decode(file, &name)?).await
    }

    /// Stops at the first statement that fails.
    pub async fn run_sql(&self, sql: &str) -> Result<()> {
        let mut unparsed = Some(sql.to_owned());
        while let Some(mut part) = unparsed {
            let name = self.dialect();
            let config = self.session.ctx.copied_config();
            let dialect = dialect_from_str(name)
                .ok_or_else(|| plan_datafusion_err!("unknown dialect {name}"))?;
            unparsed = split_after_dialect_change(&mut part, &*dialect);
            for statement in crate::statement::parse(&part, &config.options().sql_parser)? {
                self.run_statement(statement).await?;
            }
        }
        Ok(())
    }

    pub fn dialect(&self) -> Dialect {
        let config = self.session.ctx.copied_config();
        config.options().sql_parser.dialect
    }

    async fn run_statement(&self, statement: Statement) -> Result<()> {
        let started = Instant::now();
        let display = ProgressDisplay::start(&self.session.progress, self.options.quiet);
        let frame = crate::execute_statement(&self.session.ctx, statement).await?;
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
            let seconds = started.elapsed().as_secs_f64();
            print_note(format_args!("{rows} row(s){shown} in {seconds:.4} s"));
        }
        self.print_requests();
        Ok(())
    }

    /// Prints the requests made to object stores since the last call, if they are being profiled.
    fn print_requests(&self) {
        let registry = &self.options.instrumented_registry;
        for store in registry.stores() {
            let requests = store.take_requests();
            if requests.is_empty() {
                continue;
            }
            print_note(format_args!("Object Store Profiling\n{store}"));
            if registry.instrument_mode() == InstrumentedObjectStoreMode::Trace {
                requests.iter().for_each(print_note);
            }
            print_note(RequestSummaries::new(&requests));
        }
    }

    /// Prints rows as they come where the format allows, and returns how many there were.
    async fn print(
        &self,
        mut stream: SendableRecordBatchStream,
        mut display: Option<ProgressDisplay>,
    ) -> Result<usize> {
        let context = self.session.ctx.task_ctx();
        let format = self.options.format;
        let schema = stream.schema();
        let write = |batches: &[RecordBatch], with_header: bool| -> Result<()> {
            let mut text = Vec::new();
            let options = &context.session_config().options().format;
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
        let mut held = Vec::new();
        let mut rows = 0;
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
