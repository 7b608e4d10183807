//! Reads tables into sets of shingles, and finds the rows whose sets are the same.

mod shingler;
mod values;
mod words;

use std::sync::Arc;

use arrow::array::{Array, AsArray, RecordBatch, StringViewArray};
use arrow::datatypes::DataType;
use datafusion_common::{Result, plan_err};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use sieve_kernel::MAX_NGRAM;
use sieve_runtime::{
    Reservation, Resources, Slab, SpillVec, Workers, array_bytes, cast, check_row_count, pieces,
    used_bytes, within_row_limit,
};

use self::shingler::Shingler;
pub use self::shingler::{Scorer, containment, jaccard};
#[cfg(test)]
pub(crate) use self::words::{Speller, may_combine_backwards};
pub use self::words::{normalise, word_spans};
use crate::Measure;
use crate::sets::{Sets, UNUSABLE};
use crate::signatures::{text_signature, value_signatures};
use crate::store::{Lists, Store, Stored};

/// The rows of a table in order: all of the first stream, then all of the second, and so on.
///
/// Every column of a batch is compared. Under Jaccard and containment each must be [text](is_text), and their shingles are
/// pooled. Under [`Measure::Identical`] they may be of any type, which must be the same in every table.
pub type Input = Vec<BoxStream<'static, Result<RecordBatch>>>;

const PURPOSE: &str = "the shingles of the texts";
const FINDING_COPIES: &str = "finding identical rows";
/// A task reads about this many bytes, so that its shingles are still in the processor's cache when they are stored.
const PIECE_BYTES: usize = 512 << 10;

/// Whether a column of this type has shingles.
pub fn is_text(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => is_text(values),
        other => other.is_string() || other.is_null(),
    }
}

/// Some consecutive rows, as they were read.
pub(crate) struct Piece {
    /// Rows with the same set have the same fingerprint, and unusable rows have zero.
    pub fingerprints: Slab<u128>,
    shingles: Option<Lists<u64>>,
    pub signatures: Option<Stored<u8>>,
    /// How many rows have a text that is not empty, and has fewer than `ngram` words.
    short_rows: usize,
}

pub(crate) struct Reader {
    resources: Resources,
    measure: Measure,
    signs: bool,
    pub store: Store,
    memory: Reservation,
    fingerprint_memory: Reservation,
}

impl Sets {
    pub async fn read(
        resources: &Resources,
        measure: Measure,
        own: Input,
        references: Vec<Input>,
    ) -> Result<Self> {
        let reader = Reader::new(resources, measure, false)?;
        // The references come first, since they are usually few and read often, and the store holds its first rows in memory.
        let mut tables = Vec::new();
        for input in references {
            tables.push(reader.read_table(input).await?);
        }
        tables.insert(0, reader.read_table(own).await?);
        reader.finish(tables).await
    }
}

impl Reader {
    /// If it `signs`, it also keeps each row's stored signature.
    pub fn new(resources: &Resources, measure: Measure, signs: bool) -> Result<Arc<Self>> {
        if let Some(ngram) = measure
            .ngram()
            .filter(|ngram| !(1..=MAX_NGRAM).contains(ngram))
        {
            return plan_err!("a shingle has from 1 to {MAX_NGRAM} words, not {ngram}");
        }
        resources.progress.begin("reading rows", None);
        Ok(Arc::new(Self {
            resources: resources.clone(),
            measure,
            signs,
            store: Store::new(resources, PURPOSE),
            memory: resources.memory.reservation(PURPOSE),
            fingerprint_memory: resources.memory.reservation(FINDING_COPIES),
        }))
    }

