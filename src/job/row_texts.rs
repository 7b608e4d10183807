//! The texts and pictures of a few rows of a job's tables, which the search does not keep.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take_record_batch;
use datafusion::arrow::datatypes::{FieldRef, Fields};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::{DFSchema, Result as DataResult};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::prelude::SessionContext;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use sieve_dedup::Row;
use sieve_io::picture_forms::{PictureColumn, PictureSource};
use sieve_io::text_forms::{TextNames, TextTable};
use sieve_report::Preview;
use sieve_runtime::Columns;

use super::error::Result;
use super::input_rows::{changed_input, read_columns};
use super::searched::Searched;
use crate::formats::Opened;
use crate::physical_plan::{Batches, Shard};
use crate::vector_forms::ColumnPath;

/// Rows are taken from a Lance dataset this many at a time, since each may hold a large picture.
const ROWS_PER_TAKE: usize = 32;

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
        let mut texts = HashMap::new();
        for table in SomeRows::by_table(searched, rows) {
            let wanted = Wanted {
                texts: table
                    .find(names)
                    .into_iter()
                    .map(|path| path.expr)
                    .collect(),
                picture: None,
                most_characters,
            };
            let cells = table.read(wanted).await?.into_iter();
            texts.extend(table.rows.into_iter().zip(cells.map(|cells| cells.texts)));
        }
        Ok(Self(texts))
    }

    pub fn of(&self, row: Row) -> &[String] {
        self.0.get(&row).map_or(&[], Vec::as_slice)
    }
}

/// What to read of each row.
pub(super) struct Wanted {
    pub texts: Vec<Expr>,
    pub picture: Option<Expr>,
    pub most_characters: usize,
}

#[derive(Clone, Default)]
pub(super) struct Cells {
    pub texts: Vec<String>,
    pub picture: Option<Preview>,
}

/// Some rows of one table, in its order.
pub(super) struct SomeRows<'a> {
    searched: &'a Searched,
    /// The index of the table, if it is a reference table.
    pub reference: Option<usize>,
    pub rows: Vec<Row>,
}

impl<'a> SomeRows<'a> {
    /// Sorts `rows` by their tables. The input comes first.
    pub fn by_table(searched: &'a Searched, rows: impl Iterator<Item = Row>) -> Vec<Self> {
        let mut rows: Vec<Row> = rows.collect();
        rows.sort_unstable();
        rows.dedup();
        let table_of = |row: &Row| searched.tables.keys.locate(*row).0;
        let of_one_table = |rows: &[Row]| Self {
            searched,
            reference: table_of(&rows[0]),
            rows: rows.to_vec(),
        };
        let runs = rows.chunk_by(|a, b| table_of(a) == table_of(b));
        let mut tables = Vec::from_iter(runs.map(of_one_table));
        tables.sort_by_key(|table| table.reference);
        tables
    }

    fn table(&self) -> &'a LogicalPlan {
        let plan = &self.searched.plan;
        match self.reference {
            Some(at) => plan.tables.references[at].frame.logical_plan(),
            None => plan.input(),
        }
    }

    pub fn name(&self) -> &'a str {
        let tables = &self.searched.plan.tables;
        match self.reference {
            Some(at) => &tables.references[at].name,
            None => &tables.input.name,
        }
    }

    pub fn fields(&self) -> &'a Fields {
        self.table().schema().fields()
    }

    /// The table's files, if it was given as paths.
    pub fn files(&self) -> Option<&'a Opened> {
        let tables = &self.searched.plan.tables;
        match self.reference {
            Some(_) => tables.reference_files.get(self.name()),
            None => tables.input_files.as_ref(),
        }
    }

    /// Those of `names` that the table has.
    pub fn find(&self, names: &TextNames) -> Vec<ColumnPath> {
        let fields = self.fields();
        names.shown(TextTable { name: "", fields }, self.reference.is_some())
    }

    /// Reads the rows in one pass, which goes no further than the last of them.
    pub async fn read(&self, wanted: Wanted) -> Result<Vec<Cells>> {
        let searched = self.searched;
        let columns = (wanted.texts.iter().chain(&wanted.picture)).flat_map(Expr::column_refs);
        let names: HashSet<&String> = columns.map(|column| &column.name).collect();
        let fields = self.fields().iter();
        let fields = Vec::from_iter(fields.filter(|field| names.contains(field.name())).cloned());
        if fields.is_empty() {
            return Ok(vec![Cells::default(); self.rows.len()]);
        }
        let used = Vec::from_iter(fields.iter().map(|field| field.name().clone()));
        let position = |&row: &Row| searched.tables.keys.locate(row).1;
        let mut picker = Picker {
            ctx: searched.plan.ctx.clone(),
            wanted,
            used: used.clone(),
            positions: self.rows.iter().map(position).collect(),
        };
        let mut picked = if let Some(batches) = self.only_these(&fields, &picker.positions)? {
            picker.positions = Vec::from_iter(0..self.rows.len() as u32);
            picker.pick_from(searched, batches)
        } else if self.reference.is_some() {
            let batches = read_columns(searched.plan.ctx.state(), self.table().clone(), used);
            picker.pick_from(searched, batches)
        } else {
            searched.map_batches(used, move |first_row, batch| picker.pick(first_row, &batch))
        };
        let mut cells = Vec::new();
        while cells.len() < self.rows.len() {
            cells.extend(picked.try_next().await?.ok_or_else(changed_input)?);
        }
        Ok(cells)
    }

    /// Gives the rows at `positions` and no others, if the table can be read so.
    fn only_these(&self, fields: &[FieldRef], positions: &[u32]) -> Result<Option<Batches>> {
        let searched = self.searched;
        let shard = (self.reference).map(|at| &searched.operator.against.shards[at]);
        if let Some(Shard::Lance { corpus, .. }) = shard {
            let source = Arc::new((
                Arc::clone(corpus),
                searched.resources().clone(),
                fields.to_vec(),
            ));
            let take = move |positions: Vec<u32>| {
                let source = Arc::clone(&source);
                async move {
                    let (corpus, resources, fields) = &*source;
                    let mut columns = Vec::new();
                    for field in fields {
                        let values = corpus.columns.take(resources, field, &positions).await?;
                        columns.push((field.name().clone(), values));
                    }
                    DataResult::Ok(RecordBatch::try_from_iter(columns)?)
                }
            };
            let chunks = Vec::from_iter(positions.chunks(ROWS_PER_TAKE).map(<[u32]>::to_vec));
            return Ok(Some(stream::iter(chunks).then(take).boxed()));
        }
        let pictures = self.files().map(|files| files.pictures_at(positions));
        let Some(pictures) = pictures.transpose()?.flatten() else {
            return Ok(None);
        };
        let names = Vec::from_iter(fields.iter().map(|field| field.name().clone()));
        // A result that holds its rows must not need their files.
        let is_held = |name: &String| searched.run.schema.index_of(name).is_ok();
        let is_stored = |name: &String| pictures.schema().index_of(name).is_ok();
        if (self.reference.is_none() && names.iter().all(is_held)) || !names.iter().all(is_stored) {
            return Ok(None);
        }
        let ctx = &searched.plan.ctx;
        let table = ctx.read_table(pictures)?.into_unoptimized_plan();
        Ok(Some(read_columns(ctx.state(), table, names)))
    }
}

