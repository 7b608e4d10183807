//! Gives the values that several tables are compared by one type, as the files of one table get.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::utils::take_function_args;
use datafusion::common::{Result, ScalarValue, exec_datafusion_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit,
};
use sieve_runtime::unslice;

use crate::formats::conform;

/// Returns its first argument in the type of its second. Unlike a cast, it fails if that would change a value.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Conformed(Signature);

impl Conformed {
    /// Returns `values` as `to`, which must be the [`common_type`](crate::formats::common_type) of theirs and another.
    pub fn of(values: Expr, to: &DataType) -> Result<Expr> {
        let example = lit(ScalarValue::try_from(to)?);
        Ok(ScalarUDF::from(Self::default()).call(vec![values, example]))
    }
}

impl Default for Conformed {
    fn default() -> Self {
        Self(Signature::any(2, Volatility::Immutable))
    }
}

impl ScalarUDFImpl for Conformed {
    fn name(&self) -> &str {
        "sieve_conformed"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[1].clone())
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [values, example] = take_function_args(self.name(), args.args)?;
        let values = unslice(&values.into_array(args.number_rows)?)?;
        let conformed = conform(&values, &example.data_type()).map_err(|error| {
            exec_datafusion_err!(
                "a compared column has another type in each table, and no one type holds all its values ({error})"
            )
        })?;
        Ok(ColumnarValue::Array(conformed))
    }
}
