//! Finds which of a table's live rows are in which partition of its index, from their ids alone.

use std::ops::Range;
use std::sync::Arc;

use datafusion::common::Result;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use roaring::RoaringBitmap;

use super::LiveRows;
use super::segments::covered;
use super::stored::{StoredIndex, StoredSegment};
use sieve_runtime::{Resources, Workers};

/// The ids of about this many rows are read in one call.
const SPAN_ROWS: usize = 1 << 17;

/// What a search must know of an index before it reads any partition. It holds nothing for each
/// indexed row.
pub(crate) struct Survey {
    /// For each segment, the live rows of each partition.
    pub sizes: Vec<Vec<usize>>,
    /// Appended and updated rows, and any that the index left out.
    pub unindexed: Vec<u32>,
    /// Whether the index has some row twice. Only the first counts, and its codes may be stale.
    pub has_repeats: bool,
}

impl Survey {
    pub async fn of(
        resources: &Resources,
        stored: &StoredIndex,
        live: &Arc<LiveRows>,
        rows: usize,
    ) -> Result<Self> {
        let parts = || stored.segments.iter().flat_map(|segment| &segment.parts);
        let indexed: RoaringBitmap = parts().flat_map(|part| &part.fragments).collect();
        let are_disjoint = parts().map(|part| part.fragments.len()).sum::<u64>() == indexed.len();
        let sizes: Option<_> = (stored.segments.iter())
            .map(|segment| plain_sizes(segment, live))
            .collect();
        if let Some(sizes) = sizes.filter(|_| are_disjoint) {
            return Ok(Self {
                sizes,
                unindexed: live.positions_in(&(live.fragments() - indexed)),
                has_repeats: false,
            });
        }
        let mut sizes = vec![Vec::new(); stored.segments.len()];
        let count = |segment: usize, positions: Vec<u32>| sizes[segment].push(positions.len());
        let claims = each_partition(resources, stored, live, rows, count).await?;
        Ok(Self {
            sizes,
            unindexed: (0..rows as u32).filter(|&at| !claims.has(at)).collect(),
            has_repeats: claims.repeats > 0,
        })
    }
}

/// The stored sizes, if the segment holds every row of its fragments and no other.
fn plain_sizes(segment: &StoredSegment, live: &LiveRows) -> Option<Vec<usize>> {
    let mut sizes = vec![0; segment.centroids.len()];
    for part in &segment.parts {
        if !part.is_untouched {
            return None;
        }
        let own = || (0..segment.centroids.len()).map(|at| part.partition_size(at));
        if own().sum::<usize>() != live.count_in(&part.fragments) {
            return None;
        }
        sizes
            .iter_mut()
            .zip(own())
            .for_each(|(size, own)| *size += own);
    }
    Some(sizes)
}

/// A bit for each row: whether some partition has it.
pub(crate) struct Claims {
    bits: Vec<u64>,
    repeats: usize,
}

impl Claims {
    fn has(&self, position: u32) -> bool {
        self.bits[position as usize / 64] >> (position % 64) & 1 == 1
    }

    fn claim(&mut self, position: u32) -> bool {
        let is_new = !self.has(position);
        self.bits[position as usize / 64] |= 1 << (position % 64);
        self.repeats += usize::from(!is_new);
        is_new
    }
}

/// Calls `each` with every partition's segment and live rows, in the index's order.
pub(crate) async fn each_partition(
    resources: &Resources,
    stored: &StoredIndex,
    live: &Arc<LiveRows>,
    rows: usize,
    mut each: impl FnMut(usize, Vec<u32>),
) -> Result<Claims> {
    let _memory = resources.memory.reserve("the index", rows / 8)?;
    let mut claims = Claims {
        bits: vec![0; rows.div_ceil(64)],
        repeats: 0,
    };
    for (at, segment) in stored.segments.iter().enumerate() {
        (resources.progress).begin("reading the index", Some(segment.centroids.len()));
        let mut spans = read_spans(resources, segment, live);
        while let Some(partitions) = spans.try_next().await? {
            resources.progress.advance(partitions.len());
            for mut positions in partitions {
                positions.retain(|&position| claims.claim(position));
                each(at, positions);
            }
        }
    }
    Ok(claims)
}

fn read_spans(
    resources: &Resources,
    segment: &StoredSegment,
    live: &Arc<LiveRows>,
) -> BoxStream<'static, Result<Vec<Vec<u32>>>> {
    let count = segment.centroids.len();
    let step = (SPAN_ROWS * count / live.count_in(&covered(&segment.parts)).max(1)).max(1);
    let shared = Arc::new((segment.parts.clone(), Arc::clone(live)));
    let read = move |span: Range<usize>| {
        let shared = Arc::clone(&shared);
        Workers::spawn(async move {
            let (parts, live) = &*shared;
            let mut partitions = vec![Vec::new(); span.len()];
            for part in parts {
                for (positions, ids) in partitions.iter_mut().zip(part.row_ids(span.clone()).await?)
                {
                    positions.extend(live.positions(&ids, &part.fragments).flatten());
                }
            }
            Ok(partitions)
        })
    };
    let spans = (0..count)
        .step_by(step)
        .map(move |start| start..count.min(start + step));
    stream::iter(spans)
        .map(read)
        .buffered(4 * resources.workers.count())
        .boxed()
}
