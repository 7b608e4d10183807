//! Searches the corpus again for the rows that a run would add, so that a run which is repeated adds none twice.
//!
//! A narrow window can pass over a row's own copy, and over the row that it was dropped for the first time. What the
//! second search finds goes into the graph, and the rule then decides again. A row that had been dropped in favour of
//! such a row may now be kept, and so is looked for in its turn.

use futures::{StreamExt, TryStreamExt, stream};
use sieve_dedup::{Side, Similarity};
use sieve_engine::scheduler::calibration::MIN_QUERIES;
use sieve_engine::search::{SearchMetrics, StopRule};
use sieve_engine::similarity::TableSearch;

use crate::job::error::Result;
use crate::job::searched::Searched;

/// A stored row's partition is among this many of its nearest, however near ties were settled.
const OWN_PARTITIONS: u32 = 4;
/// A run that drops this many times the rows that it keeps may be one that was made before.
const REPEAT_RATIO: usize = 10;

/// Adds to `searched` the matches in the corpus that it missed for the rows that it keeps.
pub(in crate::job) async fn look_again(searched: &mut Searched) -> Result<()> {
    let Some(vectors) = searched.tables.vectors().cloned() else {
        return Ok(());
    };
    let test = searched.matches.test().clone();
    let rows = searched.rows().rows;
    let mut keep = searched.keep_mask(test.tau()).await?;
    let kept = keep.true_count() - (rows - searched.rows().usable);
    let spec = &searched.plan.spec;
    let window = match spec.window {
        StopRule::Full | StopRule::Exact => return Ok(()),
        _ if kept == 0 => return Ok(()),
        _ if kept * REPEAT_RATIO <= keep.false_count() => StopRule::Full,
        StopRule::Fixed(OWN_PARTITIONS..) => return Ok(()),
        StopRule::Auto { .. } if rows < MIN_QUERIES => return Ok(()),
        _ => StopRule::Fixed(OWN_PARTITIONS),
    };
    let nprobe = spec.nprobe.max(OWN_PARTITIONS);
    let resources = searched.resources().clone();
    resources
        .progress
        .begin("checking the kept rows", Some(kept));
    let mut is_checked = vec![false; rows];
    loop {
        let mut tables = vectors.clone();
        tables.own = tables.own.only(|at| keep.value(at) && !is_checked[at]);
        let search = TableSearch::new(tables, window, nprobe, SearchMetrics::default());
        let missed = search.pairs(&resources, Side::Reference, &test).await?;
        let missed = missed.try_concat().await?;
        if missed.is_empty() {
            return Ok(());
        }
        for position in keep.values().set_indices() {
            is_checked[position] = true;
        }
        let missed = stream::iter([Ok(missed)]).boxed();
        searched.matches.add_references(&resources, missed).await?;
        keep = searched.keep_mask(test.tau()).await?;
    }
}
