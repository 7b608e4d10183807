//! Makes tables searchable under L2 or the dot product: their stand-ins are indexed, and their stored vectors score.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{Field, Schema};
use datafusion_common::{Result, internal_datafusion_err};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use sieve_dedup::Scale;
use sieve_runtime::{Reservation, Resources, SpillFile, pieces};

use super::Metric;
use super::scorer::{MeasuredRows, PairScorer};
use super::sphere::Sphere;
use crate::index::transient::{Input, Staged};
use crate::search::{MakeScorer, Queries, QueryBatch, Scorer, SearchMetrics};
use crate::vectors::{MemoryRows, Vectors, check_lengths, sample_positions};

const STAND_IN: &str = "__sieve_stand_in";
/// How many rows the sphere is fitted to.
const SAMPLE_ROWS: usize = 1024;

/// A table that has been read, with its vectors as they are stored.
pub struct StoredTable {
    pub staged: Arc<Staged>,
    /// The name of the vector column.
    pub column: String,
    /// Whether each row passes the table's filter. It is empty if the table has none.
    pub passes: Vec<bool>,
}

/// The stored vectors of some tables, with positions running on from one table to the next.
pub struct StandIns {
    scorer: PairScorer,
    pub(crate) dimension: Option<usize>,
    _memory: Reservation,
}

impl StandIns {
    /// Takes the vectors of `tables`, and chooses one sphere for them all. They spill if memory is short.
    pub async fn fit(
        metric: Metric,
        resources: &Resources,
        tables: &[&StoredTable],
    ) -> Result<Arc<Self>> {
        let kernel = resources.kernel;
        let mut dimension = None;
        for table in tables {
            let own = table.staged.dimension;
            check_lengths(("one table", dimension), ("another", own))?;
            dimension = dimension.or(own);
        }
        let width = dimension.unwrap_or(1);
        let memory = resources.memory.reservation("the stored vectors");
        let mut batches = Vec::new();
        let mut file = None;
        for table in tables {
            let column = table.column.clone();
            let decode = move |first_row, batch: RecordBatch| {
                Ok((
                    first_row,
                    Vectors::as_stored(kernel, &batch[column.as_str()])?,
                ))
            };
            let mut decoded = table.staged.map_batches(resources, decode);
            while let Some((first_row, mut vectors)) = decoded.try_next().await? {
                let passes = table.passes.iter().skip(first_row).take(vectors.len());
                for (row, _) in passes.enumerate().filter(|(_, passes)| !**passes) {
                    vectors.hide(row);
                }

                let fits =
                    !table.staged.is_spilled() && memory.grow_if_ample(vectors.bytes().len());
                if !fits && file.is_none() {
                    file = Some(Arc::new(SpillFile::create(resources)?));
                }
                let rows = MeasuredRows::new(vectors, width, file.as_ref().filter(|_| !fits))?;
                batches.push(rows.held(&memory)?);
            }
        }
        let fit = move || {
            let sphere = Sphere::fit(metric, kernel, width, &sample(&batches)?);
            Ok((Arc::new(sphere), batches))
        };
        let (sphere, batches) = resources.workers.run(fit).await?;
        let shared = Arc::clone(&sphere);
        let measure = move |rows: MeasuredRows| rows.measured(&shared);
        let measured = resources.workers.map(batches, measure);
        Ok(Arc::new(Self {
            scorer: PairScorer::new(sphere, measured.try_collect().await?),
            dimension,
            _memory: memory,
        }))
    }

    /// Stages `table` again with its stand-ins as its vectors. Its first row is at `position`, and the columns named in
    /// `kept` can be fetched by position.
    pub async fn restage(
        self: &Arc<Self>,
        resources: &Resources,
        table: StoredTable,
        position: usize,
        kept: &[String],
    ) -> Result<Arc<Staged>> {
        let own = Arc::clone(self);
        let add = move |first_row: usize, batch: RecordBatch| {
            let rows = own.scorer.batch_at(position + first_row);
            with_stand_ins(&batch, rows.stand_ins(&own.scorer.sphere)?)
        };
        let mut batches = table.staged.map_batches(resources, add);
        let first = batches.try_next().await?;
        let fields = first.iter().flat_map(|batch| batch.schema_ref().fields());
        let kept = (fields.enumerate()).filter_map(|(at, f)| kept.contains(f.name()).then_some(at));
        let input = Input {
            column: 0,
            kept: kept.collect(),
            streams: vec![stream::iter(first.map(Ok)).chain(batches).boxed()],
        };
        Staged::read(resources, input).await
    }

