//! Chooses a window from queries that were probed in full, as in the paper's appendix.

/// The share of queries that are probed in full.
pub const SAMPLE_SHARE: f64 = 0.02;
/// Fewer queries than this give too small a sample.
pub const MIN_QUERIES: usize = 10_000;
/// The paper's window. `'auto'` goes below it only on the evidence of real matches.
pub const DEFAULT_WINDOW: u32 = 8;
/// The share of the allowed loss that a sample may show. The rest is for its noise, and for the
/// matches that it did not reach.
pub const MARGIN: f64 = 0.5;

/// Counts matches by the least window that finds them.
#[derive(Clone, Debug, Default)]
pub struct WindowHistogram {
    counts: Vec<u64>,
}

/// Returns the least window that reaches `rank` in a walk that had hits at the ascending
/// `hit_ranks`. That is one more than the longest run of empty partitions before it.
pub fn least_window(hit_ranks: impl Iterator<Item = u32>, rank: u32) -> u32 {
    let mut window = 0;
    let mut next_rank = 0;
    for hit in hit_ranks.take_while(|&hit| hit <= rank) {
        window = window.max(hit - next_rank + 1);
        next_rank = hit + 1;
    }
    window
}

impl WindowHistogram {
    /// Counts a match that takes `window` to find. One that takes a window of 0 is not counted.
    pub fn add(&mut self, window: u32) {
        if window > 0 {
            self.counts
                .resize(self.counts.len().max(window as usize + 1), 0);
            self.counts[window as usize] += 1;
        }
    }

    pub fn total(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// Returns the least window that loses no more than `matches` of those counted.
    pub fn least_losing(&self, matches: u64) -> u32 {
        let mut lost = 0;
        let too_narrow_below = self.counts.iter().rposition(|count| {
            lost += count;
            lost > matches
        });
        too_narrow_below.map_or(1, |window| window as u32)
    }

    /// Returns a window that should lose under the share `loss` of all matches, if these are a
    /// sample of them. Too small a sample can widen the window `fallback`, but cannot narrow it.
    pub fn choose(&self, loss: f64, fallback: u32) -> u32 {
        let allowed = MARGIN * loss * self.total() as f64;
        if allowed < 2.0 {
            // One stray match is no evidence against the fallback.
            return self.least_losing(1).max(fallback);
        }
        // The count of lost matches has a standard deviation of about its square root.
        self.least_losing((allowed - allowed.sqrt()) as u64)
    }
}
