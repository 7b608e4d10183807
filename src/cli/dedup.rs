//! `sieve dedup`: turns flags into a job, and prints its summary.

use std::io::Write;

use clap::Args;
use indicatif::HumanCount;
use sieve_runtime::messages::WARNING_SPELLING;

use super::progress::ProgressDisplay;
use crate::job::{self, Options, Outputs, Result, Session, Source, Spelling, Summary};
use crate::measure::Measure;

#[derive(Args)]
pub struct DedupArgs {
    /// Files, folders, globs or URLs: Parquet, Lance, Arrow, JSON, CSV, NumPy and more
    #[arg(required = true, value_name = "INPUT")]
    inputs: Vec<String>,
    /// Rows at least this similar are duplicates [default: 0.8 for wording, 0.9 for embedded text]
    #[arg(long, value_name = "T", allow_negative_numbers = true, required_unless_present_any = ["target_rows", "text", "metric"], value_parser = parse_tau)]
    tau: Option<f64>,
    /// How rows are compared: by vectors (cosine, l2, dot), by wording (jaccard, containment) or as they are (identical) [default: cosine]
    #[arg(long, value_name = "NAME", value_parser = Measure::ALL.map(Measure::name))]
    metric: Option<String>,
    /// Find the threshold that keeps about this many rows
    #[arg(long, value_name = "N", conflicts_with = "tau", value_parser = clap::value_parser!(u64).range(1..))]
    target_rows: Option<u64>,
    /// Write the kept rows here; the extension gives the format, and a final slash gives the input's shards back
    #[arg(short, long, value_name = "OUT")]
    output: Option<String>,
    /// The vector column, or a path such as 'response.data[0].embedding' [default: the only one]
    #[arg(long)]
    column: Option<String>,
    /// How the vectors are stored: float32, float16, bfloat16, base64, uint8 (offset by 128) or bits
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// The format of the inputs, such as jsonl or csv [default: by their names or first bytes]
    #[arg(long, value_name = "NAME")]
    input_format: Option<String>,
    /// The split to read of a Hugging Face folder [default: all]
    #[arg(long, value_name = "NAME")]
    split: Option<String>,
    /// The column that names a row [default: id, or else its position]
    #[arg(long, value_name = "COLUMN")]
    id: Option<String>,
    /// Which rows a match drops
    #[arg(long, default_value = "greedy", value_parser = ["greedy", "earlier", "components"])]
    rule: String,
    /// Which row of a group is kept, such as 'quality DESC, id' [default: the least id]
    #[arg(long, value_name = "EXPRS")]
    order_by: Option<String>,
    /// Match only rows that are equal in this column
    #[arg(long, value_name = "COLUMN")]
    within: Option<String>,
    /// A pair matches only if this is true too, such as 'a.lang = b.lang'; a is the row ahead, or the reference row
    #[arg(long, value_name = "SQL")]
    confirm: Option<String>,
    /// Also drop rows that match this reference table; may be repeated
    #[arg(long, value_name = "TABLE")]
    against: Vec<String>,
    /// Add the kept rows to the Lance table given as --against, and update its index; creates it if need be
    #[arg(long, requires = "against")]
    append: bool,
    /// Let --append add the input's new columns to the corpus, as null for the older rows
    #[arg(long, requires = "append")]
    add_columns: bool,
    /// Compare with the reference table only
    #[arg(long, requires = "against")]
    no_self_match: bool,
    /// How far to search: a number, auto, full or exact
    #[arg(long, default_value = "auto")]
    window: String,
    /// The share of the matches that the auto window may lose [default: 0.005]
    #[arg(long, value_name = "SHARE")]
    loss: Option<f64>,
    /// The most partitions that a row visits [default: 90]
    #[arg(long, value_name = "N")]
    nprobe: Option<u32>,
    /// Write the dropped rows here, without their vectors, each with the row it duplicates
    #[arg(long, value_name = "FILE")]
    duplicates: Option<String>,
    /// Write every row to --output, with keep, duplicate_of, duplicate_similarity and group_size
    #[arg(long, requires = "output")]
    mark: bool,
    /// Give --duplicates the file and row of each dropped row, and of the row that it duplicates
    #[arg(long, requires = "duplicates")]
    locate: bool,
    /// Write a report here, as one HTML page
    #[arg(long, value_name = "FILE.html")]
    report: Option<String>,
    /// The text to compare: a column, a path or a conversation; may be repeated. Under cosine it is embedded, if there are no vectors or --model is given
    #[arg(long, value_name = "COLUMN")]
    text: Vec<String>,
    /// The text of the --against tables, if it has another name; may be repeated, and each table uses those that it has
    #[arg(long, value_name = "COLUMN", requires = "against")]
    against_text: Vec<String>,
    /// Of a conversation, compare only the turns of this role; may be repeated
    #[arg(long, value_name = "NAME")]
    role: Vec<String>,
    /// The number of words in a shingle, under jaccard and containment [default: 5]
    #[arg(long, value_name = "N")]
    ngram: Option<usize>,
    /// What embeds --text: a folder or a Hugging Face name [default: minishlab/potion-base-8M]
    #[cfg(feature = "embed")]
    #[arg(long, value_name = "NAME")]
    model: Option<String>,
    /// Add the vectors of --text to the kept rows, as this column
    #[cfg(feature = "embed")]
    #[arg(long, value_name = "NAME")]
    keep_vectors: Option<String>,
    /// In CSV and TSV outputs, put an apostrophe before text that a spreadsheet would run
    #[arg(long)]
    escape_formulas: bool,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
    /// Replace output files that exist
    #[arg(long)]
    force: bool,
    /// Show no progress
    #[arg(short, long)]
    quiet: bool,
}

fn parse_tau(text: &str) -> Result<f64, &'static str> {
    let tau = text.parse().ok().filter(|tau: &f64| tau.is_finite());
    tau.ok_or("give a number, such as a cosine similarity of 0.95")
}

pub async fn run(session: &Session, args: DedupArgs) -> Result<()> {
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
        against_text: args.against_text,
        role: args.role,
        ngram: args.ngram,
        #[cfg(feature = "embed")]
        model: args.model.map(Into::into),
        #[cfg(feature = "embed")]
        keep_vectors: args.keep_vectors,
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
    let unusable = if summary.texts.is_some() || measure.of_vectors().is_none() {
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
