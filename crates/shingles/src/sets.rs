//! The set of shingles of every row, and the exact overlap of two.

use std::ops::Range;
use std::sync::Arc;

use datafusion_common::Result;
use sieve_dedup::Row;
use sieve_kernel::{Kernel, ShingleTable, mix};
use sieve_runtime::{Reservation, SpillVec};

use crate::Measure;
use crate::store::{Lists, Store, Stored};

/// What an unusable row has for its original.
pub(crate) const UNUSABLE: u32 = u32::MAX;

/// The rows of a table and its reference tables. A row's *number* counts through them all, the table's own first.
pub(crate) struct Sets {
    pub measure: Measure,
    pub kernel: Kernel,
    pub own_rows: usize,
    pub reference_rows: Vec<usize>,
    /// If only some reference rows were read, their positions. The others have no number.
    pub reference_positions: Option<Arc<[u32]>>,
    pub short_references: usize,
    /// For each row, the first row that has the same set.
    pub originals: SpillVec<u32>,
    /// The shingles, with a list for each row. [`Measure::Identical`] stores none.
    pub chunks: Vec<Lists<u64>>,
    /// The signatures of each chunk's rows, if they were asked for.
    pub signatures: Vec<Stored<u8>>,
    /// The number of each chunk's first row.
    pub chunk_starts: Vec<u32>,
    pub store: Store,
    pub _memory: Reservation,
}

impl Sets {
    pub fn number(&self, row: Row) -> u32 {
        match row {
            Row::Own(position) => position,
            Row::Reference(position) => {
                let among = |read: &[u32]| read.partition_point(|&other| other < position) as u32;
                self.own_rows as u32 + self.reference_positions.as_deref().map_or(position, among)
            }
        }
    }

    pub fn row(&self, number: u32) -> Row {
        match number.checked_sub(self.own_rows as u32) {
            Some(at) => Row::Reference(self.reference_position(at)),
            None => Row::Own(number),
        }
    }

    /// The position of the reference row that was read after `at` others.
    pub fn reference_position(&self, at: u32) -> u32 {
        (self.reference_positions.as_ref()).map_or(at, |read| read[at as usize])
    }

    /// The chunk that holds a row, and its place there.
    pub fn locate(&self, number: u32) -> (usize, usize) {
        let chunk = self.chunk_starts.partition_point(|&start| start <= number) - 1;
        (chunk, (number - self.chunk_starts[chunk]) as usize)
    }

    /// How many shingles a usable row has.
    pub fn size(&self, number: u32) -> u32 {
        if self.measure == Measure::Identical {
            return 1;
        }
        let (chunk, list) = self.locate(number);
        self.chunks[chunk].range(list).len() as u32
    }

    /// The shingles of a usable row. Under [`Measure::Identical`] it has one, which only its copies share.
    pub fn shingles<'a>(&'a self, number: u32, buffer: &'a mut Vec<u64>) -> Result<&'a [u64]> {
        if self.measure == Measure::Identical {
            buffer.clear();
            buffer.push(mix(u64::from(self.originals[number as usize]) + 1));
            return Ok(buffer);
        }
        let (chunk, list) = self.locate(number);
        let chunk = &self.chunks[chunk];
        self.store.get(&chunk.records, chunk.range(list), buffer)
    }

    /// Has the system start to read the shingles of the rows `numbers`, which ascend.
    pub fn read_ahead(&self, numbers: &[u32]) {
        if self.measure != Measure::Identical && self.store.may_be_uncached() {
            for read in self.reads(numbers) {
                (self.store).read_ahead(&self.chunks[read.chunk].records, read.span);
            }
        }
    }

    /// Calls `each` with the index and the shingles of each of the rows `numbers`, which ascend.
    pub fn scan(&self, numbers: &[u32], mut each: impl FnMut(usize, &[u64])) -> Result<()> {
        let mut buffer = Vec::new();
        if self.measure == Measure::Identical {
            for (at, &number) in numbers.iter().enumerate() {
                each(at, self.shingles(number, &mut buffer)?);
            }
            return Ok(());
        }
        self.read_ahead(numbers);
        for read in self.reads(numbers) {
            let chunk = &self.chunks[read.chunk];
            let start = read.span.start;
            let shingles = self.store.get(&chunk.records, read.span, &mut buffer)?;
            for index in read.indices {
                let range = chunk.range((numbers[index] - self.chunk_starts[read.chunk]) as usize);
                each(index, &shingles[range.start - start..range.end - start]);
            }
        }
        Ok(())
    }

    /// Divides the rows `numbers`, which ascend, into reads. Rows that lie close together share one.
    fn reads(&self, numbers: &[u32]) -> impl Iterator<Item = Read> {
        /// Copying this many shingles costs about as much as another read.
        const SMALL_GAP: usize = 512;
        /// This many shingles stay in the processor's cache until they are used.
        const LONG_READ: usize = 16 << 10;
        let mut end = 0;
        std::iter::from_fn(move || {
            let start = end;
            let (chunk, list) = self.locate(*numbers.get(start)?);
            let first_row = self.chunk_starts[chunk];
            let lists = &self.chunks[chunk];
            let mut span = lists.range(list);
            end += 1;
            while let Some(list) = numbers.get(end).map(|&next| (next - first_row) as usize)
                && list < lists.ends.len()
                && lists.range(list).start <= span.end + SMALL_GAP
                && span.len() < LONG_READ
            {
                span.end = lists.ends[list];
                end += 1;
            }
            let indices = start..end;
            Some(Read {
                chunk,
                span,
                indices,
            })
        })
    }
}

/// One read of the shingles of some rows.
struct Read {
    chunk: usize,
    /// Which of that chunk's shingles are read.
    span: Range<usize>,
    /// Which of the wanted rows those are for.
    indices: Range<usize>,
}

#[cfg(test)]
thread_local! {
    /// How many pairs of sets this thread has compared.
    pub(crate) static COMPARISONS: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

/// Scores pairs of rows. It is quickest when one query is compared with several targets in turn.
#[derive(Default)]
pub(crate) struct Comparer {
    /// The row whose shingles are in the table.
    query: Option<u32>,
    table: ShingleTable,
    buffer: Vec<u64>,
}

impl Comparer {
    pub fn is_ready_for(&self, query: u32) -> bool {
        self.query == Some(query)
    }

    /// The score of two rows. If it is below `floor`, any score below `floor` may be returned.
    pub fn score(&mut self, sets: &Sets, query: u32, target: u32, floor: f64) -> Result<f64> {
        let originals = [query, target].map(|number| sets.originals[number as usize]);
        if originals.contains(&UNUSABLE) {
            return Ok(0.0);
        }
        if originals[0] == originals[1] {
            return Ok(1.0);
        }
        #[cfg(test)]
        COMPARISONS.set(COMPARISONS.get() + 1);
        if !self.is_ready_for(query) {
            self.table.fill(sets.shingles(query, &mut self.buffer)?);
            self.query = Some(query);
        }
        let shingles = sets.shingles(target, &mut self.buffer)?;
        let query_size = sets.size(query);
        let target_size = shingles.len() as u32;
        let least = sets.measure.least_shared(floor, query_size, target_size);
        let shared = self.table.overlap(sets.kernel, shingles, least);
        Ok(sets.measure.score(shared as u32, query_size, target_size))
    }
}
