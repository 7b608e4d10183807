//! `CREATE EXTERNAL TABLE` over files.
//!
//! DataFusion lists such a table's folder once in a session, reads CSV and Arrow shards by the
//! place of each column, and takes a Delta table for loose files. A statement that gives only a
//! location therefore gets our reader. One that says how to read gets DataFusion's, with checks.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::{Constraints, DataFusionError, Result, internal_datafusion_err, plan_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{CreateExternalTable, Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;

use super::file::DataFile;
use super::find::{self, Hidden, ReadOptions};
use super::format::InputFormat;
use super::open::{NoData, open_files};
use super::schema::common_type;
use super::storage::Storage;
use super::table::FileTable;
use super::{ipc, text};

/// Puts the factories of the formats that we read behind ours.
pub fn register_file_tables(state: &mut SessionState) {
    for name in ["PARQUET", "ARROW", "CSV", "JSON", "NDJSON"] {
        if let (Some(stock), Ok(format)) = (state.table_factories_mut().get_mut(name), name.parse())
        {
            *stock = Arc::new(FileTableFactory {
                stock: Arc::clone(stock),
                format,
            });
        }
    }
}

#[derive(Debug)]
struct FileTableFactory {
    stock: Arc<dyn TableProviderFactory>,
    format: InputFormat,
}

fn state_of(session: &dyn Session) -> Result<&SessionState> {
    let state = session.as_any().downcast_ref();
    state.ok_or_else(|| internal_datafusion_err!("a table of files needs a SessionState"))
}

#[async_trait]
impl TableProviderFactory for FileTableFactory {
    async fn create(
        &self,
        session: &dyn Session,
        command: &CreateExternalTable,
    ) -> Result<Arc<dyn TableProvider>> {
        if command.unbounded {
            return self.stock.create(session, command).await;
        }
        let state = state_of(session)?;
        let files = data_files(state, command, self.format).await?;
        if self.format == InputFormat::Parquet
            && files.len() > usize::from(command.location.ends_with(".parquet"))
        {
            find::refuse_logged_tables(state.runtime_env(), &files.iter().collect::<Vec<_>>())
                .await?;
        }
        let is_plain = command.schema.fields().is_empty()
            && command.table_partition_cols.is_empty()
            && command.order_exprs.is_empty()
            && (command.options.iter())
                .all(|(key, value)| key == "format.has_header" && value == "true");
        let is_ours = match self.format {
            _ if files.is_empty() || !is_plain => false,
            InputFormat::Parquet | InputFormat::Arrow => true,
            // DataFusion's readers of text know dates and times, so they are kept where they are right.
            _ => unlike_files(state, command, self.format, files)
                .await?
                .is_some(),
        };
        let reader = if is_ours {
            Reader::Ours(open(state, command, self.format).await?.schema)
        } else {
            Reader::Stock(self.stock.create(session, command).await?)
        };
        Ok(Arc::new(ExternalTable {
            command: command.clone(),
            format: self.format,
            reader,
        }))
    }
}

async fn open(
    state: &SessionState,
    command: &CreateExternalTable,
    format: InputFormat,
) -> Result<FileTable> {
    let options = ReadOptions {
        format: Some(format),
        ..ReadOptions::default()
    };
    let opened = open_files(state, &[(0, command.location.clone())], &options).await?;
    opened.or_else(|NoData { reason, .. }| plan_err!("{reason}"))
}

/// Lists the table's files. The location need not exist yet, and may be one that only DataFusion
/// reads, such as a pipe. But a listing that is refused or fails says nothing of what is there.
async fn data_files(
    state: &SessionState,
    command: &CreateExternalTable,
    format: InputFormat,
) -> Result<Vec<DataFile>> {
    let mut files = match find::list(state.runtime_env(), &command.location, Hidden::Usual).await {
        Ok(listing) => listing.files,
        Err(error) => match error.find_root() {
            DataFusionError::ObjectStore(_) => return Err(error),
            DataFusionError::IoError(cause) if find::is_denied(cause) => return Err(error),
            _ => Vec::new(),
        },
    };
    files.retain(|file| file.size() > 0 && InputFormat::of_name(&file.name) == Some(format));
    Ok(files)
}

