//! Vectors as a [`Similarity`], which is how the keep rules reach the search and the self-join.

mod crowd;
mod divided;
mod pairs;
mod tables;

use std::sync::Arc;

use async_trait::async_trait;
use datafusion_common::Result;
use sieve_dedup::{Crowd, PairTest, Pairs, Row, Scale, Side, Similarity, Slice};
use sieve_runtime::Resources;

use self::crowd::VectorCrowd;
pub use self::pairs::TableSearch;
use self::pairs::{joined_pairs, keep_for, pairs_of};
pub use self::tables::{Table, Tables};
use crate::index::gather;
use crate::metric::cosine_scale;
use crate::search::{Keep, Pass, Scorer};

#[async_trait]
impl Similarity for TableSearch {
    fn scale(&self) -> Scale {
        self.tables.scale()
    }

    async fn pairs(&self, resources: &Resources, side: Side, test: &PairTest) -> Result<Pairs> {
        let all = Slice::WHOLE;
        if self.joins(side) {
            let join = self.prepare_join(resources, test).await?;
            return Ok(joined_pairs(join.as_ref(), resources, all, &self.metrics));
        }
        let found = self.search(resources, side, test, all, Pass::Whole, keep_for(side));
        Ok(pairs_of(found.await?))
    }

    async fn reference_matches(
        &self,
        resources: &Resources,
        positions: Vec<u32>,
        test: &PairTest,
    ) -> Result<Pairs> {
        let mut some = self.clone();
        some.tables.own =
            (self.tables.own).only(|at| positions.binary_search(&(at as u32)).is_ok());
        let side = Side::Reference;
        let found = some.search(resources, side, test, Slice::WHOLE, Pass::Whole, Keep::All);
        Ok(pairs_of(found.await?))
    }

    async fn crowd(&self, resources: &Resources, positions: Vec<u32>) -> Result<Arc<dyn Crowd>> {
        let crowd = VectorCrowd::gather(resources, &self.tables, positions).await?;
        Ok(Arc::new(crowd))
    }

    async fn scores(&self, resources: &Resources, pairs: &[(u32, Row)]) -> Result<Vec<f64>> {
        let tables = &self.tables;
        let ends = |&(position, other): &(u32, Row)| [position, tables.position(other)];
        if let Some(scorer) = &tables.stand_ins {
            return (pairs.iter().map(ends).map(|[a, b]| scorer.score(a, b))).collect();
        }
        let indexes = [&tables.own.indexes[..], &tables.reference.indexes].concat();
        let pair_bytes = 2 * size_of::<f64>() * tables.own.staged.dimension.unwrap_or(1);
        let mut scores = Vec::with_capacity(pairs.len());
        for chunk in pairs.chunks((resources.memory.free() / 2 / pair_bytes).max(1024)) {
            let positions: Vec<u32> = chunk.iter().flat_map(ends).collect();
            let memory = resources.memory.reservation("scoring dropped rows");
            let vectors = gather(resources, &indexes, &positions, &memory).await?;
            let score =
                |at| (resources.kernel).cosine(vectors.get(2 * at), vectors.get(2 * at + 1));
            scores.extend((0..chunk.len()).map(score));
        }
        Ok(scores)
    }
}

impl Tables {
    /// Where the scores of these rows lie.
    pub fn scale(&self) -> Scale {
        (self.stand_ins.as_ref()).map_or_else(cosine_scale, |stand_ins| stand_ins.scale())
    }
}
