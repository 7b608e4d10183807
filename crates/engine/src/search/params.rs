//! What a search looks for, and how hard.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::scheduler::calibration::WindowHistogram;

/// The paper's `nprobe`. Under `'auto'` a window may be wider than this, if the data need it. Any
/// other `nprobe` is the user's own, and no query goes past it.
pub const DEFAULT_NPROBE: u32 = 90;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct SearchParams {
    /// The least cosine similarity of a match.
    pub tau: f64,
    pub keep: Keep,
    pub window: StopRule,
    /// The most partitions that a query visits in each segment, but see [`DEFAULT_NPROBE`].
    pub nprobe: u32,
}

/// Which of a query's matches are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Keep {
    /// Keep the k most similar. Ties go to the earlier row.
    Best(usize),
    /// Keep the k most similar, and all that are within rounding of the last of them.
    Tied(usize),
    All,
    /// Keep all, if there are no more than this. Otherwise keep none: the query is *crowded*, and
    /// its search ends as soon as that is known.
    AtMost(usize),
}

/// When a query stops visiting partitions: the `window` argument.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum StopRule {
    /// Stop after this many partitions in a row give no match.
    Fixed(u32),
    /// Choose a window that loses less than this share of the matches.
    Auto { loss: f64 },
    /// Visit all `nprobe` partitions.
    Full,
    /// Visit every partition.
    Exact,
}

/// A search with `window => 'auto'` that several tasks share runs in two passes, so that all of
/// them use the windows that the whole sample calls for.
#[derive(Clone, Debug)]
pub enum Pass {
    /// Search every query, in one pass.
    Whole,
    /// Probe the sample in full.
    Sample,
    /// Search the other queries, given the matches that the sample had on each of the first routes.
    Rest(Vec<WindowHistogram>),
}

impl StopRule {
    pub const EXPECTED: &str = "a whole number from 1 up, 'auto', 'full' or 'exact'";

    /// Returns the rule for searching a table that has no index yet with `queries` queries.
    pub fn for_queries(self, queries: usize) -> Self {
        /// Screening a row for this many queries costs about as much as putting it in an index.
        const FEW_QUERIES: usize = 4096;
        match self {
            Self::Auto { .. } if queries <= FEW_QUERIES => Self::Exact,
            _ => self,
        }
    }

    pub fn parse(text: &str, loss: f64) -> Option<Self> {
        match text.to_lowercase().as_str() {
            "auto" => Some(Self::Auto { loss }),
            "full" => Some(Self::Full),
            "exact" => Some(Self::Exact),
            digits => digits
                .parse()
                .ok()
                .filter(|&window| window > 0)
                .map(Self::Fixed),
        }
    }
}

impl SearchParams {
    /// Returns the keys and values that EXPLAIN shows.
    pub fn explain(&self) -> Vec<(&'static str, String)> {
        let mut items = vec![("tau", self.tau.to_string())];
        match self.keep {
            Keep::Best(k) => items.push(("k", k.to_string())),
            Keep::Tied(k) => items.push(("k", format!("{k} with ties"))),
            Keep::All => items.push(("k", "all".to_owned())),
            Keep::AtMost(_) => {}
        }
        items.push(("window", self.window.to_string()));
        if let StopRule::Auto { loss } = self.window {
            items.push(("loss", loss.to_string()));
        }
        if self.window != StopRule::Exact {
            items.push(("nprobe", self.nprobe.to_string()));
        }
        items
    }
}

impl fmt::Display for StopRule {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Fixed(window) => write!(f, "{window}"),
            Self::Auto { .. } => f.write_str("auto"),
            Self::Full => f.write_str("full"),
            Self::Exact => f.write_str("exact"),
        }
    }
}
