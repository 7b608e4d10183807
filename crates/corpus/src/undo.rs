//! Puts a corpus back as it was before one of its runs.

use std::sync::Arc;

use datafusion::arrow::array::TimestampMicrosecondArray;
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::common::{Result, exec_err, plan_datafusion_err, plan_err};
use serde::{Serialize, Serializer};
use sieve_lance::{Dataset, Effect, NewVersion};

use crate::comparison::COMPARISON_KEY;
use crate::history::microseconds;
use crate::{Comparison, History, Run};

/// What an undo did. As JSON it is what `sieve undo --json` prints.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct UndoSummary {
    /// The run before which the corpus was put back.
    #[serde(serialize_with = "serialize_run")]
    pub undone: Run,
    /// The later appends that went with it, in the order in which to repeat them.
    #[serde(serialize_with = "serialize_runs")]
    pub repeat: Vec<Run>,
    /// The rows that the corpus now has.
    pub corpus_rows: usize,
    /// The number of the undo itself in the history, by which it can be undone.
    pub run: u64,
    /// The Lance version that it made.
    pub version: u64,
}

/// Returns `run` with its time as the history prints it. A corpus stores the time as a number.
fn as_printed(run: &Run) -> serde_json::Value {
    let time = TimestampMicrosecondArray::from(vec![run.time]).with_timezone_utc();
    let mut printed = serde_json::json!(run);
    printed["time"] = array_value_to_string(&time, 0).ok().into();
    printed
}

fn serialize_run<S: Serializer>(run: &Run, serializer: S) -> Result<S::Ok, S::Error> {
    as_printed(run).serialize(serializer)
}

fn serialize_runs<S: Serializer>(runs: &[Run], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(runs.iter().map(as_printed))
}

/// Undoes run `number` of the corpus `name`, or else its last append that is in force, and every run after that.
pub async fn undo(name: &str, dataset: &Dataset, number: Option<u64>) -> Result<UndoSummary> {
    // This refuses the corpus of a later release, whose record we might not write back whole.
    Comparison::of(dataset)?;
    let history = History::of(dataset).await?;
    let undone = chosen_run(name, &history, number)?.clone();
    let since = &history.runs[undone.run as usize - 1..];
    check_versions(name, dataset, since).await?;
    let later = (history.appends_in_force()).take_while(|run| run.run > undone.run);
    let mut repeat: Vec<Run> = later.cloned().collect();
    repeat.reverse();
    let entry = Run {
        appended: -since.iter().map(|run| run.appended).sum::<i64>(),
        undoes: Some(undone.run),
        ..Run::default()
    };
    let run = history.runs.len() as u64 + 1;
    let earlier_version = undone.version - 1;
    let record = move |version: NewVersion| {
        if earlier_version == 0 {
            version.metadata.remove(COMPARISON_KEY);
        }
        history.clone().store_with(entry.clone(), version)
    };
    let restored = dataset.restore(earlier_version, Arc::new(record)).await?;
    Ok(UndoSummary {
        undone,
        repeat,
        corpus_rows: restored.count_rows().await?,
        run,
        version: restored.version(),
    })
}

fn chosen_run<'a>(name: &str, history: &'a History, number: Option<u64>) -> Result<&'a Run> {
    let run = match number {
        None => (history.appends_in_force().next())
            .ok_or_else(|| plan_datafusion_err!("'{name}' has no run to undo"))?,
        Some(number) => (history.runs.iter().find(|run| run.run == number)).ok_or_else(|| {
            let count = history.runs.len();
            plan_datafusion_err!("'{name}' has no run {number}; its history has {count}")
        })?,
    };
    let number = run.run;
    if let Some(undo) = history.undone_by()[number as usize - 1] {
        return plan_err!("run {number} of '{name}' is undone already, by run {undo}");
    }
    if run.version == 1 && run.inputs.is_none() {
        return plan_err!(
            "run {number} made '{name}' and left no record, so it may have been another writer's; to be rid of \
             every row, delete the table"
        );
    }
    Ok(run)
}

/// Fails unless the version before `runs` is still there, and nothing but they has changed the rows since.
async fn check_versions(name: &str, dataset: &Dataset, runs: &[Run]) -> Result<()> {
    let number = runs[0].run;
    // The first version has none before it, and the table is emptied instead.
    let first = (runs[0].version - 1).max(1);
    let versions = dataset.versions_from(first).await?;
    let mut versions = versions.iter();
    for wanted in first..=dataset.version() {
        let Some(version) = versions.next().filter(|own| own.number == wanted) else {
            return exec_err!(
                "run {number} cannot be undone, since version {wanted} of '{name}' has been removed; DELETE the \
                 run's rows instead"
            );
        };
        let is_ours =
            |run: &Run| run.version == wanted && run.time == microseconds(version.written_at);
        let act = match version.effect {
            _ if wanted < runs[0].version || runs.iter().any(is_ours) => continue,
            Effect::Nothing => continue,
            Effect::Added | Effect::AddedAlone(_) => "added rows to",
            Effect::Replaced(_) => "replaced the rows of",
            Effect::Changed => "deleted or changed rows of",
        };
        return exec_err!(
            "another writer {act} '{name}' in version {wanted}, which undoing run {number} would take back too; \
             DELETE the run's rows instead"
        );
    }
    Ok(())
}
