//! A session, and SQL in it.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_pyarrow::PyArrowType;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{ScalarValue, TableReference};
use datafusion::datasource::MemTable;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion_sieve::job::{self, ErrorKind, SessionOptions, Source, parse_size};
use parking_lot::Mutex;
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::error::{Error, exception};
use crate::exit::OpenCall;
use crate::rows::{Batches, Holding, Rows, export_schema, import};
use crate::task::Task;

#[pyclass(frozen, module = "datafusion_sieve._native")]
pub struct Session(pub job::Session);

#[pyfunction]
pub fn open_session(
    memory_limit: Option<&str>,
    threads: Option<usize>,
    cluster: Option<String>,
) -> PyResult<Task> {
    let size = |text| {
        parse_size(text)
            .map_err(|error| PyValueError::new_err(format!("`memory_limit` is '{text}'; {error}")))
    };
    let mut options = SessionOptions::default();
    options.memory_limit = memory_limit.map(size).transpose()?;
    options.threads = threads;
    options.cluster = cluster;
    let session = options.open();
    Task::start(async { session.await.map(Session) })
}

#[pymethods]
impl Session {
    fn stage(&self) -> Option<(&'static str, u64, Option<u64>)> {
        let stage = self.0.progress.stage()?;
        Some((stage.name, stage.done, stage.total))
    }

    fn register(&self, name: &str, rows: Rows) -> PyResult<Task> {
        let ctx = self.0.ctx.clone();
        let name = TableReference::from(name);
        Task::start(async move {
            let table = match rows.0 {
                Holding::Files(paths) => Source::Paths(paths).open(&ctx).await?,
                Holding::Memory { table, .. } => table,
            };
            ctx.deregister_table(name.clone())?;
            ctx.register_table(name, table)?;
            Ok(())
        })
    }

    fn deregister(&self, py: Python, name: &str) -> PyResult<()> {
        crate::task::runtime()?;
        let _call = OpenCall::enter(py)?;
        // A thread that holds the catalog's lock may want the GIL, to free NumPy's memory.
        let removed = py.detach(|| self.0.ctx.deregister_table(name).map(drop));
        removed.map_err(|error| exception(py, error.into()))
    }

    fn history(&self, corpus: &str) -> PyResult<Task> {
        let runs = job::history(&self.0.ctx, corpus);
        Task::start(async { runs.await.map(PyArrowType) })
    }

    /// The summary is JSON.
    fn undo(&self, corpus: &str, run: Option<u64>) -> PyResult<Task> {
        let summary = job::undo(&self.0.ctx, corpus, run);
        Task::start(async {
            Ok(serde_json::to_string(&summary.await?).map_err(std::io::Error::from)?)
        })
    }

    fn sql(&self, query: String, parameters: HashMap<String, Bound<PyAny>>) -> PyResult<Task> {
        let value = |(name, array): (String, Bound<PyAny>)| {
            let value = ScalarValue::try_from_array(&import(&array)?, 0);
            Ok((name, value.map_err(|e| exception(array.py(), e.into()))?))
        };
        let parameters = parameters.into_iter().map(value).collect::<PyResult<_>>()?;
        self.0.progress.clear();
        let ctx = self.0.ctx.clone();
        let statement = async { Statement::plan(run(ctx, query, parameters).await?).await };
        Task::start_then(statement, |py, statement| match statement {
            Ok(statement) => statement.into_py_any(py),
            // What is wrong with the SQL is the statement's failure, whenever it is found.
            Err(error) if error.kind() == ErrorKind::InvalidArgument => {
                Err(Error::new_err(error.to_string()))
            }
            Err(error) => Err(exception(py, error)),
        })
    }
}

/// Plans a query, and runs any other statement.
async fn run(
    ctx: SessionContext,
    query: String,
    parameters: HashMap<String, ScalarValue>,
) -> job::Result<DataFrame> {
    let frame = datafusion_sieve::sql_with_parameters(&ctx, &query, parameters).await?;
    // DataFusion leaves these to run when their row count is read, which may be never, or twice.
    if !is_change(frame.logical_plan()) {
        return Ok(frame);
    }
    let schema = Arc::clone(frame.schema().inner());
    let counts = frame.collect().await?;
    let schema = counts.first().map_or(schema, |batch| batch.schema());
    Ok(ctx.read_table(Arc::new(MemTable::try_new(schema, vec![counts])?))?)
}

fn is_change(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Analyze(analyze) => is_change(&analyze.input),
        other => matches!(other, LogicalPlan::Dml(_) | LogicalPlan::Copy(_)),
    }
}

#[pyclass(frozen, module = "datafusion_sieve._native")]
pub struct Statement {
    frame: DataFrame,
    schema: SchemaRef,
    /// The plan that gave `schema`, which the first reading runs.
    unused: Mutex<Option<Arc<dyn ExecutionPlan>>>,
}

impl Statement {
    /// Only the physical plan knows the batches' exact types.
    async fn plan(frame: DataFrame) -> job::Result<Self> {
        let plan = frame.clone().create_physical_plan().await?;
        Ok(Self {
            frame,
            schema: plan.schema(),
            unused: Mutex::new(Some(plan)),
        })
    }
}

#[pymethods]
impl Statement {
    fn schema(&self, py: Python) -> PyResult<Py<PyAny>> {
        export_schema(py, &self.schema)
    }

    fn start(&self) -> PyResult<Batches> {
        crate::task::runtime()?;
        let frame = self.frame.clone();
        let plan = self.unused.lock().take();
        Ok(Batches::new(async move {
            Ok(match plan {
                Some(plan) => execute_stream(plan, Arc::new(frame.task_ctx()))?,
                None => frame.execute_stream().await?,
            })
        }))
    }
}
