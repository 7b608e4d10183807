//! Lance's RaBitQ: its rotation, and the columns in which it stores codes.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, FixedSizeListArray, Float32Array, UInt8Array, UInt32Array,
};
use datafusion::arrow::datatypes::{Field, Float32Type};
use datafusion::common::Result;
use lance_index::vector::bq::RQRotationType;
use lance_index::vector::bq::builder::RabitQuantizer;
use lance_index::vector::bq::ex_dot::{blocked_ex_code_bytes, pack_blocked_row};
use lance_index::vector::bq::storage::{
    RabitQuantizationMetadata, RabitQueryEstimator, rabit_binary_code_field, rabit_ex_code_field,
};
use lance_index::vector::bq::transform::{
    ADD_FACTORS_FIELD, ERROR_FACTORS_FIELD, EX_ADD_FACTORS_FIELD, EX_SCALE_FACTORS_FIELD,
    SCALE_FACTORS_FIELD, compute_raw_query_factors,
};
use lance_index::vector::quantizer::Quantization;
use lance_linalg::distance::DistanceType;
use serde::{Deserialize, Serialize};

use crate::errors::readable;

#[derive(Clone, Debug)]
pub struct Quantizer(pub(crate) RabitQuantizer);

/// A [`Quantizer`] in a form that can be sent to another process.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct QuantizerState(RabitQuantizationMetadata);

/// Some rows, encoded. Values for each coordinate lie row after row.
pub struct RowCodes<'a> {
    pub dimension: usize,
    pub partitions: &'a UInt32Array,
    pub rotated_centroids: &'a [f32],
    /// Each row less its centroid, rotated.
    pub residuals: &'a [f32],
    pub squared_lengths: Float32Array,
    /// A bit for each coordinate.
    pub signs: UInt8Array,
    /// A byte for each coordinate: the bits after its sign.
    pub cells: &'a [u8],
    /// Each residual's dot product with its grid point.
    pub alignments: &'a [f32],
}

impl QuantizerState {
    pub fn restore(&self) -> Result<Quantizer> {
        let quantizer =
            RabitQuantizer::from_metadata(&self.0, DistanceType::Cosine).map_err(readable)?;
        Ok(Quantizer(
            RabitQuantizer::try_from(quantizer).map_err(readable)?,
        ))
    }
}

impl Quantizer {
    /// Makes a quantizer with a new random rotation.
    pub fn new(bits: u8, dimension: usize) -> Self {
        Self(RabitQuantizer::new::<Float32Type>(bits, dimension as i32))
    }

    pub fn state(&self) -> QuantizerState {
        QuantizerState(self.0.metadata_ref().clone())
    }

    /// Returns the bits for each coordinate, including its sign.
    pub fn bits(&self) -> u8 {
        self.0.metadata_ref().num_bits
    }

    /// Whether [`Quantizer::columns`] gives the factors that its index holds. Older ones hold others.
    pub fn can_encode(&self) -> bool {
        self.0.metadata_ref().query_estimator == RabitQueryEstimator::RawQuery
    }

    /// Returns the signs of the rotation if it is of Lance's default kind, and for vectors of this length. The
    /// other kind is a matrix in the column's own type, which need not keep distances closely.
    pub fn rotation_signs(&self, dimension: usize) -> Option<&[u8]> {
        /// Each round has a sign for each coordinate.
        const ROUNDS: usize = 4;
        let metadata = self.0.metadata_ref();
        let signs = metadata.fast_rotation_signs.as_deref()?;
        let fits = self.0.dim() == dimension && signs.len() == ROUNDS * dimension.div_ceil(8);
        (fits && metadata.rotation_type == RQRotationType::Fast).then_some(signs)
    }

    /// Rotates rows that lie end to end, by either kind of rotation.
    pub fn rotate(&self, rows: Vec<f32>, dimension: usize) -> Result<Vec<f32>> {
        let rows = list(Float32Array::from(rows), dimension)?;
        self.0.rotate_fsl_to_f32(&rows).map_err(readable)
    }

    pub(crate) fn fields(&self, dimension: usize) -> Result<Vec<Field>> {
        let mut fields = vec![
            rabit_binary_code_field(dimension),
            ADD_FACTORS_FIELD.clone(),
            SCALE_FACTORS_FIELD.clone(),
            ERROR_FACTORS_FIELD.clone(),
        ];
        if let Some(extra) = rabit_ex_code_field(dimension, self.bits()).map_err(readable)? {
            fields.extend([
                extra,
                EX_ADD_FACTORS_FIELD.clone(),
                EX_SCALE_FACTORS_FIELD.clone(),
            ]);
        }
        Ok(fields)
    }

    /// Returns the columns that follow the first two of [`assignment_fields`](crate::assignment_fields).
    pub fn columns(&self, codes: RowCodes) -> Result<Vec<ArrayRef>> {
        let dimension = codes.dimension;
        let bits = self.bits() - 1;
        let factors = compute_raw_query_factors(
            DistanceType::L2,
            &codes.squared_lengths,
            codes.residuals,
            codes.rotated_centroids,
            codes.partitions,
            Some(codes.cells),
            Some(codes.alignments),
            bits,
            dimension,
        )
        .map_err(readable)?;
        let mut columns: Vec<ArrayRef> = vec![
            Arc::new(list(codes.signs, dimension / 8)?),
            Arc::new(factors.add_factors),
            Arc::new(factors.scale_factors),
            Arc::new(factors.error_factors),
        ];
        if let (Some(add), Some(scale)) = (factors.ex_add_factors, factors.ex_scale_factors) {
            let row_bytes = blocked_ex_code_bytes(dimension, bits);
            let mut packed = vec![0; codes.partitions.len() * row_bytes];
            let rows = codes.cells.chunks_exact(dimension);
            for (cells, packed) in rows.zip(packed.chunks_exact_mut(row_bytes)) {
                pack_blocked_row(cells, bits, packed);
            }
            columns.extend([
                Arc::new(list(UInt8Array::from(packed), row_bytes)?) as ArrayRef,
                Arc::new(add),
                Arc::new(scale),
            ]);
        }
        Ok(columns)
    }
}

fn list(values: impl Array + 'static, length: usize) -> Result<FixedSizeListArray> {
    let item = Arc::new(Field::new_list_field(values.data_type().clone(), true));
    let list = FixedSizeListArray::try_new(item, length as i32, Arc::new(values), None);
    Ok(list?)
}
