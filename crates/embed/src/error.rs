//! What can go wrong, in words for the user.

use std::panic::{AssertUnwindSafe, catch_unwind};

/// Why a model did not load or run. The message says what to do, and never holds a token.
#[derive(Clone, Debug)]
pub struct Error(pub(crate) String);

/// The result of this crate's calls.
pub type Result<T> = std::result::Result<T, Error>;

impl std::fmt::Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Error {}

/// The libraries below panic on some damaged models. This makes that an error.
pub(crate) fn without_panic<T>(model: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let owned = panic.downcast_ref::<String>().map(String::as_str);
        let reason = owned.or_else(|| panic.downcast_ref::<&str>().copied());
        Err(Error(format!(
            "model '{model}' failed, and its files may be damaged: {}",
            reason.unwrap_or("no reason was given")
        )))
    })
}
