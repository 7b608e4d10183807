//! Writes one file of a table again, in its own format, with the rows that a selection picks.
//!
//! It needs only the file's description, so any process may do it, in any order and more than once.

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::common::{Result, internal_err};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::future::BoxFuture;
use futures::{FutureExt, TryStreamExt, stream};
use object_store::path::Path as StorePath;
use serde::{Deserialize, Serialize};
use sieve_runtime::Resources;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use super::compression::Compressor;
use super::format::{OutputFormat, WriteOptions};
use super::formulas::Formulas;
use super::output_file::{ByteSink, OutputFile, Pace};
use super::records::{selected_text, write_chunks};
use super::selection::{Selection, other_row_count};
use super::staged_file::StagedFile;
use super::upload::Upload;
use super::whole_files::write_whole_files;
use crate::formats::{OpenShard, Records, Shard, StoredTable, TableStorage};
use crate::formats::{TextEncoding, TextForm};

/// Where a file goes, in terms that hold in any process.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum FileTarget {
    /// The path's folder must exist.
    Local(PathBuf),
    Object {
        /// The URL of the store, such as `s3://bucket`.
        store: String,
        key: String,
    },
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct WrittenShard {
    pub rows: usize,
    pub bytes: u64,
    /// How many of its cells a spreadsheet would run as formulas, if they were not escaped.
    pub formulas: usize,
}

/// Writes `shard` to `target`, which appears whole or not at all, and replaces any file that is there.
/// A shard of many files writes the others in the same way, each at its own name beside `target`.
/// `selection` has an entry for each of [`Shard::rows`].
pub fn write_shard<'a>(
    shard: &'a Shard,
    selection: &'a Selection,
    target: &'a FileTarget,
    escape_formulas: bool,
    resources: &'a Resources,
) -> BoxFuture<'a, Result<WrittenShard>> {
    Box::pin(async move {
        if selection.len() != shard.rows.len() {
            return Err(other_row_count(shard.source(), selection.len()));
        }
        if let Selection::Kept(keep) = selection {
            let rows = selection.rows_written();
            if let Some(list) = shard.as_picture_list() {
                let own = Selection::Kept(list.keep(keep, shard.rows.start));
                let written = write_shard(&list.table, &own, target, escape_formulas, resources);
                return Ok(WrittenShard {
                    rows,
                    ..written.await?
                });
            }
            if !shard.whole_files().is_empty() {
                let bytes = write_whole_files(shard, keep, target, resources).await?;
                return Ok(WrittenShard {
                    rows,
                    bytes,
                    formulas: 0,
                });
            }
        }
        let (draft, mut out) = FileDraft::create(target, &resources.runtime)?;
        let rewriter = Rewriter {
            resources,
            formulas: Formulas::new(escape_formulas),
            pace: out.pace(),
        };
        let written = rewriter.write(shard, selection, &mut out).await;
        Ok(WrittenShard {
            bytes: draft.publish(written.map(|()| out)).await?,
            rows: selection.rows_written(),
            formulas: rewriter.formulas.found(),
        })
    })
}

/// Writes a small file as [`write_shard`] writes a shard.
pub(super) async fn write_bytes(
    bytes: &[u8],
    target: &FileTarget,
    runtime: &RuntimeEnv,
) -> Result<()> {
    let (draft, mut out) = FileDraft::create(target, runtime)?;
    out.write_all(bytes)?;
    draft.publish(Ok(out)).await.map(drop)
}

enum FileDraft {
    Local(StagedFile, PathBuf),
    Object(Upload),
}

impl FileDraft {
    fn create(target: &FileTarget, runtime: &RuntimeEnv) -> Result<(Self, OutputFile)> {
        match target {
            FileTarget::Local(path) => {
                let staged = StagedFile::create(path)?;
                let out = OutputFile::new(ByteSink::Local(staged.file()))?;
                Ok((Self::Local(staged, path.clone()), out))
            }
            FileTarget::Object { store, key } => {
                let store = runtime.object_store(ObjectStoreUrl::parse(store)?)?;
                let upload = Upload::new(store, StorePath::parse(key)?);
                let out = OutputFile::new(ByteSink::Object(&upload))?;
                Ok((Self::Object(upload), out))
            }
        }
    }

    /// Gives the file its name and returns its size, or removes it if it could not be written.
    async fn publish(self, written: Result<OutputFile>) -> Result<u64> {
        let finished = async { written?.finish().await };
        match self {
            Self::Local(staged, path) => {
                let bytes = finished.await?;
                staged.publish(&path, true)?;
                Ok(bytes)
            }
            Self::Object(upload) => {
                let published = async {
                    let bytes = finished.await?;
                    upload.finish_and_publish().await?;
                    Ok(bytes)
                };
                let outcome = published.await;
                upload.abort().await;
                outcome
            }
        }
    }
}

struct Rewriter<'a> {
    resources: &'a Resources,
    formulas: Formulas,
    pace: Pace,
}

type Out<'a> = &'a mut (dyn Write + Send);

