//! The schema that holds every value of several files, with columns matched by name.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use serde_json::Value;

const EXTENSION_NAME: &str = "ARROW:extension:name";

#[derive(Clone, Debug)]
pub(in crate::formats) struct FileSchema {
    pub file_name: String,
    pub schema: SchemaRef,
    /// Columns known to hold only nulls, whose type a writer may have made up.
    pub blank_columns: Vec<String>,
}

/// Finds the schema that holds all of `files`. Columns come in the order in which they first
/// appear. Of two values for a key of the metadata, the earlier file's is kept.
pub(in crate::formats) fn unify(files: &[&FileSchema]) -> Result<Schema> {
    let mut columns: Vec<Vec<(&FileSchema, &FieldRef)>> = Vec::new();
    let mut places = HashMap::new();
    let mut metadata = HashMap::new();
    let mut labels = HashMap::new();
    for &file in files {
        let mut seen = HashSet::new();
        for field in file.schema.fields() {
            if !seen.insert(field.name()) {
                let FileSchema { file_name, .. } = file;
                return plan_err!(
                    "{file_name} has two columns named '{}'; rename one",
                    field.name()
                );
            }
            let place = *places.entry(field.name()).or_insert(columns.len());
            columns.resize_with(columns.len().max(place + 1), Vec::new);
            columns[place].push((file, field));
        }
        for (key, value) in file.schema.metadata() {
            metadata.entry(key.clone()).or_insert_with(|| value.clone());
        }
        check_class_labels(file, &mut labels)?;
    }
    let fields = columns.into_iter().map(|column| {
        let is_everywhere = column.len() == files.len();
        let field = unify_column(column)?;
        let nullable = field.is_nullable() || !is_everywhere;
        Ok(field.with_nullable(nullable))
    });
    let fields = fields.collect::<Result<Vec<_>>>()?;
    Ok(Schema::new_with_metadata(fields, metadata))
}

fn unify_column(mut column: Vec<(&FileSchema, &FieldRef)>) -> Result<Field> {
    let is_blank = |file: &FileSchema, field: &Field| {
        field.data_type().is_null() || file.blank_columns.contains(field.name())
    };
    column.sort_by_key(|(file, field)| is_blank(file, field));
    let mut common = Field::clone(column[0].1);
    for &(file, field) in &column[1..] {
        common = match common_field(&common, field) {
            Some(merged) => merged,
            None if is_blank(file, field) => common.with_nullable(true),
            None => {
                let clash = (column.iter()).find(|other| common_field(other.1, field).is_none());
                let (earlier, own) = clash.unwrap_or(&column[0]);
                let a = &earlier.file_name;
                let b = &file.file_name;
                return Err(match (own.data_type(), field.data_type()) {
                    (DataType::FixedSizeList(_, m), DataType::FixedSizeList(_, n)) if m != n => {
                        plan_datafusion_err!(
                            "vector lengths differ: '{}' has length {m} in {a} but length {n} in {b}",
                            field.name()
                        )
                    }
                    _ => plan_datafusion_err!(
                        "column '{}' is {} in {a} but {} in {b}, and no type holds both; save the files with one type",
                        field.name(),
                        type_name(own),
                        type_name(field)
                    ),
                });
            }
        };
    }
    Ok(common)
}

fn type_name(field: &Field) -> String {
    let extension = field.metadata().get(EXTENSION_NAME).cloned();
    extension.unwrap_or_else(|| field.data_type().to_string())
}

/// Fails if two files give different meanings to a Hugging Face `ClassLabel`, which is stored as a
/// number.
fn check_class_labels<'a>(
    file: &'a FileSchema,
    known: &mut HashMap<String, (Value, &'a str)>,
) -> Result<()> {
    let text = file.schema.metadata().get("huggingface");
    let info: Option<Value> = text.and_then(|text| serde_json::from_str(text).ok());
    let features = (info.as_ref()).and_then(|info| info["info"]["features"].as_object());
    for (column, feature) in features.into_iter().flatten() {
        let Some(names) = feature.get("names").filter(|names| names.is_array()) else {
            continue;
        };
        let first = || (names.clone(), file.file_name.as_str());
        let (earlier, place) = known.entry(column.clone()).or_insert_with(first);
        if earlier != names {
            return plan_err!(
                "column '{column}' has the labels {earlier} in {place} but {names} in {}; cast both to one ClassLabel",
                file.file_name
            );
        }
    }
    Ok(())
}

fn common_field(a: &Field, b: &Field) -> Option<Field> {
    let extensions = [a, b].map(|field| field.metadata().get(EXTENSION_NAME));
    if matches!(extensions, [Some(x), Some(y)] if x != y) {
        return None;
    }
    let mut metadata = b.metadata().clone();
    metadata.extend(a.metadata().clone());
    let nullable = [a, b]
        .iter()
        .any(|field| field.is_nullable() || field.data_type().is_null());
    // A clone keeps whether a dictionary is ordered.
    let base = if a.data_type().is_null() { b } else { a };
    let field = (base.clone().with_name(a.name()))
        .with_data_type(common_type(a.data_type(), b.data_type())?);
    Some(field.with_nullable(nullable).with_metadata(metadata))
}

