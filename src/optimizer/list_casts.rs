//! Keeps SQL's casts to a fixed-size list, such as INSERT's, away from the Arrow fault that
//! [`unslice`] avoids.

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::utils::take_function_args;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{
    Cast, ColumnarValue, Expr, LogicalPlan, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, TryCast, Volatility,
};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use sieve_runtime::{has_fixed_size_list, unslice};

#[derive(Debug)]
pub(super) struct UnsliceListCasts;

impl OptimizerRule for UnsliceListCasts {
    fn name(&self) -> &str {
        "sieve_unslice_list_casts"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let names = NamePreserver::new(&plan);
        plan.map_expressions(|expr| {
            if !expr.exists(|expr| Ok(is_exposed(expr)))? {
                return Ok(Transformed::no(expr));
            }
            let name = names.save(&expr);
            let guard = |expr: Expr| {
                if is_exposed(&expr) {
                    expr.map_children(|operand| {
                        let function = ScalarUDF::from(Unslice::default());
                        Ok(Transformed::yes(function.call(vec![operand])))
                    })
                } else {
                    Ok(Transformed::no(expr))
                }
            };
            Ok(expr.transform_up(guard)?.update_data(|e| name.restore(e)))
        })
    }
}

/// Whether `expr` is a cast that a sliced operand would make wrong.
fn is_exposed(expr: &Expr) -> bool {
    let (Expr::Cast(Cast { expr, field }) | Expr::TryCast(TryCast { expr, field })) = expr else {
        return false;
    };
    has_fixed_size_list(field.data_type())
        && !matches!(&**expr, Expr::ScalarFunction(call) if call.name() == Unslice::NAME)
}

/// Returns its argument's rows unchanged.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Unslice(Signature);

impl Unslice {
    const NAME: &str = "sieve_unslice";
}

impl Default for Unslice {
    fn default() -> Self {
        Self(Signature::any(1, Volatility::Immutable))
    }
}

impl ScalarUDFImpl for Unslice {
    fn name(&self) -> &str {
        Self::NAME
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[0].clone())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        Ok(FieldRef::clone(&args.arg_fields[0]))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [value] = take_function_args(self.name(), args.args)?;
        // A constant too: DataFusion makes one from a row by slicing its array.
        Ok(ColumnarValue::Array(unslice(
            &value.into_array(args.number_rows)?,
        )?))
    }
}
