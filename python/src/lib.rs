//! The native half of the Python package: thin handles on the job, the session and their futures.
//!
//! Nothing here waits with the GIL held. Slow work is a [`task::Task`], which `_tasks.py` polls.
//!
//! It uses the system's allocator. mimalloc 3 crashes beside pyarrow's own copy, and under mimalloc 2 a scan's peak
//! memory grows with the size of its file.

#![forbid(unsafe_code)]

mod error;
mod exit;
mod job;
mod rows;
mod session;
mod task;
mod text;
mod warnings;

use pyo3::prelude::*;

#[pymodule]
mod _native {
    use std::ffi::OsString;

    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::{
        error::Error,
        exit::prepare_for_exit,
        job::{Job, Outcome},
        rows::{Batches, Rows},
        session::{Session, Statement, open_session},
        task::Task,
        text::embed,
        warnings::take_warnings,
    };

    #[pymodule_init]
    fn init(module: &Bound<PyModule>) -> PyResult<()> {
        let default_model = datafusion_sieve::text::TextModel::default();
        module.add("__default_model__", default_model.to_string())?;
        module.add("__version__", env!("CARGO_PKG_VERSION"))
    }

    /// The `sieve` command. Returns its exit status.
    #[pyfunction]
    fn main(py: Python, arguments: Vec<OsString>) -> u8 {
        py.detach(|| datafusion_sieve::cli::main(arguments))
    }
}
