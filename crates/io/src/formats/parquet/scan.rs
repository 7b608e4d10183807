//! DataFusion's Parquet scan over files that are already listed, with its splitting and pruning.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::stats::Precision;
use datafusion::common::{ColumnStatistics, Result, ScalarValue, Statistics};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::physical_plan::ExecutionPlan;

use super::checked::CheckedReaders;
use super::footer::{Footer, Int96Reading};
use super::sizes::{DecodedSize, MAX_COLUMN_BYTES};
use crate::formats::batches::BATCH_ROWS;
use crate::formats::file::DataFile;
use crate::formats::find::{Constant, natural_key};
use crate::formats::schema::is_plain_cast;

/// DataFusion's scan may hold a row group of this size, however low the memory limit is.
const LEAST_GROUP_BYTES: u64 = 32 << 20;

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
    pub file: DataFile,
    pub partition_values: Vec<Constant>,
}

pub(in crate::formats) struct StockScan<'a> {
    files: Vec<&'a ScanFile>,
    stored: SchemaRef,
    partition_columns: Vec<FieldRef>,
    in_microseconds: bool,
    batch_rows: usize,
}

impl ScanFile {
    fn size_of(&self, columns: &Schema) -> DecodedSize {
        let fields = columns.fields().iter();
        let sizes = fields.filter_map(|field| self.footer.sizes.get(field.name()).copied());
        sizes.fold(DecodedSize::default(), DecodedSize::beside)
    }
}

fn types_by_name(schema: &Schema) -> HashMap<&String, &DataType> {
    let fields = schema.fields().iter();
    fields
        .map(|field| (field.name(), field.data_type()))
        .collect()
}

impl<'a> StockScan<'a> {
    /// Returns `None` unless DataFusion would give exactly the rows that our own reader does, and
    /// the row groups are small enough for it, since it fetches each one whole.
    pub fn new(
        session: &dyn Session,
        schema: &Schema,
        projected: &Schema,
        files: Vec<&'a ScanFile>,
    ) -> Option<Self> {
        let most_bytes = match session.runtime_env().memory_pool.memory_limit() {
            MemoryLimit::Finite(limit) => {
                (limit as u64 / 16).clamp(LEAST_GROUP_BYTES, MAX_COLUMN_BYTES)
            }
            MemoryLimit::Infinite | MemoryLimit::Unknown => MAX_COLUMN_BYTES,
        };
        let sizes = files.iter().map(|file| file.size_of(projected));
        let size = sizes.fold(DecodedSize::default(), DecodedSize::greatest);
        if size.group_bytes > most_bytes {
            return None;
        }
        let has = |file: &ScanFile, name: &str| file.footer.schema.fields().find(name).is_some();
        let is_stored = |field: &FieldRef| files.iter().any(|file| has(file, field.name()));
        let stored_count = schema.fields().iter().rposition(is_stored)? + 1;
        let (stored, partition_columns) = schema.fields().split_at(stored_count);
        let stored = Schema::new_with_metadata(stored.to_vec(), schema.metadata().clone());
        let reads = |reading| files.iter().any(|file| file.footer.int96 == reading);
        let in_microseconds = reads(Int96Reading::Microseconds);
        let stored_types = types_by_name(&stored);
        let is_plain = |file: &&ScanFile| {
            let casts_plainly = |own: &FieldRef| {
                let common = stored_types.get(own.name());
                common.is_none_or(|common| is_plain_cast(own.data_type(), common))
            };
            let is_filled_in =
                |(key, _): &Constant| stored_types.contains_key(key) && !has(file, key);
            file.file.store == files[0].file.store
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
            batch_rows: size.batch_rows(most_bytes),
            files,
        })
    }

    pub fn plan(
        self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut options = session.default_table_options().parquet;
        options.global.coerce_int96 = self.in_microseconds.then(|| "us".to_owned());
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
        let store = ObjectStoreUrl::parse(&self.files[0].file.store)?;
        let readers = CheckedReaders::new(session.runtime_env(), &store)?;
        let mut source =
            ParquetSource::new(schema.clone()).with_parquet_file_reader_factory(Arc::new(readers));
        if let Some(hint) = options.global.metadata_size_hint {
            source = source.with_metadata_size_hint(hint);
        }
        let source = source.with_table_parquet_options(options);
        let is_wide = self.batch_rows < session.config().batch_size().min(BATCH_ROWS);
        let config = FileScanConfigBuilder::new(store, Arc::new(source))
            .with_batch_size(is_wide.then_some(self.batch_rows))
            .with_file_groups(groups.map(group).collect::<Result<_>>()?)
            .with_statistics(merge(&files)?)
            .with_projection_indices(projection.cloned())?
            .with_limit(limit)
            .build();
        Ok(DataSourceExec::from_data_source(config))
    }

    fn file(&self, at: usize) -> Result<PartitionedFile> {
        let ScanFile {
            footer,
            file,
            partition_values,
        } = self.files[at];
        let value = |field: &FieldRef| {
            let found = partition_values.iter().find(|(key, _)| key == field.name());
            match found.and_then(|(_, value)| value.clone()) {
                Some(text) => ScalarValue::try_from_string(text, field.data_type()),
                None => ScalarValue::try_new_null(field.data_type()),
            }
        };
        let own_types = types_by_name(&footer.schema);
        let column = |field: &FieldRef| {
            let same_type = own_types.get(field.name()) == Some(&field.data_type());
            let known = footer.statistics.get(field.name()).filter(|_| same_type);
            known.cloned().unwrap_or_else(ColumnStatistics::new_unknown)
        };
        let statistics = Statistics {
            num_rows: Precision::Exact(footer.rows),
            total_byte_size: Precision::Absent,
            column_statistics: self.stored.fields().iter().map(column).collect(),
        };
        let values = self.partition_columns.iter().map(value);
        Ok(PartitionedFile::new_from_meta(file.object_meta()?)
            .with_partition_values(values.collect::<Result<_>>()?)
            .with_statistics(Arc::new(statistics))
            .with_extension(file.clone())
            .with_extension(FilePosition(at)))
    }
}
