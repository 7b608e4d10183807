//! The range of scores that a report covers, and the ways in which it is cut.

use sieve_dedup::Duplicate;

/// The thresholds that are tried, and the lower edges of the bands of sample pairs, as shares of the range. Both are finer
/// near the top, where most copies are.
const THRESHOLDS: [f64; 13] = [
    0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99, 1.0,
];
const BANDS: [f64; 9] = [0.0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 0.99, 1.0];

/// Rounding may leave a score this far under an edge that it is really on, as a share of the range.
const TOLERANCE: f64 = 1e-9;

/// Scores from the threshold to the best there can be. A score is a metric's value, turned so that higher is better.
#[derive(Clone, Copy, Debug)]
pub struct Scale {
    pub low: f64,
    pub high: f64,
    pub is_distance: bool,
}

impl Scale {
    /// The scores at which to count what would be dropped, from the lowest. A user may want to type one, so they are
    /// rounded as they are shown.
    pub fn thresholds(self) -> Vec<f64> {
        self.rounded(&THRESHOLDS)
    }

    /// The lower edge of each band. The last holds only the best score.
    pub(crate) fn bands(self) -> Vec<f64> {
        self.rounded(&BANDS)
    }

    /// The lower edges of `count` equal ranges.
    pub(crate) fn bins(self, count: u32) -> Vec<f64> {
        let edges = (0..count).map(|bin| self.at(f64::from(bin) / f64::from(count)));
        let mut edges = Vec::from_iter(edges);
        edges.dedup();
        edges
    }

    fn at(self, share: f64) -> f64 {
        self.low + (self.high - self.low) * share
    }

    fn rounded(self, shares: &[f64]) -> Vec<f64> {
        let digits = self.digits();
        let round = |&share: &f64| {
            let score = self.at(share);
            let rounded = format!("{score:.digits$}").parse().unwrap_or(score);
            f64::clamp(rounded, self.low, self.high)
        };
        let between = shares[1..shares.len() - 1].iter().map(round);
        let mut scores = Vec::from_iter([self.low].into_iter().chain(between).chain([self.high]));
        scores.dedup();
        scores
    }

    /// How many decimals a value is shown with. A narrow range gets more.
    pub(crate) fn digits(self) -> usize {
        let of_range = decimals(0.0, self.high - self.low, 3);
        decimals(self.low, self.high, 4).max(of_range)
    }

    /// Turns a score into the metric's value, or back. Adding zero keeps a distance from being shown as -0.
    pub(crate) fn turned(self, number: f64) -> f64 {
        if self.is_distance {
            -number + 0.0
        } else {
            number
        }
    }

    pub(crate) fn score(self, row: &Duplicate) -> f64 {
        self.turned(row.similarity)
    }

    /// Counts the `edges` that the score of `row` reaches. Under the rules that follow chains, a row may be under the
    /// threshold from its kept row, and then reaches none.
    pub(crate) fn place(self, edges: &[f64], row: &Duplicate) -> usize {
        let score = self.score(row) + (self.high - self.low) * TOLERANCE;
        edges.partition_point(|&edge| edge <= score)
    }

    /// Names the range of the scores for which [`Self::place`] gives `place`.
    pub(crate) fn label(self, edges: &[f64], place: usize) -> String {
        let digits = self.digits();
        let shown = |score: f64| format!("{:.digits$}", self.turned(score));
        let Some(&low) = place.checked_sub(1).and_then(|at| edges.get(at)) else {
            let side = if self.is_distance { "above" } else { "below" };
            return format!("{side} {}", shown(self.low));
        };
        let high = edges.get(place).copied().unwrap_or(self.high);
        if low < high {
            format!("{} to {}", shown(low), shown(high))
        } else {
            shown(low)
        }
    }
}

/// How many decimals give about `significant` digits to the numbers from `low` to `high`.
pub fn decimals(low: f64, high: f64, significant: i32) -> usize {
    let largest = low.abs().max(high.abs());
    let magnitude = if largest > 0.0 {
        largest.log10().ceil()
    } else {
        0.0
    };
    (significant - magnitude as i32).max(0) as usize
}
