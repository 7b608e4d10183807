//! The measures of wording, and how each turns an overlap into a score.

use serde::{Deserialize, Serialize};

/// The words in a shingle, unless the user says otherwise.
pub const DEFAULT_NGRAM: usize = 5;

/// How two rows are compared. A shingle is `ngram` words in a row, from 1 to [`MAX_NGRAM`](crate::MAX_NGRAM).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Measure {
    /// The shingles that two texts share, over those that either has.
    Jaccard { ngram: usize },
    /// The share of a reference text's shingles that a row has.
    Containment { ngram: usize },
    /// 1 if two values of any type are equal byte for byte, and otherwise 0.
    Identical,
}

/// How many of the matching pairs a search must find. Only [`Measure::Jaccard`] ever misses one.
#[derive(Clone, Copy, Debug)]
pub enum Recall {
    Exact,
    /// A pair at the threshold may be missed with this probability, and a more similar pair with less.
    Loss(f64),
}

impl Measure {
    /// The words in a shingle, if the measure has shingles.
    pub fn ngram(self) -> Option<usize> {
        match self {
            Self::Jaccard { ngram } | Self::Containment { ngram } => Some(ngram),
            Self::Identical => None,
        }
    }

    pub(crate) fn is_containment(self) -> bool {
        matches!(self, Self::Containment { .. })
    }

    /// The score of sets of `query` and `target` shingles that have `shared` in common.
    ///
    /// It never falls as `shared` grows, even after rounding. So the filters bound a score by calling it with a bound on
    /// `shared`, and cannot disagree with it about a pair that is exactly at the threshold.
    #[inline]
    pub(crate) fn score(self, shared: u32, query: u32, target: u32) -> f64 {
        let shared = f64::from(shared);
        if self.is_containment() {
            shared / f64::from(target)
        } else {
            shared / (f64::from(query) + f64::from(target) - shared)
        }
    }

    /// Sets of these sizes that share fewer shingles than this surely score less than `score`.
    pub(crate) fn least_shared(self, score: f64, query: u32, target: u32) -> usize {
        let shared = if self.is_containment() {
            score * f64::from(target)
        } else {
            score / (1.0 + score) * (f64::from(query) + f64::from(target))
        };
        shared as usize
    }
}
