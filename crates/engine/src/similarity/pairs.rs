//! The two searches of a deduplication, as streams of pairs, whole or in the shares of a cluster's tasks.

use std::sync::Arc;

use datafusion_common::Result;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use sieve_dedup::{MAX_LISTED, Pair, PairTest, Row, Side};
use sieve_runtime::{Resources, Workers};
use tokio::sync::OnceCell;

use super::Tables;
use crate::search::{
    Answers, Keep, LaterRows, Pass, Queries, Search, SearchMetrics, SearchParams, Slice, StopRule,
};
use crate::self_join::{Found, JoinMap, Sameness, SelfJoin};

/// A pair, with what calibration needs to know of how it was found.
#[derive(Clone, Copy, Debug)]
pub struct TracedPair {
    pub pair: Pair,
    /// The route that it was found on, if it is from a sample.
    pub route: u32,
    /// The least window that finds it, if it is from a sample.
    pub window: u32,
}

impl TracedPair {
    fn untraced(query: u32, row: Option<u32>, score: f64) -> Self {
        Self {
            pair: Pair { query, row, score },
            route: 0,
            window: 0,
        }
    }
}

pub type TracedPairs = BoxStream<'static, Result<Vec<TracedPair>>>;

/// The part of a search that one task does.
#[derive(Clone, Debug)]
pub struct Share {
    pub slice: Slice,
    pub pass: Pass,
}

impl Share {
    pub const WHOLE: Self = Self {
        slice: Slice::WHOLE,
        pass: Pass::Whole,
    };
}

/// Some tables, and how far to search them.
#[derive(Clone)]
pub struct TableSearch {
    pub tables: Tables,
    pub window: StopRule,
    pub nprobe: u32,
    pub metrics: SearchMetrics,
    /// The self-join that clones of this search each do a slice of, which must all be at one threshold.
    shared_join: Arc<OnceCell<Option<Arc<SelfJoin>>>>,
}

impl TableSearch {
    pub fn new(tables: Tables, window: StopRule, nprobe: u32, metrics: SearchMetrics) -> Self {
        Self {
            tables,
            window,
            nprobe,
            metrics,
            shared_join: Arc::default(),
        }
    }

    /// One share of the pairs that the keep rules need.
    pub async fn share(
        &self,
        resources: &Resources,
        side: Side,
        test: &PairTest,
        share: Share,
    ) -> Result<TracedPairs> {
        let keep = match side {
            Side::Own => Keep::AtMost(MAX_LISTED),
            Side::Reference => Keep::Best(1),
        };
        if side == Side::Own && SelfJoin::serves(self.window) {
            return self.join(resources, test, share).await;
        }
        self.search(resources, side, test, share, keep).await
    }

    /// Searches `side` with a window, and keeps these of each row's matches.
    pub(super) async fn search(
        &self,
        resources: &Resources,
        side: Side,
        test: &PairTest,
        share: Share,
        keep: Keep,
    ) -> Result<TracedPairs> {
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
        let queries = Queries::own_rows(resources, &tables.own.indexes, share.slice, metrics)
            .filtered(move |own, row| test.allows(own, side.row(row)))
            .scored_by(scorer);
        let search =
            Search::expecting(resources, indexes, params, typical, metrics.clone()).await?;
        let traced = matches!(share.pass, Pass::Sample);
        let answers = search.run_pass(queries, share.pass);
        Ok(answers
            .map_ok(move |answers| pairs_of(&answers, traced))
            .boxed())
    }

    fn params(&self, test: &PairTest, keep: Keep) -> SearchParams {
        SearchParams {
            tau: test.tau(),
            keep,
            window: self.window,
            nprobe: self.nprobe,
        }
    }

    fn sameness(&self, test: &PairTest) -> Sameness {
        Sameness {
            test: test.clone(),
            scorer: self.tables.scorer(),
        }
    }

    /// Learns how the table's join with itself goes, and cuts it into `parts`. It gives `None` if the join has no
    /// partitions, or if its rows cannot be dealt out because their stand-ins depend on the whole table.
    pub async fn join_map(
        &self,
        resources: &Resources,
        test: &PairTest,
        parts: u32,
    ) -> Result<Option<JoinMap>> {
        let index = &self.tables.own.indexes[0];
        let sameness = self.sameness(test);
        let params = self.params(test, Keep::AtMost(MAX_LISTED));
        if sameness.scorer.is_some() || SelfJoin::loss(index, &sameness, params).is_none() {
            return Ok(None);
        }
        let metrics = SearchMetrics::default();
        let join =
            SelfJoin::prepare(resources, index, sameness, params, MAX_LISTED, &metrics).await?;
        Ok(join.and_then(|join| join.map(parts)))
    }

    /// The pairs of some parts of `map`, for a table of the rows that were dealt to them.
    pub async fn join_parts(
        &self,
        resources: &Resources,
        test: &PairTest,
        map: &JoinMap,
        is_own: impl Fn(u32) -> bool,
    ) -> Result<TracedPairs> {
        let index = &self.tables.own.indexes[0];
        let sameness = self.sameness(test);
        let found = map.join(
            resources,
            index,
            sameness,
            MAX_LISTED,
            is_own,
            &self.metrics,
        );
        Ok(found.await?.map_ok(joined_pairs).boxed())
    }

    async fn join(
        &self,
        resources: &Resources,
        test: &PairTest,
        Share { slice, .. }: Share,
    ) -> Result<TracedPairs> {
        let cell = match slice.count {
            1 => Arc::default(),
            _ => Arc::clone(&self.shared_join),
        };
        let index = Arc::clone(&self.tables.own.indexes[0]);
        self.metrics.skipped_rows.add(index.unusable_rows());
        if slice.index == 0 {
            self.metrics.skipped_queries.add(index.unusable_rows());
        }
        let prepare = {
            let resources = resources.clone();
            let metrics = self.metrics.clone();
            let sameness = self.sameness(test);
            let params = self.params(test, Keep::AtMost(MAX_LISTED));
            async move {
                let prepare = || {
                    SelfJoin::prepare(&resources, &index, sameness, params, MAX_LISTED, &metrics)
                };
                cell.get_or_try_init(prepare).await.cloned()
            }
        };
        let Some(join) = Workers::spawn(prepare).await? else {
            return Ok(futures::stream::empty().boxed());
        };
        let found = join.run(resources, slice, &self.metrics);
        Ok(found.map_ok(joined_pairs).boxed())
    }
}

fn joined_pairs(found: Found) -> Vec<TracedPair> {
    let matches = (found.pairs.iter())
        .map(|found| TracedPair::untraced(found.a, Some(found.b), found.similarity));
    let crowded = (found.crowded.iter()).map(|&row| TracedPair::untraced(row, None, f64::NAN));
    matches.chain(crowded).collect()
}

fn pairs_of(answers: &Answers, traced: bool) -> Vec<TracedPair> {
    let mut pairs = Vec::new();
    for (at, &query) in answers.queries().rows.labels.iter().enumerate() {
        if answers.is_crowded(at) {
            pairs.push(TracedPair::untraced(query, None, f64::NAN));
        }
        for found in answers.take_matches(at) {
            let mut pair = TracedPair::untraced(query, Some(found.row), found.similarity);
            if traced {
                let (route, window) = answers.trace(at, &found);
                pair.route = route as u32;
                pair.window = window;
            }
            pairs.push(pair);
        }
    }
    pairs
}
