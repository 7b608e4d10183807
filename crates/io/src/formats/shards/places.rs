//! Which rows of a table each of its files holds.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::TableProvider;
use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::physical_plan::execute_stream;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};

use crate::formats::batches::Wanted;
use crate::formats::file::DataFile;
use crate::formats::open::OpenedInput;
use crate::formats::parts::{Decoder, Part, Stretch};
use crate::formats::storage::Storage;
use crate::formats::table::FileTable;

/// The rows of a table that one file or Lance dataset holds.
#[derive(Clone, Debug)]
pub struct FileRows {
    pub name: String,
    /// The index of the input that leads to the file.
    pub input: usize,
    /// Their positions in the table.
    pub rows: Range<usize>,
}

/// Where all the rows of a table are.
#[derive(Debug, Default)]
pub(in crate::formats) struct Places {
    /// Each row is here once. One that is joined from several files is given by its vector's.
    pub files: Vec<FileRows>,
    /// Each stretch of every file, with the positions of its rows in the table.
    pub stretches: Vec<(Stretch, Range<usize>)>,
}

impl Places {
    pub async fn find(state: &SessionState, inputs: &[OpenedInput]) -> Result<Self> {
        let mut counting = Vec::new();
        let tables = (inputs.iter()).filter_map(|input| input.table.downcast_ref::<FileTable>());
        for part in tables.flat_map(parts_of) {
            let part = Arc::clone(part);
            let count = move |storage: &Storage| -> Result<Vec<usize>> {
                let stretches = part.stretches();
                stretches.map(|own| count_stretch(storage, own)).collect()
            };
            counting.push(Storage::run(Arc::clone(state.runtime_env()), count).boxed());
        }
        let at_once = state.config_options().execution.meta_fetch_concurrency;
        let counts = stream::iter(counting).buffered(at_once.max(1));
        let mut counts = counts.try_concat().await?.into_iter();

        let mut places = Self::default();
        for (at, input) in inputs.iter().enumerate() {
            if let Some(table) = input.table.downcast_ref::<FileTable>() {
                parts_of(table).for_each(|part| places.add_part(at, part, &mut counts));
                continue;
            }
            let first = places.rows();
            places.files.push(FileRows {
                name: input.name.clone(),
                input: at,
                rows: first..first + count_table(state, &input.table).await?,
            });
        }
        Ok(places)
    }

    fn rows(&self) -> usize {
        self.files.last().map_or(0, |last| last.rows.end)
    }

    /// `counts` gives the number of rows in each stretch.
    fn add_part(&mut self, input: usize, part: &Part, counts: &mut dyn Iterator<Item = usize>) {
        let first = self.rows();
        for (at, strand) in part.strands.iter().enumerate() {
            let mut start = first;
            for (stretch, count) in strand.iter().zip(&mut *counts) {
                let rows = start..start + count;
                start = rows.end;
                if at == 0 {
                    self.add_file_rows(input, stretch, rows.clone());
                }
                self.stretches.push((stretch.clone(), rows));
            }
        }
    }

    fn add_file_rows(&mut self, input: usize, stretch: &Stretch, rows: Range<usize>) {
        if let Decoder::Pictures(run) = &stretch.decoder {
            let own_file = |(file, row): (&DataFile, usize)| FileRows {
                name: file.name.clone(),
                input,
                rows: row..row + 1,
            };
            (self.files).extend(run.picture_files().zip(rows).map(own_file));
            return;
        }
        // An array's first constant is its column `file`, which names an archive and not its member.
        let name = match (&stretch.decoder, stretch.constants.first()) {
            (Decoder::Array(_), Some((_, Some(origin)))) => origin,
            _ => &stretch.file.name,
        };
        match self.files.last_mut() {
            Some(last) if last.name == *name && last.input == input => last.rows.end = rows.end,
            _ => self.files.push(FileRows {
                name: name.clone(),
                input,
                rows,
            }),
        }
    }
}

fn parts_of(table: &FileTable) -> impl Iterator<Item = &Arc<Part>> {
    table.shards.iter().flat_map(|shard| &shard.parts)
}

/// Text and tars were counted when they were surveyed. Parquet and Arrow have their counts in their metadata.
fn count_stretch(storage: &Storage, stretch: &Stretch) -> Result<usize> {
    let file = &stretch.file;
    file.guard(|| {
        let batches = match &stretch.decoder {
            Decoder::Csv(decoder) => return Ok(decoder.row_count()),
            Decoder::Json(decoder) => return Ok(decoder.row_count()),
            Decoder::Array(decoder) => return Ok(decoder.array.rows),
            Decoder::Tar(decoder) => return Ok(decoder.rows),
            Decoder::Pictures(run) => return Ok(run.picture_files().len()),
            Decoder::Parquet(decoder) => decoder.read(storage, file, &Wanted::new())?,
            Decoder::Arrow(decoder) => decoder.read(storage, file, &Wanted::new())?,
        };
        batches.map(|batch| Ok(batch?.num_rows())).sum()
    })
}

async fn count_table(state: &SessionState, table: &Arc<dyn TableProvider>) -> Result<usize> {
    let no_columns = table.scan(state, Some(&Vec::new()), &[], None).await?;
    let batches = execute_stream(no_columns, state.task_ctx())?;
    let add = |rows, batch: RecordBatch| std::future::ready(Ok(rows + batch.num_rows()));
    batches.try_fold(0, add).await
}
