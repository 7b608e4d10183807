//! The texts of a few rows of a job's tables, which the search does not keep.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::DFSchema;
use datafusion::logical_expr::Expr;
use sieve_dedup::Row;
use sieve_io::text_forms::{TextNames, TextTable};
use sieve_runtime::Columns;

use super::error::Result;
use super::input_rows::read_columns;
use super::searched::{Searched, pick_rows};
use crate::physical_plan::Shard;
use crate::vector_forms::ColumnPath;

/// For each of some rows, its value in each column that was asked for and that its table has.
pub(super) struct RowTexts(HashMap<Row, Vec<String>>);

impl RowTexts {
    /// Reads the columns `names` of `rows`. Each value is cut to `most_characters`.
    pub async fn read(
        searched: &Searched,
        names: &TextNames,
        rows: impl Iterator<Item = Row>,
        most_characters: usize,
    ) -> Result<Self> {
        let mut rows: Vec<Row> = rows.collect();
        rows.sort_unstable();
        rows.dedup();
        let mut texts = HashMap::new();
        let locate = |row: Row| searched.tables.keys.locate(row);
        for rows in rows
            .chunk_by(|&a, &b| locate(a).0 == locate(b).0)
            .collect::<Vec<_>>()
        {
            let positions: Vec<u32> = rows.iter().map(|&row| locate(row).1).collect();
            let batches = read_table(searched, names, locate(rows[0]).0, &positions).await?;
            let places =
                (batches.iter()).flat_map(|batch| (0..batch.num_rows()).map(move |at| (batch, at)));
            for (&row, (batch, at)) in rows.iter().zip(places) {
                let cells = batch
                    .columns()
                    .iter()
                    .map(|column| cell(column, at, most_characters));
                texts.insert(row, cells.collect::<Result<_>>()?);
            }
        }
        Ok(Self(texts))
    }

    pub fn of(&self, row: Row) -> &[String] {
        self.0.get(&row).map_or(&[], Vec::as_slice)
    }

    pub fn all(&self) -> impl Iterator<Item = &Vec<String>> {
        self.0.values()
    }
}

/// The texts of the rows at `positions` of one table, which ascend.
async fn read_table(
    searched: &Searched,
    names: &TextNames,
    reference: Option<usize>,
    positions: &[u32],
) -> Result<Vec<RecordBatch>> {
    let plan = &searched.plan;
    let table = match reference {
        Some(at) => plan.tables.references[at].frame.logical_plan(),
        None => plan.input(),
    };
    let fields = table.schema().fields();
    let paths = names.shown(TextTable { name: "", fields }, reference.is_some());
    let is_used = |name: &&str| {
        let mut columns = paths.iter().flat_map(|path| path.expr.column_refs());
        columns.any(|column| column.name == *name)
    };
    let used: Vec<&str> = (fields.iter().map(|field| field.name().as_str()))
        .filter(is_used)
        .collect();
    if used.is_empty() {
        return Ok(Vec::new());
    }
    let batches = match reference.map(|at| &searched.operator.against.shards[at]) {
        None => searched.rows_at(&used, positions).await?,
        Some(Shard::Lance { corpus, .. }) => {
            let mut columns = Vec::new();
            for field in fields
                .iter()
                .filter(|field| used.contains(&field.name().as_str()))
            {
                let values = corpus.columns.take(searched.resources(), field, positions);
                columns.push((field.name(), values.await?));
            }
            vec![RecordBatch::try_from_iter(columns)?]
        }
        Some(Shard::Child { .. }) => {
            let used = used.iter().map(|&name| name.to_owned()).collect();
            pick_rows(
                read_columns(plan.ctx.state(), table.clone(), used),
                positions,
            )
            .await?
        }
    };
    (batches
        .iter()
        .map(|batch| evaluate(searched, &paths, batch)))
    .collect()
}

fn evaluate(searched: &Searched, paths: &[ColumnPath], batch: &RecordBatch) -> Result<RecordBatch> {
    let schema = DFSchema::try_from(Arc::clone(batch.schema_ref()))?;
    let mut columns = Vec::new();
    for path in paths {
        let expr = (searched.plan.ctx).create_physical_expr(Expr::clone(&path.expr), &schema)?;
        columns.push((
            &path.name,
            expr.evaluate(batch)?.into_array(batch.num_rows())?,
        ));
    }
    Ok(RecordBatch::try_from_iter(columns)?)
}

/// A value of any type as text. Bytes are shown in hexadecimal, and a null as nothing.
pub(super) fn cell(column: &dyn Array, row: usize, most_characters: usize) -> Result<String> {
    let text = ArrayFormatter::try_new(column, &FormatOptions::new())?
        .value(row)
        .to_string();
    Ok(text.chars().take(most_characters).collect())
}
