//! What a deduplication is asked to do, as SQL, the command and Python all say it.

use datafusion::common::Result;
use serde::{Deserialize, Serialize};
use sieve_dedup::Rule;
use sieve_engine::search::{DEFAULT_NPROBE, StopRule};
use sieve_io::text_forms::TextNames;
use sieve_io::vector_forms::Encoding;
use sieve_runtime::{message, option_error};

use crate::measure::Measure;

pub const DEFAULT_LOSS: f64 = 0.005;

/// The options of a deduplication, parsed and checked. A front end builds it, the operator takes it, and a cluster's
/// tasks are sent it. It names no table, and its columns are named as the user wrote them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spec {
    pub metric: Measure,
    /// The threshold, as a value of the metric. It is `None` when the caller will choose one from the rows.
    pub tau: Option<f64>,
    pub rule: Rule,
    /// Whether rows are compared with each other, and not only with the reference tables.
    pub self_match: bool,
    pub window: StopRule,
    pub nprobe: u32,
    /// The column to compare, or a path into one. Without it, the table must have only one.
    pub column: Option<String>,
    pub encoding: Option<Encoding>,
    /// What a metric of wording compares, unless `column` is given. A job may also embed them, or just show them.
    pub texts: TextNames,
    /// The column that names a row. Without it, a column called `id` does, or else the row's position.
    pub id: Option<String>,
    /// Rows match only if they are equal in this column.
    pub within: Option<String>,
    /// Rows match only if this is true too. It is SQL, in which the two rows are `a` and `b`.
    pub confirm: Option<String>,
    /// The expressions by which rows are preferred, written as after ORDER BY.
    pub order_by: Option<String>,
}

impl Default for Spec {
    fn default() -> Self {
        Self {
            metric: Measure::default(),
            tau: None,
            rule: Rule::default(),
            self_match: true,
            window: StopRule::Auto { loss: DEFAULT_LOSS },
            nprobe: DEFAULT_NPROBE,
            column: None,
            encoding: None,
            texts: TextNames::default(),
            id: None,
            within: None,
            confirm: None,
            order_by: None,
        }
    }
}

impl Spec {
    /// Fails if the options do not go together, or do not suit a job that has, or lacks, reference tables.
    pub fn check(&self, has_references: bool) -> Result<()> {
        if let Some(tau) = self.tau.filter(|&tau| !self.metric.is_threshold(tau)) {
            let expected = self.metric.expected_threshold();
            return Err(option_error!(
                "{TAU} must be {expected}, such as 0.95, not {tau}"
            ));
        }
        if self.nprobe == 0 {
            return Err(option_error!(
                "{NPROBE} must be a whole number from 1 up, not 0"
            ));
        }
        if self.metric.of_vectors().is_none() {
            self.check_wording(has_references)?;
        }
        if !self.texts.against.is_empty() && !has_references {
            return Err(option_error!("{AGAINST_TEXT} needs {AGAINST}"));
        }
        if !self.self_match && !has_references {
            return Err(option_error!(
                "{NO_SELF_MATCH} leaves nothing to compare with; give {AGAINST} too"
            ));
        }
        Ok(())
    }

    fn check_wording(&self, has_references: bool) -> Result<()> {
        let name = self.metric.name();
        let fault = if !self.metric.is_symmetric() && !has_references {
            message!("compares each row with reference texts, so give them as {AGAINST}")
        } else if !self.metric.is_symmetric() && self.self_match {
            message!("compares rows only with {AGAINST}, and not with each other")
        } else if matches!(self.window, StopRule::Fixed(_) | StopRule::Full) {
            message!("has no partitions, so {WINDOW} must be 'auto' or 'exact'")
        } else if self.nprobe != DEFAULT_NPROBE {
            message!("has no partitions, so leave out {NPROBE}")
        } else if self.encoding.is_some() {
            message!("reads no vectors, so leave out {ENCODING}")
        } else {
            return Ok(());
        };
        Err((message!("{METRIC} '{name}' ").followed_by(&fault)).into_plan_error())
    }

    /// The least score of a match, if there is a threshold.
    pub fn least_score(&self) -> Option<f64> {
        self.tau.map(|tau| self.metric.oriented(tau))
    }
}
