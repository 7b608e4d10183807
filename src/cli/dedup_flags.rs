//! The flags of `sieve dedup`, and their help. `-h` prints the first paragraph of each, and `--help` all of it.

use clap::Args;
use clap::builder::PossibleValue;

use crate::measure::Measure;

const READING: &str = "What to read";
const COMPARING: &str = "What counts as a duplicate";
const KEEPING: &str = "Which row is kept";
const REFERENCES: &str = "Checking against other data";
const WRITING: &str = "What to write";
const SEARCHING: &str = "Speed and recall";

const EXAMPLES: &str = "\
Examples:
  Documents with nearly the same wording, written back as the same shards:
    sieve dedup shards/ --text text --metric jaccard -o clean/

  Resized and recompressed photographs, leaving the largest of each in the same folders:
    sieve dedup photos/ --image -o clean/ --report report.html

  Embeddings, with a page of sample pairs by which to judge the threshold:
    sieve dedup vectors.parquet --tau 0.95 -o clean.parquet --report report.html

  Training documents that hold a benchmark's questions:
    sieve dedup train/ --text text --metric containment --against test.jsonl --against-text question -o clean/

  Today's arrivals, checked against a corpus and then added to it:
    sieve dedup today.parquet --tau 0.95 --against corpus.lance --append

The inputs are never changed. With no output, the rows are only counted.";

#[derive(Args)]
#[command(override_usage = "sieve dedup [OPTIONS] <INPUT>...", after_help = EXAMPLES)]
pub struct DedupArgs {
    /// Files, folders, globs or URLs: Parquet, Lance, Arrow, JSON, CSV, NumPy, pictures, tars and more
    #[arg(required_unless_present = "image", value_name = "INPUT")]
    pub inputs: Vec<String>,
    /// The text to compare: a column, a path into one, or a conversation; may be repeated
    ///
    /// Under jaccard, containment and identical, the text itself is compared. Under cosine a model embeds it, if the
    /// input has no vectors or --model is given. Otherwise it is only shown in the report.
    #[arg(help_heading = READING, long, value_name = "COLUMN")]
    pub text: Vec<String>,
    /// Compare pictures: a folder of them, WebDataset tars, or a column of bytes or paths [default: the column is found]
    ///
    /// The built-in descriptor needs no download, and finds resized, recompressed and lightly edited copies. Of those,
    /// the one with the most pixels is kept. A file that cannot be decoded is kept, and named in a warning.
    #[arg(help_heading = READING, long, value_name = "COLUMN", num_args = 0..=1, default_missing_value = "")]
    pub image: Option<String>,
    /// Of a conversation, compare only the turns of this role, such as user; may be repeated
    #[arg(help_heading = READING, long, value_name = "NAME")]
    pub role: Vec<String>,
    /// The vector column, or a path such as 'response.data[0].embedding' [default: the only one]
    #[arg(help_heading = READING, long)]
    pub column: Option<String>,
    /// How the vectors are stored, where their type does not say
    ///
    /// float32, float64, float16 and bfloat16 read little-endian bytes, or their base64. base64 is short for the
    /// base64 of float32. uint8 reads a byte for each number, with 128 for zero. bits reads eight signs from each byte.
    #[arg(help_heading = READING, long, value_name = "NAME")]
    pub encoding: Option<String>,
    /// The column that names a row [default: id, or else the row's position]
    #[arg(help_heading = READING, long, value_name = "COLUMN")]
    pub id: Option<String>,
    /// The format of the inputs, such as jsonl or csv [default: by their names or first bytes]
    #[arg(help_heading = READING, long, value_name = "NAME")]
    pub input_format: Option<String>,
    /// The split to read of a Hugging Face folder [default: all]
    #[arg(help_heading = READING, long, value_name = "NAME")]
    pub split: Option<String>,

    /// How two rows are compared [default: cosine]
    #[arg(help_heading = COMPARING, long, value_name = "NAME", value_parser = metrics())]
    pub metric: Option<String>,
    /// Rows at least this similar are duplicates [default: 0.8 for wording, 0.9 for embedded text, 0.94 for pictures]
    ///
    /// A higher threshold drops fewer rows. Under l2 it is the greatest distance, so there a lower one does. Your own
    /// vectors have no default, since the right threshold depends on the model that made them: use --report to choose.
    #[arg(help_heading = COMPARING, long, visible_alias = "threshold", value_name = "T", allow_negative_numbers = true)]
    #[arg(value_parser = parse_tau)]
    pub tau: Option<f64>,
    /// Instead of --tau, find the threshold that keeps about this many rows
    #[arg(help_heading = COMPARING, long, value_name = "N", conflicts_with = "tau")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    pub target_rows: Option<u64>,
    /// How many words in a row make a shingle, under jaccard and containment [default: 5]
    #[arg(help_heading = COMPARING, long, value_name = "N")]
    pub ngram: Option<usize>,
    /// What embeds --text or --image: a folder or a Hugging Face name [default for text: minishlab/potion-base-8M]
    #[cfg(feature = "embed")]
    #[arg(help_heading = COMPARING, long, value_name = "NAME")]
    pub model: Option<String>,
    /// Match only rows that are equal in this column
    #[arg(help_heading = COMPARING, long, value_name = "COLUMN")]
    pub within: Option<String>,
    /// A pair matches only if this is true too, such as 'a.lang = b.lang'
    ///
    /// a is the row that is ahead in the order of preference, or the reference row, and b is the other. NULL is false.
    #[arg(help_heading = COMPARING, long, value_name = "SQL")]
    pub confirm: Option<String>,

