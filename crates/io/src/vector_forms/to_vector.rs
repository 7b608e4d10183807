//! `to_vector(value [, encoding])`.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, ScalarValue, internal_err, plan_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    TypeSignature, Volatility, lit,
};
use sieve_runtime::messages::in_sql;

use super::decode::{VectorForm, decode};
use super::encoding::Encoding;
use super::lists::item_of;

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct ToVector(Signature);

impl Default for ToVector {
    fn default() -> Self {
        let shapes = vec![TypeSignature::Any(1), TypeSignature::Any(2)];
        Self(Signature::one_of(shapes, Volatility::Immutable))
    }
}

/// Builds a call of the function.
pub fn to_vector(value: Expr, encoding: Option<Encoding>) -> Expr {
    let encoding = encoding.map(|encoding| lit(encoding.name()));
    ScalarUDF::from(ToVector::default()).call([value].into_iter().chain(encoding).collect())
}

/// Reads the name of an encoding. `argument` is `None` if it is not a constant, and NULL is the
/// same as leaving it out.
fn encoding_of(argument: Option<&ScalarValue>) -> Result<Option<Encoding>> {
    match argument.map(|value| (value.is_null(), value.try_as_str().flatten())) {
        Some((true, _)) => Ok(None),
        Some((false, Some(name))) => name.parse().map(Some).map_err(in_sql),
        _ => plan_err!("the encoding of to_vector must be a quoted name, such as 'float32'"),
    }
}

impl ScalarUDFImpl for ToVector {
    fn name(&self) -> &str {
        "to_vector"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("the type of to_vector depends on its encoding")
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let encoding = match args.scalar_arguments.get(1) {
            Some(argument) => encoding_of(*argument)?,
            None => None,
        };
        let stored = args.arg_fields[0].data_type();
        let element = match VectorForm::of(stored) {
            Some(VectorForm::Bytes) if encoding.is_none() => {
                return plan_err!(
                    "to_vector needs the encoding of bytes, as in to_vector(v, 'float32')"
                );
            }
            Some(form) => form.element(encoding),
            None => {
                return plan_err!(
                    "to_vector takes text, bytes, a list of numbers or Spark's vector, not {stored}"
                );
            }
        };
        let list = DataType::new_list(element, true);
        Ok(Arc::new(Field::new(self.name(), list, true)))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let encoding = match args.args.get(1) {
            Some(ColumnarValue::Scalar(name)) => encoding_of(Some(name))?,
            Some(ColumnarValue::Array(_)) => encoding_of(None)?,
            None => None,
        };
        let Some(element) = item_of(args.return_type()).map(|item| item.data_type()) else {
            return internal_err!("to_vector was planned as {}", args.return_type());
        };
        Ok(match &args.args[0] {
            ColumnarValue::Array(values) => {
                ColumnarValue::Array(decode(values, encoding, element)?)
            }
            ColumnarValue::Scalar(value) => {
                let vector = decode(&value.to_array()?, encoding, element)?;
                ColumnarValue::Scalar(ScalarValue::try_from_array(&vector, 0)?)
            }
        })
    }
}
