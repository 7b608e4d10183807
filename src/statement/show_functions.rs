//! `SHOW FUNCTIONS`. DataFusion lists no table function, nor a scalar one that takes any type, so
//! ours are added to its rows.

use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::dataframe::DataFrame;
use datafusion::functions::expr_fn::starts_with;
use datafusion::logical_expr::{LogicalPlanBuilder, col, lit};
use datafusion::prelude::SessionContext;
use datafusion::sql::sqlparser::ast::ShowStatementFilter;

use crate::udtf::help::{self, FunctionHelp, INTERNAL_PREFIX};

pub(super) async fn run(
    ctx: &SessionContext,
    filter: Option<&ShowStatementFilter>,
) -> Result<DataFrame> {
    let name = || col("function_name");
    // The filter is applied here, since DataFusion would paste its pattern into SQL text.
    let wanted = match filter {
        None => lit(true),
        Some(ShowStatementFilter::Like(pattern)) => name().like(lit(pattern)),
        Some(ShowStatementFilter::ILike(pattern)) => name().ilike(lit(pattern)),
        Some(other) => {
            return plan_err!("SHOW FUNCTIONS takes LIKE or ILIKE and a pattern, not {other}");
        }
    };
    let state = ctx.state();
    let stock = DataFrame::new(
        state.clone(),
        state.create_logical_plan("SHOW FUNCTIONS").await?,
    );
    let ours = help::functions(&state);

    let row = |function: &FunctionHelp| {
        let cells = stock.schema().fields().iter().map(|field| {
            Ok(match field.name().as_str() {
                "function_name" => lit(&function.name),
                "function_type" => lit(function.kind),
                "description" => lit(function.description),
                "syntax_example" => lit(&function.syntax),
                _ => lit(ScalarValue::try_new_null(field.data_type())?),
            })
        });
        cells.collect::<Result<Vec<_>>>()
    };
    let rows = LogicalPlanBuilder::values(ours.iter().map(row).collect::<Result<_>>()?)?;
    let our_names = ours.iter().map(|function| lit(&function.name)).collect();
    stock
        .filter(name().in_list(our_names, true))?
        .filter(!starts_with(name(), lit(INTERNAL_PREFIX)))?
        .union(DataFrame::new(state, rows.build()?))?
        .filter(wanted)?
        .sort_by(vec![name()])
}
