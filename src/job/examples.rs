//! Dropped rows beside the rows kept in their place, as text for a person to read.

use std::collections::HashMap;

use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::Column;
use datafusion::logical_expr::Expr;
use futures::{StreamExt, stream};
use serde::Serialize;
use sieve_dedup::{Duplicate, Row};
use sieve_engine::index::Columns;

use super::decision::Decision;
use super::error::Result;
use super::relations::find_column;
use super::searched::{Searched, pick_rows};
use super::sources::RowSources;
use crate::physical_plan::{SessionPlanner, Shard, partitions_in_order, plan_in_table_order};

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

/// Some columns' values as text, by the position of their row.
type CellsByPosition = HashMap<u32, Vec<String>>;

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
    let candidates: Vec<&str> = if plan.text_columns.is_empty() {
        (plan.schema.fields().iter())
            .filter(|field| is_text(field.data_type()) && !naming.contains(&field.name().as_str()))
            .filter(|field| !plan.holds_vectors(field))
            .map(|field| field.name().as_str())
            .collect()
    } else {
        plan.text_columns.iter().map(String::as_str).collect()
    };
    let own = rows
        .iter()
        .flat_map(|row| [Some(row.position), row.kept.own()]);
    let positions = ascending(own.flatten());
    let columns = [&naming[..], &candidates[..]].concat();
    let cells = cells_of(&searched.rows_at(&columns, &positions).await?, &positions)?;
    let mut shown: Vec<usize> = (naming.len()..columns.len()).collect();
    if plan.text_columns.is_empty() {
        let length = |at: &usize| cells.values().map(|row| row[*at].len()).sum::<usize>();
        shown = shown.into_iter().max_by_key(length).into_iter().collect();
    }
    let source = |row| {
        sources
            .are_several()
            .then(|| sources.name_of(row).to_owned())
    };
    let own_row = |position: u32| {
        let row = cells.get(&position).map_or(&[][..], Vec::as_slice);
        ShownRow {
            name: match naming.len() {
                0 => position.to_string(),
                count => row[..count].join(" row "),
            },
            text: joined(shown.iter().map(|&at| &row[at])),
            source: source(Row::Own(position)),
            is_reference: false,
        }
    };
    let text_columns: Vec<&str> = shown.iter().map(|&at| columns[at]).collect();
    let references = reference_cells(searched, sources, rows, &text_columns).await?;
    let keeper_names = decision.verdicts.keeper_names(rows)?;
    let mut examples = Vec::new();
    for (at, row) in rows.iter().enumerate() {
        let kept = match row.kept {
            Row::Own(position) => own_row(position),
            Row::Reference(position) => ShownRow {
                name: if plan.id_field().is_some() && keeper_names.is_valid(at) {
                    cell(&keeper_names, at)?
                } else {
                    format!("row {}", sources.references.locate(position).row)
                },
                text: joined(references.get(&position).into_iter().flatten()),
                source: source(row.kept),
                is_reference: true,
            },
        };
        examples.push(Example {
            similarity: row.similarity,
            dropped: own_row(row.position),
            kept,
        });
    }
    Ok(examples)
}

/// Of the reference rows that `rows` were dropped for, those of `columns` that their table has.
async fn reference_cells(
    searched: &Searched,
    sources: &RowSources,
    rows: &[Duplicate],
    columns: &[&str],
) -> Result<CellsByPosition> {
    let positions = ascending(rows.iter().filter_map(|row| match row.kept {
        Row::Reference(position) => Some(position),
        Row::Own(_) => None,
    }));
    let locate = |at| sources.references.locate(at);
    let mut cells = CellsByPosition::new();
    let by_table: Vec<&[u32]> = positions
        .chunk_by(|&a, &b| locate(a).table == locate(b).table)
        .collect();
    for positions in by_table {
        let table = locate(positions[0]).table;
        let all = searched.plan.tables.references[table]
            .frame
            .schema()
            .fields();
        let fields: Vec<&FieldRef> = columns
            .iter()
            .filter_map(|name| find_column(all, name))
            .collect();
        if !fields.is_empty() {
            let rows: Vec<u32> = positions.iter().map(|&at| locate(at).row).collect();
            let batches = read_reference(searched, table, &fields, &rows).await?;
            cells.extend(cells_of(&batches, positions)?);
        }
    }
    Ok(cells)
}

/// The search keeps no text of a reference table, so it is read now.
async fn read_reference(
    searched: &Searched,
    table: usize,
    fields: &[&FieldRef],
    rows: &[u32],
) -> Result<Vec<RecordBatch>> {
    let plan = &searched.plan;
    if let Shard::Lance { corpus, .. } = &searched.operator.against.shards[table] {
        let mut columns = Vec::new();
        for field in fields {
            columns.push((
                field.name(),
                corpus
                    .columns
                    .take(searched.resources(), field, rows)
                    .await?,
            ));
        }
        return Ok(vec![RecordBatch::try_from_iter(columns)?]);
    }
    let names = fields
        .iter()
        .map(|field| Expr::Column(Column::from_name(field.name())));
    let names: Vec<Expr> = names.collect();
    let frame = plan.tables.references[table].frame.clone().select(names)?;
    let state = plan.ctx.state();
    let logical = state.optimize(frame.logical_plan())?;
    let scan = plan_in_table_order(&SessionPlanner, &state, &logical).await?;
    let batches = stream::iter(partitions_in_order(&scan, &state.task_ctx())).flatten();
    Ok(pick_rows(batches.boxed(), rows).await?)
}

fn is_text(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => values.is_string(),
        other => other.is_string(),
    }
}

fn ascending(positions: impl Iterator<Item = u32>) -> Vec<u32> {
    let mut positions: Vec<u32> = positions.collect();
    positions.sort_unstable();
    positions.dedup();
    positions
}

/// `batches` have a row for each of `positions`.
fn cells_of(batches: &[RecordBatch], positions: &[u32]) -> Result<CellsByPosition> {
    let rows = batches
        .iter()
        .flat_map(|batch| (0..batch.num_rows()).map(move |row| (batch, row)));
    let mut cells = CellsByPosition::new();
    for ((batch, row), &position) in rows.zip(positions) {
        let values = batch.columns().iter().map(|column| cell(column, row));
        cells.insert(position, values.collect::<Result<_>>()?);
    }
    Ok(cells)
}

/// A value of any type. Bytes are shown in hexadecimal, and a null as nothing.
fn cell(column: &dyn Array, row: usize) -> Result<String> {
    let text = ArrayFormatter::try_new(column, &FormatOptions::new())?
        .value(row)
        .to_string();
    Ok(text.chars().take(MAX_CHARACTERS).collect())
}

fn joined<'a>(texts: impl Iterator<Item = &'a String>) -> String {
    let texts: Vec<&str> = texts
        .map(String::as_str)
        .filter(|text| !text.is_empty())
        .collect();
    texts.join("\n")
}
