//! A table's files one by one, described so that each can be written again with fewer rows.

mod links;
mod names;
mod pictures;
mod places;
mod tree;

use std::io;
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::ipc::CompressionType;
use datafusion::common::parsers::CompressionTypeVariant as Compression;
use datafusion::common::{Result, internal_err};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::parquet::basic::Type;
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};

pub(crate) use self::pictures::{PictureList, WholeFile};
pub use self::places::FileRows;
pub(super) use self::places::Places;
pub(super) use self::tree::Rowless;
pub use self::tree::ShardTree;
use super::arrays::{self, StoredArray};
use super::chunks::{Chunks, produce_chunks};
use super::file::DataFile;
use super::parts::{Decoder, FileParts, Part, Stretch};
use super::records::Records;
use super::schema::RangeIndex;
use super::storage::Storage;
use super::streamed::Parts;
use super::text::{TextForm, text_form};
use super::{ipc, parquet, webdataset};

/// How many chunks a copy reads ahead of what is written.
const CHUNKS_AHEAD: usize = 4;

/// One file of a table, or some hundreds of the files of a folder of pictures. The description holds in any process.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shard {
    /// Its path below the table's folder, or in its archive. Of many files, it is that of the first.
    pub name: String,
    /// The positions in the table that its rows are among.
    pub rows: Range<usize>,
    /// The split of a Hugging Face dataset that it belongs to.
    pub split: Option<String>,
    file: DataFile,
    contents: Contents,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Contents {
    /// The file has no rows, and no columns to add to.
    Nothing,
    Text(Vec<Stretch>),
    Parquet(Vec<Stretch>),
    Arrow(Vec<Stretch>),
    /// Each array comes with the position of its first row in the table.
    Arrays(Vec<(StoredArray, usize)>),
    Archive(Vec<Shard>),
    Tar,
    Files(Vec<WholeFile>),
    List(Box<PictureList>),
}

/// A shard, ready to be read.
pub(crate) enum OpenShard<'a> {
    /// It is read by [`Shard::kept_arrays`], or has no rows.
    Bytes,
    Text(Records, TextForm),
    Table(StoredTable),
    Archive(&'a [Shard]),
    /// It is read by [`Shard::kept_samples`], and is stored with this compression.
    Tar(Compression),
}

/// The rows of a Parquet or Arrow file, with the file's own columns and types.
pub(crate) struct StoredTable {
    pub schema: SchemaRef,
    pub storage: TableStorage,
    /// Whether a copy of the file's bytes has the types that writing its rows would give it.
    pub may_be_copied: bool,
    parts: Arc<FileParts>,
}

/// How a file stores its table.
pub(crate) enum TableStorage {
    Parquet {
        metadata: Arc<ParquetMetaData>,
        /// The Arrow schema that the metadata gives.
        schema: SchemaRef,
    },
    Arrow {
        is_stream: bool,
        codec: Option<CompressionType>,
    },
}

impl Shard {
    /// The size of its files as they are stored.
    pub fn bytes(&self) -> u64 {
        match &self.contents {
            Contents::Files(files) => files.iter().map(WholeFile::size).sum(),
            _ => self.file.size(),
        }
    }

    /// The paths below the table's folder of all the files that writing it may make.
    pub fn names(&self) -> impl Iterator<Item = &String> {
        let others = self.whole_files().iter().skip(1);
        std::iter::once(&self.name).chain(others.map(|file| &file.name))
    }

    /// Its files, if it is of many that are each written whole or not at all. Otherwise there are none.
    pub(crate) fn whole_files(&self) -> &[WholeFile] {
        match &self.contents {
            Contents::Files(files) => files,
            _ => &[],
        }
    }

    pub(crate) fn as_picture_list(&self) -> Option<&PictureList> {
        match &self.contents {
            Contents::List(list) => Some(list),
            _ => None,
        }
    }

    /// The path by which the user knows the file.
    pub fn source(&self) -> &str {
        &self.file.name
    }

    pub(crate) fn is_deflated(&self) -> bool {
        (self.file.member.as_ref()).is_some_and(|member| member.deflated)
    }

