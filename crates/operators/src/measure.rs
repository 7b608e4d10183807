//! Every way in which two rows can be compared: the option `metric`.

use std::str::FromStr;

use datafusion::common::{DataFusionError, Result};
use serde::{Deserialize, Serialize};
use sieve_engine::metric::Metric;
use sieve_io::text_forms::Holding;
use sieve_runtime::option_error;
use sieve_shingles::{DEFAULT_NGRAM, MAX_NGRAM, Measure as Wording};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Measure {
    Vectors(Metric),
    Wording(Wording),
}

impl Default for Measure {
    fn default() -> Self {
        Metric::default().into()
    }
}

impl From<Metric> for Measure {
    fn from(metric: Metric) -> Self {
        Self::Vectors(metric)
    }
}

impl Measure {
    pub const ALL: [Self; 6] = {
        let ngram = DEFAULT_NGRAM;
        [
            Self::Vectors(Metric::Cosine),
            Self::Vectors(Metric::L2),
            Self::Vectors(Metric::Dot),
            Self::Wording(Wording::Jaccard { ngram }),
            Self::Wording(Wording::Containment { ngram }),
            Self::Wording(Wording::Identical),
        ]
    };

    /// Reads the options `metric` and `ngram`.
    pub fn parse(name: Option<&str>, ngram: Option<usize>) -> Result<Self> {
        let measure = name.map_or(Ok(Self::default()), str::parse)?;
        match (measure, ngram) {
            (_, None) => Ok(measure),
            (_, Some(ngram)) if !(1..=MAX_NGRAM).contains(&ngram) => Err(option_error!(
                "{NGRAM} must be a whole number from 1 to {MAX_NGRAM}, not {ngram}"
            )),
            (Self::Wording(Wording::Jaccard { .. }), Some(ngram)) => {
                Ok(Self::Wording(Wording::Jaccard { ngram }))
            }
            (Self::Wording(Wording::Containment { .. }), Some(ngram)) => {
                Ok(Self::Wording(Wording::Containment { ngram }))
            }
            _ => Err(option_error!(
                "{NGRAM} is for {METRIC} 'jaccard' or 'containment', and not for '{}'",
                measure.name()
            )),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Vectors(metric) => metric.name(),
            Self::Wording(Wording::Jaccard { .. }) => "jaccard",
            Self::Wording(Wording::Containment { .. }) => "containment",
            Self::Wording(Wording::Identical) => "identical",
        }
    }

    /// What the command's help says of it.
    pub fn explanation(self) -> &'static str {
        match self {
            Self::Vectors(Metric::Cosine) => {
                "The angle between two vectors, where 1 is the same direction"
            }
            Self::Vectors(Metric::L2) => "The Euclidean distance between two vectors",
            Self::Vectors(Metric::Dot) => "The dot product of two vectors",
            Self::Wording(Wording::Jaccard { .. }) => {
                "The share of two texts' wording that both have"
            }
            Self::Wording(Wording::Containment { .. }) => {
                "The share of a reference text's wording that a row holds. It needs --against"
            }
            Self::Wording(Wording::Identical) => "Whether two values are equal, byte for byte",
        }
    }

    /// What a report calls it.
    pub fn title(self) -> &'static str {
        match self {
            Self::Vectors(metric) => metric.title(),
            Self::Wording(Wording::Jaccard { .. }) => "Jaccard similarity",
            Self::Wording(Wording::Containment { .. }) => "Containment",
            Self::Wording(Wording::Identical) => "Identical values",
        }
    }

    /// The metric, if it is one of vectors.
    pub fn of_vectors(self) -> Option<Metric> {
        match self {
            Self::Vectors(metric) => Some(metric),
            Self::Wording(_) => None,
        }
    }

    /// The number of words in a shingle, if it compares shingles.
    pub fn ngram(self) -> Option<usize> {
        match self {
            Self::Vectors(_) => None,
            Self::Wording(wording) => wording.ngram(),
        }
    }

    /// What the columns that the option `text` names must hold. Under a metric of vectors they may be only for show.
    pub fn text_holding(self) -> Holding {
        self.ngram().map_or(Holding::Anything, |_| Holding::Text)
    }

    /// Whether it can compare the rows of a table with each other. Containment has a direction, so it cannot.
    pub fn is_symmetric(self) -> bool {
        !matches!(self, Self::Wording(Wording::Containment { .. }))
    }

    /// The threshold to use when none is given. What is near for vectors depends on their model, so they have none.
    pub fn default_threshold(self) -> Option<f64> {
        match self {
            Self::Vectors(_) => None,
            Self::Wording(Wording::Identical) => Some(1.0),
            Self::Wording(_) => Some(0.8),
        }
    }

    /// Whether a lower value is a better one.
    pub fn is_distance(self) -> bool {
        self.of_vectors().is_some_and(Metric::is_distance)
    }

    /// What the column of its values is called.
    pub fn column(self) -> &'static str {
        self.of_vectors().map_or("similarity", Metric::column)
    }

    /// Turns a value of the metric into a score, of which more is better, and a score back into a value.
    pub fn oriented(self, value: f64) -> f64 {
        self.of_vectors()
            .map_or(value, |metric| metric.oriented(value))
    }

    pub fn is_threshold(self, tau: f64) -> bool {
        (self.of_vectors()).map_or(tau > 0.0 && tau <= 1.0, |metric| metric.is_threshold(tau))
    }

    /// What a threshold must be.
    pub fn expected_threshold(self) -> &'static str {
        (self.of_vectors()).map_or("a share above 0 and at most 1", Metric::expected_threshold)
    }
}

impl FromStr for Measure {
    type Err = DataFusionError;

    fn from_str(name: &str) -> Result<Self> {
        let found = (Self::ALL.into_iter()).find(|own| own.name().eq_ignore_ascii_case(name));
        found.ok_or_else(|| {
            let names = Self::ALL.map(Self::name).join("', '");
            option_error!("{METRIC} must be one of '{names}', not '{name}'")
        })
    }
}
