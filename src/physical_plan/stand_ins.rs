//! Tables opened for a metric other than the cosine: their stored vectors are held in memory for
//! scoring, and their stand-ins are indexed.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use futures::{Stream, StreamExt, TryStreamExt};
use sieve_engine::dedup::{Table, Tables};
use sieve_engine::index::transient::{self, Input, Staged};
use sieve_engine::index::{Columns, OpenCorpus, ShardedColumns};
use sieve_engine::runtime::{Reservation, Resources, pieces};
use sieve_engine::search::{Queries, QueryBatch, Scorer, SearchMetrics, StopRule};
use sieve_engine::vectors::{check_lengths, sample_positions};

use super::corpus::{Corpus, Shard, layout_for, stage};
use super::deduplicate::Deduplicate;
use crate::lance_index::LanceCorpus;
use crate::metric::{MeasuredRows, Metric, PairScorer, Sphere, StoredVectors};

const STAND_IN: &str = "__sieve_stand_in";
/// How many rows place the sphere.
const SAMPLE_ROWS: usize = 1024;

type Plan = Arc<dyn ExecutionPlan>;

/// A table that has been read, with its vectors as they are stored.
struct ReadTable {
    staged: Arc<Staged>,
    column: String,
    /// Where its other columns are, if they were not read.
    columns: Option<Arc<dyn Columns>>,
    /// If it is a Lance table.
    stored: Option<Arc<LanceCorpus>>,
    /// Whether each row passes the table's filter. Empty if it has none.
    passes: Vec<bool>,
}

/// The stored vectors of some tables, with positions running on from one to the next.
pub(crate) struct StandIns {
    scorer: PairScorer,
    dimension: Option<usize>,
    _memory: Reservation,
}

impl StandIns {
    /// As [`Corpus::open`].
    pub(super) async fn open(
        metric: Metric,
        corpus: &Corpus,
        resources: &Resources,
        context: &Arc<TaskContext>,
        children: &[Plan],
        kept: &[String],
        window: StopRule,
    ) -> Result<(Arc<Self>, OpenCorpus)> {
        let tables = read_shards(corpus, resources, context, children, kept).await?;
        let stand_ins = Self::fit(metric, resources, &tables).await?;
        let corpus = stand_ins.index(resources, tables, 0, kept, window).await?;
        Ok((stand_ins, corpus))
    }

    /// The tables of a deduplication. `children` are its operator's.
    pub(super) async fn tables(
        job: &Deduplicate,
        resources: &Resources,
        context: &Arc<TaskContext>,
        children: &[Plan],
    ) -> Result<Tables> {
        let (keys, window) = (job.columns.keys(), job.matching.params.window);
        let own = read_child(resources, context, &children[0], &job.columns.vector, &keys).await?;
        let mut read = read_shards(&job.against, resources, context, &children[1..], &keys).await?;
        read.insert(0, own);
        let stand_ins = Self::fit(job.metric, resources, &read).await?;
        let staged = stand_ins
            .restage(resources, read.remove(0), 0, &keys)
            .await?;
        let window = window.for_queries(staged.usable);
        let reference = (stand_ins.index(resources, read, staged.rows, &keys, window)).await?;
        let own = Table::new(resources, staged, job.matching.layout()).await?;
        let mut tables =
            Tables::new(resources, own, reference, job.columns.within.as_ref()).await?;
        tables.scorer = Some(stand_ins);
        Ok(tables)
    }

