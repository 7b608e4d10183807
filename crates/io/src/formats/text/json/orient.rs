//! A table written as one JSON object: pandas' orients, a dict of lists, or a list under a key.

use std::collections::{HashMap, HashSet};
use std::mem::discriminant;

use super::value::{Json, JsonEntry};

/// This is deep enough to reach each cell of any orient, and leaves out what is inside the cells.
pub(super) const LEVELS: usize = 3;

pub(super) struct Unfolded {
    /// The text of an object for each row.
    pub rows: Vec<String>,
    /// Which reading was taken, if there was another.
    pub note: Option<String>,
}

/// Cuts a table into its rows, or returns `None` if `document` is just one row.
pub(super) fn unfold(document: &Json) -> Option<Unfolded> {
    let entries = &Vec::from_iter(document.entries()?);
    if entries.is_empty() {
        return None;
    }
    let certain = |rows| Unfolded { rows, note: None };
    (split(document).map(certain))
        .or_else(|| keyed_twice(entries))
        .or_else(|| vectors_by_id(entries))
        .or_else(|| lists(entries).map(certain))
        .or_else(|| wrapped(entries))
}

/// Writes an object from its keys and the text of their values.
fn object<'a>(entries: impl Iterator<Item = (&'a str, &'a str)>) -> String {
    let entries = entries.map(|(key, value)| format!("{}:{value}", quoted(key)));
    format!("{{{}}}", entries.collect::<Vec<_>>().join(","))
}

fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// Returns the name and values of a column for the rows' labels, unless they only count the rows.
fn index_column(labels: Vec<String>, columns: &[&str]) -> Option<(&'static str, Vec<String>)> {
    let counts = (labels.iter().enumerate()).all(|(at, label)| *label == at.to_string());
    let name = if columns.contains(&"index") {
        "level_0"
    } else {
        "index"
    };
    (!counts).then_some((name, labels))
}

/// JSON's keys are always strings, so integers among them are written as numbers again.
fn labels_of(keys: &[&str]) -> Vec<String> {
    let label = |key: &&str| {
        if keys.first().is_some_and(is_integer) && is_integer(key) {
            (*key).to_owned()
        } else {
            quoted(key)
        }
    };
    keys.iter().map(label).collect()
}

fn is_integer(key: &&str) -> bool {
    key.parse::<i64>()
        .is_ok_and(|value| value.to_string() == *key)
}

fn table<'a>(
    columns: &[&str],
    labels: Vec<String>,
    cell: impl Fn(usize, usize) -> Option<&'a str>,
) -> Vec<String> {
    let count = labels.len();
    let index = index_column(labels, columns);
    let row = |row: usize| {
        let label = index
            .iter()
            .map(|(name, labels)| (*name, labels[row].as_str()));
        let cells =
            (columns.iter().enumerate()).filter_map(|(at, name)| Some((*name, cell(row, at)?)));
        object(label.chain(cells))
    };
    (0..count).map(row).collect()
}

/// Returns the text of each item of an array.
fn item_texts<'a>(array: &Json<'a>) -> Option<Vec<&'a str>> {
    Some(array.items()?.map(|item| item.text).collect())
}

fn positions(count: usize) -> Vec<String> {
    (0..count).map(|at| at.to_string()).collect()
}

/// Reads pandas' `orient="split"`.
fn split(document: &Json) -> Option<Vec<String>> {
    let names: Vec<_> = document
        .get("columns")?
        .items()?
        .map(|name| name.as_text())
        .collect();
    let names: Vec<&str> = names.iter().map(AsRef::as_ref).collect();
    let data = document.get("data")?.items()?;
    let rows: Vec<Vec<&str>> = data.map(|row| item_texts(&row)).collect::<Option<_>>()?;
    let labels = match document.get("index").and_then(|index| index.items()) {
        Some(labels) => labels.map(|label| label.text.to_owned()).collect(),
        None => positions(rows.len()),
    };
    (labels.len() == rows.len() && rows.iter().all(|row| row.len() == names.len()))
        .then(|| table(&names, labels, |row, column| rows[row].get(column).copied()))
}

