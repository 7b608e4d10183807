//! The two searches of a deduplication, as streams of pairs.

use std::sync::Arc;

use arrow::datatypes::Field;
use datafusion_common::Result;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;

use super::keys::Groups;
use crate::dedup::MAX_LISTED;
use crate::index::transient::{self, Layout, Staged};
use crate::index::{Index, OpenCorpus};
use crate::runtime::{Resources, Workers};
use crate::search::{
    Answers, Keep, LaterRows, Pass, Queries, Scorer, Search, SearchMetrics, SearchParams, Slice,
};
use crate::self_join::{Found, JoinMap, Sameness, SelfJoin};
use crate::vectors::check_lengths;

/// What the table's rows are searched for in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Side {
    /// The table itself, for each row's matches if it has few.
    Own,
    /// The reference table, for each row's best match.
    Reference,
}

/// Two rows that match, by position.
#[derive(Clone, Copy, Debug)]
pub struct Pair {
    pub query: u32,
    /// `None` if the query has too many matches to list.
    pub row: Option<u32>,
    pub similarity: f64,
    /// In a sample: the route that it was found on, and the least window that finds it.
    pub route: u32,
    pub window: u32,
}

pub type Pairs = BoxStream<'static, Result<Vec<Pair>>>;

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

/// Which pairs are looked for.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Matching {
    pub params: SearchParams,
    pub self_match: bool,
}

impl Matching {
    /// Whether the table's own pairs come from a self-join, which lists each once and calibrates itself.
    pub fn is_joined(self) -> bool {
        SelfJoin::serves(self.params.window)
    }

    /// How to index the table. Only a search of the table itself, with a window, needs partitions.
    pub fn layout(self) -> Layout {
        match self.self_match && !self.is_joined() {
            true => Layout::Clustered,
            false => Layout::Flat,
        }
    }
}

/// The rows to deduplicate, read and indexed.
#[derive(Clone)]
pub struct Table {
    pub staged: Arc<Staged>,
    /// The table's one index, as the list that a search takes.
    pub indexes: [Arc<Index>; 1],
}

impl Table {
    pub async fn new(resources: &Resources, staged: Arc<Staged>, layout: Layout) -> Result<Self> {
        let indexes = [Arc::new(
            transient::build(resources, &staged, layout).await?,
        )];
        Ok(Self { staged, indexes })
    }
}

