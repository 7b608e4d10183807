//! Text models: the engine's by name, or the caller's own.

use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray};
use datafusion::arrow::datatypes::Float32Type;
use datafusion_sieve::text::{self, Encoder, EncoderError, TextModel};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::PyByteArray;

use crate::error::exception;
use crate::rows::import;
use crate::session::Session;
use crate::task::Task;

#[derive(FromPyObject)]
pub enum Model {
    Named(String),
    Callable(Py<PyAny>),
}

impl From<Model> for TextModel {
    fn from(model: Model) -> Self {
        match model {
            Model::Named(name) => Self::Named(name),
            Model::Callable(callable) => Self::Custom(Arc::new(PythonEncoder(callable))),
        }
    }
}

/// An `Encoder` of `_embed.py`: texts in, the bytes of a matrix of `f32` out.
struct PythonEncoder(Py<PyAny>);

impl Encoder for PythonEncoder {
    fn encode(&self, texts: &[&str]) -> Result<Vec<Vec<f32>>, EncoderError> {
        let encode = |py: Python| -> PyResult<Vec<Vec<f32>>> {
            let matrix = self.0.bind(py).call1((texts.to_vec(),))?;
            let (values, _) = matrix.extract::<&[u8]>()?.as_chunks();
            let rows = values.chunks((values.len() / texts.len().max(1)).max(1));
            let decode = |row: &[[u8; 4]]| row.iter().copied().map(f32::from_ne_bytes).collect();
            Ok(rows.map(decode).collect())
        };
        Ok(Python::try_attach(encode).ok_or("Python is shutting down")??)
    }
}

/// The bytes of a matrix of `f32`, in which a null text's row is zero, and the length of a row.
#[pyfunction]
pub fn embed(session: &Session, texts: &Bound<PyAny>, model: Option<Model>) -> PyResult<Task> {
    let model = model.map(TextModel::from).unwrap_or_default();
    let vectors = text::embed(&session.0.ctx, import(texts)?, &model);
    Task::start_then(vectors, |py, vectors| {
        let vectors = vectors.map_err(|error| exception(py, error.into()))?;
        let values = vectors.values().as_primitive::<Float32Type>().values();
        let bytes = values.inner().as_slice();
        let length = vectors.value_length() as usize;
        let row_bytes = length * size_of::<f32>();
        let matrix = PyByteArray::new_with(py, bytes.len(), |matrix| {
            for row in (0..vectors.len()).filter(|&row| vectors.is_valid(row)) {
                let place = row * row_bytes..(row + 1) * row_bytes;
                matrix[place.clone()].copy_from_slice(&bytes[place]);
            }
            Ok(())
        })?;
        (matrix, length).into_py_any(py)
    })
}
