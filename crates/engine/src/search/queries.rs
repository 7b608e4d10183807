//! Where queries come from: another relation's batches, or a table's own partitions.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion_common::Result;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt, stream};

use super::{Scorer, SearchMetrics};
use crate::index::Index;
use crate::scheduler::calibration::SAMPLE_SHARE;
use crate::vectors::{MemoryRows, RowSet, Vectors, check_lengths, content_hash, position_hash};
use sieve_dedup::Slice;
use sieve_runtime::{Memory, Resources, pieces, used_bytes};

/// Whether a query, by its label, may match a row. A refused row is no hit and takes no place.
pub type PairFilter = Arc<dyn Fn(u32, u32) -> bool + Send + Sync>;

/// Whether a query, by its label, may match any row of a partition, which are numbered across all
/// shards. It only saves time, so it must refuse no more than the pair filters do.
pub type PartitionFilter = Arc<dyn Fn(u32, u32) -> bool + Send + Sync>;

/// Makes the scorer of the queries that are the rows of a batch.
pub type MakeScorer = Arc<dyn Fn(&RecordBatch) -> Result<Arc<dyn Scorer>> + Send + Sync>;

pub type QueryStream = BoxStream<'static, Result<QueryBatch>>;

pub struct Queries {
    pub batches: QueryStream,
    /// Whether more may never come, so that a search must not wait for them.
    pub unbounded: bool,
    /// How many there are, if that is known. It only helps to choose how a table is read.
    pub count: Option<usize>,
}

#[derive(Clone)]
pub struct QueryBatch {
    /// The usable queries, labelled by their rows in `source`, or by position when there is none.
    pub rows: RowSet,
    pub source: Option<RecordBatch>,
    /// The rows of `source` that cannot match.
    pub unusable: Vec<u32>,
    /// A match must pass all of these.
    pub filters: Vec<PairFilter>,
    pub partition_filters: Vec<PartitionFilter>,
    /// `None` scores by the cosine.
    pub scorer: Option<Arc<dyn Scorer>>,
    /// If `scorer` holds vectors of `source`, this makes it again after those have spilled.
    pub make_scorer: Option<MakeScorer>,
    /// The memory that each row keeps alive.
    pub(super) bytes_per_row: usize,
}

