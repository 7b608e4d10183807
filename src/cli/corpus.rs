//! `sieve history` and `sieve undo`.

use std::io::Write;

use clap::Args;
use datafusion::arrow::json::WriterBuilder;
use datafusion::arrow::json::writer::JsonArray;
use datafusion::arrow::util::display::FormatOptions;
use datafusion::arrow::util::pretty::pretty_format_batches_with_options;
use indicatif::HumanCount;

use crate::job::{self, Result, Run, Session, UndoSummary};

#[derive(Args)]
pub struct HistoryArgs {
    /// The Lance table that --append adds to
    corpus: String,
    /// Print the runs as a JSON array
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub struct UndoArgs {
    /// The Lance table that --append adds to
    corpus: String,
    /// Undo this run and every later one [default: the last append that is not undone]
    #[arg(long, value_name = "N")]
    run: Option<u64>,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
}

pub async fn history(session: &Session, args: HistoryArgs) -> Result<()> {
    let runs = job::history(&session.ctx, &args.corpus).await?;
    let text = if args.json {
        let builder = WriterBuilder::new().with_explicit_nulls(true);
        let mut writer = builder.build::<_, JsonArray>(Vec::new());
        writer.write(&runs)?;
        writer.finish()?;
        String::from_utf8_lossy(&writer.into_inner()).into_owned()
    } else {
        let options = FormatOptions::new().with_timestamp_tz_format(Some("%FT%TZ"));
        pretty_format_batches_with_options(&[runs], &options)?.to_string()
    };
    Ok(writeln!(std::io::stdout(), "{text}")?)
}

pub async fn undo(session: &Session, args: UndoArgs) -> Result<()> {
    let summary = job::undo(&session.ctx, &args.corpus, args.run).await?;
    let text = if args.json {
        serde_json::to_string(&summary).map_err(std::io::Error::from)?
    } else {
        describe_undo(&summary)
    };
    Ok(writeln!(std::io::stdout(), "{text}")?)
}

fn describe_undo(summary: &UndoSummary) -> String {
    let mut lines = vec![format!("undone         {}", describe_run(&summary.undone))];
    for run in &summary.repeat {
        lines.push(format!("to repeat      {}", describe_run(run)));
    }
    let rows = HumanCount(summary.corpus_rows as u64);
    let UndoSummary { run, version, .. } = summary;
    lines.extend([
        format!("corpus         {rows} rows"),
        format!("recorded as    run {run}, version {version}; undo --run {run} takes it back"),
    ]);
    lines.join("\n")
}

fn describe_run(run: &Run) -> String {
    let number = run.run;
    match (run.undoes, &run.inputs, run.tau) {
        (Some(undone), ..) => format!("run {number}: the undo of run {undone}"),
        (None, Some(inputs), Some(tau)) => format!("run {number}: {inputs} at {tau}"),
        _ => format!("run {number}, whose inputs were not recorded"),
    }
}
