//! Reads a run of a tar's samples as rows.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, Int64Array, LargeBinaryBuilder, LargeStringArray, RecordBatch, StringArray,
};
use datafusion::common::Result;
use serde::{Deserialize, Serialize};
use sieve_runtime::batch_of;

use super::members::{Member, Members};
use super::survey::{Kind, column_name, integer, schema};
use crate::formats::batches::{BATCH_BYTES, BATCH_ROWS, BatchIter, Wanted};
use crate::formats::file::DataFile;
use crate::formats::storage::Storage;

/// A member is read into memory whole, and a small compressed file may hold a huge one.
const MOST_MEMBER_BYTES: u64 = 1 << 30;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::formats) struct TarDecoder {
    /// The columns after the key.
    pub(super) columns: Vec<(String, Kind)>,
    /// Where the run's first member starts.
    pub(super) offset: u64,
    pub rows: usize,
    /// The name of a member of the tar that is a link, if any is.
    pub link: Option<String>,
}

/// A key, and the contents of its member for each wanted column.
struct Sample {
    key: Vec<u8>,
    values: Vec<Option<Vec<u8>>>,
}

struct SampleReader<'a> {
    file: &'a DataFile,
    members: Members<'a>,
    columns: Vec<(String, Kind)>,
    /// The first member of the next sample, if its headers have been read.
    waiting: Option<Member>,
    rows_left: usize,
}

impl TarDecoder {
    /// Reads the key, and those of the other columns that are `wanted`.
    pub fn read<'a>(
        &self,
        storage: &Storage,
        file: &'a DataFile,
        wanted: &Wanted,
    ) -> Result<BatchIter<'a>> {
        let mut columns = self.columns.clone();
        columns.retain(|(name, _)| wanted.contains(name.as_str()));
        let mut reader = SampleReader {
            file,
            members: Members::open(storage, file, self.offset)?,
            columns,
            waiting: None,
            rows_left: self.rows,
        };
        let next = move || (reader.rows_left > 0).then(|| reader.next_batch());
        Ok(Box::new(std::iter::from_fn(next)))
    }
}

impl SampleReader<'_> {
    fn next_batch(&mut self) -> Result<RecordBatch> {
        let mut samples = Vec::new();
        let mut bytes = 0;
        // The bytes are held twice while the batch is made.
        while self.rows_left > 0 && samples.len() < BATCH_ROWS && bytes < BATCH_BYTES / 2 {
            self.rows_left -= 1;
            let sample = self.next_sample()?;
            bytes += sample.key.len();
            bytes += sample.values.iter().flatten().map(Vec::len).sum::<usize>();
            samples.push(sample);
        }
        let keys = (samples.iter()).map(|sample| String::from_utf8_lossy(&sample.key));
        let mut arrays: Vec<ArrayRef> = vec![Arc::new(StringArray::from_iter_values(keys))];
        for (at, (_, kind)) in self.columns.iter().enumerate() {
            let values = samples.iter().map(|sample| sample.values[at].as_deref());
            arrays.push(column(*kind, values));
        }
        batch_of(&Arc::new(schema(&self.columns)), arrays, samples.len())
    }

    fn next_member(&mut self) -> Result<Option<Member>> {
        match self.waiting.take() {
            Some(member) => Ok(Some(member)),
            None => self.members.advance(),
        }
    }

    fn next_sample(&mut self) -> Result<Sample> {
        let mut sample: Option<Sample> = None;
        while let Some(member) = self.next_member()? {
            let Some((key, extension)) = member.key_and_extension() else {
                continue;
            };
            let own = sample.get_or_insert_with(|| Sample {
                key: key.to_vec(),
                values: vec![None; self.columns.len()],
            });
            if key != &own.key[..] {
                self.waiting = Some(member);
                break;
            }
            let name = column_name(extension);
            let Some(at) = self.columns.iter().position(|(known, _)| *known == name) else {
                continue;
            };
            if member.size > MOST_MEMBER_BYTES {
                let name = member.shown_name();
                let problem = format!("{name} is larger than 1 GiB, which no value may be");
                return Err(self.file.unreadable(problem));
            }
            own.values[at] = Some(self.members.contents(&member)?);
        }
        sample.ok_or_else(|| self.file.damaged("it has fewer samples than it had"))
    }
}

/// The survey has found that every value is of `kind`.
fn column<'a>(kind: Kind, values: impl Iterator<Item = Option<&'a [u8]>> + Clone) -> ArrayRef {
    match kind {
        Kind::Integer => Arc::new(Int64Array::from_iter(values.map(|bytes| integer(bytes?)))),
        Kind::Text => {
            let texts = values.map(|bytes| bytes.map(String::from_utf8_lossy));
            Arc::new(LargeStringArray::from_iter(texts))
        }
        Kind::Bytes => {
            let bytes = values.clone().flatten().map(<[u8]>::len).sum();
            let mut column = LargeBinaryBuilder::with_capacity(values.size_hint().0, bytes);
            column.extend(values);
            Arc::new(column.finish())
        }
    }
}
