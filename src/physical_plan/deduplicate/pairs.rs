//! The two searches of a deduplication, as streams of pairs.

use std::fmt::Debug;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::Field;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};

use super::keys::Groups;
use crate::dedup::MAX_LISTED;
use crate::index::Index;
use crate::index::transient::{self, Layout, Staged};
use crate::physical_plan::corpus::{OpenCorpus, stage};
use crate::runtime::Resources;
use crate::search::{
    Answers, Keep, Pass, Queries, Search, SearchMetrics, SearchParams, Slice, Window,
};
use crate::vectors::check_lengths;

/// What the table's rows are searched for in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Side {
    /// The table itself, for each row's matches if it has few.
    Own,
    /// The reference table, for each row's best match.
    Reference,
}

/// Two rows that match, by position.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pair {
    pub query: u32,
    /// `None` if the query has too many matches to list.
    pub row: Option<u32>,
    pub similarity: f64,
    /// In a sample: the route that it was found on, and the least window that finds it.
    pub route: u32,
    pub window: u32,
}

pub(crate) type Pairs = BoxStream<'static, Result<Vec<Pair>>>;

/// Runs the searches somewhere else.
#[async_trait]
pub(crate) trait PairFinder: Debug + Send + Sync {
    fn explain(&self) -> Vec<(&'static str, String)>;

    /// The pairs of [`Tables::search`]. A query may come with a best match from each shard.
    async fn find(
        &self,
        context: &Arc<TaskContext>,
        tables: &Tables,
        side: Side,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Pairs>;
}

/// Which pairs are looked for.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Matching {
    pub params: SearchParams,
    pub self_match: bool,
}

impl Matching {
    /// Clustering pays only if the table is searched.
    pub fn layout(self) -> Layout {
        match self.self_match && self.params.window != Window::Exact {
            true => Layout::Ranked,
            false => Layout::Flat,
        }
    }
}

/// The rows to deduplicate, read and indexed.
#[derive(Clone)]
pub(crate) struct Table {
    pub staged: Arc<Staged>,
    /// A list of one.
    pub indexes: [Arc<Index>; 1],
}

impl Table {
    pub async fn open(
        resources: &Resources,
        context: &Arc<TaskContext>,
        plan: &Arc<dyn ExecutionPlan>,
        column: &str,
        kept: &[String],
        layout: Layout,
    ) -> Result<Self> {
        let staged = stage(resources, context, plan, column, kept).await?;
        let indexes = [Arc::new(
            transient::build(resources, &staged, layout).await?,
        )];
        Ok(Self { staged, indexes })
    }
}

#[derive(Clone)]
pub(crate) struct Tables {
    pub own: Table,
    pub reference: OpenCorpus,
    pub(super) groups: Arc<Groups>,
}

impl Tables {
    pub async fn new(
        resources: &Resources,
        own: Table,
        reference: OpenCorpus,
        within: Option<&Field>,
    ) -> Result<Self> {
        check_lengths(
            ("the table", own.staged.dimension),
            ("`against`", reference.dimension()),
        )?;
        let groups = Arc::new(Groups::new(resources, &own.staged, &reference, within).await?);
        Ok(Self {
            own,
            reference,
            groups,
        })
    }

    pub async fn search(
        &self,
        resources: &Resources,
        mut params: SearchParams,
        side: Side,
        (slice, pass): (Slice, Pass),
        metrics: &SearchMetrics,
    ) -> Result<Pairs> {
        let (queries, groups) = (
            Queries::own_rows(resources, &self.own.indexes, slice, metrics),
            Arc::clone(&self.groups),
        );
        let (indexes, queries): (&[_], _) = match side {
            Side::Own => {
                params.keep = Keep::AtMost(MAX_LISTED);
                (
                    &self.own.indexes,
                    queries
                        .filtered(move |own, row| own != row && groups.own(own) == groups.own(row)),
                )
            }
            Side::Reference => {
                params.keep = Keep::Best(1);
                (
                    &self.reference.indexes,
                    queries.filtered(move |own, row| groups.own(own) == groups.reference(row)),
                )
            }
        };
        let search = Search::new(resources, indexes, params, metrics.clone()).await?;
        let traced = matches!(pass, Pass::Sample);
        let answers = search.run_pass(queries, pass);
        Ok(answers
            .map_ok(move |answers| pairs_of(&answers, traced))
            .boxed())
    }
}

fn pairs_of(answers: &Answers, traced: bool) -> Vec<Pair> {
    let mut pairs = Vec::new();
    for (at, &query) in answers.queries().rows.labels.iter().enumerate() {
        if answers.is_crowded(at) {
            pairs.push(Pair {
                query,
                row: None,
                similarity: f64::NAN,
                route: 0,
                window: 0,
            });
        }
        for found in answers.take_matches(at) {
            let (route, window) = if traced {
                answers.trace(at, &found)
            } else {
                (0, 0)
            };
            pairs.push(Pair {
                query,
                row: Some(found.row),
                similarity: found.similarity,
                route: route as u32,
                window,
            });
        }
    }
    pairs
}
