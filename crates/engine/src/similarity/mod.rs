//! Vectors as a [`Similarity`], which is how the keep rules reach the search and the self-join.

mod crowd;
mod pairs;
mod tables;

use std::sync::Arc;

use async_trait::async_trait;
use datafusion_common::Result;
use futures::{StreamExt, TryStreamExt};
use sieve_dedup::{Crowd, PairTest, Pairs, Row, Scale, Side, Similarity};
use sieve_runtime::Resources;

use self::crowd::VectorCrowd;
pub use self::pairs::{Share, TableSearch, TracedPair, TracedPairs};
pub use self::tables::{Table, Tables};
use crate::index::gather;
use crate::metric::cosine_scale;
use crate::search::{Keep, Scorer};

#[async_trait]
impl Similarity for TableSearch {
    fn scale(&self) -> Scale {
        self.tables.scale()
    }

    async fn pairs(&self, resources: &Resources, side: Side, test: &PairTest) -> Result<Pairs> {
        let found = self.share(resources, side, test, Share::WHOLE).await?;
        Ok(untraced(found))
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
        let found = some.search(resources, Side::Reference, test, Share::WHOLE, Keep::All);
        Ok(untraced(found.await?))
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

fn untraced(found: TracedPairs) -> Pairs {
    let pairs = |found: Vec<TracedPair>| found.iter().map(|traced| traced.pair).collect();
    found.map_ok(pairs).boxed()
}

impl Tables {
    /// Where the scores of these rows lie.
    pub fn scale(&self) -> Scale {
        (self.stand_ins.as_ref()).map_or_else(cosine_scale, |stand_ins| stand_ins.scale())
    }
}