#[derive(Clone)]
pub struct Tables {
    pub own: Table,
    pub reference: OpenCorpus,
    /// In place of the cosine. Its positions run on from the table to the reference table.
    pub scorer: Option<Arc<dyn Scorer>>,
    pub(super) groups: Arc<Groups>,
    /// For the tasks that each do a slice of one self-join.
    shared_join: Arc<OnceCell<Option<Arc<SelfJoin>>>>,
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
            scorer: None,
            groups,
            shared_join: Arc::default(),
        })
    }

    /// The pairs that the keep rules need.
    pub async fn search(
        &self,
        resources: &Resources,
        mut params: SearchParams,
        side: Side,
        share: Share,
        metrics: &SearchMetrics,
    ) -> Result<Pairs> {
        params.keep = match side {
            Side::Own => Keep::AtMost(MAX_LISTED),
            Side::Reference => Keep::Best(1),
        };
        self.matches(resources, params, side, share, metrics).await
    }

    /// The pairs that `params` keeps. In the reference table, those of one query come together, best first.
    pub async fn matches(
        &self,
        resources: &Resources,
        params: SearchParams,
        side: Side,
        share: Share,
        metrics: &SearchMetrics,
    ) -> Result<Pairs> {
        let Share { slice, pass } = share;
        let listed = match params.keep {
            Keep::AtMost(listed) => Some(listed),
            Keep::All => Some(usize::MAX),
            Keep::Best(_) | Keep::Tied(_) => None,
        };
        if let Some(listed) =
            listed.filter(|_| side == Side::Own && SelfJoin::serves(params.window))
        {
            return self.join(resources, params, listed, slice, metrics).await;
        }
        let (queries, groups) = (
            Queries::own_rows(resources, &self.own.indexes, slice, metrics),
            Arc::clone(&self.groups),
        );
        let (indexes, queries): (&[_], _) = match side {
            Side::Own => (
                &self.own.indexes,
                queries.filtered(move |own, row| own != row && groups.own(own) == groups.own(row)),
            ),
            Side::Reference => (
                &self.reference.indexes,
                queries.filtered(move |own, row| groups.own(own) == groups.reference(row)),
            ),
        };
        let scorer = self.scorer.clone().map(|scorer| match side {
            Side::Own => scorer,
            Side::Reference => {
                let first_row = self.own.staged.rows as u32;
                Arc::new(LaterRows { scorer, first_row })
            }
        });
        let typical = (scorer.as_ref()).map_or(params.tau, |s| s.typical_cosine(params.tau));
        let queries = queries.scored_by(scorer);
        let search =
            Search::expecting(resources, indexes, params, typical, metrics.clone()).await?;
        let traced = matches!(pass, Pass::Sample);
        let answers = search.run_pass(queries, pass);
        Ok(answers
            .map_ok(move |answers| pairs_of(&answers, traced))
            .boxed())
    }

    fn sameness(&self, tau: f64) -> Sameness {
        Sameness {
            tau,
            scorer: self.scorer.clone(),
            groups: Arc::clone(&self.groups.own),
        }
    }

    /// Learns how the search of [`Side::Own`] goes, and cuts it into `parts`. `None` if it has no partitions.
    pub async fn join_map(
        &self,
        resources: &Resources,
        params: SearchParams,
        parts: u32,
    ) -> Result<Option<JoinMap>> {
        let (index, sameness, metrics) = (
            &self.own.indexes[0],
            self.sameness(params.tau),
            SearchMetrics::default(),
        );
        if SelfJoin::loss(index, &sameness, params).is_none() {
            return Ok(None);
        }
        let join =
            SelfJoin::prepare(resources, index, sameness, params, MAX_LISTED, &metrics).await?;
        Ok(join.and_then(|join| join.map(parts)))
    }

    /// The pairs of some parts of `map`, for a table of the rows that were dealt to them.
    pub async fn join_parts(
        &self,
        resources: &Resources,
        tau: f64,
        map: &JoinMap,
        is_own: impl Fn(u32) -> bool,
        metrics: &SearchMetrics,
    ) -> Result<Pairs> {
        let (index, sameness) = (&self.own.indexes[0], self.sameness(tau));
        let found = map
            .join(resources, index, sameness, MAX_LISTED, is_own, metrics)
            .await?;
        Ok(found.map_ok(joined_pairs).boxed())
    }

    async fn join(
        &self,
        resources: &Resources,
        params: SearchParams,
        listed: usize,
        slice: Slice,
        metrics: &SearchMetrics,
    ) -> Result<Pairs> {
        let cell = match slice.count {
            1 => Arc::default(),
            _ => Arc::clone(&self.shared_join),
        };
        let index = Arc::clone(&self.own.indexes[0]);
        let sameness = self.sameness(params.tau);
        metrics.skipped_rows.add(index.unusable_rows());
        if slice.index == 0 {
            metrics.skipped_queries.add(index.unusable_rows());
        }
        let (own_resources, own_metrics) = (resources.clone(), metrics.clone());
        let prepare = async move {
            let prepare = || {
                SelfJoin::prepare(
                    &own_resources,
                    &index,
                    sameness,
                    params,
                    listed,
                    &own_metrics,
                )
            };
            cell.get_or_try_init(prepare).await.cloned()
        };
        Ok(match Workers::spawn(prepare).await? {
            Some(join) => join
                .run(resources, slice, metrics)
                .map_ok(joined_pairs)
                .boxed(),
            None => futures::stream::empty().boxed(),
        })
    }
}

fn joined_pairs(found: Found) -> Vec<Pair> {
    let pair = |query, row, similarity| Pair {
        query,
        row,
        similarity,
        route: 0,
        window: 0,
    };
    let matches = found
        .pairs
        .iter()
        .map(|found| pair(found.a, Some(found.b), found.similarity));
    matches
        .chain(found.crowded.iter().map(|&row| pair(row, None, f64::NAN)))
        .collect()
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