    pub(crate) async fn open(&self, runtime: &Arc<RuntimeEnv>) -> Result<OpenShard<'_>> {
        let file = self.file.clone();
        let runtime = Arc::clone(runtime);
        Ok(match &self.contents {
            Contents::Nothing | Contents::Arrays(_) => OpenShard::Bytes,
            Contents::Archive(members) => OpenShard::Archive(members),
            Contents::Files(_) | Contents::List(_) => {
                return internal_err!("{file} is written by the rows of other files");
            }
            Contents::Tar => {
                let compression = move |storage: &Storage| webdataset::compression(storage, &file);
                OpenShard::Tar(Storage::run(runtime, compression).await?)
            }
            Contents::Text(stretches) => {
                let form = Storage::run(runtime, move |storage| text_form(storage, &file)).await?;
                OpenShard::Text(Records::of_file(stretches), form)
            }
            Contents::Parquet(stretches) | Contents::Arrow(stretches) => {
                let is_parquet = matches!(self.contents, Contents::Parquet(_));
                let stretches = stretches.clone();
                let open = move |storage: &Storage| {
                    file.guard(|| StoredTable::open(storage, &file, is_parquet, stretches))
                };
                OpenShard::Table(Storage::run(runtime, open).await?)
            }
        })
    }

    /// Reads the file's bytes as they are stored.
    pub(crate) fn stored_bytes(&self, runtime: &Arc<RuntimeEnv>) -> Chunks {
        let file = self.file.clone();
        let runtime = Arc::clone(runtime);
        produce_chunks(CHUNKS_AHEAD, move |out| {
            Storage::run_here(runtime, |storage| {
                let mut bytes = io::BufReader::with_capacity(1 << 20, storage.read_from(&file, 0)?);
                match io::copy(&mut bytes, out) {
                    Ok(copied) if copied == file.size() => Ok(()),
                    Ok(_) => Err(file.damaged("it is shorter than it was")),
                    Err(error) => Err(file.unreadable(error)),
                }
            })
        })
    }

    /// Makes the bytes of a tar, before compression, that has only the samples that `keep` marks.
    pub(crate) fn kept_samples(&self, runtime: &Arc<RuntimeEnv>, keep: BooleanBuffer) -> Chunks {
        let file = self.file.clone();
        let runtime = Arc::clone(runtime);
        produce_chunks(CHUNKS_AHEAD, move |out| {
            Storage::run_here(runtime, |storage| {
                webdataset::write_kept(storage, &file, &keep, out)
            })
        })
    }

    /// Makes the bytes of a file of arrays that has only the rows that `keep` marks, among [`Shard::rows`].
    pub(crate) fn kept_arrays(&self, runtime: &Arc<RuntimeEnv>, keep: BooleanBuffer) -> Chunks {
        let shard = self.clone();
        let runtime = Arc::clone(runtime);
        produce_chunks(CHUNKS_AHEAD, move |out| {
            let Contents::Arrays(stored) = &shard.contents else {
                return internal_err!("{} has no arrays", shard.file);
            };
            let kept = stored.iter().map(|(array, first_row)| {
                (array, keep.slice(first_row - shard.rows.start, array.rows))
            });
            Storage::run_here(runtime, |storage| {
                arrays::write_kept(storage, &shard.file, kept.collect(), out)
            })
        })
    }
}

impl StoredTable {
    fn open(
        storage: &Storage,
        file: &DataFile,
        is_parquet: bool,
        stretches: Vec<Stretch>,
    ) -> Result<Self> {
        let (mut schema, table_storage, mut may_be_copied) = if is_parquet {
            let schema = parquet::survey(storage, file)?.schema;
            let metadata = parquet::fetch_metadata(storage, file)?;
            // Arrow cannot write INT96, and the shards of one table should agree in their types.
            let mut columns = metadata.file_metadata().schema_descr().columns().iter();
            let has_int96 = columns.any(|column| column.physical_type() == Type::INT96);
            let stored = TableStorage::Parquet {
                metadata,
                schema: Arc::clone(&schema),
            };
            (schema, stored, !has_int96)
        } else {
            let stored = TableStorage::Arrow {
                is_stream: !storage.bytes_at(file, 0, 6)?.starts_with(b"ARROW1"),
                codec: ipc::codec(storage, file)?,
            };
            (ipc::survey(storage, file)?.schema, stored, true)
        };
        // pandas stores evenly spaced labels as a range, which those of the kept rows are not.
        if stretches.iter().any(|stretch| stretch.counter.is_some())
            && let Some(index) = RangeIndex::of(&schema)
        {
            schema = Arc::new(index.as_column(&schema).0);
            may_be_copied = false;
        }
        let parts = FileParts {
            parts: stretches.into_iter().map(Part::of).map(Arc::new).collect(),
            runtime: Arc::clone(&storage.runtime),
        };
        Ok(Self {
            schema,
            storage: table_storage,
            may_be_copied,
            parts: Arc::new(parts),
        })
    }

    /// Starts a pass over the rows.
    pub fn rows(&self) -> SendableRecordBatchStream {
        let parts = Arc::clone(&self.parts);
        let schema = Arc::clone(&self.schema);
        let batches = stream::iter(0..parts.count())
            .flat_map(move |part| Arc::clone(&parts).read(part, Arc::clone(&schema)));
        Box::pin(RecordBatchStreamAdapter::new(
            Arc::clone(&self.schema),
            batches,
        ))
    }
}

impl Contents {
    fn starting_with(decoder: &Decoder) -> Self {
        match decoder {
            Decoder::Parquet(_) => Self::Parquet(Vec::new()),
            Decoder::Arrow(_) => Self::Arrow(Vec::new()),
            Decoder::Csv(_) | Decoder::Json(_) => Self::Text(Vec::new()),
            Decoder::Array(_) => Self::Arrays(Vec::new()),
            Decoder::Tar(_) => Self::Tar,
            Decoder::Pictures(_) => Self::Files(Vec::new()),
        }
    }
}
