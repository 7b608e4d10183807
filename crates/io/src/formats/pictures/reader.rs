//! Reads a run of picture files, and of each file only what the wanted columns need.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, Int64Array, LargeBinaryBuilder, LargeStringArray, RecordBatch, StringArray,
};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::common::Result;
use serde::{Deserialize, Serialize};
use sieve_runtime::batch_of;

use super::folder::Picture;
use crate::formats::batches::{BATCH_BYTES, BATCH_ROWS, BatchIter, Wanted};
use crate::formats::file::DataFile;
use crate::formats::storage::Storage;

/// Nearly every picture has its width and height within this many bytes of its start.
const HEADER_BYTES: u64 = 64 << 10;
/// The most threads that read one run. An object store gets them all, since they only wait for it.
const MOST_READERS: usize = 16;

pub(super) fn schema(has_captions: bool) -> Schema {
    let mut fields = vec![
        Field::new("path", DataType::Utf8, false),
        Field::new("image", DataType::LargeBinary, false),
        Field::new("width", DataType::Int64, true),
        Field::new("height", DataType::Int64, true),
        Field::new("size", DataType::Int64, false),
    ];
    fields.extend(has_captions.then(|| Field::new("txt", DataType::LargeUtf8, true)));
    Schema::new(fields)
}

/// Cuts `pictures` into runs, each of which ends at `count` pictures or once it has `bytes` bytes.
pub(super) fn runs(
    mut pictures: &[Picture],
    count: usize,
    bytes: u64,
) -> impl Iterator<Item = &[Picture]> {
    std::iter::from_fn(move || {
        let mut length = 0;
        let mut taken = 0;
        while length < pictures.len().min(count) && taken < bytes {
            taken += pictures[length].file.size();
            length += 1;
        }
        pictures.split_off(..length).filter(|run| !run.is_empty())
    })
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::formats) struct PictureDecoder {
    pictures: Vec<Picture>,
    /// The pictures' columns from the folder's metadata, as an Arrow stream of one batch.
    described: Option<Vec<u8>>,
    cores: usize,
}

/// Which of the columns that take a read are wanted.
#[derive(Clone, Copy, PartialEq, Eq, Default)]
struct Needs {
    bytes: bool,
    dimensions: bool,
    caption: bool,
}

/// What was read for one picture.
#[derive(Default)]
struct Contents {
    bytes: Vec<u8>,
    dimensions: Option<(u32, u32)>,
    caption: Option<String>,
}

impl PictureDecoder {
    pub(super) fn new(pictures: Vec<Picture>, described: Option<Vec<u8>>, cores: usize) -> Self {
        Self {
            pictures,
            described,
            cores,
        }
    }

    /// The file of each row.
    pub fn picture_files(&self) -> impl ExactSizeIterator<Item = &DataFile> {
        self.pictures.iter().map(|picture| &*picture.file)
    }

    #[cfg(feature = "cluster")]
    pub fn caption_files(&self) -> impl Iterator<Item = &DataFile> {
        (self.pictures.iter()).filter_map(|picture| picture.caption.as_deref())
    }

    pub fn read<'a>(&'a self, storage: &'a Storage, wanted: &Wanted) -> Result<BatchIter<'a>> {
        let needs = Needs {
            bytes: wanted.contains("image"),
            dimensions: wanted.contains("width") || wanted.contains("height"),
            caption: wanted.contains("txt"),
        };
        let most_bytes = if needs.bytes {
            // The bytes are held twice while a batch is made.
            BATCH_BYTES as u64 / 2
        } else {
            u64::MAX
        };
        let described = match &self.described {
            Some(bytes) => StreamReader::try_new(&bytes[..], None)?
                .next()
                .transpose()?,
            None => None,
        };
        let mut start = 0;
        let batches = runs(&self.pictures, BATCH_ROWS, most_bytes).map(move |run| {
            let described = described.as_ref().map(|all| all.slice(start, run.len()));
            start += run.len();
            batch(run, &self.read_all(storage, run, needs)?, described)
        });
        Ok(Box::new(batches))
    }