impl QueryBatch {
    pub fn of_rows(rows: RowSet) -> Self {
        Self {
            rows,
            source: None,
            unusable: Vec::new(),
            filters: Vec::new(),
            partition_filters: Vec::new(),
            scorer: None,
            make_scorer: None,
            bytes_per_row: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub(super) fn accepts(&self, query: usize, row: u32) -> bool {
        self.filters
            .iter()
            .all(|filter| filter(self.rows.labels[query], row))
    }

    pub(super) fn may_match_in(&self, query: usize, partition: u32) -> bool {
        (self.partition_filters.iter()).all(|filter| filter(self.rows.labels[query], partition))
    }

    /// Moves the rows that calibrate a window to a batch of their own.
    pub fn draw_sample(&mut self) -> Result<Self> {
        let hashes = self.sampling_hashes()?;
        let wanted = |row: usize| (hashes[row] as f64) < SAMPLE_SHARE * u64::MAX as f64;
        let picked = self.rows.select((0..self.len()).filter(|&row| wanted(row)));
        self.rows = self
            .rows
            .select((0..self.len()).filter(|&row| !wanted(row)));
        Ok(self.with_rows(picked))
    }

    pub(super) fn with_rows(&self, rows: RowSet) -> Self {
        Self {
            rows,
            source: self.source.clone(),
            unusable: Vec::new(),
            filters: self.filters.clone(),
            partition_filters: self.partition_filters.clone(),
            scorer: self.scorer.clone(),
            make_scorer: self.make_scorer.clone(),
            bytes_per_row: self.bytes_per_row,
        }
    }

    /// Makes the scorer, if the batch needs one and has none.
    pub fn with_scorer(mut self) -> Result<Self> {
        if let (None, Some(make), Some(source)) = (&self.scorer, &self.make_scorer, &self.source) {
            self.scorer = Some(make(source)?);
        }
        Ok(self)
    }

    /// Moves the vectors and the source to scratch files. Call [`Self::with_scorer`] before it is searched.
    pub(super) fn spill(&mut self, memory: &Memory) -> Result<()> {
        let rows = self.rows.load()?;
        let copy = MemoryRows::copy_of(rows.dimension(), &Vec::from_iter(rows.iter()));
        let copy = copy.moved(|buffer| memory.spilled_buffer(buffer))?;
        self.rows = RowSet::in_memory(self.rows.labels.to_vec(), copy);
        if let Some(source) = &mut self.source {
            *source = memory.spilled_batch(source)?;
        }
        if self.make_scorer.is_some() {
            self.scorer = None;
        }
        Ok(())
    }

    /// A number for each row that does not depend on when the row arrived.
    pub fn sampling_hashes(&self) -> Result<Vec<u64>> {
        Ok(match self.source {
            Some(_) => self.rows.load()?.iter().map(content_hash).collect(),
            None => self
                .rows
                .labels
                .iter()
                .copied()
                .map(position_hash)
                .collect(),
        })
    }
}

impl Queries {
    /// The queries of a stream that ends, and whose length is not known.
    pub fn of_stream(batches: QueryStream) -> Self {
        Self {
            batches,
            unbounded: false,
            count: None,
        }
    }

    pub fn of_batches(batches: Vec<QueryBatch>) -> Self {
        Self::of_stream(stream::iter(batches).map(QueryBatch::with_scorer).boxed())
    }

    pub fn filtered(self, filter: impl Fn(u32, u32) -> bool + Send + Sync + 'static) -> Self {
        let filter: PairFilter = Arc::new(filter);
        let attach = move |mut batch: QueryBatch| {
            batch.filters.push(Arc::clone(&filter));
            batch
        };
        Self {
            batches: self.batches.map_ok(attach).boxed(),
            ..self
        }
    }

    /// Leaves those of a table's own rows whose position is wanted.
    pub fn only(self, is_wanted: impl Fn(u32) -> bool + Send + 'static) -> Self {
        let pick = move |QueryBatch { rows, .. }| {
            let wanted = (0..rows.len()).filter(|&row| is_wanted(rows.labels[row]));
            QueryBatch::of_rows(rows.select(wanted))
        };
        Self {
            batches: self.batches.map_ok(pick).boxed(),
            count: None,
            ..self
        }
    }

    pub fn scored_by(self, scorer: Option<Arc<dyn Scorer>>) -> Self {
        let attach = move |batch| QueryBatch {
            scorer: scorer.clone(),
            ..batch
        };
        Self {
            batches: self.batches.map_ok(attach).boxed(),
            ..self
        }
    }

    /// Each usable row of `indexes`, labelled by position across them. They come in partition
    /// order, so queries in flight together want the same few partitions.
    pub fn own_rows(
        resources: &Resources,
        indexes: &[Arc<Index>],
        slice: Slice,
        metrics: &SearchMetrics,
    ) -> Self {
        let mut partitions = Vec::new();
        let mut first_row = 0;
        for index in indexes {
            partitions
                .extend((0..index.partitions.len()).map(|at| (Arc::clone(index), at, first_row)));
            first_row += index.rows as u32;
            if slice.index == 0 {
                metrics.skipped_queries.add(index.unusable_rows());
            }
        }
        let partitions = Vec::from_iter(slice.of(partitions.into_iter()));
        let sizes = partitions
            .iter()
            .map(|(index, at, _)| index.partitions[*at].len);
        let count = Some(sizes.sum());
        let resources = resources.clone();
        let metrics = metrics.clone();
        let batches = stream::iter(partitions).then(move |(index, at, first_row)| {
            let resources = resources.clone();
            let metrics = metrics.clone();
            async move {
                let _timer = metrics.load_time.timer();
                let mut rows = index
                    .partition_rows(&resources, at, usize::MAX)
                    .await?
                    .clone();
                metrics
                    .skipped_queries
                    .add(index.partitions[at].len - rows.len());
                if first_row > 0 {
                    rows.labels =
                        Arc::new(rows.labels.iter().map(|label| label + first_row).collect());
                }
                Ok(QueryBatch::of_rows(rows))
            }
        });
        Self {
            count,
            ..Self::of_stream(batches.boxed())
        }
    }

    /// Each row of `batches` as a query, with its vector in column `column`.
    pub fn decode(
        resources: &Resources,
        batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
        column: usize,
        table_dimension: Option<usize>,
        metrics: &SearchMetrics,
    ) -> Self {
        let kernel = resources.kernel;
        let metrics = metrics.clone();
        let pieces = batches.map_ok(|batch| stream::iter(pieces(batch)).map(Ok));
        let batches =
            resources
                .workers
                .map_rows(pieces.try_flatten(), RecordBatch::num_rows, move |batch| {
                    let _timer = metrics.rank_time.timer();
                    let vectors = Vectors::new(kernel, batch.column(column))?;
                    let dimension = vectors.dimension(batch.schema_ref().field(column).name())?;
                    check_lengths(
                        ("a query", dimension),
                        ("the table's vector column", table_dimension),
                    )?;
                    let unusable = (0..vectors.len()).filter(|&row| vectors.get(row).is_none());
                    let unusable: Vec<u32> = unusable.map(|row| row as u32).collect();
                    metrics.skipped_queries.add(unusable.len());
                    Ok(QueryBatch {
                        bytes_per_row: (used_bytes(&batch) + vectors.extra_bytes()) / vectors.len(),
                        rows: RowSet::of(vectors, dimension.unwrap_or(1), |row| row as u32),
                        source: Some(batch),
                        filters: Vec::new(),
                        partition_filters: Vec::new(),
                        scorer: None,
                        make_scorer: None,
                        unusable,
                    })
                });
        Self::of_stream(batches)
    }
}
