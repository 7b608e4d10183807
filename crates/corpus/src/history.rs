//! The record of a corpus's runs. It is in the table's metadata, and each run adds itself in its own commit.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::{Result, exec_datafusion_err, exec_err};
use serde::{Deserialize, Serialize};
use sieve_lance::{Annotation, Dataset, Effect, NewVersion};
use sieve_runtime::message;

use crate::Comparison;

/// The key in the table's metadata.
const RUNS_KEY: &str = "sieve:runs";

/// One append, or one undo. Of a run that was not recorded, only what its commit shows is known.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Run {
    /// Its number, from 1.
    pub run: u64,
    /// When it was committed, in microseconds since 1970.
    pub time: i64,
    /// The paths that it read, or the name of the caller's rows.
    pub inputs: Option<String>,
    /// The name of its metric.
    pub metric: Option<String>,
    /// The threshold at which the run dropped rows.
    pub tau: Option<f64>,
    /// The rows that it read.
    pub rows: Option<u64>,
    /// The rows that it added. That is negative for an undo that removed some.
    pub appended: i64,
    /// The Lance version that it made.
    pub version: u64,
    /// For an undo, the run before which it put the corpus back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub undoes: Option<u64>,
}

/// What an append records of itself.
pub struct Arrivals {
    pub inputs: String,
    pub comparison: Comparison,
    pub tau: f64,
    pub rows: usize,
    pub appended: usize,
}

/// The runs of a corpus, in order.
#[derive(Clone, Debug, Default)]
pub struct History {
    pub(crate) runs: Vec<Run>,
}

pub(crate) fn microseconds(nanoseconds: u128) -> i64 {
    (nanoseconds / 1000) as i64
}

impl History {
    /// Reads the record. A table that has none is judged by the versions that it still has.
    pub async fn of(dataset: &Dataset) -> Result<Self> {
        let recorded = Self::recorded(dataset.metadata());
        if let Some(history) = recorded.map_err(|error| error.context(dataset.uri()))? {
            return Ok(history);
        }
        let mut history = Self::default();
        for version in dataset.versions_from(0).await? {
            let rows = match version.effect {
                _ if version.number > dataset.version() => break,
                Effect::AddedAlone(rows) => rows,
                // The run that made a corpus looks like any other first write.
                Effect::Replaced(rows) if version.number == 1 && rows > 0 => rows,
                _ => continue,
            };
            history.runs.push(Run {
                run: history.runs.len() as u64 + 1,
                time: microseconds(version.written_at),
                appended: rows as i64,
                version: version.number,
                ..Run::default()
            });
        }
        Ok(history)
    }

    fn recorded(metadata: &HashMap<String, String>) -> Result<Option<Self>> {
        let Some(text) = metadata.get(RUNS_KEY) else {
            return Ok(None);
        };
        let advice = "COPY the table to a new path";
        let runs: Vec<Run> = serde_json::from_str(text).map_err(|error| {
            exec_datafusion_err!("the metadata '{RUNS_KEY}' is damaged ({error}); {advice}")
        })?;
        let is_in_place = |(run, number): (&Run, u64)| {
            run.run == number
                && run.version > 0
                && run
                    .undoes
                    .is_none_or(|undone| (1..number).contains(&undone))
        };
        if !runs.iter().zip(1..).all(is_in_place) {
            return exec_err!("the runs in the metadata '{RUNS_KEY}' are out of order; {advice}");
        }
        Ok(Some(Self { runs }))
    }

    fn store(&self, metadata: &mut HashMap<String, String>) -> Result<()> {
        let text = serde_json::to_string(&self.runs).map_err(std::io::Error::from)?;
        metadata.insert(RUNS_KEY.to_owned(), text);
        Ok(())
    }

