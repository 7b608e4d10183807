//! The Euclidean distance and the dot product, on an engine that screens by cosine.
//!
//! Each vector gets a *stand-in* on the unit sphere, such that a good score implies a high cosine of
//! the stand-ins. The engine indexes and screens those, and each survivor is scored from the stored
//! vectors. The engine takes a higher score for a better one, so there a distance is negated.

mod scorer;
mod sphere;
mod stored;

use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use serde::{Deserialize, Serialize};
use sieve_lance::IndexMetric;

pub(crate) use self::scorer::{MeasuredRows, PairScorer};
pub(crate) use self::sphere::Sphere;
pub(crate) use self::stored::StoredVectors;

/// How two vectors are compared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Metric {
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

    pub fn in_lance(self) -> IndexMetric {
        match self {
            Self::Cosine => IndexMetric::Cosine,
            Self::L2 => IndexMetric::L2,
            Self::Dot => IndexMetric::Dot,
        }
    }

    /// What the column of its values is called.
    pub fn column(self) -> &'static str {
        match self {
            Self::L2 => "distance",
            Self::Cosine | Self::Dot => "similarity",
        }
    }

    /// The engine's score for a value of the metric, and the reverse.
    pub fn oriented(self, value: f64) -> f64 {
        match self {
            Self::L2 => -value,
            Self::Cosine | Self::Dot => value,
        }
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

    /// Keys and values for EXPLAIN, from the engine's.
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
            plan_datafusion_err!("metric must be one of 'cosine', 'l2', 'dot', not '{name}'")
        })
    }
}
