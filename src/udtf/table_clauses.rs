//! Refuses the clauses of a FROM item that neither DataFusion 54 nor our functions would look at.
//! For TABLESAMPLE, see <https://github.com/apache/datafusion/issues/13563>.

use datafusion::common::{Result, plan_err};
use datafusion::sql::sqlparser::ast::{TableAlias, TableFactor};

/// Every field is named here, so that a new one in the parser has to be considered.
pub(crate) fn check_table_clauses(table: &TableFactor) -> Result<()> {
    const SAMPLE: &str = "TABLESAMPLE is not supported; write WHERE random() < 0.1";
    const ORDINALITY: &str = "WITH ORDINALITY is not supported; select row_number() OVER ()";
    let (alias, clauses) = match table {
        TableFactor::Table {
            name: _,
            alias,
            args,
            with_hints,
            version,
            with_ordinality,
            partitions,
            json_path,
            sample,
            index_hints,
        } => {
            let clauses = vec![
                (sample.is_some(), SAMPLE),
                (*with_ordinality, ORDINALITY),
                (
                    args.as_ref().is_some_and(|args| args.settings.is_some()),
                    "a table function takes no SETTINGS; give a named argument, or run SET first",
                ),
                (
                    !with_hints.is_empty() || !index_hints.is_empty(),
                    "table and index hints are not supported; leave them out",
                ),
                (
                    version.is_some(),
                    "AS OF is not supported; read an earlier version of a Lance table with \
                     CREATE EXTERNAL TABLE ... OPTIONS ('version' '1')",
                ),
                (
                    !partitions.is_empty(),
                    "PARTITION is not supported; choose the rows with WHERE",
                ),
                (
                    json_path.is_some(),
                    "a table's name takes no path; select that part of the column, and UNNEST it",
                ),
            ];
            (alias, clauses)
        }
        TableFactor::Function {
            lateral: _,
            name: _,
            args: _,
            with_ordinality,
            alias,
        } => (alias, vec![(*with_ordinality, ORDINALITY)]),
        TableFactor::Derived {
            lateral: _,
            subquery: _,
            alias,
            sample,
        } => (alias, vec![(sample.is_some(), SAMPLE)]),
        TableFactor::NestedJoin { alias, .. } | TableFactor::UNNEST { alias, .. } => {
            (alias, Vec::new())
        }
        // DataFusion refuses every other kind.
        _ => return Ok(()),
    };
    refuse_any(&clauses)?;
    alias.iter().try_for_each(check_alias)
}

fn check_alias(alias: &TableAlias) -> Result<()> {
    let TableAlias {
        explicit: _,
        name: _,
        columns,
        at,
    } = alias;
    refuse_any(&[
        (
            columns.iter().any(|column| column.data_type.is_some()),
            "an alias cannot give its columns types; CAST them in the SELECT list",
        ),
        (
            at.is_some(),
            "AT after an alias is not supported; select row_number() OVER ()",
        ),
    ])
}

/// Each of `clauses` is whether the statement has it, and the error to give if so.
pub(crate) fn refuse_any(clauses: &[(bool, &str)]) -> Result<()> {
    match clauses.iter().find(|(is_present, _)| *is_present) {
        Some((_, reason)) => plan_err!("{reason}"),
        None => Ok(()),
    }
}