    async fn fit(metric: Metric, resources: &Resources, tables: &[ReadTable]) -> Result<Arc<Self>> {
        let memory = (resources.memory).reservation("the vectors, which this metric cannot spill");
        let (kernel, mut batches, mut dimension) = (resources.kernel, Vec::new(), None);
        for table in tables {
            let own = table.staged.dimension;
            check_lengths(("one table", dimension), ("another", own))?;
            dimension = dimension.or(own);
            let column = table.column.clone();
            let mut decoded = table
                .staged
                .map_batches(resources, move |first_row, batch| {
                    Ok((
                        first_row,
                        StoredVectors::new(kernel, &batch[column.as_str()])?,
                    ))
                });
            while let Some((first_row, mut vectors)) = decoded.try_next().await? {
                memory.grow(vectors.bytes() + vectors.len() * size_of::<f64>())?;
                let passes = table.passes.iter().skip(first_row).take(vectors.len());
                for (row, _) in passes.enumerate().filter(|(_, passes)| !**passes) {
                    vectors.hide(row);
                }
                batches.push(vectors);
            }
        }
        let place = move || {
            let usable = (batches.iter()).flat_map(|b| (0..b.len()).filter_map(|row| b.get(row)));
            let wanted = sample_positions(usable.clone().count(), SAMPLE_ROWS);
            let mut wanted = wanted.into_iter().peekable();
            let sample = usable
                .zip(0_u32..)
                .filter(|(_, at)| wanted.next_if_eq(at).is_some());
            let sample: Vec<_> = sample.map(|(vector, _)| vector).collect();
            let sphere = Sphere::fit(metric, kernel, dimension.unwrap_or(1), &sample);
            Ok((Arc::new(sphere), batches))
        };
        let (sphere, batches) = resources.workers.run(place).await?;
        let shared = Arc::clone(&sphere);
        let measure = move |vectors| Ok(MeasuredRows::new(&shared, vectors));
        let rows = resources
            .workers
            .map(batches, measure)
            .try_collect()
            .await?;
        Ok(Arc::new(Self {
            scorer: PairScorer::new(sphere, rows),
            dimension,
            _memory: memory,
        }))
    }

    /// `table`, whose first row is at `position`, with its stand-ins as its vectors.
    async fn restage(
        self: &Arc<Self>,
        resources: &Resources,
        table: ReadTable,
        position: usize,
        kept: &[String],
    ) -> Result<Arc<Staged>> {
        let own = Arc::clone(self);
        let mut batches = table
            .staged
            .map_batches(resources, move |first_row, batch| {
                let rows = own.scorer.batch_at(position + first_row);
                with_stand_ins(&batch, rows.stand_ins(&own.scorer.sphere)?)
            });
        let first = batches.try_next().await?;
        let fields = first.iter().flat_map(|batch| batch.schema_ref().fields());
        let kept = (fields.enumerate()).filter_map(|(at, f)| kept.contains(f.name()).then_some(at));
        let input = Input {
            column: 0,
            kept: kept.collect(),
            streams: vec![futures::stream::iter(first.map(Ok)).chain(batches).boxed()],
        };
        Staged::read(resources, input).await
    }

    async fn index(
        self: &Arc<Self>,
        resources: &Resources,
        tables: Vec<ReadTable>,
        mut position: usize,
        kept: &[String],
        window: StopRule,
    ) -> Result<OpenCorpus> {
        let (mut indexes, mut columns) = (Vec::new(), Vec::new());
        for table in tables {
            let filtered_out = table.passes.iter().filter(|passes| !**passes).count();
            let (unread, stored) = (table.columns.clone(), table.stored.clone());
            let staged = self.restage(resources, table, position, kept).await?;
            let metric = self.scorer.sphere.metric.in_lance();
            let stored = stored.as_deref().filter(|_| window != StopRule::Exact);
            let mut index = match stored.and_then(|own| Some((own, own.index_of_metric(metric)?))) {
                Some((corpus, index)) => {
                    let grouping = index.grouping(resources, &corpus.columns).await?;
                    transient::build_given(resources, &staged, grouping).await?
                }
                None => transient::build(resources, &staged, layout_for(window)).await?,
            };
            index.filtered_out = filtered_out;
            position += index.rows;
            columns.push((unread.unwrap_or(Arc::clone(&staged.kept) as _), index.rows));
            indexes.push(Arc::new(index));
        }
        Ok(OpenCorpus {
            indexes,
            columns: Arc::new(ShardedColumns::new(columns)),
        })
    }

