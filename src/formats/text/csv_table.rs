//! CSV files as one table.

use csv::StringRecord;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::{Result, exec_datafusion_err, plan_err};

use super::cells::{Evidence, to_array};
use super::csv_file::{CsvFile, line_of};
use super::source::fault;
use super::{BATCH_ROWS, Emit};
use crate::formats::files::DataFile;
use sieve_engine::runtime::batch_of;

/// Files may order their columns differently, but must have the same ones.
pub(super) fn infer(files: &[DataFile]) -> Result<Schema> {
    let mut columns: Vec<(String, Evidence)> = Vec::new();
    for file in files {
        let mut csv = CsvFile::open(file)?;
        let names = csv.names.clone();
        if let Some(twice) = names
            .iter()
            .find(|name| names.iter().filter(|other| other == name).count() > 1)
        {
            return plan_err!("{file} has two columns named '{twice}'; rename one");
        }
        if columns.is_empty() {
            columns = names
                .iter()
                .map(|name| (name.clone(), Evidence::default()))
                .collect();
        }
        let places: Vec<usize> = columns
            .iter()
            .filter_map(|(name, _)| names.iter().position(|own| own == name))
            .collect();
        if !names.is_empty() && (places.len() != columns.len() || names.len() != columns.len()) {
            let earlier: Vec<&str> = columns.iter().map(|column| column.0.as_str()).collect();
            return plan_err!(
                "{file} has the columns ({}), but the files before it have ({})",
                names.join(", "),
                earlier.join(", ")
            );
        }
        while let Some(row) = csv.next_row()? {
            columns
                .iter_mut()
                .zip(&places)
                .for_each(|((_, evidence), &at)| evidence.observe(&row[at]));
        }
    }
    if columns.is_empty() {
        return plan_err!("{} is empty: it has only blank lines", files[0]);
    }
    let fields = columns
        .into_iter()
        .map(|(name, evidence)| Field::new(name, evidence.data_type(), true));
    Ok(Schema::new(fields.collect::<Vec<_>>()))
}

pub(super) fn read(file: &DataFile, schema: &SchemaRef, emit: Emit) -> Result<()> {
    let mut csv = CsvFile::open(file)?;
    loop {
        let rows = std::iter::from_fn(|| csv.next_row().transpose()).take(BATCH_ROWS);
        let rows: Vec<StringRecord> = rows.collect::<Result<_>>()?;
        if rows.is_empty() {
            return Ok(());
        }
        let column = |field: &Field| {
            let at = csv.names.iter().position(|name| name == field.name());
            let at = at.ok_or_else(|| {
                exec_datafusion_err!("{file} no longer has a column '{}'", field.name())
            })?;
            to_array(rows.iter().map(|row| &row[at]), field.data_type()).map_err(
                |(row, problem)| {
                    fault(
                        file,
                        line_of(&rows[row]),
                        format!("in '{}', {problem}", field.name()),
                    )
                },
            )
        };
        let columns = schema
            .fields()
            .iter()
            .map(|field| column(field))
            .collect::<Result<_>>()?;
        if !emit(batch_of(schema, columns, rows.len())?) {
            return Ok(());
        }
    }
}
