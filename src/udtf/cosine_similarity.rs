//! `cosine_similarity(a, b)`.

use std::sync::Arc;

use datafusion::arrow::array::Float64Array;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::utils::take_function_args;
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility,
};

use crate::config::Settings;
use sieve_engine::vectors::{Vectors, check_lengths, is_vector};

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct CosineSimilarity(Signature);

impl Default for CosineSimilarity {
    fn default() -> Self {
        // Any types, so that lists arrive as they are and not cast to Float64.
        Self(Signature::any(2, Volatility::Immutable))
    }
}

impl ScalarUDFImpl for CosineSimilarity {
    fn name(&self) -> &str {
        "cosine_similarity"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        match types.iter().find(|t| !is_vector(t) && !holds_only_nulls(t)) {
            Some(other) => plan_err!(
                "cosine_similarity takes two lists of numbers, not {other}; to_vector reads other forms"
            ),
            None => Ok(DataType::Float64),
        }
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [a, b] = take_function_args(self.name(), &args.args)?;
        if holds_only_nulls(&a.data_type()) || holds_only_nulls(&b.data_type()) {
            return Ok(ColumnarValue::Scalar(ScalarValue::Float64(None)));
        }
        let kernel = Settings::of(&args.config_options).kernel();
        // A constant is decoded once, and read with a stride of 0.
        let decode = |value: &ColumnarValue| match value {
            ColumnarValue::Array(array) => Vectors::new(kernel, array).map(|v| (v, 1)),
            ColumnarValue::Scalar(scalar) => {
                Vectors::new(kernel, &scalar.to_array()?).map(|v| (v, 0))
            }
        };
        let ((a, a_stride), (b, b_stride)) = (decode(a)?, decode(b)?);
        let score = |row: usize| {
            let (left, right) = (row * a_stride, row * b_stride);
            check_lengths(
                ("the first argument", a.length(left)),
                ("the second", b.length(right)),
            )?;
            Ok(a.get(left)
                .zip(b.get(right))
                .map(|(a, b)| kernel.cosine(a, b)))
        };
        let scores: Result<Float64Array> = (0..args.number_rows).map(score).collect();
        Ok(ColumnarValue::Array(Arc::new(scores?)))
    }
}

fn holds_only_nulls(data_type: &DataType) -> bool {
    match data_type {
        DataType::List(element) => element.data_type().is_null(),
        other => other.is_null(),
    }
}
