//! Reads a local Lance file on the caller's thread, for as long as the system has its bytes cached.
//!
//! Lance sends each local read to a thread of its own. For the small reads of a search that costs
//! more than they do, and the allocator then keeps megabytes for each of those threads.

use std::borrow::Cow;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::common::Result;
use futures::TryStreamExt;
use futures::future::BoxFuture;
use lance_core::cache::CacheKey;
use lance_encoding::EncodingsIo;
use lance_encoding::decoder::FilterExpression;
use lance_file::reader::{CachedFileMetadata, FileReader, FileReaderOptions, ReaderProjection};
use lance_io::ReadBatchParams;
use lance_io::local::to_local_path;
use lance_io::scheduler::{ScanScheduler, SchedulerConfig};
use lance_io::utils::CachedFileSize;
use object_store::path::Path;

/// Ranges this close are read in one call.
const GAP_BYTES: u64 = 2048;

/// Returns `None` unless `dataset` is on a local disk. The file must not be of the legacy format.
pub(crate) async fn open(
    dataset: &lance::Dataset,
    path: Path,
    size: &CachedFileSize,
) -> Result<Option<FileReader>> {
    let store = dataset.object_store(None).await?;
    if !store.has_direct_local_paths() {
        return Ok(None);
    }
    let cache = dataset.session().file_metadata_cache().clone();
    let read_footer = || async {
        let scheduler =
            ScanScheduler::new(Arc::clone(&store), SchedulerConfig::max_bandwidth(&store));
        FileReader::read_all_metadata(&scheduler.open_file(&path, size).await?).await
    };
    let metadata = cache
        .get_or_insert_with_key(FooterKey(&path), read_footer)
        .await?;
    let io = Arc::new(LocalIo {
        path: to_local_path(&path),
        size: metadata.file_size(),
    });
    let options = FileReaderOptions::default();
    let open = FileReader::try_open_with_file_metadata(
        io,
        path,
        None,
        Arc::default(),
        metadata,
        &cache,
        options,
    );
    Ok(Some(open.await?))
}

pub(crate) async fn read(
    file: &FileReader,
    rows: ReadBatchParams,
    columns: ReaderProjection,
) -> Result<RecordBatch> {
    let everything = FilterExpression::no_filter();
    let stream = file
        .read_stream_projected(rows, u32::MAX, 1, columns, everything)
        .await?;
    let schema = stream.schema();
    Ok(concat_batches(
        &schema,
        &stream.try_collect::<Vec<_>>().await?,
    )?)
}

/// Lance never writes a file twice, so its path is enough.
struct FooterKey<'a>(&'a Path);

impl CacheKey for FooterKey<'_> {
    type ValueType = CachedFileMetadata;

    fn key(&self) -> Cow<'_, str> {
        self.0.as_ref().into()
    }

    fn type_name() -> &'static str {
        "SieveFileFooter"
    }
}

/// This holds no open file, since a table may have more than a process is allowed.
#[derive(Debug)]
struct LocalIo {
    path: String,
    size: u64,
}

impl EncodingsIo for LocalIo {
    fn submit_request(
        &self,
        ranges: Vec<Range<u64>>,
        _: u64,
    ) -> BoxFuture<'static, lance_core::Result<Vec<Bytes>>> {
        let request = Request::start(self, &ranges);
        let path = self.path.clone();
        Box::pin(async move {
            let finish = async {
                match request? {
                    request if request.uncached.is_empty() => request.finish(),
                    request => tokio::task::spawn_blocking(|| request.finish()).await?,
                }
            };
            (finish.await)
                .map_err(|error| io::Error::new(error.kind(), format!("{path}: {error}")).into())
        })
    }
}

struct Request {
    file: File,
    buffer: Vec<u8>,
    /// The place in the buffer of each range that was asked for.
    places: Vec<Range<usize>>,
    /// Each read that is still to be made has an offset in the file and a place in the buffer.
    uncached: Vec<(u64, Range<usize>)>,
}

impl Request {
    /// Reads what is cached, and has the disk start on the rest.
    fn start(source: &LocalIo, ranges: &[Range<u64>]) -> io::Result<Self> {
        let mut reads = Vec::<(u64, Range<usize>)>::new();
        let mut places = Vec::new();
        let mut length = 0_usize;
        for range in ranges {
            if range.start > range.end || range.end > source.size {
                return Err(io::Error::other(
                    "it is damaged: a page lies outside the file",
                ));
            }
            let joins = |(offset, place): &(u64, Range<usize>)| {
                (*offset..=offset + place.len() as u64 + GAP_BYTES).contains(&range.start)
            };
            if !reads.last().is_some_and(joins) {
                // The bytes are aligned as in the file, or Lance would copy the numbers in it.
                let start = length.next_multiple_of(8) + range.start as usize % 8;
                reads.push((range.start, start..start));
            }
            let last = reads.len() - 1;
            let (offset, place) = &mut reads[last];
            let at = |position: u64| place.start + (position - *offset) as usize;
            let own = at(range.start)..at(range.end);
            place.end = place.end.max(own.end);
            length = place.end;
            places.push(own);
        }
        let file = File::open(&source.path)?;
        let mut buffer = vec![0; length];
        reads.retain(|(offset, place)| !read_cached(&file, *offset, &mut buffer[place.clone()]));
        Ok(Self {
            file,
            buffer,
            places,
            uncached: reads,
        })
    }

    fn finish(mut self) -> io::Result<Vec<Bytes>> {
        for (offset, place) in self.uncached {
            self.file.read_exact_at(&mut self.buffer[place], offset)?;
        }
        let buffer = Bytes::from(self.buffer);
        Ok(self
            .places
            .into_iter()
            .map(|place| buffer.slice(place))
            .collect())
    }
}

/// Fills `out` from the system's cache, and returns whether all of it was there.
#[cfg(target_os = "linux")]
fn read_cached(file: &File, offset: u64, out: &mut [u8]) -> bool {
    use rustix::fs::{Advice, fadvise};
    use rustix::io::{ReadWriteFlags, preadv2};
    let length = out.len();
    let is_whole = preadv2(
        file,
        &mut [io::IoSliceMut::new(out)],
        offset,
        ReadWriteFlags::NOWAIT,
    ) == Ok(length);
    if let Some(length) = std::num::NonZero::new(length as u64).filter(|_| !is_whole) {
        fadvise(file, offset, Some(length), Advice::WillNeed).ok();
    }
    is_whole
}

#[cfg(not(target_os = "linux"))]
fn read_cached(_: &File, _: u64, _: &mut [u8]) -> bool {
    false
}
