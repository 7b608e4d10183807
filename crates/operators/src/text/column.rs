//! A column of texts or pictures on the way in, and of vectors on the way out.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, FixedSizeListArray, Float32Array, StringViewArray,
};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, plan_err};
use sieve_embed::{Embedded, Medium, Reading};
use sieve_io::picture_forms::{PictureColumn, holds_pictures};
use sieve_io::text_forms::is_text;
use sieve_runtime::cast;
use xxhash_rust::xxh3::xxh3_128;

use super::pictures::{Decoding, Pictures};
use super::stand_in::{is_undecodable, text_hash};

pub(super) fn check_type(medium: Medium, data_type: &DataType) -> Result<()> {
    match medium {
        Medium::Texts if !is_text(data_type) => {
            plan_err!("embed takes text, not {data_type}; cast it to VARCHAR")
        }
        Medium::Pictures if !holds_pictures(data_type) => {
            plan_err!(
                "embed_image takes a file's bytes, a path, or a struct of `bytes` and `path`, not {data_type}"
            )
        }
        _ => Ok(()),
    }
}

/// A column for a model to embed.
#[derive(Clone)]
pub(super) enum Inputs {
    Texts(StringViewArray),
    Pictures(Pictures),
}

impl Inputs {
    /// `decoding` is used only for pictures.
    pub fn new(medium: Medium, array: &ArrayRef, decoding: &Arc<Decoding>) -> Result<Self> {
        check_type(medium, array.data_type())?;
        Ok(match medium {
            Medium::Texts => {
                Self::Texts(cast(array, &DataType::Utf8View)?.as_string_view().clone())
            }
            Medium::Pictures => Self::Pictures(Pictures {
                column: PictureColumn::new(array)?,
                decoding: Arc::clone(decoding),
                place: None,
            }),
        })
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Texts(texts) => texts.len(),
            Self::Pictures(pictures) => pictures.column.len(),
        }
    }

    /// The row's text, if it has one.
    fn text(&self, row: usize) -> Option<&str> {
        match self {
            Self::Texts(texts) if texts.is_valid(row) => Some(texts.value(row)),
            _ => None,
        }
    }

    /// The hash by which a job knows the row's text or picture. A row that can match nothing has none.
    pub fn hash(&self, row: usize) -> Option<u128> {
        match self {
            Self::Texts(_) => text_hash(self.text(row)),
            Self::Pictures(pictures) => pictures.column.hash(row),
        }
    }

    pub fn hashes(&self) -> Vec<Option<u128>> {
        (0..self.len()).map(|row| self.hash(row)).collect()
    }

    /// As [`Self::hash`], but only a null has none.
    fn identity(&self, row: usize) -> Option<u128> {
        match self {
            Self::Texts(_) => self.text(row).map(|text| xxh3_128(text.as_bytes())),
            Self::Pictures(_) => self.hash(row),
        }
    }

    pub fn is_undecodable_text(&self, row: usize) -> bool {
        self.text(row).is_some_and(is_undecodable)
    }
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
pub(super) struct Piece {
    pub column: Inputs,
    pub rows: Vec<usize>,
}

impl Piece {
    /// A piece of pictures has none.
    pub fn texts(&self) -> Vec<&str> {
        let texts = self.rows.iter().filter_map(|&row| self.column.text(row));
        texts.collect()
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

/// A column's vectors, filled in a piece at a time. Only the first of equal inputs is embedded.
pub(super) struct VectorColumn {
    pub dimension: usize,
    pub values: Vec<f32>,
    pub readings: Vec<Reading>,
    /// Each later copy of an input, with the row of the first.
    copies: Vec<(usize, usize)>,
    is_present: Vec<bool>,
}

impl VectorColumn {
    /// Makes an empty column, and gives the rows that must be embedded to fill it.
    pub fn new(column: &Inputs, dimension: usize) -> (Self, Piece) {
        let mut firsts = HashMap::new();
        let mut rows = Vec::new();
        let mut copies = Vec::new();
        let mut is_present = vec![false; column.len()];
        for (row, identity) in
            (0..column.len()).filter_map(|row| Some((row, column.identity(row)?)))
        {
            is_present[row] = true;
            match *firsts.entry(identity).or_insert(row) {
                first if first == row => rows.push(row),
                first => copies.push((row, first)),
            }
        }
        let vectors = Self {
            dimension,
            values: vec![0.0; column.len() * dimension],
            readings: vec![Reading::Whole; column.len()],
            copies,
            is_present,
        };
        let column = column.clone();
        (vectors, Piece { column, rows })
    }

    pub fn fill(&mut self, piece: &Piece, embedded: &Embedded) {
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
        let rows = self.is_present.iter().zip(&self.readings);
        let nulls: NullBuffer = rows
            .map(|(&is_present, &reading)| is_present && reading != Reading::Undecodable)
            .collect();
        let nulls = Some(nulls).filter(|nulls| nulls.null_count() > 0);
        vector_array(self.dimension, self.values, nulls)
    }
}
