//! Short signatures that a table can store beside its rows, so that a later search reads only the rows that may match.
//!
//! A signature only chooses the rows to read, and every score still comes from their texts. So one that is out of date can
//! hide a match, but cannot make one. Tables keep these bytes for good: neither they, nor the words and the hashes that they
//! are made from, may change without a new corpus format.

mod probe;
mod values;

use std::ops::Range;
use std::sync::Arc;

use arrow::array::FixedSizeBinaryArray;
use datafusion_common::{Result, internal_err};
use sieve_dedup::Side;
use sieve_kernel::{Kernel, SIGNATURE_VALUES};
use sieve_runtime::Resources;

pub use self::probe::Probe;
pub(crate) use self::values::value_signatures;
use crate::reading::{Piece, Reader};
use crate::search::bands::Bands;
use crate::{Input, Measure, Recall, Tables};

impl Measure {
    /// The length of a stored signature: a byte for each MinHash value, or one hash of a row's values.
    pub fn signature_bytes(self) -> usize {
        self.ngram().map_or(size_of::<u64>(), |_| SIGNATURE_VALUES)
    }
}

/// The highest bit of each byte is the one that a search's own screen takes of that value.
pub(crate) fn text_signature(kernel: Kernel, shingles: &[u64]) -> [u8; SIGNATURE_VALUES] {
    (kernel.signature(shingles)).map(|value| (value.wrapping_mul(0x9e37_79b1) >> 24) as u8)
}

/// Some of the rows of a reference table.
pub struct ChosenRows {
    /// Their positions, in ascending order.
    pub positions: Arc<[u32]>,
    /// How many rows the whole table has.
    pub table_rows: usize,
}

/// A table that has been read with its signatures, before its reference table is.
pub struct SignedRows {
    resources: Resources,
    measure: Measure,
    reader: Arc<Reader>,
    pieces: Vec<Piece>,
}

impl SignedRows {
    pub async fn read(resources: &Resources, measure: Measure, input: Input) -> Result<Self> {
        let reader = Reader::new(resources, measure, true)?;
        Ok(Self {
            resources: resources.clone(),
            pieces: reader.read_table(input).await?,
            measure,
            reader,
        })
    }

    pub fn rows(&self) -> usize {
        self.pieces.iter().map(|own| own.fingerprints.len()).sum()
    }

    /// Returns what picks the reference rows that these may match at `tau`. It is `None` if all must be read, because the
    /// search is exact or `tau` is too low for signatures.
    pub async fn probe(&self, tau: f64, recall: Recall) -> Result<Option<Probe>> {
        let bands = match (self.measure, recall) {
            (Measure::Jaccard { .. }, Recall::Loss(loss)) => Bands::choose(tau, loss),
            (Measure::Identical, Recall::Loss(_)) => Some(Bands {
                count: 1,
                width: self.measure.signature_bytes(),
                most_differing: 0,
            }),
            _ => None,
        };
        let Some(bands) = bands else {
            return Ok(None);
        };
        let length = self.measure.signature_bytes();
        let mut probe = Probe::new(&self.resources, bands, self.rows())?;
        let mut buffer = Vec::new();
        for own in self.pieces.iter().flat_map(|piece| &piece.signatures) {
            let signatures = self.reader.store.get(own, 0..own.len(), &mut buffer)?;
            signatures.chunks(length).for_each(|own| probe.add(own));
        }
        let finished = self.resources.workers.run(move || Ok(probe.finish()));
        finished.await.map(Some)
    }

    /// Reads the one reference table, or only its rows that are `chosen`.
    pub async fn beside(self, reference: Input, chosen: Option<ChosenRows>) -> Result<Tables> {
        self.resources.progress.begin("reading the corpus", None);
        let reference = self.reader.read_table(reference).await?;
        let mut sets = self.reader.finish(vec![self.pieces, reference]).await?;
        if let Some(chosen) = chosen {
            if sets.reference_rows != [chosen.positions.len()] {
                return internal_err!("the reference rows that were read are not the chosen ones");
            }
            sets.reference_rows = vec![chosen.table_rows];
            sets.reference_positions = Some(chosen.positions);
        }
        Ok(Tables {
            sets: Arc::new(sets),
        })
    }
}

impl Tables {
    /// The signatures of the rows at `positions` of a table that [`SignedRows`] has read whole.
    pub fn signatures(&self, side: Side, positions: Range<usize>) -> Result<FixedSizeBinaryArray> {
        let sets = &self.sets;
        let length = sets.measure.signature_bytes();
        let mut bytes = Vec::with_capacity(positions.len() * length);
        let mut buffer = Vec::new();
        let mut position = positions.start;
        while position < positions.end {
            let (chunk, first) = sets.locate(sets.number(side.row(position as u32)));
            let stored = &sets.signatures[chunk];
            let rows = (stored.len() / length - first).min(positions.end - position);
            if rows == 0 {
                return internal_err!("row {position} has no signature");
            }
            let range = first * length..(first + rows) * length;
            bytes.extend_from_slice(sets.store.get(stored, range, &mut buffer)?);
            position += rows;
        }
        let signatures = FixedSizeBinaryArray::try_new(length as i32, bytes.into(), None);
        Ok(signatures?)
    }
}
