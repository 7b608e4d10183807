//! The arguments of `sieve dedup`.

use clap::Args;

#[derive(Args)]
pub struct DedupArgs {
    /// Files, folders, globs or URLs: Parquet, Lance, Arrow, JSON Lines, CSV or .npy
    #[arg(required = true, value_name = "INPUT")]
    pub inputs: Vec<String>,
    /// Rows at least this similar, by cosine, are duplicates
    #[arg(long, value_name = "T", allow_negative_numbers = true, required_unless_present = "target_rows", value_parser = parse_tau)]
    pub tau: Option<f64>,
    /// Find the threshold that keeps about this many rows
    #[arg(long, value_name = "N", conflicts_with = "tau", value_parser = clap::value_parser!(u64).range(1..))]
    pub target_rows: Option<u64>,
    /// Write the kept rows here; the extension gives the format
    #[arg(short, long, value_name = "OUT")]
    pub output: Option<String>,
    /// The vector column [default: the only one]
    #[arg(long)]
    pub column: Option<String>,
    /// The column that names a row [default: id, or else its position]
    #[arg(long, value_name = "COLUMN")]
    pub id: Option<String>,
    /// Which rows a match drops
    #[arg(long, default_value = "greedy", value_parser = ["greedy", "earlier", "components"])]
    pub rule: String,
    /// Which row of a group is kept, such as 'quality DESC, id' [default: the least id]
    #[arg(long, value_name = "EXPRS")]
    pub order_by: Option<String>,
    /// Match only rows that are equal in this column
    #[arg(long, value_name = "COLUMN")]
    pub within: Option<String>,
    /// Also drop rows that match this reference table; may be repeated
    #[arg(long, value_name = "TABLE")]
    pub against: Vec<String>,
    /// Compare with the reference table only
    #[arg(long, requires = "against")]
    pub no_self_match: bool,
    /// How far to search: a number, auto, full or exact
    #[arg(long, default_value = "auto")]
    pub window: String,
    /// Write the dropped rows here, without their vectors, each with the row it duplicates
    #[arg(long, value_name = "FILE")]
    pub duplicates: Option<String>,
    /// Write a report here, as one HTML page
    #[arg(long, value_name = "FILE.html")]
    pub report: Option<String>,
    /// The column that the report shows [default: the one with the most text]
    #[arg(long, value_name = "COLUMN", requires = "report")]
    pub text: Option<String>,
    /// Print the summary as JSON
    #[arg(long)]
    pub json: bool,
    /// Replace output files that exist
    #[arg(long)]
    pub force: bool,
    /// Show no progress
    #[arg(short, long)]
    pub quiet: bool,
}

fn parse_tau(text: &str) -> Result<f64, &'static str> {
    let tau = text.parse().ok().filter(|tau: &f64| tau.abs() <= 1.0);
    tau.ok_or("give a cosine similarity from -1 to 1, such as 0.95")
}