/// Says how two files differ, if DataFusion would put a value of one under the wrong name.
async fn unlike_files(
    state: &SessionState,
    command: &CreateExternalTable,
    format: InputFormat,
    files: Vec<DataFile>,
) -> Result<Option<String>> {
    let has_header = match command.options.get("format.has_header") {
        Some(flag) => flag.eq_ignore_ascii_case("true"),
        None => state.config_options().catalog.has_header,
    };
    if files.len() < 2
        || !(format == InputFormat::Arrow || (format == InputFormat::Csv && has_header))
    {
        return Ok(None);
    }
    let compare = move |storage: &Storage| {
        let columns = |file: &DataFile| -> Result<String> {
            if format == InputFormat::Csv {
                return Ok(text::first_line(storage, file)?.replace('"', ""));
            }
            let schema = ipc::survey(storage, file)?.schema;
            let names: Vec<&str> = schema
                .fields()
                .iter()
                .map(|field| field.name().as_str())
                .collect();
            Ok(names.join(","))
        };
        let first = columns(&files[0])?;
        for file in &files[1..] {
            let own = columns(file)?;
            if own != first && !own.is_empty() && !first.is_empty() {
                return Ok(Some(format!(
                    "{} has the columns {first} but {file} has {own}",
                    files[0]
                )));
            }
        }
        Ok(None)
    };
    Storage::run(Arc::clone(state.runtime_env()), compare).await
}

#[derive(Debug)]
enum Reader {
    /// Our reader keeps the schema that the files had when the table was created.
    Ours(SchemaRef),
    Stock(Arc<dyn TableProvider>),
}

/// A table that lists its files again for each statement.
#[derive(Debug)]
struct ExternalTable {
    command: CreateExternalTable,
    format: InputFormat,
    reader: Reader,
}

impl ExternalTable {
    async fn current(&self, session: &dyn Session) -> Result<Arc<dyn TableProvider>> {
        let state = state_of(session)?;
        let command = &self.command;
        let schema = match &self.reader {
            Reader::Ours(schema) => Arc::clone(schema),
            Reader::Stock(table) => {
                if let Some(cache) = state.runtime_env().cache_manager.get_list_files_cache() {
                    cache.drop_table_entries(&Some(command.name.clone()))?;
                }
                if matches!(self.format, InputFormat::Csv | InputFormat::Arrow) {
                    let files = data_files(state, command, self.format).await?;
                    if let Some(difference) =
                        unlike_files(state, command, self.format, files).await?
                    {
                        return plan_err!(
                            "{difference}; to match columns by name, create the table again with only its LOCATION"
                        );
                    }
                }
                return Ok(Arc::clone(table));
            }
        };
        let files = open(state, command, self.format).await?;
        for field in schema.fields() {
            if let Some((_, now)) = files.schema.fields().find(field.name())
                && common_type(field.data_type(), now.data_type()).as_ref()
                    != Some(field.data_type())
            {
                return plan_err!(
                    "column '{}' of {} was {} and its files now hold {}; create the table again",
                    field.name(),
                    command.name,
                    field.data_type(),
                    now.data_type()
                );
            }
        }
        Ok(Arc::new(FileTable { schema, ..files }))
    }

    fn stock(&self) -> Option<&dyn TableProvider> {
        match &self.reader {
            Reader::Stock(table) => Some(table.as_ref()),
            Reader::Ours(_) => None,
        }
    }
}

#[async_trait]
impl TableProvider for ExternalTable {
    fn schema(&self) -> SchemaRef {
        match &self.reader {
            Reader::Ours(schema) => Arc::clone(schema),
            Reader::Stock(table) => table.schema(),
        }
    }

    fn constraints(&self) -> Option<&Constraints> {
        self.stock()?.constraints()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn get_table_definition(&self) -> Option<&str> {
        self.command.definition.as_deref()
    }

    fn get_column_default(&self, column: &str) -> Option<&Expr> {
        self.stock()?.get_column_default(column)
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        match self.stock() {
            Some(table) => table.supports_filters_pushdown(filters),
            None => Ok(vec![
                TableProviderFilterPushDown::Unsupported;
                filters.len()
            ]),
        }
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let table = self.current(session).await?;
        table.scan(session, projection, filters, limit).await
    }

    async fn insert_into(
        &self,
        session: &dyn Session,
        input: Arc<dyn ExecutionPlan>,
        operation: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let table = self.current(session).await?;
        table.insert_into(session, input, operation).await
    }
}
