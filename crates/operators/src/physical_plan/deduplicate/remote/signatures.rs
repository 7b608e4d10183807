//! The signatures that executors have made of a table's rows, for the client to store in a corpus.

use std::ops::Range;

use datafusion::arrow::array::FixedSizeBinaryArray;
use datafusion::common::Result;
use futures::{StreamExt, TryStreamExt, stream};
use sieve_dedup::Side;
use sieve_runtime::{Resources, SpillFile};

use crate::packed::{Chunks, damaged};
use crate::physical_plan::OpenTables;

/// How many rows' signatures go in a chunk.
const CHUNK_ROWS: usize = 4096;

/// The bytes of the signatures of all the rows of `side`.
pub(super) fn send(tables: &OpenTables, side: Side) -> Chunks {
    let rows = match side {
        Side::Own => tables.own.rows,
        Side::Reference => tables.keys.all_reference_rows(),
    };
    let tables = tables.clone();
    let chunk = move |first: usize| {
        let signatures = tables.signatures(side, first..rows.min(first + CHUNK_ROWS))?;
        Ok(signatures.value_data().to_vec())
    };
    let firsts = stream::iter((0..rows).step_by(CHUNK_ROWS));
    firsts.map(chunk).boxed()
}

/// What [`send`] gave, in a scratch file, since it is several times all else that the client holds of a row.
#[derive(Debug)]
pub(super) struct ReceivedSignatures {
    file: SpillFile,
    /// Where each chunk starts.
    offsets: Vec<u64>,
    signature_bytes: usize,
}

impl ReceivedSignatures {
    pub async fn new(
        resources: &Resources,
        mut chunks: Chunks,
        signature_bytes: usize,
    ) -> Result<Self> {
        let file = SpillFile::create(resources)?;
        let mut offsets = Vec::new();
        while let Some(chunk) = chunks.try_next().await? {
            offsets.push(file.append(&chunk)?);
        }
        Ok(Self {
            file,
            offsets,
            signature_bytes,
        })
    }

    pub fn at(&self, positions: Range<usize>) -> Result<FixedSizeBinaryArray> {
        let width = self.signature_bytes;
        let mut bytes = vec![0; positions.len() * width];
        let mut position = positions.start;
        while position < positions.end {
            let start = self.offsets.get(position / CHUNK_ROWS);
            let start = start.ok_or_else(|| damaged("a signature is missing"))?;
            let first = position % CHUNK_ROWS;
            let rows = (CHUNK_ROWS - first).min(positions.end - position);
            let out = &mut bytes[(position - positions.start) * width..][..rows * width];
            self.file.read(start + (first * width) as u64, out)?;
            position += rows;
        }
        let signatures = FixedSizeBinaryArray::try_new(width as i32, bytes.into(), None);
        Ok(signatures?)
    }
}