impl Rewriter<'_> {
    /// This is boxed because an archive's members are written by it too.
    fn write<'a>(
        &'a self,
        shard: &'a Shard,
        selection: &'a Selection,
        out: Out<'a>,
    ) -> BoxFuture<'a, Result<()>> {
        let runtime = &self.resources.runtime;
        let keeps_all = selection.rows_written() == selection.len();
        let is_unchanged = keeps_all && matches!(selection, Selection::Kept(_));
        let write = async move {
            let bytes = match (shard.open(runtime).await?, selection) {
                (OpenShard::Archive(members), _) => {
                    return self.write_archive(shard, members, selection, out).await;
                }
                (OpenShard::Table(table), _) if !(is_unchanged && table.may_be_copied) => {
                    return self.write_table(shard, &table, selection, out).await;
                }
                // Cells are searched for formulas even if every row is kept.
                (OpenShard::Text(records, form), _) if !is_unchanged || records.have_cells() => {
                    return self.write_text(records, form, selection, out).await;
                }
                (OpenShard::Tar(compression), Selection::Kept(keep)) if !keeps_all => {
                    let samples = shard.kept_samples(runtime, keep.clone());
                    let mut out =
                        Compressor::new(out, compression, self.resources.workers.count())?;
                    write_chunks(&mut out, self.pace.of(samples)).await?;
                    return Ok(out.finish().map(drop)?);
                }
                (OpenShard::Bytes, Selection::Kept(keep)) if !keeps_all => {
                    shard.kept_arrays(runtime, keep.clone())
                }
                _ => shard.stored_bytes(runtime),
            };
            write_chunks(out, self.pace.of(bytes)).await
        };
        write.boxed()
    }

    async fn write_text(
        &self,
        records: Records,
        form: TextForm,
        selection: &Selection,
        out: Out<'_>,
    ) -> Result<()> {
        let mut out = Compressor::new(out, form.compression, self.resources.workers.count())?;
        if form.has_byte_order_mark {
            out.write_all(&encoded("\u{FEFF}".into(), form.encoding))?;
        }
        let text = selected_text(records, selection, &self.formulas, self.resources)?;
        let bytes = text.map_ok(move |text| encoded(text, form.encoding));
        write_chunks(&mut out, self.pace.of(bytes)).await?;
        Ok(out.finish().map(drop)?)
    }

    async fn write_table(
        &self,
        shard: &Shard,
        table: &StoredTable,
        selection: &Selection,
        out: Out<'_>,
    ) -> Result<()> {
        let format = match table.storage {
            TableStorage::Parquet { .. } => OutputFormat::Parquet,
            TableStorage::Arrow { is_stream, .. } if is_stream => OutputFormat::ArrowStream,
            TableStorage::Arrow { .. } => OutputFormat::ArrowFile,
        };
        format.check(&selection.schema(&table.schema))?;
        let rows = || selected_rows(table.rows(), selection.clone(), shard.source().to_owned());
        let options = WriteOptions {
            name: &shard.name,
            row_count: selection.rows_written(),
            escape_formulas: false,
            resources: self.resources,
            pace: self.pace.clone(),
        };
        (format.write_like(out, &rows, Some(&table.storage), options)).await
    }

    async fn write_archive(
        &self,
        archive: &Shard,
        members: &[Shard],
        selection: &Selection,
        out: Out<'_>,
    ) -> Result<()> {
        let mut zip = ZipWriter::new_stream(out);
        for member in members {
            let method = if member.is_deflated() {
                CompressionMethod::DEFLATE
            } else {
                CompressionMethod::STORE
            };
            // Whether a member passes 4 GB must be said before it is written.
            let options = SimpleFileOptions::default().large_file(true);
            let started = zip.start_file(&member.name, options.compression_method(method));
            started.map_err(std::io::Error::from)?;
            let rows = match member.rows.start.checked_sub(archive.rows.start) {
                _ if member.rows.is_empty() => 0..0,
                Some(first) => first..first + member.rows.len(),
                None => return internal_err!("{} starts before its archive", member.source()),
            };
            self.write(member, &selection.slice(rows), &mut zip).await?;
        }
        Ok(zip.finish().map(drop).map_err(std::io::Error::from)?)
    }
}

fn encoded(utf8: Vec<u8>, encoding: TextEncoding) -> Vec<u8> {
    let to_bytes = match encoding {
        TextEncoding::Utf8 => return utf8,
        TextEncoding::Utf16LittleEndian => u16::to_le_bytes,
        TextEncoding::Utf16BigEndian => u16::to_be_bytes,
    };
    let text = String::from_utf8_lossy(&utf8);
    text.encode_utf16().flat_map(to_bytes).collect()
}

/// Applies `selection` to `rows`, and fails unless it has an entry for each.
fn selected_rows(
    rows: SendableRecordBatchStream,
    selection: Selection,
    file: String,
) -> SendableRecordBatchStream {
    let schema = selection.schema(&rows.schema());
    let shared = Arc::new((selection, file));
    let batches = stream::try_unfold((rows, 0), move |(mut rows, first_row)| {
        let shared = Arc::clone(&shared);
        async move {
            let (selection, file) = &*shared;
            match rows.try_next().await? {
                Some(batch) if first_row + batch.num_rows() <= selection.len() => {
                    let next = (rows, first_row + batch.num_rows());
                    Ok(Some((selection.apply(first_row, &batch)?, next)))
                }
                None if first_row == selection.len() => Ok(None),
                _ => Err(other_row_count(file, selection.len())),
            }
        }
    });
    Box::pin(RecordBatchStreamAdapter::new(schema, batches))
}
