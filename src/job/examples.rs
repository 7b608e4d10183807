//! Dropped rows beside the rows kept in their place, as text for a person to read.

use datafusion::arrow::array::Array;
use serde::Serialize;
use sieve_dedup::{Duplicate, Row};
use sieve_io::text_forms::{TextNames, is_text};

use super::decision::Decision;
use super::error::Result;
use super::row_texts::{RowTexts, cell};
use super::searched::Searched;
use super::sources::RowSources;

const MAX_CHARACTERS: usize = 600;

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
    let count = count.min(all.len());
    let chosen = (0..count).map(|at| all[at * (all.len() - 1) / (count - 1).max(1)]);
    let chosen: Vec<Duplicate> = chosen.collect();
    show(
        decision,
        &RowSources::of(&decision.searched).await?,
        &chosen,
    )
    .await
}

pub(super) async fn show(
    decision: &Decision,
    sources: &RowSources,
    rows: &[Duplicate],
) -> Result<Vec<Example>> {
    let searched = &*decision.searched;
    let plan = &decision.searched.plan;
    let naming: Vec<&str> = match plan.id_field() {
        None if plan.names_rows_by_origin() => vec!["file", "row"],
        id => id.map(|id| id.name().as_str()).into_iter().collect(),
    };
    let both: Vec<Row> = (rows
        .iter()
        .flat_map(|row| [Row::Own(row.position), row.kept]))
    .collect();
    let own = || both.iter().copied().filter(|row| row.own().is_some());
    let names = RowTexts::read(searched, &columns(&naming), own(), MAX_CHARACTERS).await?;
    let mut shown = plan.shown_texts.clone();
    if shown.own.is_empty() {
        shown = longest_text(searched, &naming, own()).await?;
    }
    let texts = RowTexts::read(searched, &shown, both.iter().copied(), MAX_CHARACTERS).await?;
    let keeper_names = decision.verdicts.keeper_names(rows)?;
    let name = |row: Row, at: usize| match row {
        Row::Own(position) if naming.is_empty() => Ok(position.to_string()),
        Row::Own(_) => Ok(names.of(row).join(" row ")),
        Row::Reference(_) if plan.id_field().is_some() && keeper_names.is_valid(at) => {
            cell(&keeper_names, at, MAX_CHARACTERS)
        }
        Row::Reference(position) => Ok(format!("row {}", sources.references.locate(position).row)),
    };
    let shown_row = |row: Row, at: usize| -> Result<ShownRow> {
        let lines = texts.of(row).iter().map(String::as_str);
        Ok(ShownRow {
            name: name(row, at)?,
            text: Vec::from_iter(lines.filter(|text| !text.is_empty())).join("\n"),
            source: (sources.are_several()).then(|| sources.name_of(row).to_owned()),
            is_reference: row.own().is_none(),
        })
    };
    let example = |(at, row): (usize, &Duplicate)| {
        Ok(Example {
            similarity: row.similarity,
            dropped: shown_row(Row::Own(row.position), at)?,
            kept: shown_row(row.kept, at)?,
        })
    };
    rows.iter().enumerate().map(example).collect()
}

/// The input's column that has the most text in `rows`, other than those of `naming`.
async fn longest_text(
    searched: &Searched,
    naming: &[&str],
    rows: impl Iterator<Item = Row>,
) -> Result<TextNames> {
    let plan = &searched.plan;
    let candidates: Vec<&str> = (plan.schema.fields().iter())
        .filter(|field| is_text(field.data_type()) && !plan.holds_vectors(field))
        .map(|field| field.name().as_str())
        .filter(|name| !naming.contains(name))
        .collect();
    if candidates.len() < 2 {
        return Ok(columns(&candidates));
    }
    let texts = RowTexts::read(searched, &columns(&candidates), rows, MAX_CHARACTERS).await?;
    let length = |at: &usize| texts.all().map(|row| row[*at].len()).sum::<usize>();
    let longest = (0..candidates.len()).max_by_key(length).unwrap_or(0);
    Ok(columns(&[candidates[longest]]))
}

fn columns(names: &[&str]) -> TextNames {
    TextNames {
        own: names.iter().map(|&name| name.to_owned()).collect(),
        ..TextNames::default()
    }
}
