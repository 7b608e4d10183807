//! Files as one table.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, plan_err, project_schema};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::arrow::ArrowFormat;
use datafusion::datasource::file_format::csv::CsvFormat;
use datafusion::datasource::file_format::json::JsonFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::{
    ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl,
};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;

use super::assemble::TableShard;
use super::parquet::StockScan;
use super::parts::{Decoder, FileParts};
use super::pictures::PictureFolder;
use super::shards::Rowless;
use super::streamed::scan;

/// A table of the files that were there when it was opened.
#[derive(Clone, Debug)]
pub(super) struct FileTable {
    pub schema: SchemaRef,
    pub shards: Arc<[TableShard]>,
    /// This is set if the table is all of a folder, so that a file put there becomes part of it.
    pub folder: Option<String>,
    pub rowless: Arc<Rowless>,
    /// This is set if each row is a picture file.
    pub pictures: Option<Arc<PictureFolder>>,
}

#[async_trait]
impl TableProvider for FileTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let parquet: Option<Vec<_>> = self
            .shards
            .iter()
            .map(|shard| shard.parquet.as_ref())
            .collect();
        let schema = project_schema(&self.schema, projection)?;
        let stock = parquet.and_then(|files| StockScan::new(session, &self.schema, &schema, files));
        if let Some(stock) = stock {
            return stock.plan(session, projection, limit);
        }
        let parts = FileParts {
            parts: self
                .shards
                .iter()
                .flat_map(|shard| shard.parts.clone())
                .collect(),
            runtime: Arc::clone(session.runtime_env()),
        };
        Ok(scan(Arc::new(parts), schema, limit))
    }

    /// Adds files, with DataFusion's writers.
    async fn insert_into(
        &self,
        session: &dyn Session,
        input: Arc<dyn ExecutionPlan>,
        operation: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (Some(folder), Some(format)) = (&self.folder, self.writer(session)) else {
            return plan_err!(
                "INSERT takes a Lance dataset, or a plain folder of Parquet, Arrow, CSV or JSON files; COPY the rows to a new file"
            );
        };
        let is_stored = |field: &FieldRef| {
            let mut schemas = self.shards.iter().map(|shard| shard.schema.schema.fields());
            schemas.any(|fields| fields.find(field.name()).is_some())
        };
        let (stored, keys): (Vec<_>, Vec<_>) =
            self.schema.fields().iter().cloned().partition(is_stored);
        let keys = keys
            .iter()
            .map(|key| (key.name().clone(), key.data_type().clone()));
        let options = ListingOptions::new(format).with_table_partition_cols(keys.collect());
        let url = ListingTableUrl::parse(format!("{}/", folder.trim_end_matches('/')))?;
        let config = ListingTableConfig::new(url)
            .with_listing_options(options)
            .with_schema(Arc::new(Schema::new_with_metadata(
                stored,
                self.schema.metadata().clone(),
            )));
        let table = ListingTable::try_new(config)?;
        table.insert_into(session, input, operation).await
    }
}

impl FileTable {
    fn writer(&self, session: &dyn Session) -> Option<Arc<dyn FileFormat>> {
        let first = self.shards.first()?;
        // A Hugging Face folder lists its files, so that a new one would not be read.
        if first.found.split.is_some() || first.found.file.base_name().starts_with("data-0") {
            return None;
        }
        let options = session.default_table_options();
        let parquet = || Arc::new(ParquetFormat::new().with_options(options.parquet.clone()));
        let Some(stretch) = first.parts.first().and_then(|part| part.stretches().next()) else {
            // Only a Parquet file with no row groups has no parts.
            return Some(parquet());
        };
        Some(match &stretch.decoder {
            Decoder::Parquet(_) => parquet(),
            Decoder::Arrow(_) => Arc::new(ArrowFormat),
            Decoder::Csv(csv) if csv.delimiter() != 0 => {
                Arc::new(CsvFormat::default().with_has_header(true))
            }
            Decoder::Json(_) => Arc::new(JsonFormat::default()),
            Decoder::Csv(_) | Decoder::Array(_) | Decoder::Tar(_) | Decoder::Pictures(_) => {
                return None;
            }
        })
    }
}
