//! The places in a schema that could hold vectors, going by types and names alone.

use std::collections::BTreeMap;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::functions_nested::expr_fn::make_array;
use datafusion::logical_expr::{Expr, cast};

use super::decode::VectorForm;
use super::lists::item_of;
use super::path::ColumnPath;

/// Returns `place` if its type can hold vectors, or else such places inside it. Only the first item
/// of a list is looked at.
pub(super) fn inside(place: ColumnPath) -> Vec<ColumnPath> {
    match (&place.data_type, item_of(&place.data_type)) {
        _ if VectorForm::of(&place.data_type).is_some() => vec![place],
        (DataType::Struct(fields), _) => (fields.iter())
            .flat_map(|field| inside(place.field(field)))
            .collect(),
        (_, Some(item)) if matches!(item.data_type(), DataType::Struct(_)) => {
            inside(place.item(0, item))
        }
        _ => Vec::new(),
    }
}

/// Columns such as `emb_0`, `emb_1` and so on, one for each dimension.
pub(super) struct NumberedColumns {
    /// What the names start with.
    pub prefix: String,
    /// The names, in the order of their numbers.
    pub names: Vec<String>,
    /// All the columns as one list, named as in `emb_*`.
    pub list: ColumnPath,
}

/// Finds each set of two or more numeric columns whose names differ only in a number that counts
/// from 0 or 1.
pub(super) fn numbered_columns(schema: &DFSchema) -> Vec<NumberedColumns> {
    let mut sets: BTreeMap<&str, Vec<(usize, usize)>> = BTreeMap::new();
    for (at, field) in schema.fields().iter().enumerate() {
        let prefix = field.name().trim_end_matches(|c: char| c.is_ascii_digit());
        if let Ok(number) = field.name()[prefix.len()..].parse() {
            sets.entry(prefix).or_default().push((number, at));
        }
    }
    let as_list = |(prefix, mut members): (&str, Vec<(usize, usize)>)| {
        members.sort_unstable();
        let has_no_gap = members.windows(2).all(|pair| pair[0].0 + 1 == pair[1].0);
        if members.len() < 2 || members[0].0 > 1 || !has_no_gap {
            return None;
        }
        let columns = members
            .iter()
            .map(|&(_, at)| ColumnPath::column(schema, at));
        let columns: Vec<ColumnPath> = columns.collect();
        let all = |test: fn(&DataType) -> bool| columns.iter().all(|c| test(&c.data_type));
        let element = match &columns[0].data_type {
            _ if !all(DataType::is_numeric) => return None,
            first if columns.iter().all(|column| column.data_type == *first) => first.clone(),
            _ if all(DataType::is_integer) => DataType::Int64,
            _ => DataType::Float64,
        };
        let number = |column: &ColumnPath| -> Expr {
            if column.data_type == element {
                column.expr.clone()
            } else {
                cast(column.expr.clone(), element.clone())
            }
        };
        let list = ColumnPath {
            name: format!("{prefix}*"),
            expr: make_array(columns.iter().map(number).collect()),
            data_type: DataType::new_list(element.clone(), true),
        };
        Some(NumberedColumns {
            prefix: prefix.to_owned(),
            names: columns.into_iter().map(|column| column.name).collect(),
            list,
        })
    };
    sets.into_iter().filter_map(as_list).collect()
}
