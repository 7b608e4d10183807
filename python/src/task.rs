//! Runs futures on the module's own threads.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use datafusion_sieve::job::{self, SessionOptions};
use futures::FutureExt;
use parking_lot::{Condvar, Mutex};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::task::AbortHandle;

use crate::error::{Error, exception, guarded, of_panic};
use crate::exit::{OpenCall, check_not_exiting};

/// This is enough to plan and run the most deeply nested statement that is accepted.
const STACK_BYTES: usize = 128 << 20;

/// The runtime, and the process that started it. This is locked only with the GIL, so never
/// during a fork.
static RUNTIME: Mutex<Option<(u32, Runtime)>> = Mutex::new(None);

/// The runtime starts at first use, so that a process that has only imported the module may fork.
pub fn runtime() -> PyResult<Handle> {
    check_not_exiting()?;
    let mut started = RUNTIME.lock();
    let (process, runtime) = match &*started {
        Some(started) => started,
        None => started.insert((std::process::id(), start_runtime()?)),
    };
    if *process != std::process::id() {
        return Err(Error::new_err(
            "datafusion_sieve was used before this process was forked, and its threads do not survive a fork; \
             start processes with multiprocessing.get_context('spawn')",
        ));
    }
    Ok(runtime.handle().clone())
}

fn start_runtime() -> PyResult<Runtime> {
    crate::warnings::start_collecting();
    // A panic is raised as an exception, so it need not be printed too.
    std::panic::set_hook(Box::new(|_| {}));
    Builder::new_multi_thread()
        .worker_threads(SessionOptions::default().threads())
        .thread_name("sieve")
        .thread_stack_size(STACK_BYTES)
        .enable_all()
        .build()
        .map_err(|error| Error::new_err(format!("cannot start threads: {error}")))
}

/// The runtime, if this process has started one and has not shut it down.
pub fn running_runtime() -> Option<Handle> {
    let started = RUNTIME.lock();
    let (process, runtime) = started.as_ref()?;
    (*process == std::process::id()).then(|| runtime.handle().clone())
}

/// Gives up the runtime to be shut down, if this process has started one.
pub fn take_runtime() -> Option<Runtime> {
    let is_own = |started: &mut (u32, Runtime)| started.0 == std::process::id();
    Some(RUNTIME.lock().take_if(is_own)?.1)
}

/// Makes the Python value, once the GIL is held.
type Conversion = Box<dyn FnOnce(Python) -> PyResult<Py<PyAny>> + Send>;

#[derive(Default)]
struct Slot {
    result: Mutex<Option<Conversion>>,
    filled: Condvar,
}

/// Work that is running.
#[pyclass(frozen, module = "datafusion_sieve._native")]
pub struct Task {
    slot: Arc<Slot>,
    handle: AbortHandle,
}

impl Task {
    pub fn start<T>(work: impl Future<Output = job::Result<T>> + Send + 'static) -> PyResult<Self>
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        Self::start_then(work, |py, result| {
            result.map_err(|e| exception(py, e))?.into_py_any(py)
        })
    }

    /// `convert` runs on the thread that asks for the result.
    pub fn start_then<T: Send + 'static>(
        work: impl Future<Output = T> + Send + 'static,
        convert: impl FnOnce(Python, T) -> PyResult<Py<PyAny>> + Send + 'static,
    ) -> PyResult<Self> {
        let slot = Arc::new(Slot::default());
        let shared = Arc::clone(&slot);
        let task = runtime()?.spawn(async move {
            let outcome = AssertUnwindSafe(work).catch_unwind().await;
            *shared.result.lock() = Some(Box::new(move |py| match outcome {
                Ok(value) => convert(py, value),
                Err(payload) => Err(of_panic(&*payload)),
            }));
            shared.filled.notify_all();
        });
        let handle = task.abort_handle();
        Ok(Self { slot, handle })
    }
}

#[pymethods]
impl Task {
    /// Waits for up to `seconds`, and says whether the work has ended.
    fn wait(&self, py: Python, seconds: f64) -> PyResult<bool> {
        let _call = OpenCall::enter(py)?;
        Ok(py.detach(|| {
            let mut result = self.slot.result.lock();
            let patience = Duration::from_secs_f64(seconds);
            let filled = &self.slot.filled;
            filled.wait_while_for(&mut result, |result| result.is_none(), patience);
            result.is_some()
        }))
    }

    fn cancel(&self) {
        self.handle.abort();
    }

    fn result(&self, py: Python) -> PyResult<Py<PyAny>> {
        let conversion = self.slot.result.lock().take();
        let conversion = conversion.ok_or_else(|| Error::new_err("the task has no result"))?;
        guarded(py, || conversion(py))
    }
}
