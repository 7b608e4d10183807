//! What a job is told.

use datafusion::prelude::DataFrame;
use sieve_dedup::Rule;
use sieve_engine::search::{DEFAULT_NPROBE, StopRule};
use sieve_io::text_forms::TextNames;
use sieve_runtime::message;

use super::error::{Error, Result, Spelling};
use crate::measure::Measure;
use crate::spec::{DEFAULT_LOSS, Spec};

/// Rows to deduplicate, or to compare with.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Source {
    /// Files, folders, globs or URLs, read as one table.
    Paths(Vec<String>),
    /// Rows that the caller has. A reference table's must be the same each time they are read.
    Frame {
        /// What errors and the report call it.
        name: String,
        /// The rows, in the order that gives them their positions.
        frame: Box<DataFrame>,
    },
}

impl Source {
    /// One file, folder, glob or URL.
    pub fn path(path: impl Into<String>) -> Self {
        Self::Paths(vec![path.into()])
    }

    /// Several, read as one table.
    pub fn paths(paths: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self::Paths(paths.into_iter().map(Into::into).collect())
    }

    /// The rows of `frame`, which errors and the report call `name`.
    pub fn frame(name: impl Into<String>, frame: DataFrame) -> Self {
        Self::Frame {
            name: name.into(),
            frame: Box::new(frame),
        }
    }

    pub(super) fn named_paths(&self) -> &[String] {
        match self {
            Self::Paths(paths) => paths,
            Self::Frame { .. } => &[],
        }
    }
}

/// Where a table's pictures are. Each is a file's bytes, a path, or Hugging Face's struct of both.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Image {
    /// In the column that is found by its name or its type.
    Found,
    /// In this column, or at this path into one. A reference table that lacks it has its pictures found.
    Column(String),
}

impl From<String> for Image {
    /// An empty name stands for [`Image::Found`].
    fn from(name: String) -> Self {
        if name.is_empty() {
            Self::Found
        } else {
            Self::Column(name)
        }
    }
}

/// Which rows are duplicates, and which of them is kept. Those options that the SQL function
/// `deduplicate` has mean the same here, and `None` is its default.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Rows at least this similar are duplicates.
    pub tau: Option<f64>,
    /// `cosine`, `l2` or `dot` for vectors, `jaccard` or `containment` for the wording of texts, or `identical` for any
    /// values. The last three need no `tau`. Under `l2`, `tau` is the greatest distance, and every similarity that
    /// the job reports is a distance.
    pub metric: Option<String>,
    /// In place of `tau`: find the threshold that keeps about this many rows.
    pub target_rows: Option<u64>,
    /// The vector column, or a path into a column, such as `response.data[0].embedding`.
    pub column: Option<String>,
    /// How the vectors are stored, where their type does not say: `float32`, `float16`, `bfloat16`,
    /// `base64`, `uint8` or `bits`.
    pub encoding: Option<String>,
    /// The format of the input's files, such as `jsonl`, where their names do not say.
    pub input_format: Option<String>,
    /// The one split to read of an input that is a Hugging Face folder.
    pub split: Option<String>,
    /// The column that names a row, or a path into one.
    pub id: Option<String>,
    /// `greedy`, `earlier` or `components`.
    pub rule: Option<String>,
    /// Which row of a group is kept, such as `quality DESC, id`.
    pub order_by: Option<String>,
    /// Match only rows that are equal in this column.
    pub within: Option<String>,
    /// A second condition, in SQL, such as `a.language = b.language`. A pair matches only if it is true. `a` is the row
    /// ahead or the reference row, and `b` is the other.
    pub confirm: Option<String>,
    /// Reference tables. Rows that match them are dropped too.
    pub against: Vec<Source>,
    /// Adds the kept rows to `against`, which must be the path of one Lance table, and brings its
    /// index up to date. A table that does not exist is created.
    pub append: bool,
    /// Lets `append` add the input's new columns to the corpus, where they are null for the older rows.
    pub add_columns: bool,
    /// `false` compares with the reference tables only.
    pub self_match: bool,
    /// How far to search: a number, `auto`, `full` or `exact`.
    pub window: Option<String>,
    /// The most partitions that a row visits.
    pub nprobe: Option<u32>,
    /// The share of matches that the `auto` window may lose.
    pub loss: Option<f64>,
    /// The texts to compare: columns, paths into them, or conversations. Under a metric of vectors they are embedded, if
    /// the input has no vectors or `model` is given. `tau` is then 0.9 by
    /// default, and the tables are read twice. The report and the examples show these columns, or
    /// else the one with the most text.
    pub text: Vec<String>,
    /// Compares pictures, by the built-in descriptor or by `model`. With the descriptor, `tau` is 0.94 by default. Unless
    /// `order_by` is given, the picture with the most pixels is kept. It needs the feature `embed`.
    pub image: Option<Image>,
    /// The text of the reference tables, where it has other names than `text`. Each table uses those that it has.
    pub against_text: Vec<String>,
    /// Of a conversation in `text`, only the turns of these roles are compared.
    pub role: Vec<String>,
    /// The number of words in a shingle, under `jaccard` and `containment`. It is 5 by default.
    pub ngram: Option<usize>,
    /// What embeds `text` or `image`.
    #[cfg(feature = "embed")]
    pub model: Option<crate::text::TextModel>,
    /// Adds the vectors of `text` or `image` to the kept rows, as a column of this name.
    #[cfg(feature = "embed")]
    pub keep_vectors: Option<String>,
    /// A local folder in which [`run`](super::run) and [`search`](super::search) keep their finished work, so that the
    /// same job goes on after a kill. So does writing an [`Outcome`](super::Outcome). If the work there is another job's,
    /// it is removed with a warning.
    pub checkpoint: Option<String>,
    /// How errors name these options.
    pub spelling: Spelling,
    /// Whether the command writes a report and was told to be quiet. Released scripts name `text` just for such a report,
    /// and expect no warning that it is not compared.
    #[cfg_attr(not(feature = "embed"), allow(dead_code))]
    pub(crate) is_quiet_report: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            tau: None,
            metric: None,
            target_rows: None,
            column: None,
            encoding: None,
            input_format: None,
            split: None,
            id: None,
            rule: None,
            order_by: None,
            within: None,
            confirm: None,
            against: Vec::new(),
            append: false,
            add_columns: false,
            self_match: true,
            window: None,
            nprobe: None,
            loss: None,
            text: Vec::new(),
            image: None,
            against_text: Vec::new(),
            role: Vec::new(),
            ngram: None,
            #[cfg(feature = "embed")]
            model: None,
            #[cfg(feature = "embed")]
            keep_vectors: None,
            checkpoint: None,
            spelling: Spelling::default(),
            is_quiet_report: false,
        }
    }
}

