//! Finds the matching pairs within one table, each of them once.
//!
//! ```text
//!  rows ─▶ sketches ─▶ leaves ─▶ reach ─▶ each leaf with itself ─▶ rows visit the leaves
//!                      (tree)   (sample)  (a triangle)             whose border is near
//! ```
//!
//! Two close rows on either side of a border cannot both be far from it, and either's visit finds
//! the pair. So this needs far fewer comparisons than a search for each row would. An exact join
//! is the same with one leaf.

mod borders;
mod comparison;
mod needs;
mod neighbours;
mod pairs;
mod reach;
mod rows;
mod run;
mod tally;
#[cfg(test)]
mod tests;
mod tree;

use std::sync::Arc;

use datafusion_common::Result;
use futures::stream::BoxStream;

pub use neighbours::search_itself;
pub use pairs::{Found, MatchedPair, Sameness};

use borders::Borders;
use rows::{Routing, Rows, cut};
use run::Run;
use tree::{Leaves, Tree};

use crate::index::Index;
use crate::search::{SearchMetrics, SearchParams, Slice, StopRule};
use sieve_runtime::{Resources, Workers};

/// Up to this many comparisons a row, making them all costs no more than clustering would save.
const FEW_COMPARISONS: usize = 8192;

/// A table made ready to be joined with itself at one threshold.
pub struct SelfJoin {
    rows: Arc<Rows>,
    leaves: Arc<Leaves>,
    /// `None` when there is one leaf.
    borders: Option<Borders>,
    /// How many matches of a row are listed.
    listed: usize,
}

impl SelfJoin {
    /// Whether this join gives what `window` asks for. A number is the paper's stop rule, which it has not.
    pub fn serves(window: StopRule) -> bool {
        matches!(window, StopRule::Auto { .. } | StopRule::Exact)
    }

    /// What the join may lose by clustering the rows. `None` if it compares them all.
    pub fn loss(index: &Index, sameness: &Sameness, params: SearchParams) -> Option<f64> {
        let usable = index.rows - index.unusable_rows();
        match params.window {
            StopRule::Auto { loss }
                if pairs_within(sameness.test.groups(), usable) > FEW_COMPARISONS * usable =>
            {
                Some(loss)
            }
            _ => None,
        }
    }

    /// `index` must be transient and flat. `None` if no row is usable.
    pub async fn prepare(
        resources: &Resources,
        index: &Arc<Index>,
        sameness: Sameness,
        params: SearchParams,
        listed: usize,
        metrics: &SearchMetrics,
    ) -> Result<Option<Arc<Self>>> {
        let _timer = metrics.index_time.timer();
        let loss = Self::loss(index, &sameness, params);
        let routing = loss.map_or(Routing::None, |_| Routing::Learned);
        let Some(rows) = Rows::sketch(resources, index, sameness, routing).await? else {
            return Ok(None);
        };
        metrics.sketch_width.set(rows.sketcher.width());
        let (leaves, borders) = match loss {
            None => (Arc::new(Leaves::single(resources, &rows)?), None),
            Some(loss) => {
                let tree = Arc::new(Tree::train(resources, &rows).await?);
                let leaves = tree::fill(resources, &rows, &tree).await?;
                let wanted = reach::Wanted {
                    loss,
                    nprobe: params.nprobe as usize,
                    listed,
                };
                let borders = reach::calibrate(resources, &rows, tree, &leaves, wanted, metrics);
                (Arc::clone(&leaves), Some(borders.await?))
            }
        };
        Ok(Some(Arc::new(Self {
            rows,
            leaves,
            borders,
            listed,
        })))
    }

    /// Starts on the leaves of `slice`. Dropping the stream stops the work.
    pub fn run(
        self: &Arc<Self>,
        resources: &Resources,
        slice: Slice,
        metrics: &SearchMetrics,
    ) -> BoxStream<'static, Result<Found>> {
        let join = Arc::clone(self);
        let resources = resources.clone();
        let metrics = metrics.clone();
        Workers::produce(|output| async move {
            Run::new(join, resources, metrics, output)?
                .drive(slice)
                .await
        })
    }
}

/// How many pairs of rows share a group.
fn pairs_within(groups: &[u32], rows: usize) -> usize {
    let mut sizes = vec![0; groups.iter().max().map_or(0, |&last| last as usize + 1)];
    groups.iter().for_each(|&group| sizes[group as usize] += 1);
    if groups.is_empty() {
        rows * rows / 2
    } else {
        sizes.into_iter().map(|size: usize| size * size / 2).sum()
    }
}
