//! The columns that are compared under a metric of wording.

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, cast};
use sieve_corpus::is_signatures;
use sieve_io::text_forms::{Holding, TextNames, TextTable, is_readable};
use sieve_runtime::option_error;

use super::binding::unpacked;
use crate::measure::Measure;
use crate::spec::Spec;
use crate::udtf::relation::{Relation, lossless_type};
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
    let names = Vec::from_iter(fields.map(|field| field.name().as_str()));
    option_error!(
        "say with {TEXT} which column {METRIC} '{}' is to compare; {} has {}",
        measure.name(),
        table.describe(),
        names.join(", ")
    )
}

/// Values are equal only if their bytes are, so every table's must be of one type.
fn give_common_types(found: &mut [Vec<ColumnPath>], tables: &[String]) -> Result<()> {
    let mut types: Vec<DataType> =
        (found[0].iter().map(|path| unpacked(&path.data_type))).collect();
    for (paths, table) in found.iter().zip(tables).skip(1) {
        if paths.len() != types.len() {
            return Err(option_error!(
                "{} column(s) of {} cannot be identical to {} of {table}; give as many with {AGAINST_TEXT} as with {TEXT}",
                types.len(),
                tables[0],
                paths.len()
            ));
        }
        for (shared, path) in types.iter_mut().zip(paths) {
            let other = unpacked(&path.data_type);
            *shared = type_for_both(shared, &other).ok_or_else(|| {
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
                path.expr = cast(path.expr.clone(), shared.clone());
            }
        }
    }
    Ok(())
}

/// A type that holds the values of both exactly. A member that only one of two structs has is null in the other, as a key
/// that is absent from some rows of a JSON file is.
fn type_for_both(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::{LargeList, List, Struct};
    match (a, b) {
        _ if a == b => Some(a.clone()),
        (List(a), List(b)) => {
            let item = type_for_both(a.data_type(), b.data_type())?;
            Some(DataType::new_list(item, true))
        }
        (LargeList(a), LargeList(b)) => {
            let item = type_for_both(a.data_type(), b.data_type())?;
            Some(DataType::new_large_list(item, true))
        }
        // DataFusion casts a struct by name, but only to one that has some of its names.
        (Struct(a), Struct(b)) if a.iter().any(|own| b.find(own.name()).is_some()) => {
            let only_in_b = b.iter().filter(|own| a.find(own.name()).is_none());
            let mut members = Vec::new();
            for own in a.iter().chain(only_in_b) {
                let other = b.find(own.name()).map_or(own, |found| found.1);
                let data_type = type_for_both(own.data_type(), other.data_type())?;
                members.push(Field::new(own.name(), data_type, true));
            }
            Some(Struct(members.into()))
        }
        _ => lossless_type(a, b),
    }
}
