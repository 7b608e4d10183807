//! Keeps the pairs of each finished search in a checkpoint, and gives them again in place of the search.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion_common::{DataFusionError, Result};
use futures::{StreamExt, TryStreamExt, stream};
use sieve_checkpoint::{Checkpoint, Log};
use sieve_runtime::Resources;

use crate::{Crowd, Pair, PairTest, Pairs, Row, Scale, Side, Similarity};

const PAIR_BYTES: usize = 16;
/// No table has a row at this position.
const NO_ROW: u32 = u32::MAX;

/// A similarity that makes each of its searches once for all the runs that share a checkpoint. The checkpoint must fit the
/// tables, and all of the test but its threshold.
pub struct Replayed {
    pub inner: Arc<dyn Similarity>,
    pub checkpoint: Arc<Checkpoint>,
}

#[async_trait]
impl Similarity for Replayed {
    fn scale(&self) -> Scale {
        self.inner.scale()
    }

    async fn pairs(&self, resources: &Resources, side: Side, test: &PairTest) -> Result<Pairs> {
        let table = match side {
            Side::Own => "own",
            Side::Reference => "reference",
        };
        let name = format!("{table}-pairs-{:016x}", test.tau().to_bits());
        let mut log = self.checkpoint.log(&name)?;
        let check = move || Ok((log.is_finished()?, log));
        let (is_finished, log) = resources.workers.run(check).await?;
        if is_finished {
            log::info!("the checkpoint has the {table} pairs, which are not searched for again");
            return Ok(replayed(log));
        }
        let found = self.inner.pairs(resources, side, test).await?;
        Ok(logged(found, log))
    }

    async fn reference_matches(
        &self,
        resources: &Resources,
        positions: Vec<u32>,
        test: &PairTest,
    ) -> Result<Pairs> {
        (self.inner.reference_matches(resources, positions, test)).await
    }

    async fn crowd(&self, resources: &Resources, positions: Vec<u32>) -> Result<Arc<dyn Crowd>> {
        self.inner.crowd(resources, positions).await
    }

    async fn scores(&self, resources: &Resources, pairs: &[(u32, Row)]) -> Result<Vec<f64>> {
        self.inner.scores(resources, pairs).await
    }
}

fn logged(found: Pairs, log: Log) -> Pairs {
    let step = |(mut found, mut log): (Pairs, Log)| async move {
        let Some(pairs) = found.try_next().await? else {
            return log.finish().map(|()| None);
        };
        if !pairs.is_empty() {
            log.append(Vec::from_iter(pairs.iter().map(encoded)).as_flattened())?;
        }
        Ok(Some((pairs, (found, log))))
    };
    stream::try_unfold((found, log), step).boxed()
}

fn replayed(log: Log) -> Pairs {
    let step = |mut log: Log| async move {
        let pairs = |record: Vec<u8>| record.as_chunks().0.iter().map(decoded).collect();
        let pairs: Option<Vec<Pair>> = log.read_finished()?.map(pairs);
        Ok::<_, DataFusionError>(pairs.map(|pairs| (pairs, log)))
    };
    stream::try_unfold(log, step).boxed()
}

fn encoded(pair: &Pair) -> [u8; PAIR_BYTES] {
    let rows = u64::from(pair.query) << 32 | u64::from(pair.row.unwrap_or(NO_ROW));
    (u128::from(pair.score.to_bits()) << 64 | u128::from(rows)).to_le_bytes()
}

fn decoded(bytes: &[u8; PAIR_BYTES]) -> Pair {
    let bits = u128::from_le_bytes(*bytes);
    Pair {
        query: (bits >> 32) as u32,
        row: Some(bits as u32).filter(|&row| row != NO_ROW),
        score: f64::from_bits((bits >> 64) as u64),
    }
}
