//! The operators.

mod corpus;
mod deduplicate;
mod group_edges;
mod search_inputs;
mod study;
mod table_order;
mod threshold_ivf;
mod whole_input;

use std::fmt;

use datafusion::physical_plan::DisplayFormatType;

pub(crate) use corpus::{Corpus, Shard};
pub(crate) use deduplicate::{DedupColumns, Deduplicate};
pub(crate) use group_edges::GroupEdges;
pub(crate) use search_inputs::{QuerySource, SearchInputs};
pub(crate) use study::{Question, Study};
pub(crate) use table_order::{Unseal, plan_in_table_order};
pub(crate) use threshold_ivf::{JoinMode, Output, PairCondition, ThresholdIvfExec};
pub(crate) use whole_input::WholeInputExec;

/// Writes an operator's line of EXPLAIN, or its box in the tree format.
fn explain(
    format: DisplayFormatType,
    f: &mut fmt::Formatter,
    name: &str,
    items: &[(&str, String)],
) -> fmt::Result {
    let items: Vec<String> = items
        .iter()
        .map(|(key, value)| format!("{key}={value}"))
        .collect();
    match format {
        DisplayFormatType::TreeRender => f.write_str(&items.join("\n")),
        _ if items.is_empty() => f.write_str(name),
        _ => write!(f, "{name}: {}", items.join(", ")),
    }
}
