//! A Lance dataset as a table.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::{DataFusionError, Result, plan_datafusion_err, plan_err, project_schema};
use datafusion::datasource::sink::DataSinkExec;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{CreateExternalTable, Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::{EmptyRecordBatchStream, ExecutionPlan};
use parking_lot::Mutex;
use sieve_lance::{Dataset, OpenError, OpenOptions, WriteMode, WriteTarget};

use super::fit::with_wide_keys;
use super::scan;
use super::sink::LanceSink;
use crate::formats::stores;

/// A table for which each statement sees the newest version, unless one was asked for.
#[derive(Debug)]
pub struct LanceTable {
    dataset: Mutex<Dataset>,
    /// Whether every scan reads the same version, and not the latest.
    pinned: AtomicBool,
    schema: SchemaRef,
}

impl LanceTable {
    /// `version` is a number or a tag.
    pub(in crate::formats) async fn open(
        state: &dyn Session,
        uri: &str,
        version: Option<&str>,
    ) -> Result<Self> {
        let loaded = Self::load(state, uri, version).await;
        loaded.map_err(|error| match (error, version) {
            (error, None) if error.is_not_found() => {
                plan_datafusion_err!("'{uri}' not found: there is no Lance dataset there")
            }
            (error, Some(version)) => {
                plan_datafusion_err!("cannot open version {version} of '{uri}': {error}")
            }
            (error, None) => plan_datafusion_err!("cannot open '{uri}': {error}"),
        })
    }

    /// Returns a table that stays at the version `dataset`.
    pub fn pinned(dataset: Dataset) -> Self {
        Self {
            schema: Arc::clone(dataset.schema()),
            dataset: Mutex::new(dataset),
            pinned: true.into(),
        }
    }

    async fn load(
        state: &dyn Session,
        uri: &str,
        version: Option<&str>,
    ) -> Result<Self, OpenError> {
        let options = OpenOptions {
            caches: super::caches(state.config(), state.runtime_env()),
            storage: stores::options_for(state.config(), uri),
            version: version.map(str::to_owned),
        };
        let dataset = Dataset::open(uri, options).await?;
        Ok(Self {
            schema: Arc::clone(dataset.schema()),
            dataset: Mutex::new(dataset),
            pinned: version.is_some().into(),
        })
    }

    /// Returns the version to read, if `provider` is a Lance table: ours, or Lance's own.
    pub async fn dataset_of(provider: &dyn TableProvider) -> Result<Option<Dataset>> {
        if let Some(table) = provider.downcast_ref::<Self>() {
            return table.current().await.map(Some);
        }
        Ok(Dataset::of_stock_provider(provider))
    }

    /// Returns the version that was last read, without looking for a newer one.
    pub(in crate::formats) fn last_seen(&self) -> Dataset {
        self.dataset.lock().clone()
    }

    /// Makes every later scan read the version that was last read.
    pub(in crate::formats) fn pin(&self) {
        self.pinned.store(true, Ordering::Relaxed);
    }

    pub async fn writable(&self) -> Result<Dataset> {
        if self.pinned.load(Ordering::Relaxed) {
            return plan_err!(
                "the table is an older version, which is read-only; create it without 'version'"
            );
        }
        self.current().await
    }

    async fn current(&self) -> Result<Dataset> {
        let known = self.dataset.lock().clone();
        if self.pinned.load(Ordering::Relaxed) {
            return Ok(known);
        }
        let latest = known.latest().await?;
        // An INSERT widens narrow dictionary keys, and only a read of such a column need fail.
        if with_wide_keys(latest.schema()).fields() != with_wide_keys(&self.schema).fields() {
            return Err(changed_columns(&latest));
        }
        *self.dataset.lock() = latest.clone();
        Ok(latest)
    }
}

fn changed_columns(dataset: &Dataset) -> DataFusionError {
    plan_datafusion_err!(
        "the columns of '{}' have changed; DROP TABLE and create it again",
        dataset.uri()
    )
}

#[async_trait]
impl TableProvider for LanceTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Expr| {
            if scan::can_push(filter, &self.schema) {
                TableProviderFilterPushDown::Inexact
            } else {
                TableProviderFilterPushDown::Unsupported
            }
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let schema = project_schema(&self.schema, projection)?;
        let dataset = self.current().await?;
        if project_schema(dataset.schema(), projection)?.fields() != schema.fields() {
            return Err(changed_columns(&dataset));
        }
        scan::plan(dataset, schema, filters, limit, state).await
    }

    async fn insert_into(
        &self,
        _: &dyn Session,
        input: Arc<dyn ExecutionPlan>,
        operation: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mode = match operation {
            InsertOp::Append => WriteMode::Append,
            InsertOp::Overwrite => WriteMode::Overwrite,
            InsertOp::Replace => {
                return plan_err!("a Lance table has no key to REPLACE by; use INSERT");
            }
        };
        let target = WriteTarget::Table(self.writable().await?);
        let sink = LanceSink::new(target, self.schema(), mode);
        Ok(Arc::new(DataSinkExec::new(input, Arc::new(sink), None)))
    }
}

/// Runs `CREATE EXTERNAL TABLE ... STORED AS LANCE`.
#[derive(Debug)]
pub struct LanceTableFactory;

#[async_trait]
impl TableProviderFactory for LanceTableFactory {
    async fn create(
        &self,
        state: &dyn Session,
        command: &CreateExternalTable,
    ) -> Result<Arc<dyn TableProvider>> {
        const VERSION: &str = "format.version";
        if let Some(key) = command.options.keys().find(|key| *key != VERSION) {
            return plan_err!(
                "unknown option '{}'; a Lance table takes 'version'",
                key.trim_start_matches("format.")
            );
        }
        if !command.table_partition_cols.is_empty() || !command.order_exprs.is_empty() {
            return plan_err!("a Lance table takes neither PARTITIONED BY nor WITH ORDER");
        }
        let uri = &command.location;
        let declared = command.schema.inner();
        let version = command.options.get(VERSION).map(String::as_str);
        if !declared.fields().is_empty()
            && (LanceTable::load(state, uri, None).await).is_err_and(|error| error.is_not_found())
        {
            super::check_storable(declared)?;
            let empty = Box::pin(EmptyRecordBatchStream::new(Arc::clone(declared)));
            LanceSink::at(uri, Arc::clone(declared), WriteMode::Create)
                .write(empty, &state.task_ctx())
                .await?;
        }
        let table = LanceTable::open(state, uri, version).await?;
        let names = |schema: &Schema| {
            schema
                .fields()
                .iter()
                .map(|f| f.name().as_str())
                .collect::<Vec<_>>()
                .join(", ")
        };
        if !declared.fields().is_empty() && names(declared) != names(&table.schema) {
            return plan_err!(
                "'{uri}' has the columns ({}); declare those, or none",
                names(&table.schema)
            );
        }
        for (declared, own) in declared.fields().iter().zip(table.schema.fields()) {
            if !is_stored_as(declared, own) {
                log::warn!(
                    "'{}' is read as {}, as '{uri}' has it, and not as it is declared",
                    own.name(),
                    own.data_type()
                );
            }
        }
        Ok(Arc::new(table))
    }
}

/// SQL has no type for a list of fixed length, so any list stands for one.
fn is_stored_as(declared: &Field, own: &Field) -> bool {
    match (
        super::as_lance_stores(declared).data_type(),
        own.data_type(),
    ) {
        (DataType::List(declared), DataType::List(own) | DataType::FixedSizeList(own, _)) => {
            is_stored_as(declared, own)
        }
        (declared, own) => declared.equals_datatype(own),
    }
}
