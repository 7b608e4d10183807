//! The engine's errors as Python's exceptions.

use std::any::Any;
use std::error::Error as StdError;
use std::panic::{AssertUnwindSafe, catch_unwind};

use datafusion_sieve::job::{self, ErrorKind, Spelling};
use pyo3::exceptions::{PyException, PyFileNotFoundError, PyValueError};
use pyo3::prelude::*;

use crate::exit::OpenCall;

pyo3::create_exception!(
    datafusion_sieve,
    Error,
    PyException,
    "A failure that is no fault of an argument, such as a damaged file or a statement that cannot run."
);

pub fn exception(py: Python, error: job::Error) -> PyErr {
    let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
    // An exception from the caller's own model is raised as it was.
    if let Some(raised) = causes.find_map(<dyn StdError>::downcast_ref::<PyErr>) {
        return raised.clone_ref(py);
    }
    let error = error.spelled(Spelling::Keywords);
    match error.kind() {
        ErrorKind::InvalidArgument => PyValueError::new_err(error.to_string()),
        ErrorKind::MissingFile => PyFileNotFoundError::new_err(error.to_string()),
        _ => Error::new_err(error.to_string()),
    }
}

pub fn of_panic(payload: &(dyn Any + Send)) -> PyErr {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    let text = text.or(payload.downcast_ref::<&str>().copied());
    Error::new_err(format!("internal error: {}", text.unwrap_or("unknown")))
}

/// Runs a call into Arrow. It panics on some malformed arrays, and PyO3 would raise that as a
/// `BaseException`, which `except Exception` misses. It also runs Python, which gives up the GIL.
pub fn guarded<T>(py: Python, work: impl FnOnce() -> PyResult<T>) -> PyResult<T> {
    let _call = OpenCall::enter(py)?;
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|payload| Err(of_panic(&*payload)))
}