    /// Adds `run` as the one that makes `version`, and puts the record in that version.
    pub(crate) fn store_with(mut self, run: Run, version: NewVersion) -> Result<()> {
        self.runs.push(Run {
            run: self.runs.len() as u64 + 1,
            time: microseconds(version.written_at),
            version: version.number,
            ..run
        });
        self.store(version.metadata)
    }

    /// Returns what records `arrivals` in their commit.
    pub fn recording(&self, arrivals: Arrivals) -> Annotation {
        let known = self.clone();
        Arc::new(move |version| {
            // A run that added nothing may have been committed since the history was read.
            let history = Self::recorded(version.metadata)?.unwrap_or_else(|| known.clone());
            arrivals.comparison.store(version.metadata)?;
            let run = Run {
                inputs: Some(arrivals.inputs.clone()),
                metric: Some(arrivals.comparison.metric.clone()),
                tau: Some(arrivals.tau),
                rows: Some(arrivals.rows as u64),
                appended: arrivals.appended as i64,
                ..Run::default()
            };
            history.store_with(run, version)
        })
    }

    /// Records the appends that are known only from the versions of `dataset`, before a cleanup removes those.
    pub async fn preserve(dataset: &Dataset) -> Result<()> {
        if dataset.metadata().contains_key(RUNS_KEY) {
            return Ok(());
        }
        let known = Self::of(dataset).await?;
        if known.runs.iter().all(|run| run.version == 1) {
            return Ok(());
        }
        let record = move |version: NewVersion| {
            let history = Self::recorded(version.metadata)?;
            history.as_ref().unwrap_or(&known).store(version.metadata)
        };
        dataset.annotate(Arc::new(record)).await.map(drop)
    }

    /// Returns the run that made `version`.
    pub fn run_at(&self, version: u64) -> Option<&Run> {
        self.runs.iter().rfind(|run| run.version == version)
    }

    /// Whether an append made `version` at `time`, and is not undone.
    pub fn is_in_force(&self, version: u64, time: i64) -> bool {
        (self.appends_in_force()).any(|run| run.version == version && run.time == time)
    }

    /// Returns the runs that were in force once the first `count` had been made, the latest first.
    pub(crate) fn in_force_after(&self, count: u64) -> impl Iterator<Item = &Run> {
        let numbered = |number: u64| self.runs.get(number.checked_sub(1)? as usize);
        let before = move |run: &&Run| numbered(run.undoes.unwrap_or(run.run) - 1);
        std::iter::successors(numbered(count), before)
    }

    /// Returns the appends that are not undone, the latest first.
    pub(crate) fn appends_in_force(&self) -> impl Iterator<Item = &Run> {
        let runs = self.in_force_after(self.runs.len() as u64);
        runs.filter(|run| run.undoes.is_none())
    }

    /// Returns, for each run that is not in force, the undo that last took it back.
    pub(crate) fn undone_by(&self) -> Vec<Option<u64>> {
        let mut undone_by = vec![None; self.runs.len()];
        for undo in self.runs.iter().filter(|run| run.undoes.is_some()) {
            for run in self.in_force_after(undo.run - 1) {
                undone_by[run.run as usize - 1] = Some(undo.run);
            }
            for run in self.in_force_after(undo.run) {
                undone_by[run.run as usize - 1] = None;
            }
        }
        undone_by
    }

    /// Whether a run made the table, and it and all the later ones are undone.
    pub fn is_wholly_undone(&self) -> bool {
        self.runs.first().is_some_and(|run| run.version == 1)
            && self.appends_in_force().next().is_none()
    }

    /// Warns if the last run of the corpus `name` had another threshold than `tau`.
    pub fn warn_of_new_threshold(&self, name: &str, tau: f64) {
        if let Some(last) = self.appends_in_force().next()
            && let Some(earlier) = last.tau.filter(|&earlier| earlier != tau)
        {
            let warning = message!(
                "{TAU} is {tau}, and was {earlier} in run {} of '{name}'; the rows that are there stay as they are",
                last.run
            );
            warning.warn();
        }
    }
}
