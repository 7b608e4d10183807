//! Opens the tables that are searched, under any metric.
//!
//! Under the cosine a table is indexed as it is, or has a stored index. Under the other metrics every table is read
//! first, since one sphere must be fitted to them all, and then their stand-ins are indexed.

use std::sync::Arc;

use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use futures::{StreamExt, TryStreamExt};
use sieve_engine::index::OpenCorpus;
use sieve_engine::index::transient::{self, Input, Layout, Staged};
use sieve_engine::metric::{Metric, StandIns, StoredTable};
use sieve_engine::search::StopRule;
use sieve_engine::similarity::{Table, Tables};
use sieve_runtime::{Columns, Resources, ShardedColumns};

use super::corpus::{Corpus, Shard, layout_for, stage};
use sieve_lance_index::LanceCorpus;

/// A corpus, and all that it takes to open it.
#[derive(Clone, Copy)]
pub struct Opener<'a> {
    pub resources: &'a Resources,
    pub context: &'a Arc<TaskContext>,
    pub metric: Metric,
    pub corpus: &'a Corpus,
    /// The plans of the shards that are not Lance tables.
    pub children: &'a [Arc<dyn ExecutionPlan>],
    /// The columns that will be taken by position.
    pub kept: &'a [String],
    /// How the corpus will be searched, which decides whether it is worth clustering.
    pub window: StopRule,
}

/// A shard that has been read, and its dataset if it is a Lance table.
type ReadShard = (StoredTable, Option<Arc<LanceCorpus>>);

impl Opener<'_> {
    /// Opens the corpus for a search. Unless the metric is the cosine, it comes with what scores its rows.
    pub async fn open(self) -> Result<(OpenCorpus, Option<Arc<StandIns>>)> {
        if self.metric == Metric::Cosine {
            return Ok((self.open_for_cosine().await?, None));
        }
        let shards = self.read_shards().await?;
        let tables = Vec::from_iter(shards.iter().map(|shard| &shard.0));
        let stand_ins = StandIns::fit(self.metric, self.resources, &tables).await?;
        Ok((self.index(&stand_ins, shards, 0).await?, Some(stand_ins)))
    }

    /// Opens the corpus as the reference tables of `own`, whose vectors are in `column` and are indexed in `layout`.
    pub async fn open_beside(
        mut self,
        own: Arc<Staged>,
        column: &str,
        layout: Layout,
    ) -> Result<Tables> {
        self.window = self.window.for_queries(own.usable);
        let resources = self.resources;
        if self.metric == Metric::Cosine {
            let own = Table::new(resources, own, layout).await?;
            return Tables::new(own, self.open_for_cosine().await?, None);
        }
        let own = StoredTable {
            staged: own,
            column: column.to_owned(),
            passes: Vec::new(),
        };
        let shards = self.read_shards().await?;
        let mut tables = vec![&own];
        tables.extend(shards.iter().map(|shard| &shard.0));
        let stand_ins = StandIns::fit(self.metric, resources, &tables).await?;
        let own = stand_ins.restage(resources, own, 0, self.kept).await?;
        let reference = self.index(&stand_ins, shards, own.rows).await?;
        let own = Table::new(resources, own, layout).await?;
        Tables::new(own, reference, Some(stand_ins))
    }

    async fn open_for_cosine(self) -> Result<OpenCorpus> {
        let Self {
            resources, context, ..
        } = self;
        (self.corpus)
            .open(resources, context, self.children, self.kept, self.window)
            .await
    }

    async fn read_shards(self) -> Result<Vec<ReadShard>> {
        let resources = self.resources;
        let mut children = self.children.iter();
        let mut shards = Vec::new();
        for shard in &self.corpus.shards {
            let (staged, column, lance) = match shard {
                Shard::Child { column } => {
                    let child = (children.next())
                        .ok_or_else(|| internal_datafusion_err!("a shard has no child"))?;
                    let staged = stage(resources, self.context, child, column, self.kept).await?;
                    (staged, column, None)
                }
                Shard::Lance { corpus, .. } => {
                    let positions = (0..corpus.columns.rows as u32).collect();
                    let batches = corpus.columns.read(resources, &corpus.column, positions);
                    let input = Input {
                        streams: vec![batches.map_ok(|(_, batch)| batch).boxed()],
                        column: 0,
                        kept: Vec::new(),
                    };
                    let staged = Staged::read(resources, input).await?;
                    (staged, &corpus.column, Some(Arc::clone(corpus)))
                }
            };
            let table = StoredTable {
                passes: shard.passing_rows(resources, staged.rows).await?,
                column: column.clone(),
                staged,
            };
            shards.push((table, lance));
        }
        Ok(shards)
    }

    /// Indexes the stand-ins of `shards`, whose first row is at `position` among those of `stand_ins`.
    async fn index(
        self,
        stand_ins: &Arc<StandIns>,
        shards: Vec<ReadShard>,
        mut position: usize,
    ) -> Result<OpenCorpus> {
        let resources = self.resources;
        let mut indexes = Vec::new();
        let mut columns = Vec::new();
        for (table, lance) in shards {
            let filtered_out = table.passes.iter().filter(|passes| !**passes).count();
            let staged = (stand_ins.restage(resources, table, position, self.kept)).await?;
            let mut index = if let Some(lance) = &lance
                && let Some(stored) = lance.index_of_metric(self.metric)
                && self.window != StopRule::Exact
            {
                let grouping = stored.grouping(resources, &lance.columns).await?;
                transient::build_given(resources, &staged, grouping).await?
            } else {
                transient::build(resources, &staged, layout_for(self.window)).await?
            };
            index.filtered_out = filtered_out;
            position += index.rows;
            let own: Arc<dyn Columns> = match lance {
                Some(lance) => Arc::clone(&lance.columns) as _,
                None => Arc::clone(&staged.kept) as _,
            };
            columns.push((own, index.rows));
            indexes.push(Arc::new(index));
        }
        Ok(OpenCorpus {
            indexes,
            columns: Arc::new(ShardedColumns::new(columns)),
        })
    }
}
