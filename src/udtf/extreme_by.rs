//! `min_by(value, key)` and `max_by(value, key)`, which DataFusion lacks.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, plan_err};
use datafusion::functions_aggregate::first_last::first_value_udaf;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::function::{AccumulatorArgs, AggregateFunctionSimplification};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Expr, Signature, Volatility,
};

/// The value in the row with the least or the greatest key that is not null. It is planned as `first_value`.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct ExtremeBy {
    is_least: bool,
    signature: Signature,
}

impl ExtremeBy {
    pub fn all() -> [AggregateUDF; 2] {
        [true, false].map(|is_least| {
            AggregateUDF::from(Self {
                is_least,
                signature: Signature::any(2, Volatility::Immutable),
            })
        })
    }
}

impl AggregateUDFImpl for ExtremeBy {
    fn name(&self) -> &str {
        if self.is_least { "min_by" } else { "max_by" }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[0].clone())
    }

    /// Only a window asks for one, since an aggregate has been simplified by then.
    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        plan_err!(
            "{} is no window function; write first_value(value) OVER (... ORDER BY key)",
            self.name()
        )
    }

    fn simplify(&self) -> Option<AggregateFunctionSimplification> {
        let is_least = self.is_least;
        let as_first_value = move |mut call: AggregateFunction, _: &SimplifyContext| {
            let params = &mut call.params;
            let key = params.args.remove(1);
            let has_key = key.clone().is_not_null();
            params.filter = Some(Box::new(match params.filter.take() {
                Some(filter) => filter.is_true().and(has_key),
                None => has_key,
            }));
            params.order_by.insert(0, key.sort(is_least, false));
            // Repeats cannot change which row comes first.
            params.distinct = false;
            call.func = first_value_udaf();
            Ok(Expr::AggregateFunction(call))
        };
        Some(Box::new(as_first_value))
    }
}
