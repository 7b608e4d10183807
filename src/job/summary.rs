//! The counts that a job reports.

use serde::{Deserialize, Serialize};

use super::picture_summary::PictureSummary;
use super::text_summary::TextSummary;

/// What a job found. As JSON it is what `sieve dedup --json` prints.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Summary {
    /// The threshold.
    pub tau: f64,
    /// The rows of the input.
    pub rows: usize,
    /// The rows kept.
    pub kept: usize,
    /// The rows dropped.
    pub dropped: usize,
    /// The rows whose vector is null, zero or not finite, whose text is null or blank, or whose picture is null or
    /// undecodable. They are kept.
    pub unusable: usize,
    /// The most rows that one kept or reference row stands for, with itself.
    pub largest_group: usize,
    /// How long it took.
    pub seconds: f64,
    /// Present if texts were embedded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub texts: Option<TextSummary>,
    /// Present if pictures were embedded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pictures: Option<PictureSummary>,
    /// Present if the kept rows were added to a corpus.
    #[serde(skip_serializing_if = "Option::is_none", skip_deserializing)]
    pub appended: Option<AppendSummary>,
}

/// What `append` did to the corpus.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct AppendSummary {
    /// The rows added. Those are the kept rows, less any unusable ones that the corpus holds already.
    pub rows: usize,
    /// The rows that the corpus now has.
    pub corpus_rows: usize,
    /// Whether this run made the corpus.
    pub created: bool,
    /// What became of its index: `none` while the corpus is small or if it is of wording, `created`, `extended`, `retrained`,
    /// `unchanged`, or `stale` if it could not be brought up to date, which a warning explains.
    pub index: &'static str,
    /// The run's number in the corpus's history. There is none if it had no rows with which to start a corpus.
    pub run: Option<u64>,
    /// The Lance version that has the run's rows. The index is updated in a later one.
    pub version: Option<u64>,
}
