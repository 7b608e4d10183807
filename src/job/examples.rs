//! Dropped rows beside the rows kept in their place, as text for a person to read.

use std::collections::HashMap;
use std::ops::Range;

use datafusion::arrow::array::Array;
use datafusion::logical_expr::{Expr, ident};
use serde::Serialize;
use sieve_dedup::{Duplicate, Row};
use sieve_io::picture_forms::holds_pictures;
use sieve_io::text_forms::{TextNames, is_text};
use sieve_report::{MOST_CHARACTERS, ShownRow as ReportRow, evenly_spread};

use super::decision::Decision;
use super::error::Result;
use super::plan::JobPlan;
use super::row_texts::{Cells, SomeRows, Wanted, cell};
use super::sources::RowSources;
use crate::formats::Opened;

const MAX_CHARACTERS: usize = 600;
/// What a picture's caption is usually called. A column of metadata is often longer, and says less.
const CAPTION_NAMES: [&str; 3] = ["caption", "txt", "text"];

/// A dropped row, and the row that was kept in its place.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Example {
    /// The value of the metric for the two, which under `l2` is their distance.
    pub similarity: f64,
    /// The row that was dropped.
    pub dropped: ShownRow,
    /// A row of the input, or of a reference table.
    pub kept: ShownRow,
}

/// A row as text. It is the user's own, and is not escaped.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ShownRow {
    /// Its id, or its file and row, or its position.
    pub name: String,
    /// The start of its text. Empty if it has none.
    pub text: String,
    /// Its table, if the job has several.
    pub source: Option<String>,
    /// Whether that is a reference table.
    pub is_reference: bool,
}

/// `count` examples, evenly spread from the least similar to the most.
pub(super) async fn spread(decision: &Decision, count: usize) -> Result<Vec<Example>> {
    let mut all: Vec<Duplicate> = decision.verdicts.duplicates().collect();
    let score = |row: &Duplicate| decision.searched.plan.spec.metric.oriented(row.similarity);
    all.sort_by(|a, b| score(a).total_cmp(&score(b)));
    let chosen = Vec::from_iter(evenly_spread(&all, count));
    let sources = RowSources::of(&decision.searched).await?;
    let rows = read(decision, &sources, &chosen, Detail::Opening).await?;
    let shown = |row: Row| {
        let row = &rows[&row];
        ShownRow {
            name: row.name.clone(),
            text: row.text.clone(),
            source: row.source.clone(),
            is_reference: row.is_reference,
        }
    };
    let example = |row: &Duplicate| Example {
        similarity: row.similarity,
        dropped: shown(Row::Own(row.position)),
        kept: shown(row.kept),
    };
    Ok(chosen.iter().map(example).collect())
}

/// How much of a row is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Detail {
    /// The start of its text.
    Opening,
    /// Its text, and its picture.
    Whole,
}

/// Reads both rows of each of `pairs`, in one pass over each table.
pub(super) async fn read(
    decision: &Decision,
    sources: &RowSources,
    pairs: &[Duplicate],
    detail: Detail,
) -> Result<HashMap<Row, ReportRow>> {
    let searched = &*decision.searched;
    let plan = &searched.plan;
    let most_characters = match detail {
        Detail::Opening => MAX_CHARACTERS,
        Detail::Whole => MOST_CHARACTERS,
    };
    let ids = reference_ids(decision, pairs)?;
    let both = (pairs.iter()).flat_map(|pair| [Row::Own(pair.position), pair.kept]);
    let mut shown = plan.shown_texts.clone();
    let mut rows = HashMap::new();
    for table in SomeRows::by_table(searched, both) {
        let naming = table.find(&columns(naming_columns(plan, &table)));
        let picture = picture_of(decision, &table).filter(|_| detail == Detail::Whole);
        // With no text named, each column of text is read, and the one with the most is shown for every table.
        let is_choosing = table.reference.is_none() && shown.own.is_empty();
        let mut texts = if is_choosing {
            table.find(&columns(text_columns(plan, picture.as_ref())))
        } else {
            table.find(&shown)
        };
        texts.retain(|text| picture.is_none() || is_text(&text.data_type));
        texts.retain(|text| !is_choosing || naming.iter().all(|own| own.name != text.name));
        let wanted = Wanted {
            texts: Vec::from_iter(naming.iter().chain(&texts).map(|path| path.expr.clone())),
            picture,
            most_characters,
        };
        let cells = table.read(wanted).await?;
        let mut chosen = naming.len()..naming.len() + texts.len();
        if is_choosing && let Some(at) = longest(&cells, chosen.clone()) {
            shown = columns(vec![texts[at - naming.len()].name.as_str()]);
            chosen = at..at + 1;
        }
        for (&row, cells) in table.rows.iter().zip(cells) {
            let name = match (row, ids.get(&row)) {
                (_, Some(id)) => id.clone(),
                _ if !naming.is_empty() => cells.texts[..naming.len()].join(" row "),
                (Row::Own(position), _) => position.to_string(),
                (Row::Reference(position), _) => {
                    format!("row {}", sources.references.locate(position).row)
                }
            };
            let lines = cells.texts[chosen.clone()].iter().map(String::as_str);
            let is_id = ids.contains_key(&row) || !naming.is_empty();
            let numbered_by = if is_id { "id" } else { "row" };
            let read = ReportRow {
                numbered_by: name.parse::<i128>().is_ok().then_some(numbered_by),
                name: name.chars().take(MAX_CHARACTERS).collect(),
                source: (sources.are_several()).then(|| sources.name_of(row).to_owned()),
                is_reference: table.reference.is_some(),
                text: Vec::from_iter(lines.filter(|text| !text.is_empty())).join("\n"),
                picture: cells.picture,
            };
            rows.insert(row, read);
        }
    }
    Ok(rows)
}

