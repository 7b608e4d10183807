//! Takes every other thread out of this module before the interpreter exits.
//!
//! Until Python 3.14, a thread that asks for the GIL during finalisation is unwound, which aborts
//! the process if there is Rust on its stack: <https://github.com/python/cpython/issues/87135>.
//! A daemon thread asks for it after each wait. The runtime's threads ask for it to call the
//! caller's model, and to free memory that belongs to NumPy.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use pyo3::exceptions::PySystemExit;
use pyo3::prelude::*;

/// A model of the caller's that never returns must not keep the process from ending.
const PATIENCE: Duration = Duration::from_secs(10);

static EXITING_THREAD: OnceLock<ThreadId> = OnceLock::new();
static OPEN_CALLS: AtomicUsize = AtomicUsize::new(0);

/// Ends the calling thread quietly, as SystemExit does, if another is exiting the interpreter.
pub fn check_not_exiting() -> PyResult<()> {
    match EXITING_THREAD.get() {
        Some(&exiting) if exiting != thread::current().id() => Err(PySystemExit::new_err(())),
        _ => Ok(()),
    }
}

/// Marks a call that may give up the GIL. The interpreter's exit waits until this is dropped.
pub struct OpenCall(());

impl OpenCall {
    /// The GIL keeps [`prepare_for_exit`] from starting between the check and the count.
    pub fn enter(_: Python) -> PyResult<Self> {
        check_not_exiting()?;
        OPEN_CALLS.fetch_add(1, Ordering::SeqCst);
        Ok(Self(()))
    }
}

impl Drop for OpenCall {
    fn drop(&mut self) {
        OPEN_CALLS.fetch_sub(1, Ordering::SeqCst);
    }
}

/// The package registers this with `atexit`. A later handler that uses the package gets a new runtime.
#[pyfunction]
pub fn prepare_for_exit(py: Python) {
    EXITING_THREAD.get_or_init(|| thread::current().id());
    let Some(runtime) = crate::task::take_runtime() else {
        return;
    };
    py.detach(|| {
        let started = Instant::now();
        while OPEN_CALLS.load(Ordering::SeqCst) > 0 && started.elapsed() < PATIENCE {
            thread::sleep(Duration::from_millis(1));
        }
        runtime.shutdown_timeout(PATIENCE);
    });
}
