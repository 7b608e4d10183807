//! Files that hold tables, as shards of one.

use std::sync::Arc;

use datafusion::common::Result;

use super::survey::{FileContents, Surveyed};
use crate::formats::find::FoundFile;
use crate::formats::parquet::ScanFile;
use crate::formats::parts::{Decoder, Part, Stretch};
use crate::formats::schema::{Counter, FileSchema, RangeIndex};
use crate::formats::storage::Storage;
use crate::formats::text::csv::CsvTypes;
use crate::formats::text::json::JsonTypes;
use crate::formats::webdataset::TarTypes;

/// The rows of one file, or of files that are joined by position.
#[derive(Clone, Debug)]
pub(in crate::formats) struct TableShard {
    /// The first of the shard's files.
    pub found: FoundFile,
    pub position: usize,
    /// The schema lacks the columns that partition folders stand for.
    pub schema: FileSchema,
    pub parts: Vec<Arc<Part>>,
    /// This is set if DataFusion's Parquet scan has all that it needs to read the shard.
    pub parquet: Option<ScanFile>,
}

/// Makes a shard of each file. A column of CSV, JSON or tars gets the one type that suits it in all the
/// files.
pub(super) fn table_shards(storage: &Storage, files: Vec<Surveyed>) -> Result<Vec<TableShard>> {
    let mut csv_types = CsvTypes::default();
    let mut json_types = JsonTypes::default();
    let mut tar_types = TarTypes::default();
    for file in &files {
        match &file.contents {
            FileContents::Csv(survey) => csv_types.absorb(survey),
            FileContents::Json(survey) => json_types.absorb(survey),
            FileContents::Tar(survey) => tar_types.absorb(survey),
            _ => {}
        }
    }
    warn_of_choices(&files);
    let keeps_index = (files.first()).is_some_and(|first| RangeIndex::is_meaningful(&first.schema));
    let mut shards = Vec::new();
    for mut file in files {
        let mut schema = Arc::clone(&file.schema);
        let mut counter = None;
        if let Some(index) = RangeIndex::of(&schema).filter(|index| keeps_index || index.is_named())
            && index.has_length(file.count_rows(storage)?)
        {
            let (with_index, column) = index.as_column(&schema);
            schema = Arc::new(with_index);
            counter = Some(column);
        }
        let constants = file.found.partition_values();
        let stretch = |decoder, counter: Option<Counter>| {
            Arc::new(Part::of(Stretch {
                file: file.found.file.clone(),
                decoder,
                constants: constants.clone(),
                counter,
            }))
        };
        let mut blank_columns = Vec::new();
        let mut parquet = None;
        let parts = match &file.contents {
            FileContents::Parquet(footer) => {
                blank_columns = footer.blank_columns();
                parquet = counter.is_none().then(|| ScanFile {
                    footer: Arc::clone(footer),
                    file: file.found.file.clone(),
                    partition_values: constants.clone(),
                });
                let runs = footer.runs.iter().map(|(run, rows_before)| {
                    let counter = counter.as_ref().map(|counter| counter.after(*rows_before));
                    stretch(Decoder::Parquet(run.clone()), counter)
                });
                runs.collect()
            }
            // Where a later run starts is not known without reading those before it.
            FileContents::Arrow(survey) if counter.is_some() => {
                vec![stretch(Decoder::Arrow(survey.whole()), counter)]
            }
            FileContents::Arrow(survey) => (survey.runs.iter())
                .map(|run| stretch(Decoder::Arrow(run.clone()), None))
                .collect(),
            FileContents::Csv(survey) => {
                let decoder = survey.decoder(&csv_types);
                schema = Arc::new(decoder.schema());
                blank_columns = survey.blank_columns();
                vec![stretch(Decoder::Csv(decoder), None)]
            }
            FileContents::Json(survey) => {
                let decoder = survey.decoder(&json_types);
                schema = Arc::new(decoder.schema());
                vec![stretch(Decoder::Json(decoder), None)]
            }
            FileContents::Tar(survey) => {
                schema = Arc::new(survey.schema(&tar_types));
                let runs = survey.decoders(&tar_types).into_iter();
                runs.map(|run| stretch(Decoder::Tar(run), None)).collect()
            }
            FileContents::Arrays(_) => continue,
        };
        shards.push(TableShard {
            schema: FileSchema {
                file_name: file.found.file.name.clone(),
                schema,
                blank_columns,
            },
            found: file.found,
            position: file.position,
            parts,
            parquet,
        });
    }
    Ok(shards)
}

fn warn_of_choices(files: &[Surveyed]) {
    const SHOWN: usize = 5;
    let mut notes =
        (files.iter()).flat_map(|file| file.notes().iter().map(move |note| (file, note)));
    for (file, note) in notes.by_ref().take(SHOWN) {
        log::warn!("{}: {note}", file.file());
    }
    if let more @ 1.. = notes.count() {
        log::warn!("and {more} more such warnings about the input");
    }
}