    /// As [`Queries::decode`].
    pub(super) fn queries(
        self: &Arc<Self>,
        resources: &Resources,
        batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
        column: usize,
        metrics: &SearchMetrics,
    ) -> Queries {
        let own = Arc::clone(self);
        let measure = move |array: &ArrayRef| -> Result<MeasuredRows> {
            let mut vectors = StoredVectors::new(own.scorer.sphere.kernel, array)?;
            vectors.check_dimension("a query", own.dimension)?;
            if own.dimension.is_none() {
                // The table has no vector, so nothing can match.
                (0..vectors.len()).for_each(|row| vectors.hide(row));
            }
            Ok(MeasuredRows::new(&own.scorer.sphere, vectors))
        };
        let (first, sphere) = (measure.clone(), Arc::clone(&self.scorer.sphere));
        let pieces = batches.map_ok(|batch| futures::stream::iter(pieces(batch)).map(Ok));
        let add = move |batch: RecordBatch| {
            with_stand_ins(&batch, first(batch.column(column))?.stand_ins(&sphere)?)
        };
        let workers = &resources.workers;
        let batches = workers.map_rows(pieces.try_flatten(), RecordBatch::num_rows, add);
        let mut queries = Queries::decode(resources, batches, 0, None, metrics);
        let scorer = self.scorer.clone();
        let attach = move |mut batch: QueryBatch| {
            let source = (batch.source.take())
                .ok_or_else(|| internal_datafusion_err!("queries have no batch"))?;
            let source = source.project(&Vec::from_iter(1..source.num_columns()))?;
            batch.scorer = Some(Arc::new(
                scorer.with_queries(measure(source.column(column))?),
            ));
            batch.source = Some(source);
            Ok(batch)
        };
        queries.batches = workers.map_rows(queries.batches, QueryBatch::len, attach);
        queries
    }
}

impl Scorer for StandIns {
    fn score(&self, query: u32, row: u32) -> f64 {
        self.scorer.score(query, row)
    }

    fn least_cosine(&self, query: u32, score: f64) -> f64 {
        self.scorer.least_cosine(query, score)
    }

    fn typical_cosine(&self, score: f64) -> f64 {
        self.scorer.typical_cosine(score)
    }
}

/// `batch` with `stand_ins` as its first column.
fn with_stand_ins(batch: &RecordBatch, stand_ins: ArrayRef) -> Result<RecordBatch> {
    let field = Arc::new(Field::new(STAND_IN, stand_ins.data_type().clone(), true));
    let fields = [&[field][..], &batch.schema_ref().fields()[..]].concat();
    let columns = [&[stand_ins][..], batch.columns()].concat();
    Ok(RecordBatch::try_new(
        Arc::new(Schema::new(fields)),
        columns,
    )?)
}

async fn read_child(
    resources: &Resources,
    context: &Arc<TaskContext>,
    plan: &Plan,
    column: &str,
    kept: &[String],
) -> Result<ReadTable> {
    Ok(ReadTable {
        staged: stage(resources, context, plan, column, kept).await?,
        column: column.to_owned(),
        columns: None,
        stored: None,
        passes: Vec::new(),
    })
}

async fn read_shards(
    corpus: &Corpus,
    resources: &Resources,
    context: &Arc<TaskContext>,
    children: &[Plan],
    kept: &[String],
) -> Result<Vec<ReadTable>> {
    let (mut children, mut tables) = (children.iter(), Vec::new());
    for shard in &corpus.shards {
        tables.push(match shard {
            Shard::Child { column } => {
                let child = (children.next())
                    .ok_or_else(|| internal_datafusion_err!("a shard has no child"))?;
                read_child(resources, context, child, column, kept).await?
            }
            Shard::Lance { corpus, filter } => {
                let (columns, rows) = (&corpus.columns, corpus.columns.rows);
                let batches = columns.read(resources, &corpus.column, (0..rows as u32).collect());
                let input = Input {
                    streams: vec![batches.map_ok(|(_, batch)| batch).boxed()],
                    column: 0,
                    kept: Vec::new(),
                };
                ReadTable {
                    staged: Staged::read(resources, input).await?,
                    column: corpus.column.clone(),
                    columns: Some(Arc::clone(columns) as _),
                    stored: Some(Arc::clone(corpus)),
                    passes: match filter {
                        Some(filter) => filter.evaluate(resources, &**columns, rows).await?,
                        None => Vec::new(),
                    },
                }
            }
        });
    }
    Ok(tables)
}
