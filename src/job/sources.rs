//! Which input or reference table a row is in.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::TableProvider;
use datafusion::execution::SessionState;
use datafusion::physical_plan::execute_stream;
use futures::TryStreamExt;
use sieve_dedup::Row;

use super::error::{Error, ErrorKind, Result};
use super::searched::Searched;

/// Tables whose positions run on from one to the next.
#[derive(Default)]
pub(super) struct TableRanges {
    names: Vec<String>,
    ends: Vec<u32>,
}

/// A row, by its table and its position there.
#[derive(Clone, Copy)]
pub(super) struct RowInTable<'a> {
    pub table: usize,
    pub name: &'a str,
    pub row: u32,
}

impl TableRanges {
    fn push(&mut self, name: &str, rows: usize) {
        self.names.push(name.to_owned());
        self.ends.push(self.rows() + rows as u32);
    }

    fn rows(&self) -> u32 {
        self.ends.last().copied().unwrap_or(0)
    }

    pub fn locate(&self, position: u32) -> RowInTable<'_> {
        let table = self.ends.partition_point(|&end| end <= position);
        RowInTable {
            table,
            name: &self.names[table],
            row: position - table.checked_sub(1).map_or(0, |before| self.ends[before]),
        }
    }
}

pub(super) struct RowSources {
    pub inputs: TableRanges,
    pub references: TableRanges,
}

impl RowSources {
    /// Several inputs are searched as one table, so their rows are counted here.
    pub async fn of(searched: &Searched) -> Result<Self> {
        let tables = &searched.plan.tables;
        let rows = searched.rows().rows;
        let mut inputs = TableRanges::default();
        let mut references = TableRanges::default();
        match tables.input_files.as_ref().map(|files| &files.inputs[..]) {
            Some([only]) => inputs.push(&only.name, rows),
            Some(parts) => {
                let state = searched.plan.ctx.state();
                for part in parts {
                    inputs.push(&part.name, count_rows(&state, &part.table).await?);
                }
            }
            None => inputs.push(&tables.input.name, rows),
        }
        if inputs.rows() as usize != rows {
            let fault = "an input has changed since it was searched; run the job again";
            return Err(Error::new(ErrorKind::Other, fault));
        }
        for (table, &rows) in (tables.references.iter()).zip(&searched.tables.reference_rows) {
            references.push(&table.name, rows);
        }
        Ok(Self { inputs, references })
    }

    pub fn are_several(&self) -> bool {
        self.inputs.names.len() + self.references.names.len() > 1
    }

    pub fn name_of(&self, row: Row) -> &str {
        match row {
            Row::Own(position) => self.inputs.locate(position).name,
            Row::Reference(position) => self.references.locate(position).name,
        }
    }
}

async fn count_rows(state: &SessionState, table: &Arc<dyn TableProvider>) -> Result<usize> {
    let no_columns = table.scan(state, Some(&Vec::new()), &[], None).await?;
    let batches = execute_stream(no_columns, state.task_ctx())?;
    let add = |rows, batch: RecordBatch| std::future::ready(Ok(rows + batch.num_rows()));
    Ok(batches.try_fold(0, add).await?)
}
