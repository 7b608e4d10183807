//! The bytes of one output, on their way to a disk or an object store.

use std::fs::File;
use std::io::{self, Write};

use datafusion::common::Result;
use datafusion::common::parsers::CompressionTypeVariant as Compression;
use datafusion::common::runtime::SpawnedTask;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt};

use super::compression::Compressor;
use super::upload::Upload;
use super::write_behind::WriteBehind;

pub struct OutputFile {
    bytes: Compressor<CountedSink>,
    pace: Pace,
}

/// Where the bytes go.
pub enum ByteSink<'a> {
    /// The file must be empty.
    Local(&'a File),
    Object(&'a Upload),
}

struct CountedSink {
    sink: OpenSink,
    bytes: u64,
}

enum OpenSink {
    Local(WriteBehind),
    Object(Upload),
}

/// Keeps a writer from getting ahead of an upload, which takes bytes without waiting.
#[derive(Clone, Default)]
pub struct Pace(Option<Upload>);

impl Pace {
    /// Returns `items`, each given only once what was written before it is on its way.
    pub(super) fn of<T: Send + 'static>(
        &self,
        items: impl Stream<Item = Result<T>> + Send + 'static,
    ) -> BoxStream<'static, Result<T>> {
        match &self.0 {
            Some(upload) => upload.paced(items),
            None => items.boxed(),
        }
    }
}

impl OutputFile {
    pub fn new(sink: ByteSink) -> Result<Self> {
        let (sink, pace) = match sink {
            ByteSink::Local(file) => (OpenSink::Local(WriteBehind::new(file)?), None),
            ByteSink::Object(upload) => (OpenSink::Object(upload.clone()), Some(upload.clone())),
        };
        Ok(Self {
            bytes: Compressor::Plain(CountedSink { sink, bytes: 0 }),
            pace: Pace(pace),
        })
    }

    /// Compresses all that is written from now on.
    pub fn compressed(self, compression: Compression, threads: usize) -> Result<Self> {
        let bytes = Compressor::new(self.bytes.finish()?, compression, threads)?;
        Ok(Self { bytes, ..self })
    }

    pub fn pace(&self) -> Pace {
        self.pace.clone()
    }

    /// Returns the size of the file once it is on the disk, which may only now turn out to be full.
    /// An upload is still to be finished.
    pub async fn finish(self) -> Result<u64> {
        let finish = move || -> io::Result<u64> {
            let CountedSink { sink, bytes } = self.bytes.finish()?;
            if let OpenSink::Local(file) = sink {
                file.finish()?;
            }
            Ok(bytes)
        };
        let finished = SpawnedTask::spawn_blocking(finish).join_unwind().await;
        Ok(finished.map_err(io::Error::other)??)
    }
}

impl Write for OutputFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.bytes.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Write for CountedSink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let taken = match &mut self.sink {
            OpenSink::Local(file) => file.write(bytes)?,
            OpenSink::Object(upload) => upload.write(bytes)?,
        };
        self.bytes += taken as u64;
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