/// The ids of those kept rows of `pairs` that are in a reference table and have one.
fn reference_ids(decision: &Decision, pairs: &[Duplicate]) -> Result<HashMap<Row, String>> {
    let mut ids = HashMap::new();
    if decision.searched.plan.id_field().is_some() {
        let names = decision.verdicts.keeper_names(pairs)?;
        for (at, pair) in pairs.iter().enumerate() {
            if pair.kept.own().is_none() && names.is_valid(at) {
                ids.insert(pair.kept, cell(&names, at, MAX_CHARACTERS)?);
            }
        }
    }
    Ok(ids)
}

/// The columns that name a row of `table`. With none, its position does.
fn naming_columns<'a>(plan: &'a JobPlan, table: &SomeRows) -> Vec<&'a str> {
    match (table.reference, plan.id_field()) {
        (None, Some(id)) => vec![id.name().as_str()],
        (None, None) if plan.names_rows_by_origin() => vec!["file", "row"],
        _ => Vec::from_iter(table.files().and_then(Opened::naming_column)),
    }
}

/// The columns of the input that may be worth showing as a row's text, or as the caption of its `picture`.
fn text_columns<'a>(plan: &'a JobPlan, picture: Option<&Expr>) -> Vec<&'a str> {
    let mut names: Vec<&str> = (plan.schema.fields().iter())
        .filter(|field| is_text(field.data_type()) && !plan.holds_vectors(field))
        .map(|field| field.name().as_str())
        .collect();
    let Some(picture) = picture else {
        return names;
    };
    let paths = picture.column_refs();
    names.retain(|name| paths.iter().all(|path| path.name != *name));
    let caption = CAPTION_NAMES.into_iter().find(|name| names.contains(name));
    caption.map_or(names, |name| vec![name])
}

/// The pictures that the job compares. Failing those, a table's own `image` column is shown, unless texts are compared.
fn picture_of(decision: &Decision, table: &SomeRows) -> Option<Expr> {
    let plan = &decision.searched.plan;
    if let Some(pictures) = plan.tables.pictures.get(table.name()) {
        return Some(pictures.clone());
    }
    if decision.summary.texts.is_some() || plan.spec.metric.ngram().is_some() {
        return None;
    }
    // A path is data, and its file is opened only for a job that was told to compare pictures.
    let (_, field) = table.fields().find("image")?;
    let has_bytes = holds_pictures(field.data_type()) && !is_text(field.data_type());
    (has_bytes && !plan.holds_vectors(field)).then(|| ident("image"))
}

/// The one of `columns` that has the most text in `rows`. A few very long values do not decide.
fn longest(rows: &[Cells], columns: Range<usize>) -> Option<usize> {
    let length = |row: &Cells, at: usize| row.texts[at].len().min(MAX_CHARACTERS);
    columns.max_by_key(|&at| rows.iter().map(|row| length(row, at)).sum::<usize>())
}

fn columns(names: Vec<&str>) -> TextNames {
    TextNames {
        own: names.into_iter().map(str::to_owned).collect(),
        ..TextNames::default()
    }
}
