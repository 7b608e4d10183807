//! `corpus_history`: the runs that have appended to a Lance table.

use std::sync::Arc;

use datafusion::common::plan_err;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use sieve_corpus::HistoryTable;

use super::Function;
use super::relation::Relation;

pub(super) const FUNCTION: Function = Function {
    name: "corpus_history",
    description: "The runs that have appended to a Lance table, and the undos.",
    positional: &["table"],
    named: &[],
    plan: |mut arguments, context| {
        let table = Relation::plan(arguments.required("table")?, context)?;
        let LogicalPlan::TableScan(scan) = &table.plan else {
            return plan_err!("corpus_history takes the name or the path of a Lance table");
        };
        let history = HistoryTable::new(source_as_provider(&scan.source)?)?;
        let source = provider_as_source(Arc::new(history));
        LogicalPlanBuilder::scan(FUNCTION.name, source, None)?.build()
    },
};
