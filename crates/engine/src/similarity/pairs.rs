//! The two searches of a deduplication, as streams of pairs.

use std::sync::Arc;

use datafusion_common::Result;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use sieve_dedup::{MAX_LISTED, Pair, PairTest, Pairs, Row, Side, Slice};
use sieve_runtime::{Resources, Workers};

use super::Tables;
use crate::search::{
    Answers, Keep, LaterRows, Pass, Queries, Search, SearchMetrics, SearchParams, StopRule,
};
use crate::self_join::{Found, Sameness, SelfJoin};

/// Some tables, and how far to search them.
#[derive(Clone)]
pub struct TableSearch {
    pub tables: Tables,
    pub window: StopRule,
    pub nprobe: u32,
    pub metrics: SearchMetrics,
}

impl TableSearch {
    pub fn new(tables: Tables, window: StopRule, nprobe: u32, metrics: SearchMetrics) -> Self {
        Self {
            tables,
            window,
            nprobe,
            metrics,
        }
    }

    /// Whether the pairs of `side` come from the self-join, and not from a search for each row.
    pub(super) fn joins(&self, side: Side) -> bool {
        side == Side::Own && SelfJoin::serves(self.window)
    }

    /// Searches `side` with a window for a slice of the table's rows, and keeps these of each row's matches.
    pub(super) async fn search(
        &self,
        resources: &Resources,
        side: Side,
        test: &PairTest,
        slice: Slice,
        pass: Pass,
        keep: Keep,
    ) -> Result<BoxStream<'static, Result<Answers>>> {
        let Self {
            tables, metrics, ..
        } = self;
        let params = self.params(test, keep);
        let (indexes, scorer) = match side {
            Side::Own => (&tables.own.indexes[..], tables.scorer()),
            Side::Reference => {
                let first_row = tables.position(Row::Reference(0));
                let later = |scorer| Arc::new(LaterRows { scorer, first_row }) as _;
                (&tables.reference.indexes[..], tables.scorer().map(later))
            }
        };
        let typical = (scorer.as_ref()).map_or(params.tau, |s| s.typical_cosine(params.tau));
        let test = test.clone();
        let queries = Queries::own_rows(resources, &tables.own.indexes, slice, metrics)
            .filtered(move |own, row| test.allows(own, side.row(row)))
            .scored_by(scorer);
        let search =
            Search::expecting(resources, indexes, params, typical, metrics.clone()).await?;
        Ok(search.run_pass(queries, pass))
    }

    fn params(&self, test: &PairTest, keep: Keep) -> SearchParams {
        SearchParams {
            tau: test.tau(),
            keep,
            window: self.window,
            nprobe: self.nprobe,
        }
    }

    /// Makes the table ready to be joined with itself. It gives `None` if no row is usable.
    pub(super) async fn prepare_join(
        &self,
        resources: &Resources,
        test: &PairTest,
    ) -> Result<Option<Arc<SelfJoin>>> {
        let index = Arc::clone(&self.tables.own.indexes[0]);
        self.metrics.skipped_rows.add(index.unusable_rows());
        self.metrics.skipped_queries.add(index.unusable_rows());
        let resources = resources.clone();
        let metrics = self.metrics.clone();
        let sameness = Sameness {
            test: test.clone(),
            scorer: self.tables.scorer(),
        };
        let params = self.params(test, keep_for(Side::Own));
        let prepare = async move {
            SelfJoin::prepare(&resources, &index, sameness, params, MAX_LISTED, &metrics).await
        };
        Workers::spawn(prepare).await
    }
}

/// Which of a row's matches on `side` the keep rules need.
pub(super) fn keep_for(side: Side) -> Keep {
    match side {
        Side::Own => Keep::AtMost(MAX_LISTED),
        Side::Reference => Keep::Best(1),
    }
}

/// Runs a slice of `join`, if there is one.
pub(super) fn joined_pairs(
    join: Option<&Arc<SelfJoin>>,
    resources: &Resources,
    slice: Slice,
    metrics: &SearchMetrics,
) -> Pairs {
    let Some(join) = join else {
        return stream::empty().boxed();
    };
    let pairs = |found: Found| {
        let matches = found.pairs.iter().map(|found| Pair {
            query: found.a,
            row: Some(found.b),
            score: found.similarity,
        });
        let crowded = found.crowded.iter().copied().map(in_crowd);
        matches.chain(crowded).collect()
    };
    join.run(resources, slice, metrics).map_ok(pairs).boxed()
}

pub(super) fn pairs_of(answers: BoxStream<'static, Result<Answers>>) -> Pairs {
    let pairs = |answers: Answers| {
        let mut pairs = Vec::new();
        for (at, &query) in answers.queries().rows.labels.iter().enumerate() {
            if answers.is_crowded(at) {
                pairs.push(in_crowd(query));
            }
            for found in answers.take_matches(at) {
                pairs.push(Pair {
                    query,
                    row: Some(found.row),
                    score: found.similarity,
                });
            }
        }
        pairs
    };
    answers.map_ok(pairs).boxed()
}

/// The pair that says that the row at `query` has too many matches to list.
fn in_crowd(query: u32) -> Pair {
    Pair {
        query,
        row: None,
        score: f64::NAN,
    }
}
