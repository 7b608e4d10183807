//! One search of a table, from which the rows to keep follow at its threshold or any higher one.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::BooleanArray;
use arrow::compute::SortOptions;
use datafusion_common::Result;
use sieve_runtime::Resources;

use crate::condition::Answers;
use crate::crowd::RankedCrowd;
use crate::graph::Graph;
use crate::links::Links;
use crate::ranking::Ranking;
use crate::references::ReferenceLinker;
use crate::{IdColumn, Keys, PairTest, Pairs, Row, Rule, Side, Similarity, Verdicts};

/// The matches that were found in a table and its reference tables.
pub struct Deduplication {
    similarity: Arc<dyn Similarity>,
    keys: Keys,
    test: PairTest,
    ranking: Arc<Ranking>,
    graph: Graph,
    refused: BTreeSet<Row>,
}

impl Deduplication {
    /// Finds the pairs that pass `test` on each of `sides`. Rows are preferred by `order`, and then by position.
    pub async fn search(
        resources: &Resources,
        similarity: Arc<dyn Similarity>,
        keys: Keys,
        order: &[(String, SortOptions)],
        test: PairTest,
        sides: &[Side],
    ) -> Result<Self> {
        let rows = keys.own_rows;
        let ranking = Arc::new(Ranking::new(resources, &keys, order).await?);

        let mut found = Self {
            graph: Graph::new(resources, rows),
            similarity,
            keys,
            test,
            ranking,
            refused: BTreeSet::new(),
        };
        if sides.contains(&Side::Reference) {
            (resources.progress).begin("searching the reference table", Some(rows));
            let pairs = (found.similarity).pairs(resources, Side::Reference, &found.test);
            let pairs = pairs.await?;
            found.add_references(resources, pairs).await?;
        }
        if sides.contains(&Side::Own) {
            found.search_own(resources).await?;
        }
        Ok(found)
    }

    async fn search_own(&mut self, resources: &Resources) -> Result<()> {
        let Self {
            similarity,
            test,
            ranking,
            graph,
            ..
        } = self;
        resources.progress.begin("searching", Some(graph.rows));
        let pairs = similarity.pairs(resources, Side::Own, test).await?;
        let ranks = graph.set_edges(resources, pairs, ranking).await?;
        graph.confirm_edges(resources, test, ranking).await?;
        if !ranks.is_empty() {
            let position = |&rank: &u32| ranking.position_of[rank as usize];
            let positions: Vec<u32> = ranks.iter().map(position).collect();
            graph.crowd = Some(Arc::new(RankedCrowd {
                crowd: similarity.crowd(resources, positions.clone()).await?,
                ranks,
                positions,
                answers: Answers::new(resources),
            }));
        }
        Ok(())
    }

    /// What the rows were compared by.
    pub fn similarity(&self) -> &dyn Similarity {
        &*self.similarity
    }

    /// The test that the search was made under.
    pub fn test(&self) -> &PairTest {
        &self.test
    }

    /// Adds the best matches of some rows in the reference tables, such as those that the search missed. Every later
    /// decision takes them into account, so a row that they drop stands for no other.
    pub async fn add_references(&mut self, resources: &Resources, best: Pairs) -> Result<()> {
        self.graph.references.pad(self.graph.rows, None)?;
        let linker = ReferenceLinker {
            resources,
            test: &self.test,
            ranking: &self.ranking,
            links: &mut self.graph.references,
            refused: &mut self.refused,
        };
        linker.link(&*self.similarity, best).await
    }

    /// The ascending positions of the rows of `side` in a pair with the other side that only the second condition refused.
    /// A row and its own copy in a reference table may be such a pair.
    pub fn refused_rows(&self, side: Side) -> impl Iterator<Item = u32> {
        let rows = self.refused.range(side.row(0)..=side.row(u32::MAX));
        rows.map(|&(Row::Own(position) | Row::Reference(position))| position)
    }

    /// Whether `rule` keeps each row at `tau`, by position. `tau` must be no lower than the search's.
    pub async fn keep_mask(
        &self,
        resources: &Resources,
        rule: Rule,
        tau: f64,
    ) -> Result<BooleanArray> {
        let test = self.test.at(tau);
        let links = self.graph.resolve(resources, rule, &test).await?;
        Ok(self.ranking.keep_mask(&links))
    }

    /// What `rule` decides at `tau`, which must be no lower than the search's. With no `id`, rows are named by position.
    pub async fn verdicts(
        &self,
        resources: &Resources,
        rule: Rule,
        tau: f64,
        id: Option<&IdColumn>,
    ) -> Result<Verdicts> {
        let test = self.test.at(tau);
        let crowd_may_shrink = tau > self.test.tau() && self.graph.crowd.is_some();
        let mut links = if rule == Rule::Earlier && crowd_may_shrink {
            let mut graph = self.graph.relisted(resources, &test).await?;
            (graph.confirm_edges(resources, &test, &self.ranking)).await?;
            graph.resolve(resources, rule, &test).await?
        } else {
            self.graph.resolve(resources, rule, &test).await?
        };
        self.compare_with_keepers(resources, &mut links).await?;
        let ranking = Arc::clone(&self.ranking);
        Verdicts::new(resources, &self.keys, ranking, id, links).await
    }

    /// Scores the links whose rows are joined only through others.
    async fn compare_with_keepers(&self, resources: &Resources, links: &mut Links) -> Result<()> {
        /// Scoring in chunks bounds the memory that their lists take.
        const CHUNK_ROWS: usize = 1 << 20;
        for (chunk, positions) in
            (links.chunks_mut(CHUNK_ROWS)).zip(self.ranking.position_of.chunks(CHUNK_ROWS))
        {
            let open: Vec<_> = (chunk.iter_mut().zip(positions))
                .filter_map(|(link, &position)| Some((link.as_mut()?, position)))
                .filter(|(link, _)| link.score.is_nan())
                .collect();
            if open.is_empty() {
                continue;
            }
            let pairs: Vec<(u32, Row)> = (open.iter())
                .map(|(link, position)| (*position, self.ranking.row(link.keeper)))
                .collect();
            let scores = self.similarity.scores(resources, &pairs).await?;
            for ((link, _), score) in open.into_iter().zip(scores) {
                link.score = score;
            }
        }
        Ok(())
    }
}
