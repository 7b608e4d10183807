//! Seeded k-means on unit vectors. Sums are integers, so the thread count changes nothing.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion_common::{Result, internal_datafusion_err};
use futures::TryStreamExt;

use crate::runtime::Resources;
use crate::vectors::{MemoryRows, content_hash};
use sieve_kernel::{Centroids, Kernel, UnitRows};

/// Sample rows for each centroid.
pub const ROWS_PER_CENTROID: usize = 40;
const ROUNDS: usize = 8;
const CHUNK_ROWS: usize = 1536;

/// Distinct unit vectors in the order of their hashes, so that any prefix is a random sample.
#[derive(Debug)]
pub struct Sample {
    chunks: Vec<Arc<UnitRows>>,
    dimension: usize,
}

impl Sample {
    pub fn new(kernel: Kernel, dimension: usize, sets: &[MemoryRows]) -> Self {
        let mut seen = HashSet::new();
        let mut vectors: Vec<_> = (sets.iter().flat_map(MemoryRows::iter))
            .map(|vector| (content_hash(vector), vector))
            .filter(|(hash, _)| seen.insert(*hash))
            .collect();
        vectors.sort_unstable_by_key(|(hash, _)| *hash);
        let chunk = |rows: &[(u64, _)]| UnitRows::new(kernel, dimension, rows.iter().map(|r| r.1));
        Self {
            chunks: vectors
                .chunks(CHUNK_ROWS)
                .map(chunk)
                .map(Arc::new)
                .collect(),
            dimension,
        }
    }

    pub fn len(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.len()).sum()
    }

    pub fn dimension(&self) -> usize {
        self.dimension
    }

    fn rows(&self) -> impl Iterator<Item = &[i16]> {
        (self.chunks.iter()).flat_map(|chunk| (0..chunk.len()).map(|row| chunk.row(row)))
    }

    pub fn prefix(&self, count: usize) -> UnitRows {
        UnitRows::from_rounded(self.dimension, self.rows().take(count))
    }
}

/// At most `count` centroids: fewer when the sample has fewer rows. It must have one.
pub async fn train(resources: &Resources, sample: Arc<Sample>, count: usize) -> Result<Centroids> {
    let (kernel, count) = (resources.kernel, count.min(sample.len()));
    resources.progress.begin("training centroids", Some(ROUNDS));
    // Each of the first rows starts a cluster of its own.
    let mut clusters: Vec<u32> = (0..count as u32).collect();
    for _ in 0..ROUNDS {
        let centroids = Arc::new(means(resources, &sample, clusters, count).await?);
        let nearest = move |rows: Arc<UnitRows>| Ok(centroids.rank(kernel, &rows, 1));
        clusters = (resources.workers.map(sample.chunks.clone(), nearest))
            .try_concat()
            .await?;
        refill_empty(&mut clusters, count);
        resources.progress.advance(1);
    }
    means(resources, &sample, clusters, count).await
}

/// `clusters` has an entry for each of the sample's first rows, and names every cluster.
async fn means(
    resources: &Resources,
    sample: &Arc<Sample>,
    clusters: Vec<u32>,
    count: usize,
) -> Result<Centroids> {
    let (kernel, sample) = (resources.kernel, Arc::clone(sample));
    let work = move || {
        let dimension = sample.dimension;
        let (mut sums, mut sizes) = (vec![0_i64; count * dimension], vec![0_usize; count]);
        for (row, &cluster) in sample.rows().zip(&clusters) {
            sizes[cluster as usize] += 1;
            let sums = &mut sums[cluster as usize * dimension..][..dimension];
            (sums.iter_mut().zip(row)).for_each(|(sum, &value)| *sum += i64::from(value));
        }
        let mean = |(at, sum): (usize, &i64)| {
            (*sum as f64 / sizes[at / dimension] as f64 / UnitRows::LENGTH) as f32
        };
        Centroids::new(
            kernel,
            sums.iter().enumerate().map(mean).collect(),
            dimension,
        )
        .ok_or_else(|| internal_datafusion_err!("a mean of unit vectors is too long"))
    };
    resources.workers.run(work).await
}

/// Gives each empty cluster one row of the largest, which then splits in the rounds that follow.
fn refill_empty(clusters: &mut [u32], count: usize) {
    let mut members = vec![Vec::new(); count];
    for (row, &cluster) in clusters.iter().enumerate() {
        members[cluster as usize].push(row);
    }
    let mut weights: Vec<usize> = members.iter().map(Vec::len).collect();
    let empty: Vec<usize> = (0..count).filter(|&at| members[at].is_empty()).collect();
    for cluster in empty {
        let donors = (0..count).filter(|&at| members[at].len() > 1);
        if let Some(donor) = donors.max_by_key(|&at| weights[at])
            && let Some(row) = members[donor].pop()
        {
            clusters[row] = cluster as u32;
            weights[donor] /= 2;
        }
    }
}
