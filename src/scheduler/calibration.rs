//! Chooses a window from queries that were probed in full, as in the paper's appendix.

/// The share of queries that are probed in full.
pub(crate) const SAMPLE_SHARE: f64 = 0.02;
/// Fewer queries than this give too small a sample.
pub(crate) const MIN_QUERIES: usize = 10_000;
/// The window when there is nothing to calibrate on.
pub(crate) const DEFAULT_WINDOW: u32 = 8;

/// Counts matches by the least window that finds them.
#[derive(Clone, Debug, Default)]
pub(crate) struct WindowHistogram {
    counts: Vec<u64>,
}

impl WindowHistogram {
    /// Adds one walk, from the ascending ranks that had a hit and the rank of each match it kept.
    pub fn add(&mut self, hit_ranks: &[u32], match_ranks: impl Iterator<Item = u32>) {
        // Reaching a hit takes a window wider than every run of empty partitions before it.
        let (mut window, mut next_rank) = (0, 0);
        let required: Vec<usize> = (hit_ranks.iter())
            .map(|&rank| {
                window = window.max(rank - next_rank + 1);
                next_rank = rank + 1;
                window as usize
            })
            .collect();
        for hit in match_ranks.filter_map(|rank| hit_ranks.binary_search(&rank).ok()) {
            self.counts
                .resize(self.counts.len().max(required[hit] + 1), 0);
            self.counts[required[hit]] += 1;
        }
    }

    pub fn total(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// The matches that `window` finds.
    pub fn found(&self, window: u32) -> u64 {
        self.counts.iter().take(window as usize + 1).sum()
    }

    /// The least window that loses less than `loss` of the matches, or else `limit`.
    pub fn choose(&self, loss: f64, limit: u32) -> u32 {
        let total = self.total();
        if total == 0 {
            return DEFAULT_WINDOW;
        }
        (1..limit)
            .find(|&window| ((total - self.found(window)) as f64) < loss * total as f64)
            .unwrap_or(limit)
    }
}