    /// Each row of `batches` as a query, with its vector in column `column`.
    pub fn queries(
        self: &Arc<Self>,
        resources: &Resources,
        batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
        column: usize,
        metrics: &SearchMetrics,
    ) -> Queries {
        let own = Arc::clone(self);
        let add = move |batch: RecordBatch| {
            let rows = own.measure_queries(batch.column(column))?;
            with_stand_ins(&batch, rows.stand_ins(&own.scorer.sphere)?)
        };
        let workers = &resources.workers;
        let pieces = batches.map_ok(|batch| stream::iter(pieces(batch)).map(Ok));
        let batches = workers.map_rows(pieces.try_flatten(), RecordBatch::num_rows, add);
        let mut queries = Queries::decode(resources, batches, 0, None, metrics);
        let own = Arc::clone(self);
        let make_scorer: MakeScorer = Arc::new(move |source| {
            let rows = own.measure_queries(source.column(column))?;
            Ok(Arc::new(own.scorer.with_queries(rows)))
        });
        let attach = move |mut batch: QueryBatch| {
            let source = (batch.source.take())
                .ok_or_else(|| internal_datafusion_err!("queries have no batch"))?;
            batch.source = Some(source.project(&Vec::from_iter(1..source.num_columns()))?);
            batch.make_scorer = Some(Arc::clone(&make_scorer));
            batch.with_scorer()
        };
        queries.batches = workers.map_rows(queries.batches, QueryBatch::len, attach);
        queries
    }

    fn measure_queries(&self, array: &ArrayRef) -> Result<MeasuredRows> {
        let mut vectors = Vectors::as_stored(self.scorer.sphere.kernel, array)?;
        let table = ("the table's vector column", self.dimension);
        for row in 0..vectors.len() {
            check_lengths(("a query", vectors.length(row)), table)?;
            // A table with no dimension has no vector, so nothing can match.
            if self.dimension.is_none() {
                vectors.hide(row);
            }
        }
        MeasuredRows::new(vectors, self.dimension.unwrap_or(1), None)?.measured(&self.scorer.sphere)
    }

    /// Whether the row at `position` would match a copy of itself at `tau`.
    pub fn matches_itself(&self, position: u32, tau: f64) -> Result<bool> {
        Ok(self.scorer.is_usable(position) && self.score(position, position)? >= tau)
    }

    /// Where the scores of these rows lie.
    pub fn scale(&self) -> Scale {
        self.scorer.sphere.scale(self.scorer.length_range[1])
    }
}

impl Scorer for StandIns {
    fn score(&self, query: u32, row: u32) -> Result<f64> {
        self.scorer.score(query, row)
    }

    fn least_cosine(&self, query: u32, score: f64) -> f64 {
        self.scorer.least_cosine(query, score)
    }

    fn typical_cosine(&self, score: f64) -> f64 {
        self.scorer.typical_cosine(score)
    }
}

/// Some of the usable rows, drawn by their places among them, so that the size of a batch does not matter.
fn sample(batches: &[MeasuredRows]) -> Result<MemoryRows> {
    let usable = batches.iter().map(MeasuredRows::usable_count).sum();
    let mut wanted = sample_positions(usable, SAMPLE_ROWS).into_iter().peekable();
    let mut parts = Vec::new();
    let mut first = 0;
    for batch in batches {
        let rows = batch.usable();
        let is_wanted = |row: &usize| wanted.next_if_eq(&((first + row) as u32)).is_some();
        parts.push(rows.select((0..rows.len()).filter(is_wanted)).load()?);
        first += rows.len();
    }
    Ok(MemoryRows::concat(&parts))
}

/// `batch` with `stand_ins` as its first column.
fn with_stand_ins(batch: &RecordBatch, stand_ins: ArrayRef) -> Result<RecordBatch> {
    let field = Arc::new(Field::new(STAND_IN, stand_ins.data_type().clone(), true));
    let fields = [&[field][..], &batch.schema_ref().fields()[..]].concat();
    let columns = [&[stand_ins][..], batch.columns()].concat();
    let schema = Arc::new(Schema::new(fields));
    Ok(RecordBatch::try_new(schema, columns)?)
}
