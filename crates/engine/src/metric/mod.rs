//! The three metrics, on an engine that screens by cosine.
//!
//! Under the Euclidean distance and the dot product, each vector gets a *stand-in* on the unit sphere, such that a good score implies a high cosine of
//! the stand-ins. The engine indexes and screens those, and each survivor is scored from the stored
//! vectors. The engine takes a higher score for a better one, so there a distance is negated.

mod distance;
mod scorer;
mod sphere;
mod stand_ins;

use arrow::array::Array;
use datafusion_common::{DataFusionError, Result};
use serde::{Deserialize, Serialize};
use sieve_dedup::Scale;
use sieve_kernel::{Kernel, Vector};
use sieve_runtime::option_error;

use self::distance::distance;
pub use self::stand_ins::{StandIns, StoredTable};
use crate::vectors::Vectors;

/// The cosines to try when no threshold is given. The other metrics derive theirs from these.
const COSINE_GUESSES: [f64; 7] = [0.95, 0.9, 0.8, 0.6, 0.3, 0.0, -1.0];

/// The scale of the cosine, which is the same for any rows.
pub(crate) fn cosine_scale() -> Scale {
    Scale {
        highest: 1.0,
        guesses: COSINE_GUESSES.to_vec(),
    }
}

/// How two vectors are compared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Metric {
    #[default]
    Cosine,
    L2,
    Dot,
}

impl Metric {
    pub const ALL: [Self; 3] = [Self::Cosine, Self::L2, Self::Dot];

    pub fn name(self) -> &'static str {
        match self {
            Self::Cosine => "cosine",
            Self::L2 => "l2",
            Self::Dot => "dot",
        }
    }

    /// What a report calls it.
    pub fn title(self) -> &'static str {
        match self {
            Self::Cosine => "Cosine similarity",
            Self::L2 => "Euclidean distance",
            Self::Dot => "Dot product",
        }
    }

    /// Decodes a column of vectors for [`Metric::score`].
    pub fn decode(self, kernel: Kernel, array: &dyn Array) -> Result<Vectors> {
        match self {
            Self::Cosine => Vectors::new(kernel, array),
            Self::L2 | Self::Dot => Vectors::as_stored(kernel, array),
        }
    }

    /// The exact score of two vectors of one length.
    #[inline]
    pub fn score(self, kernel: Kernel, a: Vector, b: Vector) -> f64 {
        match self {
            Self::Cosine => kernel.cosine(a, b),
            Self::L2 => -distance(a.elements, b.elements),
            Self::Dot => kernel.dot(a.elements, b.elements),
        }
    }

    /// Whether a lower value is a better one.
    pub fn is_distance(self) -> bool {
        self == Self::L2
    }

    /// What the column of its values is called.
    pub fn column(self) -> &'static str {
        if self.is_distance() {
            "distance"
        } else {
            "similarity"
        }
    }

    /// Turns a value of the metric into the engine's score, and a score back into a value.
    pub fn oriented(self, value: f64) -> f64 {
        if self.is_distance() { -value } else { value }
    }

    /// The lowest and the highest score.
    pub fn score_range(self) -> (f64, f64) {
        match self {
            Self::Cosine => (-1.0, 1.0),
            Self::L2 => (f64::NEG_INFINITY, 0.0),
            Self::Dot => (f64::NEG_INFINITY, f64::INFINITY),
        }
    }

    pub fn is_threshold(self, tau: f64) -> bool {
        let (lowest, highest) = self.score_range();
        tau.is_finite() && (lowest..=highest).contains(&self.oriented(tau))
    }

    /// What a threshold must be.
    pub fn expected_threshold(self) -> &'static str {
        match self {
            Self::Cosine => "a cosine similarity from -1 to 1",
            Self::L2 => "a distance of 0 or more",
            Self::Dot => "a finite dot product",
        }
    }

    /// The keys and values that EXPLAIN shows, given those of the search.
    pub fn explain(
        self,
        least_score: f64,
        mut items: Vec<(&'static str, String)>,
    ) -> Vec<(&'static str, String)> {
        if self != Self::Cosine {
            items.retain(|item| item.0 != "tau");
            let tau = self.oriented(least_score).to_string();
            items.splice(0..0, [("metric", self.name().to_owned()), ("tau", tau)]);
        }
        items
    }
}

impl std::str::FromStr for Metric {
    type Err = DataFusionError;

    fn from_str(name: &str) -> Result<Self> {
        let found = (Self::ALL.into_iter()).find(|own| own.name().eq_ignore_ascii_case(name));
        found.ok_or_else(|| {
            option_error!("{METRIC} must be one of 'cosine', 'l2', 'dot', not '{name}'")
        })
    }
}
