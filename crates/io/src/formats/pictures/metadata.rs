//! The tables in which a Hugging Face image folder has a row for each picture, such as its caption.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, new_null_array};
use datafusion::arrow::compute::interleave;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::common::Result;
use datafusion::execution::SessionState;
use futures::TryStreamExt;
use futures::future::BoxFuture;
use sieve_runtime::{batch_of, cast};

use super::folder::{Picture, PictureFolder};
use crate::formats::assemble::TableShard;
use crate::formats::file::{DataFile, SharedFile};
use crate::formats::find::{ReadOptions, components};
use crate::formats::open::open_files;
use crate::formats::parts::FileParts;
use crate::formats::streamed::Parts;
use crate::formats::table::FileTable;

/// A table whose rows each name one picture.
pub(in crate::formats) struct MetadataTable {
    pub table: FileTable,
    /// The index of the column that names it.
    naming: usize,
}

/// The position of each picture, by its path.
pub(in crate::formats) struct Positions(HashMap<String, usize>);

impl Positions {
    pub fn new(pictures: &[Picture]) -> Self {
        let paths = (pictures.iter()).map(|picture| components(&picture.file.name).join("/"));
        Self(paths.zip(0..).collect())
    }

    /// Finds the picture that a row of `metadata` calls `name`. Such a file may have been written on Windows.
    fn find(&self, metadata: &DataFile, name: &str) -> Option<usize> {
        let path = format!("{}{}", metadata.folder(), name.replace('\\', "/"));
        self.0.get(&components(&path).join("/")).copied()
    }
}

impl MetadataTable {
    /// Opens `files` as one table, unless its rows do not each name one picture. This is boxed because opening a folder
    /// of pictures leads here.
    pub fn open<'a>(
        state: &'a SessionState,
        files: &'a [SharedFile],
    ) -> BoxFuture<'a, Result<Option<Self>>> {
        let paths = Vec::from_iter(files.iter().map(|file| file.name.clone()).enumerate());
        Box::pin(async move {
            let Ok(table) = open_files(state, &paths, &ReadOptions::default()).await? else {
                return Ok(None);
            };
            // `datasets` takes a picture from each column that is named so.
            let mut naming = Vec::new();
            for (at, field) in table.schema.fields().iter().enumerate() {
                if field.name().trim_end_matches('s').ends_with("file_name") {
                    naming.push(at);
                }
            }
            Ok(match naming[..] {
                [naming] if table.schema.field(naming).data_type().is_string() => {
                    Some(Self { table, naming })
                }
                _ => None,
            })
        })
    }

    /// Reads the columns `wanted` in batches. Each comes with the position of the picture that each of its rows names.
    pub async fn read(
        &self,
        state: &SessionState,
        wanted: &[usize],
        positions: &Positions,
    ) -> Result<Vec<(RecordBatch, Vec<Option<usize>>)>> {
        let columns = [wanted, &[self.naming]].concat();
        let schema = Arc::new(self.table.schema.project(&columns)?);
        let mut all = Vec::new();
        for TableShard { found, parts, .. } in self.table.shards.iter() {
            let parts = Arc::new(FileParts {
                parts: parts.clone(),
                runtime: Arc::clone(state.runtime_env()),
            });
            for part in 0..parts.count() {
                let mut batches = Arc::clone(&parts).read(part, Arc::clone(&schema));
                while let Some(mut batch) = batches.try_next().await? {
                    let names = cast(&batch.remove_column(wanted.len()), &DataType::Utf8)?;
                    let names = names.as_string::<i32>().iter();
                    let pictures = names.map(|name| positions.find(&found.file, name?));
                    all.push((batch, pictures.collect()));
                }
            }
        }
        Ok(all)
    }
}

/// The columns that the pictures gain from the metadata.
#[derive(Debug)]
pub(in crate::formats) struct Described {
    pub schema: SchemaRef,
    /// The first has one row, of nulls.
    batches: Vec<RecordBatch>,
    /// The batch and the row of each picture.
    rows: Vec<(usize, usize)>,
}

impl Described {
    /// Reads the metadata of `folder`, if it has any. A column with one of the names of `taken` gets a prefix.
    pub(super) async fn read(
        state: &SessionState,
        folder: &PictureFolder,
        taken: &Schema,
    ) -> Result<Option<Self>> {
        let Some(metadata) = MetadataTable::open(state, &folder.metadata).await? else {
            return Ok(None);
        };
        let own = &metadata.table.schema;
        let mut wanted = Vec::from_iter(0..own.fields().len());
        wanted.remove(metadata.naming);
        let mut fields = Vec::new();
        let mut nulls = Vec::new();
        for &at in &wanted {
            let field = own.field(at);
            let mut name = field.name().clone();
            while taken.index_of(&name).is_ok() || own.index_of(&name).is_ok_and(|own| own != at) {
                name.insert_str(0, "metadata_");
            }
            fields.push(Field::clone(field).with_name(name).with_nullable(true));
            nulls.push(new_null_array(field.data_type(), 1));
        }
        let schema = Arc::new(Schema::new(fields));
        let mut batches = vec![batch_of(&schema, nulls, 1)?];
        let mut rows = vec![(0, 0); folder.pictures.len()];
        let positions = Positions::new(&folder.pictures);
        for (batch, pictures) in metadata.read(state, &wanted, &positions).await? {
            for (row, picture) in pictures.into_iter().enumerate() {
                // Of several rows for one picture, the first counts.
                if let Some(picture) = picture.filter(|&picture| rows[picture].0 == 0) {
                    rows[picture] = (batches.len(), row);
                }
            }
            batches.push(batch);
        }
        Ok(Some(Self {
            schema,
            batches,
            rows,
        }))
    }

    /// Gives the rows of the pictures at `positions` as an Arrow stream, which a part can take to another process.
    pub(super) fn encoded(&self, positions: &[usize]) -> Result<Vec<u8>> {
        let rows = Vec::from_iter(positions.iter().map(|&position| self.rows[position]));
        let mut columns = Vec::<ArrayRef>::new();
        for at in 0..self.schema.fields().len() {
            let arrays = self.batches.iter().map(|batch| batch.column(at).as_ref());
            columns.push(interleave(&Vec::<&dyn Array>::from_iter(arrays), &rows)?);
        }
        let mut writer = StreamWriter::try_new(Vec::new(), &self.schema)?;
        writer.write(&batch_of(&self.schema, columns, rows.len())?)?;
        Ok(writer.into_inner()?)
    }
}
