//! Chooses a window from queries that were probed in full, as in the paper's appendix.

/// The share of queries that are probed in full.
pub const SAMPLE_SHARE: f64 = 0.02;
/// Fewer queries than this give too small a sample.
pub const MIN_QUERIES: usize = 10_000;
/// The window when there is nothing to calibrate on.
pub const DEFAULT_WINDOW: u32 = 8;

/// Counts matches by the least window that finds them.
#[derive(Clone, Debug, Default)]
pub struct WindowHistogram {
    counts: Vec<u64>,
}

/// The least window that reaches `rank` in a walk that had hits at the ascending `hit_ranks`: one
/// wider than every run of empty partitions before it.
pub fn least_window(hit_ranks: impl Iterator<Item = u32>, rank: u32) -> u32 {
    let (mut window, mut next_rank) = (0, 0);
    for hit in hit_ranks.take_while(|&hit| hit <= rank) {
        window = window.max(hit - next_rank + 1);
        next_rank = hit + 1;
    }
    window
}

impl WindowHistogram {
    /// Counts a match that takes `window` to find.
    pub fn add(&mut self, window: u32) {
        self.counts
            .resize(self.counts.len().max(window as usize + 1), 0);
        self.counts[window as usize] += 1;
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
