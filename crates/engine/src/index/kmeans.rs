//! Seeded k-means on unit vectors. Sums are integers, so the thread count changes nothing.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion_common::{Result, internal_datafusion_err};
use futures::TryStreamExt;

use crate::vectors::{MemoryRows, content_hash};
use sieve_kernel::{Centroids, Kernel, UnitRows};
use sieve_runtime::Resources;

/// The training sample has this many rows for each centroid.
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

/// Trains `count` centroids, or one for each row if the sample is smaller. It must not be empty.
pub async fn train(resources: &Resources, sample: Arc<Sample>, count: usize) -> Result<Centroids> {
    let kernel = resources.kernel;
    let count = count.min(sample.len());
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

/// The sum of each cluster's rows. The sums are integers, so the order of the rows changes nothing.
pub(super) struct ClusterSums {
    dimension: usize,
    sums: Vec<i64>,
    /// The number of rows in each cluster.
    pub sizes: Vec<usize>,
}

impl ClusterSums {
    pub fn new(clusters: usize, dimension: usize) -> Self {
        Self {
            dimension,
            sums: vec![0; clusters * dimension],
            sizes: vec![0; clusters],
        }
    }

    /// Adds a row of a [`UnitRows`] to `cluster`.
    pub fn add(&mut self, cluster: usize, row: &[i16]) {
        self.sizes[cluster] += 1;
        let sums = &mut self.sums[cluster * self.dimension..][..self.dimension];
        for (sum, &value) in sums.iter_mut().zip(row) {
            *sum += i64::from(value);
        }
    }

    /// Returns the mean of each cluster that has a row.
    pub fn means(&self, kernel: Kernel) -> Result<Centroids> {
        let mut values = Vec::with_capacity(self.sums.len());
        for (sums, &size) in self.sums.chunks(self.dimension).zip(&self.sizes) {
            if size > 0 {
                let mean = |&sum: &i64| (sum as f64 / size as f64 / UnitRows::LENGTH) as f32;
                values.extend(sums.iter().map(mean));
            }
        }
        Centroids::new(kernel, values, self.dimension)
            .ok_or_else(|| internal_datafusion_err!("a mean of unit vectors is too long"))
    }
}

/// `clusters` has an entry for each of the sample's first rows, and names every cluster.
async fn means(
    resources: &Resources,
    sample: &Arc<Sample>,
    clusters: Vec<u32>,
    count: usize,
) -> Result<Centroids> {
    let kernel = resources.kernel;
    let sample = Arc::clone(sample);
    let work = move || {
        let mut sums = ClusterSums::new(count, sample.dimension);
        for (row, &cluster) in sample.rows().zip(&clusters) {
            sums.add(cluster as usize, row);
        }
        sums.means(kernel)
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
