//! A column of texts on the way in, and of vectors on the way out.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, FixedSizeListArray, Float32Array, StringViewArray,
};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, plan_err};
use sieve_embed::{Embedded, Reading};
use sieve_io::text_forms::is_text;
use sieve_runtime::cast;

pub(super) fn check_text(data_type: &DataType) -> Result<()> {
    if !is_text(data_type) {
        return plan_err!("embed takes text, not {data_type}; cast it to VARCHAR");
    }
    Ok(())
}

pub(super) fn as_texts(array: &ArrayRef) -> Result<StringViewArray> {
    check_text(array.data_type())?;
    Ok(cast(array, &DataType::Utf8View)?.as_string_view().clone())
}

fn element() -> FieldRef {
    Arc::new(Field::new_list_field(DataType::Float32, true))
}

pub(super) fn vector_type(dimension: usize) -> DataType {
    DataType::FixedSizeList(element(), dimension as i32)
}

pub(super) fn vector_array(
    dimension: usize,
    values: Vec<f32>,
    nulls: Option<NullBuffer>,
) -> Result<FixedSizeListArray> {
    let values = Arc::new(Float32Array::from(values));
    Ok(FixedSizeListArray::try_new(
        element(),
        dimension as i32,
        values,
        nulls,
    )?)
}

/// Some rows of a column, to be embedded in one go.
#[derive(Clone)]
pub(super) struct TextPiece {
    pub column: StringViewArray,
    pub rows: Vec<usize>,
}

impl TextPiece {
    pub fn texts(&self) -> Vec<&str> {
        self.rows
            .iter()
            .map(|&row| self.column.value(row))
            .collect()
    }

    /// Makes a piece of each of `sets`, which hold indexes into the rows.
    pub fn split(&self, sets: Vec<Vec<usize>>) -> Vec<Self> {
        let piece = |set: Vec<usize>| Self {
            column: self.column.clone(),
            rows: set.into_iter().map(|at| self.rows[at]).collect(),
        };
        sets.into_iter().map(piece).collect()
    }
}

/// A column's vectors, filled in a piece at a time. Only the first of equal texts is embedded.
pub(super) struct VectorColumn {
    pub dimension: usize,
    pub values: Vec<f32>,
    pub readings: Vec<Reading>,
    /// Each later copy of a text, with the row of the first.
    copies: Vec<(usize, usize)>,
    nulls: Option<NullBuffer>,
}

impl VectorColumn {
    /// Makes an empty column, and gives the rows whose texts must be embedded to fill it.
    pub fn new(column: &StringViewArray, dimension: usize) -> (Self, TextPiece) {
        let mut firsts = HashMap::new();
        let mut rows = Vec::new();
        let mut copies = Vec::new();
        for row in (0..column.len()).filter(|&row| column.is_valid(row)) {
            match *firsts.entry(column.value(row)).or_insert(row) {
                first if first == row => rows.push(row),
                first => copies.push((row, first)),
            }
        }
        let vectors = Self {
            dimension,
            values: vec![0.0; column.len() * dimension],
            readings: vec![Reading::Whole; column.len()],
            copies,
            nulls: column.nulls().cloned(),
        };
        let column = column.clone();
        (vectors, TextPiece { column, rows })
    }

    pub fn fill(&mut self, piece: &TextPiece, embedded: &Embedded) {
        // A caller's encoder shows its dimension only by its vectors.
        self.dimension = embedded.values.len() / piece.rows.len();
        self.values
            .resize(self.readings.len() * self.dimension, 0.0);
        let vectors = embedded.values.chunks_exact(self.dimension);
        for ((&row, vector), &reading) in piece.rows.iter().zip(vectors).zip(&embedded.readings) {
            self.values[row * self.dimension..][..self.dimension].copy_from_slice(vector);
            self.readings[row] = reading;
        }
    }

    /// Call this after the last piece.
    pub fn fill_copies(&mut self) {
        for &(row, first) in &self.copies {
            let source = first * self.dimension..(first + 1) * self.dimension;
            self.values.copy_within(source, row * self.dimension);
            self.readings[row] = self.readings[first];
        }
    }

    /// How many rows were read in this way.
    pub fn count(&self, reading: Reading) -> usize {
        self.readings.iter().filter(|&&own| own == reading).count()
    }

    pub fn into_array(self) -> Result<FixedSizeListArray> {
        vector_array(self.dimension, self.values, self.nulls)
    }
}
