//! DataFusion's Parquet scan over files that are already listed, with its splitting and pruning.

use std::sync::Arc;

use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::stats::Precision;
use datafusion::common::{ColumnStatistics, Result, ScalarValue, Statistics};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::physical_plan::ExecutionPlan;

use super::footer::{Footer, Int96Reading};
use crate::formats::find::{Constant, natural_key};
use crate::formats::schema::is_plain_cast;

/// A file's place in its table. Arguments may be in any order, so its name does not give that.
#[derive(Debug)]
struct FilePosition(usize);

/// Sorts the files of a scan into the table's order.
pub fn file_order(file: &PartitionedFile) -> (Option<usize>, Vec<u8>) {
    let position = file.extension::<FilePosition>().map(|position| position.0);
    (position, natural_key(file.path().as_ref()))
}

#[derive(Clone, Debug)]
pub(in crate::formats) struct ScanFile {
    pub footer: Arc<Footer>,
    pub store: String,
    pub partition_values: Vec<Constant>,
}

pub(in crate::formats) struct StockScan<'a> {
    files: Vec<&'a ScanFile>,
    stored: SchemaRef,
    partition_columns: Vec<FieldRef>,
    in_microseconds: bool,
}

impl<'a> StockScan<'a> {
    /// `None` unless DataFusion would give exactly the rows that our own reader does.
    pub fn new(schema: &Schema, files: Vec<&'a ScanFile>) -> Option<Self> {
        let has = |file: &ScanFile, name: &str| file.footer.schema.fields().find(name).is_some();
        let is_stored = |field: &FieldRef| files.iter().any(|file| has(file, field.name()));
        let stored_count = schema.fields().iter().rposition(is_stored)? + 1;
        let (stored, partition_columns) = schema.fields().split_at(stored_count);
        let stored = Schema::new_with_metadata(stored.to_vec(), schema.metadata().clone());
        let reads = |reading| files.iter().any(|file| file.footer.int96 == reading);
        let in_microseconds = reads(Int96Reading::Microseconds);
        let is_plain = |file: &&ScanFile| {
            let casts_plainly = |own: &FieldRef| {
                let field = stored.fields().find(own.name());
                field.is_none_or(|(_, field)| is_plain_cast(own.data_type(), field.data_type()))
            };
            let is_filled_in =
                |(key, _): &Constant| stored.fields().find(key).is_some() && !has(file, key);
            file.store == files[0].store
                && (file.footer.schema.fields() == stored.fields()
                    || file.footer.schema.fields().iter().all(casts_plainly))
                && !file.partition_values.iter().any(is_filled_in)
        };
        let units_clash =
            reads(Int96Reading::Mixed) || (in_microseconds && reads(Int96Reading::Nanoseconds));
        (!units_clash && files.iter().all(is_plain)).then(|| Self {
            stored: Arc::new(stored),
            partition_columns: partition_columns.to_vec(),
            in_microseconds,
            files,
        })
    }

    pub async fn plan(
        self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut options = session.default_table_options().parquet;
        options.global.coerce_int96 = self.in_microseconds.then(|| "us".to_owned());
        let format = ParquetFormat::new().with_options(options);
        let schema = TableSchema::new(Arc::clone(&self.stored), self.partition_columns.clone());
        let files = (0..self.files.len()).map(|at| self.file(at));
        let files = files.collect::<Result<Vec<_>>>()?;
        let merge = |files: &[PartitionedFile]| {
            let each = files.iter().filter_map(|file| file.statistics.as_deref());
            Statistics::try_merge_iter(each, schema.table_schema())
        };
        let group = |files: &[PartitionedFile]| {
            Ok(FileGroup::new(files.to_vec()).with_statistics(Arc::new(merge(files)?)))
        };
        let groups = files.chunks(files.len().div_ceil(session.config().target_partitions()));
        let store = ObjectStoreUrl::parse(&self.files[0].store)?;
        let config = FileScanConfigBuilder::new(store, format.file_source(schema.clone()))
            .with_file_groups(groups.map(group).collect::<Result<_>>()?)
            .with_statistics(merge(&files)?)
            .with_projection_indices(projection.cloned())?
            .with_limit(limit)
            .build();
        format.create_physical_plan(session, config).await
    }

    fn file(&self, at: usize) -> Result<PartitionedFile> {
        let ScanFile {
            footer,
            partition_values,
            ..
        } = self.files[at];
        let value = |field: &FieldRef| {
            let found = partition_values.iter().find(|(key, _)| key == field.name());
            match found.and_then(|(_, value)| value.clone()) {
                Some(text) => ScalarValue::try_from_string(text, field.data_type()),
                None => ScalarValue::try_new_null(field.data_type()),
            }
        };
        let column = |field: &FieldRef| {
            let own = footer.schema.fields().find(field.name());
            let same_type = own.is_some_and(|(_, own)| own.data_type() == field.data_type());
            let known = footer.statistics.get(field.name()).filter(|_| same_type);
            known.cloned().unwrap_or_else(ColumnStatistics::new_unknown)
        };
        let statistics = Statistics {
            num_rows: Precision::Exact(footer.rows),
            total_byte_size: Precision::Absent,
            column_statistics: self.stored.fields().iter().map(column).collect(),
        };
        let values = self.partition_columns.iter().map(value);
        Ok(PartitionedFile::new_from_meta(footer.object.clone())
            .with_partition_values(values.collect::<Result<_>>()?)
            .with_statistics(Arc::new(statistics))
            .with_extension(FilePosition(at)))
    }
}