    /// Reads `run` on several threads. They are not those of the runtime's pool, all of which might be waiting here.
    fn read_all(&self, storage: &Storage, run: &[Picture], needs: Needs) -> Result<Vec<Contents>> {
        let read_each = |pictures: &[Picture]| -> Result<Vec<Contents>> {
            let read = |picture| read_one(storage, picture, needs);
            pictures.iter().map(read).collect()
        };
        let readers = if run[0].file.is_local() {
            self.cores.clamp(1, MOST_READERS)
        } else {
            MOST_READERS
        };
        if needs == Needs::default() {
            return read_each(run);
        }
        let (own, others) = run.split_at(run.len().div_ceil(readers));
        std::thread::scope(|scope| {
            let start = |share| scope.spawn(move || read_each(share));
            let threads = Vec::from_iter(others.chunks(own.len()).map(start));
            let mut all = read_each(own)?;
            for thread in threads {
                let joined = thread.join();
                all.extend(joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
            }
            Ok(all)
        })
    }
}

fn read_one(storage: &Storage, picture: &Picture, needs: Needs) -> Result<Contents> {
    let file = &*picture.file;
    let mut contents = Contents::default();
    if needs.bytes {
        contents.bytes = storage.start_of(file, u64::MAX)?;
    }
    if needs.dimensions {
        let dimensions = |bytes: &[u8]| sieve_pictures::dimensions(bytes).ok();
        let is_longer = file.size() > HEADER_BYTES;
        // The header is tried by itself even if all the bytes are at hand, so that no other column changes the answer.
        if needs.bytes {
            let header = &contents.bytes[..contents.bytes.len().min(HEADER_BYTES as usize)];
            contents.dimensions = dimensions(header).or_else(|| dimensions(&contents.bytes));
        } else {
            contents.dimensions = dimensions(&storage.start_of(file, HEADER_BYTES)?);
            if contents.dimensions.is_none() && is_longer {
                contents.dimensions = dimensions(&storage.start_of(file, u64::MAX)?);
            }
        }
    }
    if let Some(caption) = picture.caption.as_ref().filter(|_| needs.caption) {
        let bytes = storage.start_of(caption, u64::MAX)?;
        contents.caption = Some(String::from_utf8_lossy(&bytes).into_owned());
    }
    Ok(contents)
}

/// Makes every column. Those that were not read hold nothing, and the caller does not use them.
fn batch(
    run: &[Picture],
    contents: &[Contents],
    described: Option<RecordBatch>,
) -> Result<RecordBatch> {
    let all_bytes = contents.iter().map(|read| read.bytes.len()).sum();
    let mut images = LargeBinaryBuilder::with_capacity(run.len(), all_bytes);
    for read in contents {
        images.append_value(&read.bytes);
    }
    let side = |pick: fn((u32, u32)) -> u32| -> ArrayRef {
        let values = contents.iter().map(|read| read.dimensions.map(pick));
        Arc::new(Int64Array::from_iter(values.map(|n| n.map(i64::from))))
    };
    let paths = run.iter().map(|picture| &picture.file.name);
    let sizes = run.iter().map(|picture| picture.file.size() as i64);
    let captions = contents.iter().map(|read| read.caption.as_deref());
    let mut columns: Vec<ArrayRef> = vec![
        Arc::new(StringArray::from_iter_values(paths)),
        Arc::new(images.finish()),
        side(|(width, _)| width),
        side(|(_, height)| height),
        Arc::new(Int64Array::from_iter_values(sizes)),
        Arc::new(LargeStringArray::from_iter(captions)),
    ];
    let mut fields = schema(true).fields().to_vec();
    if let Some(described) = described {
        fields.extend(described.schema_ref().fields().iter().cloned());
        columns.extend_from_slice(described.columns());
    }
    batch_of(&Arc::new(Schema::new(fields)), columns, run.len())
}
