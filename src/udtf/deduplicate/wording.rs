//! The columns that are compared under a metric of wording.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::logical_expr::Expr;
use sieve_corpus::is_signatures;
use sieve_io::formats::common_type;
use sieve_io::text_forms::{Conformed, Holding, TextNames, TextTable, is_readable};
use sieve_runtime::messages::column_list;
use sieve_runtime::option_error;

use super::binding::unpacked;
use crate::measure::Measure;
use crate::spec::Spec;
use crate::udtf::relation::Relation;
use crate::vector_forms::ColumnPath;

/// The names of the compared columns of each of `tables`, which gain a column for each that is computed. The first
/// table is the one to deduplicate.
pub(crate) fn compared_columns(
    spec: &Spec,
    tables: &mut [&mut Relation],
) -> Result<Vec<Vec<String>>> {
    let names = TextNames {
        own: compared_names(spec, tables[0])?,
        ..spec.texts.clone()
    };
    let described: Vec<String> = tables.iter().map(|table| table.describe()).collect();
    let text_tables = tables
        .iter()
        .zip(&described)
        .map(|(table, name)| TextTable {
            name,
            fields: table.plan.schema().fields(),
        });
    let holding = spec.metric.text_holding();
    let mut found = names.find(&Vec::from_iter(text_tables), holding)?;
    if holding == Holding::Anything {
        give_common_types(&mut found, &described)?;
    }
    let mut compared = Vec::new();
    for (table, paths) in tables.iter_mut().zip(found) {
        let mut columns = Vec::new();
        for (at, mut path) in paths.into_iter().enumerate() {
            if !matches!(path.expr, Expr::Column(_)) {
                path.name = format!("__sieve_compared_{at}");
                table.add_column(&path.name, path.expr, &[])?;
            }
            columns.push(path.name);
        }
        compared.push(columns);
    }
    Ok(compared)
}

/// What the user named, or else the table's only column besides its id.
pub(crate) fn compared_names(spec: &Spec, table: &Relation) -> Result<Vec<String>> {
    if let Some(column) = &spec.column {
        return Ok(vec![column.clone()]);
    }
    if !spec.texts.own.is_empty() {
        return Ok(spec.texts.own.clone());
    }
    let id = spec.id.as_deref().unwrap_or("id");
    let fields = table.plan.schema().fields().iter();
    let fields = fields.filter(|field| !is_signatures(field));
    let others = Vec::from_iter(fields.filter(|field| !field.name().eq_ignore_ascii_case(id)));
    // A lone text among other columns may be only a label, and rows that share it may differ in anything else.
    match others[..] {
        [only] if is_readable(only.data_type()) => Ok(vec![only.name().clone()]),
        _ => Err(unnamed(spec.metric, table)),
    }
}

fn unnamed(measure: Measure, table: &Relation) -> datafusion::common::DataFusionError {
    let fields = table.plan.schema().fields().iter();
    let names = column_list(fields.map(|field| field.name()));
    option_error!(
        "say with {COMPARED} which column {METRIC} '{}' is to compare; {} has {names}",
        measure.name(),
        table.describe()
    )
}

/// Values are equal only if their bytes are, so every table's must be of one type. It is the one that they would have as the
/// files of one table, so a member that only some structs have is null in the others.
fn give_common_types(found: &mut [Vec<ColumnPath>], tables: &[String]) -> Result<()> {
    let mut types: Vec<DataType> =
        (found[0].iter().map(|path| unpacked(&path.data_type))).collect();
    for (paths, table) in found.iter().zip(tables).skip(1) {
        if paths.len() != types.len() {
            return Err(option_error!(
                "{} column(s) of {} cannot be identical to {} of {table}; give as many with {AGAINST_TEXT}",
                types.len(),
                tables[0],
                paths.len()
            ));
        }
        for (shared, path) in types.iter_mut().zip(paths) {
            let other = unpacked(&path.data_type);
            *shared = common_type(shared, &other).ok_or_else(|| {
                option_error!(
                    "'{}' is {other} in {table}, which cannot be identical to {shared}; cast one",
                    path.name
                )
            })?;
        }
    }
    for paths in found {
        for (path, shared) in paths.iter_mut().zip(&types) {
            if path.data_type != *shared {
                path.expr = Conformed::of(path.expr.clone(), shared)?;
            }
        }
    }
    Ok(())
}