/// Finds a type of the same kind that holds the values of both. Integers and floats give `Float64`,
/// which `conform` checks value by value.
pub fn common_type(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::*;
    let wider = || {
        if a.primitive_width() >= b.primitive_width() {
            a.clone()
        } else {
            b.clone()
        }
    };
    let common_item = |x: &FieldRef, y: &FieldRef| common_field(x, y).map(Arc::new);
    Some(match (a, b) {
        _ if a == b => a.clone(),
        (Null, other) | (other, Null) => other.clone(),
        (Dictionary(k, x), Dictionary(l, y)) => {
            let key = common_type(k, l).filter(DataType::is_integer);
            Dictionary(Box::new(key.unwrap_or(Int64)), Box::new(common_type(x, y)?))
        }
        (Dictionary(_, values), other) | (other, Dictionary(_, values)) => {
            common_type(values, other)?
        }
        (FixedSizeList(x, m), FixedSizeList(y, n)) => {
            FixedSizeList(common_item(x, y).filter(|_| m == n)?, *m)
        }
        (List(x) | FixedSizeList(x, _), List(y) | FixedSizeList(y, _)) => List(common_item(x, y)?),
        (Struct(x), Struct(y)) => Struct(common_fields(x, y)?),
        (Map(x, x_sorted), Map(y, y_sorted)) => Map(common_entries(x, y)?, *x_sorted && *y_sorted),
        (Utf8 | LargeUtf8 | Utf8View, Utf8 | LargeUtf8 | Utf8View) => LargeUtf8,
        (
            Binary | LargeBinary | BinaryView | FixedSizeBinary(_),
            Binary | LargeBinary | BinaryView | FixedSizeBinary(_),
        ) => LargeBinary,
        (Timestamp(u, x), Timestamp(v, y)) if x.is_some() == y.is_some() => {
            Timestamp(*u.max(v), x.clone())
        }
        (Duration(u), Duration(v)) => Duration(*u.max(v)),
        (Time32(u) | Time64(u), Time32(v) | Time64(v)) => if u > v { a } else { b }.clone(),
        (Date32 | Date64, Date32 | Date64) => Date64,
        (Decimal128(p, s), Decimal128(q, t)) => {
            let whole = (i16::from(*p) - i16::from(*s)).max(i16::from(*q) - i16::from(*t));
            let digits = u8::try_from(whole + i16::from(*s.max(t))).ok();
            Decimal128(digits.filter(|digits| *digits <= 38)?, *s.max(t))
        }
        (Decimal128(..), other) | (other, Decimal128(..)) if other.is_integer() => {
            common_type(if other == a { b } else { a }, &Decimal128(20, 0))?
        }
        _ if a.is_floating() && b.is_floating() => wider(),
        _ if a.is_integer() && b.is_integer() => match (a, b) {
            _ if a.is_signed_integer() == b.is_signed_integer() => wider(),
            (UInt64, _) | (_, UInt64) => Decimal128(20, 0),
            _ => Int64,
        },
        _ if [a, b].iter().all(|t| t.is_integer() || t.is_floating()) => Float64,
        _ => LargeList(common_item(list_item(a)?, list_item(b)?)?),
    })
}

pub(super) fn list_item(data_type: &DataType) -> Option<&FieldRef> {
    use DataType::*;
    match data_type {
        List(item) | LargeList(item) | FixedSizeList(item, _) => Some(item),
        ListView(item) | LargeListView(item) => Some(item),
        _ => None,
    }
}

fn common_fields(a: &Fields, b: &Fields) -> Option<Fields> {
    let optional = |field: &FieldRef| Field::clone(field).with_nullable(true);
    let shared = a.iter().map(|field| match b.find(field.name()) {
        Some((_, other)) => common_field(field, other),
        None => Some(optional(field)),
    });
    let added = b.iter().filter(|field| a.find(field.name()).is_none());
    let fields: Option<Vec<Field>> = shared.chain(added.map(optional).map(Some)).collect();
    fields.map(Fields::from)
}

/// Unifies the entries of two maps. Writers name the key and value differently, so they are matched
/// by position.
fn common_entries(a: &FieldRef, b: &FieldRef) -> Option<FieldRef> {
    let (DataType::Struct(x), DataType::Struct(y)) = (a.data_type(), b.data_type()) else {
        return None;
    };
    let pairs = x.iter().zip(y.iter());
    let fields: Option<Vec<Field>> = pairs.map(|(x, y)| common_field(x, y)).collect();
    let entries = DataType::Struct(fields?.into());
    Some(Arc::new(Field::clone(a).with_data_type(entries)))
}

/// Returns whether some column is, or holds, a list of floats or one of a fixed length.
pub(in crate::formats) fn has_vectors(fields: &Fields) -> bool {
    fn holds(data_type: &DataType) -> bool {
        match (data_type, list_item(data_type)) {
            (DataType::FixedSizeList(..), _) => true,
            (DataType::Struct(fields), _) => has_vectors(fields),
            (_, item) => {
                item.is_some_and(|item| item.data_type().is_floating() || holds(item.data_type()))
            }
        }
    }
    fields.iter().any(|field| holds(field.data_type()))
}