    /// `tables` are those that this has read: the table itself, and then its references.
    pub async fn finish(self: Arc<Self>, tables: Vec<Vec<Piece>>) -> Result<Sets> {
        let references = tables[1..].iter().flatten();
        let short_references = references.map(|piece| piece.short_rows).sum();
        let count = |table: &Vec<Piece>| table.iter().map(|piece| piece.fingerprints.len()).sum();
        let table_rows: Vec<usize> = tables.iter().map(count).collect();
        let rows: usize = table_rows.iter().sum();
        check_row_count(rows)?;
        let mut chunks = Vec::new();
        let mut signatures = Vec::new();
        let mut chunk_starts = Vec::new();
        let mut fingerprints = Vec::new();
        let mut start = 0;
        for piece in tables.into_iter().flatten() {
            chunk_starts.push(start);
            start += piece.fingerprints.len() as u32;
            chunks.extend(piece.shingles);
            signatures.extend(piece.signatures);
            fingerprints.push(piece.fingerprints);
        }

        let originals = originals(&self.resources, fingerprints, rows).await?;
        let Some(reader) = Arc::into_inner(self) else {
            return datafusion_common::internal_err!("a task still reads the texts");
        };
        Ok(Sets {
            measure: reader.measure,
            kernel: reader.resources.kernel,
            own_rows: table_rows[0],
            reference_rows: table_rows[1..].to_vec(),
            reference_positions: None,
            short_references,
            originals,
            chunks,
            signatures,
            chunk_starts,
            store: reader.store,
            _memory: reader.memory,
        })
    }

    /// Reads as many streams at once as there are cores.
    pub async fn read_table(self: &Arc<Self>, input: Input) -> Result<Vec<Piece>> {
        let reader = Arc::clone(self);
        let start = move |(number, batches)| {
            let pieces = reader.read_stream(batches);
            Workers::spawn(async move { Ok((number, pieces.try_collect().await?)) })
        };
        let started =
            stream::iter(within_row_limit(input).into_iter().enumerate().map(start)).boxed();
        let read = started.buffer_unordered(self.resources.workers.count());
        let mut streams: Vec<(usize, Vec<Piece>)> = read.try_collect().await?;
        streams.sort_unstable_by_key(|stream| stream.0);
        Ok(streams.into_iter().flat_map(|stream| stream.1).collect())
    }

    fn read_stream(
        self: &Arc<Self>,
        batches: BoxStream<'static, Result<RecordBatch>>,
    ) -> BoxStream<'static, Result<Piece>> {
        let batches = batches.map_ok(|batch| stream::iter(pieces(batch).map(Ok)));
        let batches: BoxStream<Result<RecordBatch>> = batches.try_flatten().boxed();
        let reader = Arc::clone(self);
        let workers = &self.resources.workers;
        let Some(ngram) = self.measure.ngram() else {
            let slices = batches.map_ok(|batch| {
                let ranges = even_ranges(batch.num_rows(), used_bytes(&batch));
                stream::iter(ranges.map(move |(start, rows)| Result::Ok(batch.slice(start, rows))))
            });
            return workers.map_stream(slices.try_flatten(), move |batch| {
                reader.read_values(&batch)
            });
        };
        let slices =
            batches.and_then(|batch| async move { Ok(stream::iter(text_slices(&batch)?)) });
        let slices = slices.map_ok(|slices| slices.map(Result::Ok)).try_flatten();
        workers.map_stream(slices, move |(rows, columns)| {
            reader.read_texts(ngram, rows, &columns)
        })
    }

    fn read_values(&self, batch: &RecordBatch) -> Result<Piece> {
        let digests = values::row_digests(batch)?.into_iter();
        let sign = || self.store.put(&value_signatures(batch)?);
        self.charge(Piece {
            fingerprints: digests.map(Option::unwrap_or_default).collect(),
            shingles: None,
            signatures: self.signs.then(sign).transpose()?,
            short_rows: 0,
        })
    }

    fn read_texts(&self, ngram: usize, rows: usize, columns: &[StringViewArray]) -> Result<Piece> {
        let mut shingler = Shingler::new(self.resources.kernel, ngram);
        let bytes: usize = columns.iter().map(|column| array_bytes(column)).sum();
        let mut shingles = Vec::with_capacity(bytes / 5);
        let mut ends = Vec::with_capacity(rows);
        let mut fingerprints = Slab::with_capacity(rows);
        let mut signatures = Vec::new();
        let mut short_rows = 0;
        for row in 0..rows {
            let start = shingles.len();
            let valid = columns.iter().filter(|column| column.is_valid(row));
            let has_short_text =
                shingler.append(valid.map(|column| column.value(row)), &mut shingles);
            short_rows += usize::from(has_short_text);
            fingerprints.push(fingerprint(&shingles[start..]));
            if self.signs {
                signatures.extend(text_signature(self.resources.kernel, &shingles[start..]));
            }
            ends.push(shingles.len());
        }
        let ends = self.memory.held(ends)?;
        let records = self.store.put(&shingles)?;
        self.charge(Piece {
            fingerprints,
            shingles: Some(Lists { records, ends }),
            signatures: (self.signs.then(|| self.store.put(&signatures))).transpose()?,
            short_rows,
        })
    }

    fn charge(&self, mut piece: Piece) -> Result<Piece> {
        self.fingerprint_memory.hold(&mut piece.fingerprints)?;
        self.resources.progress.advance(piece.fingerprints.len());
        Ok(piece)
    }
}