/// Turns the wanted rows of each batch into cells at once, so that no more than a few whole pictures are ever held.
struct Picker {
    ctx: SessionContext,
    wanted: Wanted,
    /// The columns that the wanted expressions read.
    used: Vec<String>,
    positions: Vec<u32>,
}

impl Picker {
    fn pick_from(
        self,
        searched: &Searched,
        batches: Batches,
    ) -> BoxStream<'static, DataResult<Vec<Cells>>> {
        let mut rows = 0;
        let numbered = batches.map_ok(move |batch| {
            rows += batch.num_rows();
            (rows - batch.num_rows(), batch)
        });
        let pick = move |(first_row, batch): (usize, RecordBatch)| self.pick(first_row, &batch);
        searched.resources().workers.map_stream(numbered, pick)
    }

    fn pick(&self, first_row: usize, batch: &RecordBatch) -> DataResult<Vec<Cells>> {
        let before = |row: usize| self.positions.partition_point(|&at| (at as usize) < row);
        let inside = &self.positions[before(first_row)..before(first_row + batch.num_rows())];
        if inside.is_empty() {
            return Ok(Vec::new());
        }
        let places = UInt32Array::from_iter_values(inside.iter().map(|at| at - first_row as u32));
        let used = self
            .used
            .iter()
            .map(|name| batch.schema_ref().index_of(name));
        let rows = batch.project(&used.collect::<Result<Vec<_>, _>>()?)?;
        let rows = take_record_batch(&rows, &places)?;
        let schema = DFSchema::try_from(rows.schema())?;
        let evaluate = |expr: &Expr| -> DataResult<ArrayRef> {
            let expr = self.ctx.create_physical_expr(expr.clone(), &schema)?;
            expr.evaluate(&rows)?.into_array(inside.len())
        };
        let mut cells = vec![Cells::default(); inside.len()];
        for expr in &self.wanted.texts {
            let column = evaluate(expr)?;
            for (row, own) in cells.iter_mut().enumerate() {
                (own.texts).push(cell(&column, row, self.wanted.most_characters)?);
            }
        }
        if let Some(expr) = &self.wanted.picture {
            let column = PictureColumn::new(&evaluate(expr)?)?;
            for (row, own) in cells.iter_mut().enumerate() {
                own.picture = preview(&column, row);
            }
        }
        Ok(cells)
    }
}

fn preview(column: &PictureColumn, row: usize) -> Option<Preview> {
    let source = column.source(row)?;
    let preview = match source.bytes() {
        Ok(file) => Preview::of(&file),
        Err(error) => Preview::missing(error),
    };
    let Some(name) = column.name(row) else {
        return Some(preview);
    };
    // The job has made each path absolute, and a report is often passed on to others.
    let here = std::env::current_dir().unwrap_or_default();
    Some(match (source, Path::new(name).strip_prefix(here)) {
        (PictureSource::Path(_), Ok(relative)) => preview.named(&relative.to_string_lossy()),
        _ => preview.named(name),
    })
}

/// A value of any type as text. Bytes are shown in hexadecimal, and a null as nothing.
pub(super) fn cell(column: &dyn Array, row: usize, most_characters: usize) -> DataResult<String> {
    let text = ArrayFormatter::try_new(column, &FormatOptions::new())?
        .value(row)
        .to_string();
    Ok(text.chars().take(most_characters).collect())
}
