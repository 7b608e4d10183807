//! `sieve dedup`: turns flags into a job, and prints its summary.

use std::io::Write;

use indicatif::HumanCount;
use sieve_runtime::messages::WARNING_SPELLING;

use super::dedup_flags::DedupArgs;
use super::progress::ProgressDisplay;
use crate::job::{self, Options, Outputs, Result, Session, Source, Spelling, Summary};
use crate::measure::Measure;

pub async fn run(session: &Session, mut args: DedupArgs) -> Result<()> {
    // In `--image photos/` the parser takes the only input for the name of a column.
    if args.inputs.is_empty() {
        args.inputs.extend(args.image.replace(String::new()));
        args.inputs.retain(|input| !input.is_empty());
    }
    let ignores_text = !args.text.is_empty() && args.column.is_some() && args.report.is_none();
    let measure = Measure::parse(args.metric.as_deref(), None)?;
    WARNING_SPELLING.get_or_init(|| Spelling::Flags);
    let options = Options {
        tau: args.tau,
        metric: args.metric,
        target_rows: args.target_rows,
        column: args.column,
        encoding: args.encoding,
        input_format: args.input_format,
        split: args.split,
        id: args.id,
        rule: Some(args.rule),
        order_by: args.order_by,
        within: args.within,
        against: args.against.into_iter().map(Source::path).collect(),
        confirm: args.confirm,
        append: args.append,
        add_columns: args.add_columns,
        self_match: !args.no_self_match,
        window: Some(args.window),
        loss: args.loss,
        nprobe: args.nprobe,
        text: args.text,
        image: args.image.map(Into::into),
        against_text: args.against_text,
        role: args.role,
        ngram: args.ngram,
        #[cfg(feature = "embed")]
        model: args.model.map(Into::into),
        #[cfg(feature = "embed")]
        keep_vectors: args.keep_vectors,
        checkpoint: args.checkpoint,
        spelling: Spelling::Flags,
        is_quiet_report: args.quiet && args.report.is_some(),
    };
    let outputs = Outputs {
        kept: args.output,
        duplicates: args.duplicates,
        report: args.report,
        mark: args.mark,
        locate: args.locate,
        force: args.force,
        escape_formulas: args.escape_formulas,
    };
    let display = ProgressDisplay::start(&session.progress, args.quiet);
    let summary = job::run(&session.ctx, Source::Paths(args.inputs), options, outputs).await?;
    drop(display);
    if ignores_text {
        log::warn!("--column was compared, so --text has no effect without --report");
    }
    let text = if args.json {
        serde_json::to_string(&summary).map_err(std::io::Error::from)?
    } else {
        describe(&summary, measure)
    };
    Ok(writeln!(std::io::stdout(), "{text}")?)
}

fn describe(summary: &Summary, measure: Measure) -> String {
    let count = |rows: usize| HumanCount(rows as u64);
    let share = 100.0 * summary.dropped as f64 / summary.rows.max(1) as f64;
    let unusable = if summary.pictures.is_some() {
        "null or undecodable"
    } else if summary.texts.is_some() || measure.of_vectors().is_none() {
        "null or empty text"
    } else {
        "null, zero or not finite"
    };
    let mut lines = vec![
        format!("threshold      {}", summary.tau),
        format!("rows read      {}", count(summary.rows)),
        format!("kept           {}", count(summary.kept)),
        format!("dropped        {} ({share:.1}%)", count(summary.dropped)),
        format!(
            "unusable       {} ({unusable}; kept)",
            count(summary.unusable)
        ),
        format!("largest group  {}", count(summary.largest_group)),
    ];
    if let Some(texts) = &summary.texts {
        lines.extend([
            format!(
                "embedded       {} distinct texts, by {}",
                count(texts.embedded),
                texts.model
            ),
            format!(
                "cut            {} (longer than the model reads)",
                count(texts.cut)
            ),
            format!(
                "unknown        {} (outside its vocabulary; only exact copies dropped)",
                count(texts.unknown)
            ),
        ]);
    }
    if let Some(pictures) = &summary.pictures {
        lines.extend([
            format!("embedded by    {}", pictures.model),
            format!("indistinct     {} (nearly blank, animated or of several pages; only identical files dropped)", count(pictures.indistinct)),
        ]);
    }
    if let Some(appended) = &summary.appended {
        if appended.created {
            lines.push("created        a new corpus, so no earlier rows were compared".to_owned());
        }
        let rows = count(appended.corpus_rows);
        let index = appended.index;
        lines.extend([
            format!("appended       {}", count(appended.rows)),
            format!("corpus         {rows} rows (index: {index})"),
        ]);
        if let Some((run, version)) = appended.run.zip(appended.version) {
            lines.push(format!("recorded as    run {run}, version {version}"));
        }
    }
    lines.push(format!("time           {:.1} s", summary.seconds));
    lines.join("\n")
}
