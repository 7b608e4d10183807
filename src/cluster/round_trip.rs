//! Checks that a plan means the same after it has been encoded and decoded.
//!
//! DataFusion's encoding drops without a word what it has no field for, such as a window's FILTER
//! or a file's compression. No upstream issue is known.

use std::fmt::Debug;

use datafusion::common::{Result, plan_err};
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{ExecutionPlan, displayable};

use super::opaque::OpaqueExec;
use crate::physical_plan::file_scan;

pub(super) fn check(sent: &dyn ExecutionPlan, received: &dyn ExecutionPlan) -> Result<()> {
    let before = meaning(sent);
    let after = meaning(received);
    if let Some((before, after)) = before.iter().zip(&after).find(|(a, b)| a != b) {
        log::debug!("`{before}` would reach an executor as `{after}`");
    }
    if before != after {
        return plan_err!(
            "it needs a {} of a kind that cannot be sent to executors; \
             COPY that part's rows to Parquet or Lance",
            sent.name()
        );
    }
    let mut children = sent.children().into_iter().zip(received.children());
    children.try_for_each(|(sent, received)| check(&**sent, &**received))
}

/// Lists all that is known to decide the rows of one operator, given those of its children.
fn meaning(plan: &dyn ExecutionPlan) -> Vec<String> {
    if let Some(OpaqueExec(operator)) = plan.downcast_ref() {
        return meaning(&**operator);
    }
    let mut facts = vec![
        format!("{} of {} inputs", plan.name(), plan.children().len()),
        format!("fetch={:?}", plan.fetch()),
        plan.properties().partitioning.to_string(),
    ];
    let schema = plan.schema();
    let columns = schema.fields().iter();
    facts.extend(columns.map(|field| format!("{}: {}", field.name(), field.data_type())));
    match file_scan(plan) {
        Some(scan) => facts.extend(scan_meaning(scan)),
        None => facts.push(displayable(plan).one_line().to_string()),
    }
    if let Some(aggregate) = plan.downcast_ref::<AggregateExec>() {
        facts.extend(aggregate.aggr_expr().iter().map(modifiers));
        facts.push(format!("{:?}", aggregate.group_expr().groups()));
        let filters = aggregate.filter_expr().iter().flatten();
        facts.extend(filters.map(ToString::to_string));
    } else if let Some(window) = plan.downcast_ref::<WindowAggExec>() {
        facts.extend(window.window_expr().iter().map(modifiers));
    } else if let Some(window) = plan.downcast_ref::<BoundedWindowAggExec>() {
        facts.extend(window.window_expr().iter().map(modifiers));
    }
    facts
}

/// A scan's line in EXPLAIN would not do: it has hints that may be lost, and lacks some of these.
fn scan_meaning(scan: &FileScanConfig) -> Vec<String> {
    let source = scan.file_source();
    let files = scan.file_groups.iter().flat_map(|group| group.iter());
    let mut facts = vec![
        format!("{} {:?}", source.file_type(), scan.file_compression_type),
        format!("adapter={}", scan.expr_adapter_factory.is_some()),
    ];
    facts.extend(source.filter().map(|filter| filter.to_string()));
    let columns = source.projection().into_iter().flat_map(|all| all.iter());
    facts.extend(columns.map(|column| column.expr.to_string()));
    facts.extend(files.map(|file| {
        let path = file.path();
        let values = &file.partition_values;
        format!("{path} {:?} {values:?}", file.range())
    }));
    facts
}

/// Lists what modifies an aggregate or window function. Some of it can be read only from the debug form,
/// the rest of which differs in ways that do not matter.
fn modifiers(function: &impl Debug) -> String {
    const MODIFIERS: [&str; 4] = [
        "filter: Some(",
        "ignore_nulls: true",
        "is_distinct: true",
        "is_reversed: true",
    ];
    let text = format!("{function:?}");
    let present = MODIFIERS.into_iter().filter(|part| text.contains(part));
    present.collect::<Vec<_>>().join(", ")
}
