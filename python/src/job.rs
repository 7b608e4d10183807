//! The deduplication job, and the searches that share its tables and options.

use arrow_pyarrow::PyArrowType;
use datafusion_sieve::job::{self, Options, Outputs, Source};
use pyo3::prelude::*;
use pyo3::types::PyByteArray;

use crate::error::{Error, exception};
use crate::rows::{Batches, Rows, check_exportable, export_schema};
use crate::session::Session;
use crate::task::Task;
use crate::text::Model;

/// Those of [`Options`], which `_request.py` has checked the types of.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Keywords {
    tau: Option<f64>,
    metric: Option<String>,
    target_rows: Option<u64>,
    column: Option<String>,
    id: Option<String>,
    rule: Option<String>,
    order_by: Option<String>,
    within: Option<String>,
    confirm: Option<String>,
    append: bool,
    add_columns: bool,
    self_match: bool,
    window: Option<String>,
    nprobe: Option<u32>,
    loss: Option<f64>,
    encoding: Option<String>,
    input_format: Option<String>,
    split: Option<String>,
    text: Vec<String>,
    image: Option<String>,
    against_text: Vec<String>,
    role: Vec<String>,
    ngram: Option<usize>,
    model: Option<Model>,
    keep_vectors: Option<String>,
    checkpoint: Option<String>,
}

#[pyclass(frozen, module = "datafusion_sieve._native")]
pub struct Job {
    data: Rows,
    against: Vec<Rows>,
    options: Options,
}

#[pymethods]
impl Job {
    #[new]
    fn new(data: Rows, against: Vec<Rows>, keywords: Keywords) -> Self {
        let mut options = Options::default();
        options.tau = keywords.tau;
        options.metric = keywords.metric;
        options.target_rows = keywords.target_rows;
        options.column = keywords.column;
        options.id = keywords.id;
        options.rule = keywords.rule;
        options.order_by = keywords.order_by;
        options.within = keywords.within;
        options.confirm = keywords.confirm;
        options.append = keywords.append;
        options.add_columns = keywords.add_columns;
        options.self_match = keywords.self_match;
        options.window = keywords.window;
        options.nprobe = keywords.nprobe;
        options.loss = keywords.loss;
        options.encoding = keywords.encoding;
        options.input_format = keywords.input_format;
        options.split = keywords.split;
        options.text = keywords.text;
        options.image = keywords.image.map(Into::into);
        options.against_text = keywords.against_text;
        options.role = keywords.role;
        options.ngram = keywords.ngram;
        options.model = keywords.model.map(Into::into);
        options.keep_vectors = keywords.keep_vectors;
        options.checkpoint = keywords.checkpoint;
        Self {
            data,
            against,
            options,
        }
    }

    fn dedup(&self, py: Python, session: &Session) -> PyResult<Task> {
        let (data, options) = self.arguments(session).map_err(|e| exception(py, e))?;
        let outcome = job::search(&session.0.ctx, data, options);
        Task::start(async { outcome.await.map(Outcome) })
    }

    /// The data are the queries, and `against` is the corpus.
    fn search(&self, py: Python, session: &Session, k: Option<usize>) -> PyResult<Task> {
        let (queries, options) = self.arguments(session).map_err(|e| exception(py, e))?;
        let matches = job::nearest(&session.0.ctx, queries, options, k);
        Task::start(async { matches.await.map(PyArrowType) })
    }

    fn outliers(&self, py: Python, session: &Session, k: usize, share: f64) -> PyResult<Task> {
        let (data, options) = self.arguments(session).map_err(|e| exception(py, e))?;
        let rows = job::outliers(&session.0.ctx, data, options, k, share);
        Task::start(async { rows.await.map(PyArrowType) })
    }

    fn representatives(&self, py: Python, session: &Session, k: usize, n: usize) -> PyResult<Task> {
        let (data, options) = self.arguments(session).map_err(|e| exception(py, e))?;
        let rows = job::representatives(&session.0.ctx, data, options, k, n);
        Task::start(async { rows.await.map(PyArrowType) })
    }

    fn pairs(&self, py: Python, session: &Session) -> PyResult<Task> {
        let (data, options) = self.arguments(session).map_err(|e| exception(py, e))?;
        let pairs = job::pairs(&session.0.ctx, data, options);
        Task::start(async { pairs.await.map(PyArrowType) })
    }
}

impl Job {
    fn arguments(&self, session: &Session) -> job::Result<(Source, Options)> {
        let source = |rows: &Rows| rows.clone().source(&session.0.ctx);
        let mut options = self.options.clone();
        options.against = self.against.iter().map(source).collect::<Result<_, _>>()?;
        Ok((source(&self.data)?, options))
    }
}

#[pyclass(frozen, module = "datafusion_sieve._native")]
pub struct Outcome(job::Outcome);

#[pymethods]
impl Outcome {
    /// As JSON.
    fn summary(&self) -> PyResult<String> {
        serde_json::to_string(self.0.summary()).map_err(|error| Error::new_err(error.to_string()))
    }

    /// A byte for each row.
    fn keep<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyByteArray>> {
        let keep = self.0.keep();
        PyByteArray::new_with(py, keep.len(), |bytes| {
            let pairs = bytes.iter_mut().zip(keep.values());
            pairs.for_each(|(byte, kept)| *byte = kept.into());
            Ok(())
        })
    }

    fn schema(&self, py: Python) -> PyResult<Py<PyAny>> {
        export_schema(py, &self.0.schema())
    }

    fn kept(&self) -> Batches {
        let outcome = self.0.clone();
        Batches::new(async move { Ok(outcome.kept()) })
    }

    fn duplicates(&self) -> PyResult<Task> {
        let duplicates = self.0.duplicates();
        Task::start(async {
            let duplicates = duplicates.await?;
            check_exportable(duplicates.schema_ref())?;
            Ok(PyArrowType(duplicates))
        })
    }

    /// Each pair's similarity, and what to show of the dropped row and of the kept one.
    fn examples(&self, count: usize) -> PyResult<Task> {
        let examples = self.0.examples(count);
        let shown = |row: job::ShownRow| format!("{} {}", row.name, row.text);
        let cells =
            move |pair: job::Example| (pair.similarity, shown(pair.dropped), shown(pair.kept));
        Task::start(async move { Ok(examples.await?.into_iter().map(cells).collect::<Vec<_>>()) })
    }

    fn at(&self, tau: f64) -> PyResult<Task> {
        let outcome = self.0.at(tau);
        Task::start(async { outcome.await.map(Self) })
    }

    fn write(
        &self,
        path: String,
        duplicates: Option<String>,
        mark: bool,
        locate: bool,
        force: bool,
        escape_formulas: bool,
    ) -> PyResult<Task> {
        let mut outputs = Outputs::default();
        outputs.kept = Some(path);
        outputs.duplicates = duplicates;
        outputs.mark = mark;
        outputs.locate = locate;
        outputs.force = force;
        outputs.escape_formulas = escape_formulas;
        Task::start(self.0.write_all(outputs))
    }

    fn report(&self, path: String, force: bool) -> PyResult<Task> {
        let mut outputs = Outputs::default();
        outputs.report = Some(path);
        outputs.force = force;
        Task::start(self.0.write_all(outputs))
    }
}
