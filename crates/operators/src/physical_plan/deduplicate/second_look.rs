//! Searches the corpus again for the rows that a run would add, so that a run which is repeated adds none twice.
//!
//! A narrow window can pass over a row's own copy, and over the row that it was dropped for the first time. What the
//! second search finds goes into the graph, and the rule then decides again. A row that had been dropped in favour of
//! such a row may now be kept, and so is looked for in its turn.

use datafusion::common::Result;
use futures::{StreamExt, TryStreamExt, stream};
use sieve_dedup::{Deduplication, Side, Similarity};
use sieve_engine::scheduler::calibration::MIN_QUERIES;
use sieve_engine::search::{SearchMetrics, StopRule};
use sieve_engine::similarity::TableSearch;
use sieve_runtime::Resources;

use super::{Deduplicate, OpenTables};

/// A stored row's partition is among this many of its nearest, however near ties were settled.
const OWN_PARTITIONS: u32 = 4;
/// A run that drops this many times the rows that it keeps may be one that was made before.
const REPEAT_RATIO: usize = 10;

impl Deduplicate {
    /// Adds to `found` the matches in the corpus that it missed for the rows that it keeps.
    pub(super) async fn look_again(
        &self,
        resources: &Resources,
        tables: &OpenTables,
        found: &mut Deduplication,
    ) -> Result<()> {
        let Some(vectors) = tables.vectors() else {
            return Ok(());
        };
        let spec = &self.spec;
        let test = found.test().clone();
        let rows = tables.own.rows;
        let mut keep = found.keep_mask(resources, spec.rule, test.tau()).await?;
        let kept = keep.true_count() - (rows - tables.own.usable);
        let window = match spec.window {
            StopRule::Full | StopRule::Exact => return Ok(()),
            _ if kept == 0 => return Ok(()),
            _ if kept * REPEAT_RATIO <= keep.false_count() => StopRule::Full,
            StopRule::Fixed(OWN_PARTITIONS..) => return Ok(()),
            StopRule::Auto { .. } if rows < MIN_QUERIES => return Ok(()),
            _ => StopRule::Fixed(OWN_PARTITIONS),
        };
        let nprobe = spec.nprobe.max(OWN_PARTITIONS);
        resources
            .progress
            .begin("checking the kept rows", Some(kept));
        let mut is_checked = vec![false; rows];
        loop {
            let mut tables = vectors.clone();
            tables.own = tables.own.only(|at| keep.value(at) && !is_checked[at]);
            let search = TableSearch::new(tables, window, nprobe, SearchMetrics::default());
            let missed = search.pairs(resources, Side::Reference, &test).await?;
            let missed = missed.try_concat().await?;
            if missed.is_empty() {
                return Ok(());
            }
            for position in keep.values().set_indices() {
                is_checked[position] = true;
            }
            let missed = stream::iter([Ok(missed)]).boxed();
            found.add_references(resources, missed).await?;
            keep = found.keep_mask(resources, spec.rule, test.tau()).await?;
        }
    }
}