    /// The order of preference, such as 'quality DESC, id' [default: the largest picture, or the least id]
    #[arg(help_heading = KEEPING, long, value_name = "EXPRS")]
    pub order_by: Option<String>,
    /// Which rows a match drops
    #[arg(help_heading = KEEPING, long, default_value = "greedy", value_parser = rules())]
    pub rule: String,

    /// Also drop the rows that match this reference table, which loses none itself; may be repeated
    #[arg(help_heading = REFERENCES, long, value_name = "TABLE")]
    pub against: Vec<String>,
    /// The text of the --against tables, if it has another name; may be repeated
    ///
    /// Each table uses those of the names that it has.
    #[arg(help_heading = REFERENCES, long, value_name = "COLUMN", requires = "against")]
    pub against_text: Vec<String>,
    /// Compare the rows with the reference tables only, and not with each other
    #[arg(help_heading = REFERENCES, long, requires = "against")]
    pub no_self_match: bool,
    /// Add the kept rows to the Lance table given as --against, which is created if need be
    ///
    /// The table's index is brought up to date. `sieve history` lists the runs, and `sieve undo` takes one back.
    #[arg(help_heading = REFERENCES, long, requires = "against")]
    pub append: bool,
    /// Let --append add the input's new columns to the corpus, as null for the older rows
    #[arg(help_heading = REFERENCES, long, requires = "append")]
    pub add_columns: bool,

    /// Write the kept rows here
    ///
    /// The extension gives the format and the compression, as in clean.jsonl.zst. A final slash, as in clean/, gives
    /// a file for each input file, with the same name and format.
    #[arg(help_heading = WRITING, short, long, value_name = "OUT")]
    pub output: Option<String>,
    /// Write every row to --output, with keep, duplicate_of, duplicate_similarity and group_size
    #[arg(help_heading = WRITING, long, requires = "output")]
    pub mark: bool,
    /// Add the vectors of --text or --image to the kept rows, as this column
    #[cfg(feature = "embed")]
    #[arg(help_heading = WRITING, long, value_name = "NAME")]
    pub keep_vectors: Option<String>,
    /// Write the dropped rows here, without their vectors, each with the row that it duplicates
    #[arg(help_heading = WRITING, long, value_name = "FILE")]
    pub duplicates: Option<String>,
    /// Give --duplicates the file and row of each dropped row, and of the row that it duplicates
    #[arg(help_heading = WRITING, long, requires = "duplicates")]
    pub locate: bool,
    /// Write one HTML page that shows what was dropped, and what a stricter threshold would drop
    #[arg(help_heading = WRITING, long, value_name = "FILE.html")]
    pub report: Option<String>,
    /// In CSV and TSV outputs, put an apostrophe before text that a spreadsheet would run
    #[arg(help_heading = WRITING, long)]
    pub escape_formulas: bool,
    /// Replace output files that exist
    #[arg(help_heading = WRITING, long)]
    pub force: bool,
    /// Keep finished work in this folder, so that the same command goes on after a kill
    ///
    /// It holds the embeddings, the verdicts and the finished shards. A checkpoint of other inputs or options is started
    /// again. The folder stays when the job ends, so that another output needs no second search.
    #[arg(help_heading = WRITING, long, value_name = "FOLDER")]
    pub checkpoint: Option<String>,
    /// Print the summary as JSON
    #[arg(help_heading = WRITING, long)]
    pub json: bool,
    /// Show no progress
    #[arg(help_heading = WRITING, short, long)]
    pub quiet: bool,

    /// How far to search: auto, exact, full or a number
    ///
    /// auto searches as far as a sample shows to be needed to miss under --loss of the matches. exact misses none.
    /// Vectors are divided into partitions, and a row visits the nearest first: under full it visits --nprobe of
    /// them, and under a number it stops when that many in a row have had no match.
    #[arg(help_heading = SEARCHING, long, default_value = "auto")]
    pub window: String,
    /// The share of the matches that the auto window may miss [default: 0.005]
    #[arg(help_heading = SEARCHING, long, value_name = "SHARE")]
    pub loss: Option<f64>,
    /// The most partitions that a row visits [default: 90]
    #[arg(help_heading = SEARCHING, long, value_name = "N")]
    pub nprobe: Option<u32>,
}

fn metrics() -> [PossibleValue; Measure::ALL.len()] {
    Measure::ALL.map(|measure| PossibleValue::new(measure.name()).help(measure.explanation()))
}

fn rules() -> [PossibleValue; 3] {
    [
        ("greedy", "Drop a row if a kept row ahead of it matches. Every dropped row is then similar to a kept one"),
        ("earlier", "Drop a row if any row ahead of it matches, kept or not, as SemDeDup does"),
        ("components", "Keep only the first of all the rows that chains of matches connect"),
    ]
    .map(|(name, help)| PossibleValue::new(name).help(help))
}

fn parse_tau(text: &str) -> Result<f64, &'static str> {
    let tau = text.parse().ok().filter(|tau: &f64| tau.is_finite());
    tau.ok_or("give a number, such as a cosine similarity of 0.95")
}
