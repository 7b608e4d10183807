//! What a search looks for, and how hard.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct SearchParams {
    /// The least cosine similarity of a match.
    pub tau: f64,
    pub keep: Keep,
    pub window: StopRule,
    /// The most partitions that a query visits in each segment.
    pub nprobe: u32,
}

/// Which of a query's matches are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Keep {
    /// The most similar. Ties go to the earlier row.
    Best(usize),
    /// Those, and all that are within rounding of the last of them.
    Tied(usize),
    All,
    /// All, if there are no more than this. Otherwise none: the query is *crowded*, and its search
    /// ends as soon as that is known.
    AtMost(usize),
}

/// When a query stops visiting partitions: the `window` argument.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum StopRule {
    /// Stop after this many partitions in a row give no match.
    Fixed(u32),
    /// The least window that loses less than this share of a sample's matches.
    Auto { loss: f64 },
    /// Visit all `nprobe` partitions.
    Full,
    /// Visit every partition.
    Exact,
}

/// A search with `window => 'auto'` that several tasks share runs in two passes, so that all of
/// them use the windows that the whole sample calls for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Pass {
    /// Every query, in one pass.
    Whole,
    /// The sample, probed in full.
    Sample,
    /// The other queries, with a window for each of the first routes and the default for the rest.
    Rest(Vec<u32>),
}

impl StopRule {
    pub const EXPECTED: &str = "a whole number from 1 up, 'auto', 'full' or 'exact'";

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
    /// Keys and values for EXPLAIN.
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
