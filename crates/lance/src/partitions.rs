//! Reads the rows that an IVF index stores: their ids, and their codes.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt64Array};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::{
    ArrowPrimitiveType, DataType, Float32Type, UInt8Type, UInt64Type,
};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use futures::TryStreamExt;
use lance_arrow::RecordBatchExt;
use lance_core::ROW_ID;
use lance_file::reader::FileReader;
use lance_file::versions::reader_projection_from_column_names;
use lance_index::INDEX_AUXILIARY_FILE_NAME;
use lance_index::metrics::NoOpMetricsCollector;
use lance_index::scalar::lance_format::LanceIndexStore;
use lance_index::scalar::{IndexReader, IndexStore};
use lance_index::vector::VectorIndex;
use lance_index::vector::bq::storage::{
    RABIT_BLOCKED_EX_CODE_COLUMN, RABIT_CODE_COLUMN, pack_codes,
};
use lance_index::vector::bq::transform::{EX_ADD_FACTORS_COLUMN, EX_SCALE_FACTORS_COLUMN};
use lance_index::vector::flat::storage::FLAT_COLUMN;
use lance_io::utils::CachedFileSize;
use lance_table::format::IndexMetadata;
use object_store::path::Path;
use tokio::sync::OnceCell;

use crate::errors::pending;
use crate::{IndexSegment, Pending, local_file};

const FLAT_COLUMNS: [&str; 2] = [ROW_ID, FLAT_COLUMN];
const RABIT_COLUMNS: [&str; 5] = [
    ROW_ID,
    RABIT_CODE_COLUMN,
    RABIT_BLOCKED_EX_CODE_COLUMN,
    EX_ADD_FACTORS_COLUMN,
    EX_SCALE_FACTORS_COLUMN,
];

/// One segment's rows in one partition. Some may have been deleted since.
#[derive(Clone, Debug)]
pub struct StoredRows {
    /// Deferred compaction leaves a null where a row was deleted.
    pub ids: UInt64Array,
    pub codes: StoredCodes,
}

#[derive(Clone, Debug)]
pub enum StoredCodes {
    /// The vectors, which a cosine index has normalised.
    Flat(ArrayRef),
    Rabit {
        signs: ScalarBuffer<u8>,
        extra: ScalarBuffer<u8>,
        add_factors: ScalarBuffer<f32>,
        scale_factors: ScalarBuffer<f32>,
    },
}

/// The file of a segment's rows. Lance's own reader takes every column of one partition a call,
/// and this takes some columns of many.
pub(crate) struct RowFile {
    dataset: Arc<lance::Dataset>,
    folder: Path,
    size: u64,
    reader: OnceCell<Reader>,
    /// Where each partition starts, and then where the last one ends.
    starts: Vec<usize>,
}

enum Reader {
    Local(FileReader),
    Remote(Arc<dyn IndexReader>),
}

// The dataset's own output includes its credentials.
impl fmt::Debug for RowFile {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("RowFile")
    }
}

impl RowFile {
    /// Returns `None` if the segment is of an old format, or lies in another dataset.
    pub fn of(
        dataset: &Arc<lance::Dataset>,
        segment: &IndexMetadata,
        index: &dyn VectorIndex,
    ) -> Option<Self> {
        let size = *segment.file_size_map().get(INDEX_AUXILIARY_FILE_NAME)?;
        let mut starts = vec![0];
        for partition in 0..index.total_partitions() {
            starts.push(starts[partition] + index.partition_size(partition));
        }
        segment.base_id.is_none().then(|| Self {
            dataset: Arc::clone(dataset),
            folder: dataset.indices_dir().join(segment.uuid.to_string()),
            size,
            reader: OnceCell::new(),
            starts,
        })
    }

    async fn open(&self) -> Result<Reader> {
        let dataset = &self.dataset;
        let name = INDEX_AUXILIARY_FILE_NAME;
        let path = self.folder.clone().join(name);
        let size = CachedFileSize::new(self.size);
        // The other reader knows the legacy format too, and says what is wrong with a damaged file.
        if let Ok(Some(file)) = local_file::open(dataset, path, &size).await {
            return Ok(Reader::Local(file));
        }
        let cache = Arc::new(dataset.session().file_metadata_cache().clone());
        let store = LanceIndexStore::new(
            dataset.object_store(None).await?,
            self.folder.clone(),
            cache,
        )
        .with_file_sizes([(name.to_owned(), self.size)].into());
        Ok(Reader::Remote(store.open_index_file(name).await?))
    }

    /// Returns `None` if the file lacks one of `columns`.
    async fn read(
        &self,
        partitions: Range<usize>,
        columns: &[&str],
    ) -> Result<Option<Vec<RecordBatch>>> {
        let reader = self.reader.get_or_try_init(|| self.open()).await?;
        let (schema, rows) = match reader {
            Reader::Local(file) => (&**file.schema(), file.num_rows() as usize),
            Reader::Remote(file) => (file.schema(), file.num_rows()),
        };
        let has = |column: &&str| schema.field(column).is_some();
        if Some(&rows) != self.starts.last() || !columns.iter().all(has) {
            return Ok(None);
        }
        let starts = &self.starts[partitions.start..=partitions.end];
        let all = starts[0]..starts[starts.len() - 1];
        let all = match reader {
            Reader::Local(file) => {
                let columns = reader_projection_from_column_names(file.version(), schema, columns)?;
                local_file::read(file, all.into(), columns).await?
            }
            Reader::Remote(file) => file.read_range(all, Some(columns)).await?,
        };
        let slice = |ends: &[usize]| all.slice(ends[0] - starts[0], ends[1] - ends[0]);
        Ok(Some(starts.windows(2).map(slice).collect()))
    }
}