/// Reads pandas' default, `orient="columns"`, or its `orient="index"`.
fn keyed_twice(outer: &[JsonEntry]) -> Option<Unfolded> {
    let inner = outer
        .iter()
        .map(|(_, value)| value.entries().map(Vec::from_iter));
    let inner: Vec<Vec<JsonEntry>> = inner.collect::<Option<_>>()?;
    let outer_keys: Vec<&str> = outer.iter().map(|(key, _)| key.as_ref()).collect();
    let mut seen = HashSet::new();
    let inner_keys = inner.iter().flatten().map(|(key, _)| key.as_ref());
    let inner_keys: Vec<&str> = inner_keys.filter(|key| seen.insert(*key)).collect();
    // Objects that share few keys are the fields of one record.
    let cells: usize = inner.iter().map(|entries| entries.len()).sum();
    if cells * 2 <= inner_keys.len() * outer.len() && cells > 0 {
        return None;
    }
    let lookups: Vec<HashMap<&str, &Json>> = (inner.iter())
        .map(|entries| {
            entries
                .iter()
                .map(|(key, value)| (key.as_ref(), value))
                .collect()
        })
        .collect();
    let cell = |outer: usize, inner: usize| lookups[outer].get(inner_keys[inner]).copied();
    // A column's values are of one kind, and a row's seldom are.
    let is_uniform = |values: Vec<Option<&Json>>| {
        let filled = values
            .into_iter()
            .flatten()
            .filter(|value| !value.is_null());
        filled
            .map(|value| discriminant(&value.kind))
            .collect::<HashSet<_>>()
            .len()
            <= 1
    };
    let outers = 0..outer_keys.len();
    let inners = 0..inner_keys.len();
    let outer_uniform =
        (outers.clone()).all(|o| is_uniform(inners.clone().map(|i| cell(o, i)).collect()));
    let inner_uniform =
        (inners.clone()).all(|i| is_uniform(outers.clone().map(|o| cell(o, i)).collect()));
    let numbered = |keys: &[&str]| keys.iter().all(is_integer);
    let (outer_are_columns, is_certain) = match (numbered(&outer_keys), numbered(&inner_keys)) {
        _ if outer_uniform != inner_uniform => (outer_uniform, true),
        (outer, inner) if outer != inner => (inner, true),
        (true, true) => (true, false),
        _ => (outer_keys.len() <= inner_keys.len(), false),
    };
    let (rows, role) = if outer_are_columns {
        let text = |row, column| Some(cell(column, row)?.text);
        (table(&outer_keys, labels_of(&inner_keys), text), "columns")
    } else {
        let text = |row, column| Some(cell(row, column)?.text);
        (table(&inner_keys, labels_of(&outer_keys), text), "rows")
    };
    let note =
        format!("took its outer keys for {role}; to be certain, save it with orient=\"records\"");
    let note = (!is_certain).then_some(note);
    Some(Unfolded { rows, note })
}

fn is_numbers(value: &Json) -> bool {
    (value.numbers()).is_some_and(|mut numbers| numbers.all(|number| number.is_some()))
}

/// Reads vectors that are keyed by their ids, as in `{"a": [0.1, 0.2], "b": [0.3, 0.4]}`.
fn vectors_by_id(entries: &[JsonEntry]) -> Option<Unfolded> {
    let length = entries[0].1.item_count()?;
    let is_vector =
        |(_, value): &JsonEntry| is_numbers(value) && value.item_count() == Some(length);
    (entries.len() > 1 && entries.iter().all(is_vector)).then(|| {
        let ids = labels_of(
            &entries
                .iter()
                .map(|(key, _)| key.as_ref())
                .collect::<Vec<_>>(),
        );
        let row = |(id, (_, vector)): (&String, &JsonEntry)| {
            object([("id", id.as_str()), ("embedding", vector.text)].into_iter())
        };
        Unfolded {
            rows: ids.iter().zip(entries).map(row).collect(),
            note: Some("took each key for the id of a row, and its list for a vector".to_owned()),
        }
    })
}

/// Reads a list for each column, as `to_dict("list")` gives. Keys that hold null are passed over.
fn lists(entries: &[JsonEntry]) -> Option<Vec<String>> {
    let filled = || entries.iter().filter(|(_, value)| !value.is_null());
    let columns: Vec<&Json> = filled().map(|(_, value)| value).collect();
    let count = columns.first()?.item_count()?;
    let is_even = columns
        .iter()
        .all(|column| column.item_count() == Some(count));
    let is_records = matches!(columns[..], [only] if only.values().next().is_some_and(|first| first.entries().is_some()));
    let mut cells = columns.iter().flat_map(|column| column.values());
    let is_one_row = (columns.iter()).any(|column| is_numbers(column) && column.text.contains('.'))
        && !cells.any(|cell| cell.item_count().is_some());
    let is_one_vector = matches!(columns[..], [only] if is_numbers(only));
    if !is_even || is_records || is_one_row || is_one_vector {
        return None;
    }
    let names: Vec<&str> = filled().map(|(key, _)| key.as_ref()).collect();
    let columns: Vec<Vec<&str>> = columns.into_iter().map(item_texts).collect::<Option<_>>()?;
    let text = |row: usize, column: usize| columns[column].get(row).copied();
    Some(table(&names, positions(count), text))
}

/// Reads a list of objects under one key, as in `orient="table"` and in an API's response.
fn wrapped(entries: &[JsonEntry]) -> Option<Unfolded> {
    let is_records = |(_, value): &&JsonEntry| {
        value.values().next().is_some() && value.values().all(|item| item.entries().is_some())
    };
    let [(key, records)] = entries.iter().filter(is_records).collect::<Vec<_>>()[..] else {
        return None;
    };
    // An object with a vector of its own is a row, whatever else it holds.
    if entries
        .iter()
        .any(|(_, value)| is_numbers(value) && value.text.contains('.'))
    {
        return None;
    }
    let others = entries.iter().map(|(own, _)| own.as_ref());
    let others: Vec<&str> = others
        .filter(|own| own != key && *own != "schema")
        .collect();
    Some(Unfolded {
        rows: records.values().map(|row| row.text.to_owned()).collect(),
        note: (!others.is_empty()).then(|| {
            format!(
                "read the rows under '{key}', and left out the keys {}",
                others.join(", ")
            )
        }),
    })
}
