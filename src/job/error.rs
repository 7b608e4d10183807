//! Errors as a job's caller wants them: sorted by whose fault they are, and in its own words.

use std::error::Error as StdError;
use std::sync::Arc;
use std::{fmt, io};

use datafusion::arrow::error::ArrowError;
use datafusion::common::DataFusionError;
use futures::future::BoxFuture;
use sieve_runtime::message;
use sieve_runtime::messages::Message;
pub use sieve_runtime::messages::Spelling;

/// The result of a job.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a job failed. Its text is meant for the user.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: Message,
    spelling: Spelling,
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

impl Error {
    pub(super) fn new(kind: ErrorKind, message: impl Into<Message>) -> Self {
        Self {
            kind,
            message: message.into(),
            spelling: Spelling::default(),
            cause: None,
        }
    }

    pub(super) fn invalid(message: impl Into<Message>) -> Self {
        Self::new(ErrorKind::InvalidArgument, message)
    }

    /// What sort of failure it is, such as a wrong option or a missing file.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Whether the message tells the user of an option, which shows that an option can put it right.
    pub(super) fn names_an_option(&self) -> bool {
        self.message.keywords != self.message.flags
    }

    pub(super) fn with_kind(self, kind: ErrorKind) -> Self {
        Self { kind, ..self }
    }

    pub(super) fn while_writing(self, path: &str) -> Self {
        Self {
            message: self.message.after(format!("cannot write '{path}': ")),
            ..self
        }
    }

    /// The same error, with the options that it names in `spelling`.
    #[must_use]
    pub fn spelled(self, spelling: Spelling) -> Self {
        Self { spelling, ..self }
    }

    #[cfg(feature = "cli")]
    pub(crate) fn is_broken_pipe(&self) -> bool {
        matches!(self.cause.as_deref(), Some(DataFusionError::IoError(error)) if error.kind() == io::ErrorKind::BrokenPipe)
    }
}

/// `work` as the public API returns it: boxed, so that it is compiled in this crate, and with its error in `spelling`.
pub(super) fn boxed<T>(
    spelling: Spelling,
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> BoxFuture<'static, Result<T>> {
    Box::pin(async move { work.await.map_err(|error| error.spelled(spelling)) })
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
        let text = PREFIXES.iter().fold(error.strip_backtrace(), strip);
        // Other errors may have wrapped the one that names an option, and their words come before its own.
        let named = Message::inside(&error).and_then(|named| {
            let context = text.strip_suffix(&named.keywords)?;
            Some(named.after(context))
        });
        let is_short = sieve_runtime::is_short_of_memory(&error);
        let message = match text.rsplit_once("; ").filter(|_| is_short) {
            Some((shortage, advice)) => {
                message!("{shortage}; raise {MEMORY_LIMIT}, or in SQL {advice}")
            }
            None => named.unwrap_or_else(|| text.into()),
        };
        Self {
            kind: kind_of(&error),
            message,
            spelling: Spelling::default(),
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
        f.write_str(self.message.spelled(self.spelling))
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(self.cause.as_deref()?)
    }
}