impl IndexSegment {
    /// Counts the rows that a partition stores, including deleted ones.
    pub fn partition_size(&self, partition: usize) -> usize {
        self.index.partition_size(partition)
    }

    /// Reads the ids of each partition's rows, as in [`StoredRows::ids`].
    pub fn row_ids(&self, partitions: Range<usize>) -> Pending<'_, Vec<UInt64Array>> {
        pending(async move {
            let batches = self.read(partitions, &[ROW_ID]).await;
            (batches.and_then(|batches| batches.iter().map(ids).collect()))
                .map_err(|e| self.explain(e))
        })
    }

    /// Reads each partition's rows. The segment must be IVF_FLAT, or IVF_RQ of more than one bit.
    pub fn rows(&self, partitions: Range<usize>) -> Pending<'_, Vec<StoredRows>> {
        pending(async move {
            let columns: &[&str] = match self.quantizer() {
                Some(_) => &RABIT_COLUMNS,
                None => &FLAT_COLUMNS,
            };
            let batches = self.read(partitions, columns).await;
            (batches.and_then(|batches| batches.iter().map(stored_rows).collect()))
                .map_err(|error| self.explain(error))
        })
    }

    async fn read(&self, partitions: Range<usize>, columns: &[&str]) -> Result<Vec<RecordBatch>> {
        if let Some(file) = &self.file
            && let Some(batches) = file.read(partitions.clone(), columns).await?
        {
            // Lance leaves the sign bits unpacked in a segment of only some fragments, and its own
            // reader packs them.
            if self
                .quantizer()
                .is_some_and(|own| !own.0.metadata_ref().packed)
            {
                return batches.into_iter().map(with_packed_signs).collect();
            }
            return Ok(batches);
        }
        let mut all = Vec::new();
        for partition in partitions {
            let stream = (self.index)
                .partition_reader(partition, columns.len() > 1, &NoOpMetricsCollector)
                .await?;
            let schema = stream.schema();
            let batches: Vec<_> = stream.try_collect().await?;
            let schema = batches.first().map_or(schema, RecordBatch::schema);
            all.push(concat_batches(&schema, &batches)?);
        }
        Ok(all)
    }

    fn explain(&self, error: DataFusionError) -> DataFusionError {
        error.context(format!("reading {}", self.path))
    }
}

fn with_packed_signs(batch: RecordBatch) -> Result<RecordBatch> {
    let signs = batch
        .column_by_name(RABIT_CODE_COLUMN)
        .and_then(|signs| signs.as_fixed_size_list_opt());
    match signs.filter(|signs| !signs.is_empty() && signs.value_type() == DataType::UInt8) {
        Some(signs) => {
            Ok(batch.replace_column_by_name(RABIT_CODE_COLUMN, Arc::new(pack_codes(signs)))?)
        }
        None => Ok(batch),
    }
}

fn ids(batch: &RecordBatch) -> Result<UInt64Array> {
    match (batch.column_by_name(ROW_ID)).and_then(|ids| ids.as_primitive_opt::<UInt64Type>()) {
        Some(ids) => Ok(ids.clone()),
        None => exec_err!("the index has no row ids"),
    }
}

fn stored_rows(batch: &RecordBatch) -> Result<StoredRows> {
    let codes = match batch.column_by_name(FLAT_COLUMN) {
        Some(vectors) => StoredCodes::Flat(Arc::clone(vectors)),
        None => StoredCodes::Rabit {
            signs: numbers::<UInt8Type>(batch, RABIT_CODE_COLUMN)?,
            extra: numbers::<UInt8Type>(batch, RABIT_BLOCKED_EX_CODE_COLUMN)?,
            add_factors: numbers::<Float32Type>(batch, EX_ADD_FACTORS_COLUMN)?,
            scale_factors: numbers::<Float32Type>(batch, EX_SCALE_FACTORS_COLUMN)?,
        },
    };
    let ids = ids(batch)?;
    Ok(StoredRows { ids, codes })
}

/// Returns a column's numbers, or those of its lists end to end.
fn numbers<T: ArrowPrimitiveType>(
    batch: &RecordBatch,
    name: &str,
) -> Result<ScalarBuffer<T::Native>> {
    if batch.num_rows() == 0 {
        return Ok(Vec::new().into());
    }
    let numbers = batch.column_by_name(name).and_then(|column| {
        let list = column.as_fixed_size_list_opt();
        list.map_or(column, |list| list.values())
            .as_primitive_opt::<T>()
    });
    (numbers.map(|numbers| numbers.values().clone()))
        .ok_or_else(|| exec_datafusion_err!("the index's column '{name}' is missing or damaged"))
}

impl StoredRows {
    pub fn bytes(&self) -> usize {
        let codes = match &self.codes {
            StoredCodes::Flat(vectors) => vectors.to_data().get_slice_memory_size().unwrap_or(0),
            StoredCodes::Rabit { signs, extra, .. } => {
                signs.len() + extra.len() + 2 * size_of::<f32>() * self.ids.len()
            }
        };
        codes + size_of::<u64>() * self.ids.len()
    }
}
