//! JSON Lines files as one table.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, ErrorKind};
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::json::ReaderBuilder;
use datafusion::arrow::json::reader::infer_json_schema_from_iterator;
use datafusion::common::{Result, exec_datafusion_err, plan_err};
use serde_json::Value;

use super::source::{NOT_UTF8, Source, fault};
use super::{BATCH_ROWS, Emit};
use crate::formats::files::DataFile;

/// The lines that are not blank, with their numbers.
fn lines(file: &DataFile) -> Result<impl Iterator<Item = Result<(u64, String)>>> {
    let mut reader = BufReader::with_capacity(64 * 1024, Source::open(file)?);
    let lines = (1..).map_while(move |number| {
        let mut line = String::new();
        reader.get_mut().start_row();
        match reader.read_line(&mut line) {
            Ok(0) => None,
            Ok(_) => Some(Ok((number, line))),
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                Some(Err(fault(file, number, NOT_UTF8)))
            }
            Err(error) => Some(Err(fault(file, number, error))),
        }
    });
    Ok(lines.filter(|line| !matches!(line, Ok((_, text)) if text.trim().is_empty())))
}

/// What Arrow's inference does not keep of a top-level key.
#[derive(Default)]
struct KeyFacts {
    /// Where it first appears, for the order of the columns.
    first_seen: (usize, usize),
    /// Whether some number is other than an unsigned integer.
    signed_or_fractional: bool,
}

pub(super) fn infer(files: &[DataFile]) -> Result<Schema> {
    let mut facts: HashMap<String, KeyFacts> = HashMap::new();
    let mut parse = |file: &DataFile, (number, line): (u64, String)| -> Result<Value> {
        let advice = "each line must be one JSON object, as pandas writes with to_json(orient=\"records\", lines=True)";
        let value: Value = serde_json::from_str(&line).map_err(|error| {
            fault(
                file,
                number,
                format!("not valid JSON at character {}; {advice}", error.column()),
            )
        })?;
        let known = facts.len();
        for (key, value) in value
            .as_object()
            .ok_or_else(|| fault(file, number, advice))?
        {
            let facts = facts.entry(key.clone()).or_insert_with(|| KeyFacts {
                first_seen: (
                    known,
                    line.find(&format!("\"{key}\"")).unwrap_or(usize::MAX),
                ),
                ..Default::default()
            });
            facts.signed_or_fractional |= value.is_number() && !value.is_u64();
        }
        Ok(value)
    };
    let all_lines = files.iter().flat_map(|file| {
        let (opened, failed) = lines(file).map_or_else(
            |error| (None, Some(Err(error))),
            |lines| (Some(lines), None),
        );
        opened
            .into_iter()
            .flatten()
            .chain(failed)
            .map(move |line| (file, line))
    });
    let mut failure = None;
    let values = all_lines.map_while(|(file, line)| {
        line.and_then(|line| parse(file, line))
            .map_err(|error| failure = Some(error))
            .ok()
    });
    let inferred = infer_json_schema_from_iterator(values.map(Ok::<_, ArrowError>));
    if let Some(error) = failure {
        return Err(error);
    }
    let inferred = inferred.map_err(|error| {
        exec_datafusion_err!(
            "a key in {} has values of different kinds: {error}",
            files[0]
        )
    })?;
    // Arrow reads integers past 2^63 as floats, which would round a 64-bit hash.
    let exact = |field: &Arc<Field>| match field.data_type() {
        DataType::Float64 if !facts[field.name()].signed_or_fractional => {
            Field::clone(field).with_data_type(DataType::UInt64)
        }
        _ => Field::clone(field),
    };
    let mut fields: Vec<Field> = inferred.fields().iter().map(exact).collect();
    if fields.is_empty() {
        return plan_err!("{} is empty: it has no JSON object", files[0]);
    }
    fields.sort_by_key(|field| facts[field.name()].first_seen);
    Ok(Schema::new(fields))
}

pub(super) fn read(file: &DataFile, schema: &SchemaRef, emit: Emit) -> Result<()> {
    let builder = ReaderBuilder::new(Arc::clone(schema)).with_coerce_primitive(true);
    let mut decoder = builder.with_batch_size(BATCH_ROWS + 1).build_decoder()?;
    let mut lines = lines(file)?;
    loop {
        for line in lines.by_ref().take(BATCH_ROWS) {
            let (number, line) = line?;
            decoder
                .decode(line.as_bytes())
                .map_err(|error| fault(file, number, error))?;
        }
        let batch = decoder
            .flush()
            .map_err(|error| exec_datafusion_err!("reading {file}: {error}"))?;
        if !batch.is_some_and(&mut *emit) {
            return Ok(());
        }
    }
}