/// The start and the length of each piece of `rows` rows that hold `bytes` in all.
fn even_ranges(rows: usize, bytes: usize) -> impl Iterator<Item = (usize, usize)> {
    let step = rows.div_ceil(bytes / PIECE_BYTES + 1).max(1);
    (0..rows)
        .step_by(step)
        .map(move |start| (start, step.min(rows - start)))
}

/// Cuts `batch` into pieces, each with its number of rows. Views let one routine read every form of text uncopied.
fn text_slices(batch: &RecordBatch) -> Result<Vec<(usize, Vec<StringViewArray>)>> {
    let mut columns = Vec::new();
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        if !is_text(field.data_type()) {
            return plan_err!(
                "column '{}' is {}, and not text",
                field.name(),
                field.data_type()
            );
        }
        columns.push(cast(column, &DataType::Utf8View)?.as_string_view().clone());
    }
    let bytes = columns.iter().map(|column| array_bytes(column)).sum();
    let slice = |(start, rows)| {
        (
            rows,
            columns
                .iter()
                .map(|column| column.slice(start, rows))
                .collect(),
        )
    };
    Ok(even_ranges(batch.num_rows(), bytes).map(slice).collect())
}

/// Two sums of the shingles' hashes, so that their order does not matter. Different sets agree in both too seldom to count.
fn fingerprint(shingles: &[u64]) -> u128 {
    let mut sum = 0_u64;
    let mut products = 0_u64;
    for &shingle in shingles {
        sum = sum.wrapping_add(shingle);
        products = products.wrapping_add((shingle >> 32) * (shingle & 0xffff_ffff));
    }
    u128::from(products) << 64 | u128::from(sum)
}

/// For each row, the first one with its fingerprint.
async fn originals(
    resources: &Resources,
    fingerprints: Vec<Slab<u128>>,
    rows: usize,
) -> Result<SpillVec<u32>> {
    /// The rows are sorted in this many passes, so that few are copied at a time.
    const PASSES: u128 = 16;
    let memory = resources.memory.clone();
    let pass = move |number: u128| {
        let all = fingerprints
            .iter()
            .flat_map(|own| own.iter().copied())
            .zip(0_u32..);
        let mut own = memory.collect(FINDING_COPIES, all.filter(|row| row.0 % PASSES == number))?;
        own.sort_unstable();
        let mut changes = memory.vec(FINDING_COPIES);
        for same in own.chunk_by(|a, b| a.0 == b.0) {
            let original = if same[0].0 == 0 { UNUSABLE } else { same[0].1 };
            changes.extend(
                same.iter()
                    .filter(|row| row.1 != original)
                    .map(|row| (row.1, original)),
            )?;
        }
        Ok(changes)
    };
    let mut originals = resources.memory.collect(PURPOSE, 0..rows as u32)?;
    let mut passes = resources.workers.map(0..PASSES, pass);
    while let Some(changes) = passes.try_next().await? {
        for &(row, original) in changes.iter() {
            originals[row as usize] = original;
        }
    }
    Ok(originals)
}
