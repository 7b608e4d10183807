//! The key by which the best copy of a picture is kept.

use std::sync::Arc;

use datafusion::arrow::array::UInt64Array;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility,
};

use super::column::PictureColumn;

/// Gives a number that orders pictures by their pixels, and those with equally many by their bytes.
/// Of two such copies, the larger file has usually lost less to compression.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct PictureSize(Signature);

impl Default for PictureSize {
    fn default() -> Self {
        Self(Signature::any(1, Volatility::Immutable))
    }
}

impl ScalarUDFImpl for PictureSize {
    fn name(&self) -> &str {
        "sieve_picture_size"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::UInt64)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let column = PictureColumn::new(&call.args[0].to_array(call.number_rows)?)?;
        let half = |number: u64| number.min(u32::MAX.into());
        let size = |row: usize| {
            let source = column.source(row)?;
            Some((half(source.pixels()?) << 32) | half(source.size()?))
        };
        let sizes: UInt64Array = (0..column.len()).map(size).collect();
        Ok(ColumnarValue::Array(Arc::new(sizes)))
    }
}