impl Options {
    /// Parses the options that the operator takes, and checks all that can be checked without the tables.
    pub(super) fn spec(&self) -> Result<Spec> {
        self.check_job()?;
        let metric = Measure::parse(self.metric.as_deref(), self.ngram)?;
        #[cfg(feature = "embed")]
        if metric.of_vectors().is_none() && (self.model.is_some() || self.keep_vectors.is_some()) {
            return Err(Error::invalid(message!(
                "{METRIC} '{}' uses no model, so leave out {MODEL} and {KEEP_VECTORS}",
                metric.name()
            )));
        }
        if self.image.is_some() && !cfg!(feature = "embed") {
            return Err(Error::invalid(message!(
                "{IMAGE} needs a build with the cargo feature `embed`"
            )));
        }
        let default_threshold = (metric.default_threshold()).filter(|_| self.target_rows.is_none());
        let spec = Spec {
            metric,
            tau: self.tau.or(default_threshold),
            rule: self.parsed_rule()?,
            self_match: self.self_match && metric.is_symmetric(),
            window: self.parsed_window()?,
            nprobe: self.nprobe.unwrap_or(DEFAULT_NPROBE),
            column: self.column.clone(),
            encoding: self.encoding.as_deref().map(str::parse).transpose()?,
            texts: TextNames {
                own: self.text.clone(),
                against: self.against_text.clone(),
                roles: self.role.clone(),
            },
            confirm: self.confirm.clone(),
            id: self.id.clone(),
            within: self.within.clone(),
            order_by: self.order_by.clone(),
        };
        spec.check(!self.against.is_empty())?;
        Ok(spec)
    }

    /// Checks the options that only a job has.
    fn check_job(&self) -> Result<()> {
        let fault = match self.target_rows {
            None => return Ok(()),
            Some(_) if self.tau.is_some() => message!("give {TAU} or {TARGET_ROWS}, not both"),
            // A second run would find another threshold, and add what the first had dropped.
            Some(_) if self.append => message!("{APPEND} needs {TAU}, and not {TARGET_ROWS}"),
            Some(0) => message!("{TARGET_ROWS} must be 1 or more"),
            Some(_) => return Ok(()),
        };
        Err(Error::invalid(fault))
    }

    fn parsed_rule(&self) -> Result<Rule> {
        let Some(name) = &self.rule else {
            return Ok(Rule::default());
        };
        let found = (Rule::ALL.into_iter()).find(|rule| rule.name().eq_ignore_ascii_case(name));
        found.ok_or_else(|| {
            let names = Rule::ALL.map(Rule::name).join("', '");
            Error::invalid(message!("{RULE} must be one of '{names}', not '{name}'"))
        })
    }

    fn parsed_window(&self) -> Result<StopRule> {
        let loss = self.loss.unwrap_or(DEFAULT_LOSS);
        if !(loss > 0.0 && loss < 1.0) {
            let fault = message!("{LOSS} must be a share above 0 and below 1, not {loss}");
            return Err(Error::invalid(fault));
        }
        let name = self.window.as_deref().unwrap_or("auto");
        StopRule::parse(name, loss).ok_or_else(|| {
            Error::invalid(message!(
                "{WINDOW} must be {}, not '{name}'",
                StopRule::EXPECTED
            ))
        })
    }
}

/// The files that a job writes. A table's format is given by its extension, and it may be a URL.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Outputs {
    /// For the kept rows, in input order and with the input's columns.
    pub kept: Option<String>,
    /// For the dropped rows without their vectors, each with the row that it duplicates.
    pub duplicates: Option<String>,
    /// For the report, a local HTML file.
    pub report: Option<String>,
    /// Write every row to `kept`, with the columns `keep`, `duplicate_of`, `duplicate_similarity` and `group_size`.
    pub mark: bool,
    /// Give `duplicates` the file and row of each dropped row, and of the row that it duplicates.
    pub locate: bool,
    /// Replace outputs that exist. An input is never replaced.
    pub force: bool,
    /// In CSV and TSV, put an apostrophe before text that a spreadsheet would run as a formula.
    pub escape_formulas: bool,
}

impl Outputs {
    pub(super) fn paths(&self) -> Vec<&String> {
        [&self.kept, &self.duplicates, &self.report]
            .into_iter()
            .flatten()
            .collect()
    }
}
