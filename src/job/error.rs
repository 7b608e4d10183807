//! Errors as a job's caller wants them: sorted by whose fault they are, and in its own words.

use std::error::Error as StdError;
use std::sync::Arc;
use std::{fmt, io};

use datafusion::arrow::error::ArrowError;
use datafusion::common::DataFusionError;
use futures::future::BoxFuture;

/// The result of a job.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a job failed. Its text is meant for the user.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    cause: Option<Arc<DataFusionError>>,
}

/// The failures that a caller may want to tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An option is wrong, or does not suit the input.
    InvalidArgument,
    /// An input does not exist, or the folder of an output.
    MissingFile,
    /// Anything else, such as a damaged file or a full disk.
    Other,
}

/// How an error names an option.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Spelling {
    /// As SQL, Python and [`Options`](super::Options) do: `order_by`.
    #[default]
    Keywords,
    /// As the command does: `--order-by`.
    Flags,
}

/// The options that messages name.
const KEYWORDS: &[&str] = &[
    "against",
    "append",
    "cluster",
    "column",
    "duplicates",
    "encoding",
    "escape_formulas",
    "force",
    "id",
    "input_format",
    "keep_vectors",
    "memory_limit",
    "metric",
    "model",
    "order_by",
    "report",
    "rule",
    "split",
    "target_rows",
    "tau",
    "text",
    "threads",
    "window",
    "within",
];

impl Error {
    pub(super) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
            cause: None,
        }
    }

    pub(super) fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidArgument, message)
    }

    /// Whose fault it is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(super) fn with_kind(self, kind: ErrorKind) -> Self {
        Self { kind, ..self }
    }

    pub(super) fn while_writing(self, path: &str) -> Self {
        Self {
            message: format!("cannot write '{path}': {}", self.message),
            ..self
        }
    }

    /// The same error, with the options that it names in `spelling`.
    #[must_use]
    pub fn spelled(mut self, spelling: Spelling) -> Self {
        for keyword in KEYWORDS {
            let (quoted, flag) = (
                format!("`{keyword}`"),
                format!("--{}", keyword.replace('_', "-")),
            );
            // The SQL functions begin a message with the bare name of the argument at fault.
            if let Some(rest) = self.message.strip_prefix(&format!("{keyword} must ")) {
                self.message = format!("{quoted} must {rest}");
            }
            self.message = match spelling {
                Spelling::Flags => self.message.replace(&quoted, &flag),
                Spelling::Keywords => replace_word(&self.message, &flag, &quoted),
            };
        }
        self
    }

    #[cfg(feature = "cli")]
    pub(crate) fn is_broken_pipe(&self) -> bool {
        matches!(self.cause.as_deref(), Some(DataFusionError::IoError(error)) if error.kind() == io::ErrorKind::BrokenPipe)
    }
}

/// Replaces `word` wherever it is not part of a longer one, such as a file's name.
fn replace_word(text: &str, word: &str, by: &str) -> String {
    let continues = |c: char| c.is_alphanumeric() || c == '-';
    let (mut replaced, mut copied) = (String::new(), 0);
    for (start, _) in text.match_indices(word) {
        let end = start + word.len();
        if !text[..start].ends_with(continues) && !text[end..].starts_with(continues) {
            replaced.extend([&text[copied..start], by]);
            copied = end;
        }
    }
    replaced + &text[copied..]
}

impl Spelling {
    /// `work` as the public API returns it: boxed, so that it is compiled in this crate, and with
    /// its error in this spelling.
    pub(super) fn boxed<T>(
        self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> BoxFuture<'static, Result<T>> {
        Box::pin(async move { work.await.map_err(|error| error.spelled(self)) })
    }
}

fn kind_of(error: &DataFusionError) -> ErrorKind {
    let mut causes = std::iter::successors(Some(error as &dyn StdError), |&cause| cause.source());
    let is_missing = causes.any(|cause| {
        cause.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::NotFound)
            || matches!(
                cause.downcast_ref(),
                Some(object_store::Error::NotFound { .. })
            )
    });
    match error.find_root() {
        _ if is_missing => ErrorKind::MissingFile,
        DataFusionError::Plan(_)
        | DataFusionError::SQL(..)
        | DataFusionError::SchemaError(..)
        | DataFusionError::Configuration(_) => ErrorKind::InvalidArgument,
        _ => ErrorKind::Other,
    }
}

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        const PREFIXES: [&str; 4] = [
            "Error during planning: ",
            "Execution error: ",
            "External error: ",
            "IO error: ",
        ];
        let strip = |message: String, prefix: &&str| message.replace(prefix, "");
        Self {
            kind: kind_of(&error),
            message: PREFIXES.iter().fold(error.strip_backtrace(), strip),
            cause: Some(Arc::new(error)),
        }
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        DataFusionError::from(error).into()
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        DataFusionError::from(error).into()
    }
}

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(self.cause.as_deref()?)
    }
}
