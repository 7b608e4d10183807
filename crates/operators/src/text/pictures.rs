//! Reads, decodes and embeds some pictures of a batch, and keeps note of those that fail.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::common::Result;
use parking_lot::{Mutex, RwLock};
use sieve_embed::{Embedded, Model, PictureVector, Reading};
use sieve_io::picture_forms::{PictureColumn, PictureSource};
use sieve_runtime::Memory;
use xxhash_rust::xxh3::xxh3_128;

use super::loading::failure;
use super::stand_in::draw;

/// A piece is cut at this many pictures or this many bytes, so that it takes a fraction of a second.
const PIECE_PICTURES: usize = 8;
const PIECE_BYTES: u64 = 1 << 20;
/// The most failures that are kept by name.
const NAMED_FAILURES: usize = 1000;
/// The most that a warning lists.
const LISTED_FAILURES: usize = 10;
/// Where there is no memory pool to ask, a picture that needs more than this is decoded alone.
const LARGE_BYTES: usize = 128 << 20;

/// Every decoder of the process holds this. One that finds too little memory waits to hold it alone.
static DECODERS: RwLock<()> = RwLock::new(());

/// What the pictures of one job or one call of `embed_image` share.
#[derive(Debug, Default)]
pub(super) struct Decoding {
    /// A scalar function cannot reach the pool of the statement that calls it.
    memory: Option<Memory>,
    /// Why each picture failed, by its name. Only the first names in sorted order are kept.
    failures: Mutex<BTreeMap<String, String>>,
}

impl Decoding {
    pub fn within(memory: &Memory) -> Self {
        Self {
            memory: Some(memory.clone()),
            failures: Mutex::default(),
        }
    }

    pub fn failures(&self) -> BTreeMap<String, String> {
        self.failures.lock().clone()
    }

    /// Warns if `count` is not zero. `consequence` says what becomes of those pictures.
    pub fn warn_of_failures(&self, count: usize, consequence: &str) {
        if count == 0 {
            return;
        }
        let failures = self.failures.lock();
        let mut list = String::new();
        for (name, reason) in failures.iter().take(LISTED_FAILURES) {
            list += &format!("\n  {}: {reason}", name.escape_debug());
        }
        let unlisted = count.saturating_sub(failures.len().min(LISTED_FAILURES));
        if unlisted > 0 {
            list += &format!("\n  and {unlisted} more");
        }
        log::warn!("{count} picture(s) cannot be decoded, and {consequence}:{list}");
    }

    /// Takes in the failures of another process.
    pub fn note_failures(&self, failures: BTreeMap<String, String>) {
        (failures.into_iter()).for_each(|(name, reason)| self.note_failure(name, reason));
    }

    fn note_failure(&self, name: String, reason: String) {
        let mut failures = self.failures.lock();
        failures.insert(name, reason);
        if failures.len() > NAMED_FAILURES {
            failures.pop_last();
        }
    }

    /// Runs `decode` with `bytes` of memory set aside. It fails only if there are too few even when
    /// nothing else is being decoded, so the number of threads never decides that.
    fn with_memory<T>(&self, bytes: usize, decode: impl FnOnce() -> T) -> Result<T> {
        let reserve = |memory: &Memory| memory.reserve("decoding a picture", bytes);
        {
            let _with_others = DECODERS.read();
            match self.memory.as_ref().map(reserve) {
                Some(Ok(_reservation)) => return Ok(decode()),
                None if bytes <= LARGE_BYTES => return Ok(decode()),
                _ => {}
            }
        }
        let _alone = DECODERS.write();
        let _reservation = self.memory.as_ref().map(reserve).transpose()?;
        Ok(decode())
    }
}

/// A batch of pictures on its way to a model.
#[derive(Clone)]
pub(super) struct Pictures {
    pub column: PictureColumn,
    pub decoding: Arc<Decoding>,
    /// The name of the batch's table and the position of its first row, where those are known.
    pub place: Option<(Arc<str>, usize)>,
}

impl Pictures {
    /// Divides `rows` into sets of indexes into it.
    pub fn pieces(&self, rows: &[usize]) -> Vec<Vec<usize>> {
        let mut pieces: Vec<Vec<usize>> = Vec::new();
        let mut bytes = 0;
        for (at, &row) in rows.iter().enumerate() {
            match pieces.last_mut() {
                Some(piece) if piece.len() < PIECE_PICTURES && bytes < PIECE_BYTES => {
                    piece.push(at)
                }
                _ => {
                    pieces.push(vec![at]);
                    bytes = 0;
                }
            }
            bytes += (self.column.source(row).and_then(PictureSource::size)).unwrap_or(0);
        }
        pieces
    }

    /// An indistinct picture gets a vector drawn from its bytes, so that it matches only identical files.
    pub fn embed(&self, model: &Model, rows: &[usize]) -> Result<Embedded> {
        let mut embedded = Embedded {
            values: vec![0.0; rows.len() * model.dimension()],
            readings: Vec::with_capacity(rows.len()),
        };
        let vectors = embedded.values.chunks_exact_mut(model.dimension());
        for (&row, vector) in rows.iter().zip(vectors) {
            let reading = match self.column.bytes(row) {
                Some(Ok(file)) => self.embed_file(model, row, &file, vector)?,
                Some(Err(reason)) => self.failed(row, reason),
                None => Reading::Undecodable,
            };
            embedded.readings.push(reading);
        }
        Ok(embedded)
    }

    fn embed_file(
        &self,
        model: &Model,
        row: usize,
        file: &[u8],
        vector: &mut [f32],
    ) -> Result<Reading> {
        let memory = file.len() + model.memory_for_picture(file);
        let result = (self
            .decoding
            .with_memory(memory, || model.embed_picture(file)))
        .map_err(|error| error.context(format!("in {}", self.name(row))))?;
        Ok(match result.map_err(failure)? {
            PictureVector::Whole(values) => {
                vector.copy_from_slice(&values);
                Reading::Whole
            }
            PictureVector::Indistinct => {
                draw(xxh3_128(file), vector);
                Reading::Unknown
            }
            PictureVector::Undecodable(reason) => self.failed(row, reason),
        })
    }

    fn failed(&self, row: usize, reason: impl ToString) -> Reading {
        (self.decoding).note_failure(self.name(row), reason.to_string());
        Reading::Undecodable
    }

    fn name(&self, row: usize) -> String {
        /// A column of texts may be taken for paths by mistake.
        const LONGEST: usize = 1000;
        match (self.column.name(row), &self.place) {
            (Some(name), _) => name[..name.floor_char_boundary(LONGEST)].to_owned(),
            (None, Some((table, first_row))) => format!("row {} of {table}", first_row + row),
            (None, None) => "a picture with no path".to_owned(),
        }
    }
}
