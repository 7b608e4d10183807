//! Which input or reference table a row is in, and which file.

use sieve_dedup::Row;

use super::error::{Error, ErrorKind, Result};
use super::searched::Searched;
use crate::formats::FileRows;

/// Tables whose positions run on from one to the next.
#[derive(Default)]
pub(super) struct TableRanges {
    names: Vec<String>,
    ends: Vec<u32>,
}

/// A row, by its table and its position there.
#[derive(Clone, Copy)]
pub(super) struct RowInTable<'a> {
    pub name: &'a str,
    pub row: u32,
}

impl TableRanges {
    fn push(&mut self, name: &str, rows: usize) {
        self.names.push(name.to_owned());
        self.ends.push(self.rows() + rows as u32);
    }

    fn push_files(&mut self, files: &[FileRows]) {
        (files.iter()).for_each(|file| self.push(&file.name, file.rows.len()));
    }

    fn rows(&self) -> u32 {
        self.ends.last().copied().unwrap_or(0)
    }

    pub fn locate(&self, position: u32) -> RowInTable<'_> {
        let table = self.ends.partition_point(|&end| end <= position);
        RowInTable {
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
        match &tables.input_files {
            Some(files) if files.inputs.len() == 1 => inputs.push(&files.inputs[0].name, rows),
            Some(files) => {
                let parts = &files.inputs;
                let state = searched.plan.ctx.state();
                let mut counts = vec![0; parts.len()];
                for file in files.file_rows(&state).await? {
                    counts[file.input] += file.rows.len();
                }
                for (part, count) in parts.iter().zip(counts) {
                    inputs.push(&part.name, count);
                }
            }
            None => inputs.push(&tables.input.name, rows),
        }
        if inputs.rows() as usize != rows {
            return Err(changed());
        }
        for (table, &rows) in (tables.references.iter()).zip(&searched.tables.keys.reference_rows) {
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

/// The files of a job's tables. A Lance dataset counts as one, and so does a table that is not files.
pub(super) struct RowFiles {
    input: TableRanges,
    references: TableRanges,
}

impl RowFiles {
    pub async fn of(searched: &Searched, sources: &RowSources) -> Result<Self> {
        let tables = &searched.plan.tables;
        let state = searched.plan.ctx.state();
        let mut input = TableRanges::default();
        match &tables.input_files {
            Some(files) => input.push_files(files.file_rows(&state).await?),
            None => input.push(&tables.input.name, sources.inputs.rows() as usize),
        }
        let mut references = TableRanges::default();
        for (name, &end) in (sources.references.names.iter()).zip(&sources.references.ends) {
            // A corpus is searched at a version of the job's choosing.
            let files = tables.reference_files.get(name);
            match files.filter(|_| searched.plan.append.is_none()) {
                Some(files) => references.push_files(files.file_rows(&state).await?),
                None => references.push(name, (end - references.rows()) as usize),
            }
            if references.rows() != end {
                return Err(changed());
            }
        }
        if input.rows() != sources.inputs.rows() {
            return Err(changed());
        }
        Ok(Self { input, references })
    }

    pub fn locate(&self, row: Row) -> RowInTable<'_> {
        match row {
            Row::Own(position) => self.input.locate(position),
            Row::Reference(position) => self.references.locate(position),
        }
    }
}

fn changed() -> Error {
    let fault = "an input has changed since it was searched; run the job again";
    Error::new(ErrorKind::Other, fault)
}
