//! Takes the places in Lance's source out of its errors, as they leave this crate.
//!
//! Most of Lance's messages end in a path such as `, /build/lance/src/io.rs:12:5`, which tells a user nothing. A message
//! may also quote another one, so a path can stand anywhere in the text.

use std::error::Error;
use std::fmt;

use datafusion::common::{DataFusionError, Result};
use futures::TryFutureExt;

use crate::Pending;

/// Boxes `work` for a caller in another crate, with its error made [`readable`].
pub(crate) fn pending<'a, T: 'a>(
    work: impl Future<Output = Result<T>> + Send + 'a,
) -> Pending<'a, T> {
    Box::pin(work.map_err(readable::<DataFusionError>))
}

/// Returns `error` with a text that has no place in Lance's source. Lance's own error stays among its causes.
pub(crate) fn readable<E: Into<DataFusionError>>(error: E) -> DataFusionError {
    match error.into() {
        DataFusionError::Context(context, cause) => {
            readable::<DataFusionError>(*cause).context(context)
        }
        DataFusionError::External(cause) if cause.is::<lance::Error>() => {
            DataFusionError::External(Box::new(ReadableError(cause)))
        }
        other => other,
    }
}

struct ReadableError(Box<dyn Error + Send + Sync>);

impl fmt::Display for ReadableError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&without_source_locations(&self.0.to_string()))
    }
}

// This is the form that `unwrap` and a failing `main` print.
impl fmt::Debug for ReadableError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Debug::fmt(&self.to_string(), f)
    }
}

impl Error for ReadableError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(&*self.0)
    }
}

pub(crate) fn without_source_locations(text: &str) -> String {
    fn after_location(part: &str) -> Option<&str> {
        let (path, rest) = part.split_once(".rs:")?;
        let path = path.trim_start_matches("location: ");
        let is_source = path.contains("/src/") && (path.starts_with('/') || !path.contains(' '));
        let is_digit = |sign: char| sign.is_ascii_digit();
        let column = rest.trim_start_matches(is_digit).strip_prefix(':')?;
        is_source.then(|| column.trim_start_matches(is_digit))
    }
    let mut parts = text.split(", ");
    let mut plain = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        match after_location(part) {
            Some(rest) => plain += rest,
            None => plain.extend([", ", part]),
        }
    }
    plain
}
