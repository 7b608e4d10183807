//! Sorts an ordered category, such as pandas' `low < medium < high`, in the order of its categories.
//!
//! Arrow holds that order in a dictionary, and sorts by the values nonetheless. Any operator may
//! rebuild a dictionary, so the order is read from the table's own scan while planning, and the
//! sort key becomes an ordinary CASE expression.

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::datatypes::{DataType, FieldRef, Fields};
use datafusion::common::{Column, Result, ScalarValue, plan_err};
use datafusion::dataframe::DataFrame;
use datafusion::datasource::{MemTable, source_as_provider};
use datafusion::execution::SessionState;
use datafusion::functions::core::expr_ext::FieldAccessor;
use datafusion::logical_expr::{
    Case, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, TableScan, cast, ident, lit,
};
use futures::TryStreamExt;

use super::lookup::wait_for;

/// A sort key for `key`, which is an expression over `table`. It is `key` itself unless that is an
/// ordered category. `session` is called only in that case.
pub(crate) fn in_category_order(
    key: Expr,
    table: &LogicalPlan,
    session: impl FnOnce() -> Result<SessionState>,
) -> Result<Expr> {
    let DataType::Dictionary(_, value_type) = key.get_type(table.schema())? else {
        return Ok(key);
    };
    let Some((column, members)) = path_of(&key) else {
        return Ok(key);
    };
    let name = [vec![column.name.clone()], members.clone()]
        .concat()
        .join(".");
    let scans = ordered_scans(table, table.schema().index_of_column(column)?, &members);
    if scans.is_empty() {
        return Ok(key);
    }
    let state = session()?;
    let Some(lists) = wait_for(read_categories(state, scans))? else {
        log::warn!(
            "'{name}' is sorted by its values, since the file may not have kept the order of \
             categories that are not text"
        );
        return Ok(key);
    };
    // A shard may lack some categories, so the longest list gives the order.
    let all = lists.iter().max_by_key(|list| list.len());
    let Some(all) = all.filter(|all| !all.is_empty()) else {
        return Ok(key);
    };
    let agrees = |list: &Vec<ScalarValue>| {
        let mut rest = all.iter();
        list.iter().all(|value| rest.any(|other| other == value))
    };
    if !lists.iter().all(agrees) {
        return plan_err!(
            "the parts of the table disagree on the categories of '{name}'; give them all the same \
             ones, or spell out the order, as in CASE {name} WHEN 'low' THEN 0 ELSE 1 END"
        );
    }
    let mut ranks = Vec::new();
    for (rank, value) in all.iter().enumerate() {
        let value = lit(value.cast_to(&value_type)?);
        ranks.push((Box::new(value), Box::new(lit(rank as u64))));
    }
    let value = Box::new(cast(key, *value_type));
    Ok(Expr::Case(Case::new(Some(value), ranks, None)))
}

/// The column that `key` is, and the names of the struct members that it selects.
fn path_of(key: &Expr) -> Option<(&Column, Vec<String>)> {
    match key {
        Expr::Column(column) => Some((column, Vec::new())),
        Expr::Alias(alias) => path_of(&alias.expr),
        // A union casts its inputs to one type of dictionary.
        Expr::Cast(cast) => path_of(&cast.expr),
        Expr::ScalarFunction(call) if call.name() == "get_field" => {
            let (column, mut members) = path_of(call.args.first()?)?;
            for name in &call.args[1..] {
                members.push(name.as_literal()?.try_as_str()??.to_owned());
            }
            Some((column, members))
        }
        _ => None,
    }
}

fn field_at<'a>(fields: &'a Fields, path: &[String]) -> Option<&'a FieldRef> {
    let (name, rest) = path.split_first()?;
    let (_, field) = fields.find(name)?;
    match field.data_type() {
        _ if rest.is_empty() => Some(field),
        DataType::Struct(children) => field_at(children, rest),
        _ => None,
    }
}

/// A scan, and the path of an ordered category in its table.
type OrderedScan = (TableScan, Vec<String>);

/// The scans that give `plan` its column number `at`, and in which `members` of that column is an
/// ordered category. The column is followed by position, since another table may have its name.
fn ordered_scans(plan: &LogicalPlan, at: usize, members: &[String]) -> Vec<OrderedScan> {
    let follow = |input: &LogicalPlan, column: &Column, members: &[String]| {
        let at = input.schema().maybe_index_of_column(column)?;
        Some(ordered_scans(input, at, members))
    };
    let column = Column::from(plan.schema().qualified_field(at));
    match plan {
        LogicalPlan::TableScan(scan) => {
            let path = [std::slice::from_ref(&column.name), members].concat();
            let schema = scan.source.schema();
            let field = field_at(schema.fields(), &path);
            let is_ordered = field.and_then(|field| field.dict_is_ordered()) == Some(true);
            Vec::from_iter(is_ordered.then(|| (scan.clone(), path)))
        }
        LogicalPlan::Projection(projection) => path_of(&projection.expr[at])
            .and_then(|(origin, outer)| {
                follow(&projection.input, origin, &[&outer[..], members].concat())
            })
            .unwrap_or_default(),
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) => (plan.inputs().into_iter())
            .flat_map(|input| ordered_scans(input, at, members))
            .collect(),
        _ => (plan.inputs().into_iter())
            .find_map(|input| follow(input, &column, members))
            .unwrap_or_default(),
    }
}

/// Each distinct list of categories in `scans`, or `None` if their order may have been lost.
async fn read_categories(
    mut state: SessionState,
    scans: Vec<OrderedScan>,
) -> Result<Option<Vec<Vec<ScalarValue>>>> {
    // With several partitions, batches would be repartitioned and their dictionaries merged.
    state.config_mut().options_mut().execution.target_partitions = 1;
    let mut lists = Vec::new();
    for (scan, path) in scans {
        let provider = source_as_provider(&scan.source)?;
        let is_in_memory = provider.downcast_ref::<MemTable>().is_some();
        let column = path[1..]
            .iter()
            .fold(ident(&path[0]), |parent, name| parent.field(name));
        let plan = LogicalPlanBuilder::scan(scan.table_name, scan.source, None)?;
        let frame = DataFrame::new(state.clone(), plan.project([column])?.build()?);
        let mut batches = frame.execute_stream().await?;
        let mut previous: Option<ArrayRef> = None;
        while let Some(batch) = batches.try_next().await? {
            let values = batch.column(0).as_any_dictionary().values();
            if previous.as_ref() == Some(values) {
                continue;
            }
            previous = Some(values.clone());
            if !is_in_memory && !values.data_type().is_string() && is_packed(batch.column(0)) {
                return Ok(None);
            }
            let valid = (0..values.len()).filter(|&at| values.is_valid(at));
            let list = valid.map(|at| ScalarValue::try_from_array(values, at));
            let list = list.collect::<Result<Vec<_>>>()?;
            if !lists.contains(&list) {
                lists.push(list);
            }
        }
    }
    Ok(Some(lists))
}

/// Whether the dictionary of `column` lists just the rows' values, in the order of their first
/// rows. Parquet keeps a dictionary only for text, and its reader makes such a one for the rest.
fn is_packed(column: &ArrayRef) -> bool {
    let dictionary = column.as_any_dictionary();
    if dictionary.values().is_empty() {
        return false;
    }
    let mut seen = 0;
    for (row, key) in dictionary.normalized_keys().into_iter().enumerate() {
        if column.is_valid(row) {
            if key > seen {
                return false;
            }
            seen = seen.max(key + 1);
        }
    }
    seen == dictionary.values().len()
}
