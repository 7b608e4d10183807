//! The vectors of all the distinct texts or pictures of a job, each embedded once and found again by its hash.

mod sent;

use std::collections::{BTreeMap, HashSet};
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::{Result, exec_datafusion_err, resources_datafusion_err};
use futures::{TryStreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use sieve_checkpoint::Log;
use sieve_embed::{Embedded, Medium, Reading};
use sieve_runtime::{Memory, Reservation, Resources, SpillFile, SpillMap, SpillVec};

pub use self::sent::PlannedModel;
use super::column::{Inputs, Piece};
use super::embedder::{Embedder, warn_of_cuts};
use super::kept::KeptPiece;
use super::model::TextModel;
use super::pictures::Decoding;
use crate::physical_plan::Batches;

/// The search keeps the vectors too, so all but this many bytes of them go to a scratch file.
const MEMORY_BYTES: usize = 16 << 20;
const PURPOSE: &str = "finding equal texts";

/// A table's columns to embed. They come with its name if they are all its rows, in order.
pub type NamedBatches = (Option<String>, Batches);

pub struct TextStore {
    medium: Medium,
    decoding: Arc<Decoding>,
    pub(super) model: TextModel,
    embedder: Embedder,
    index: TextIndex,
    /// How each text was read, in the order of the texts' numbers.
    readings: SpillVec<Reading>,
    long_text_bytes: Option<usize>,
    /// How many of the texts came from a checkpoint.
    restored: usize,
    /// The first vectors. The rest are in `file`.
    values: Vec<f32>,
    file: Option<SpillFile>,
    memory: Reservation,
    /// Whether the job's vectors are on a cluster's executors, and none is here.
    pub(super) is_elsewhere: bool,
}

/// What became of the texts or pictures of a store.
#[derive(Debug, Serialize, Deserialize)]
pub struct TextCounts {
    pub distinct: usize,
    /// This counts every copy of a text, and so do the next two.
    pub cut: usize,
    pub unknown: usize,
    pub undecodable: usize,
    /// The names of some undecodable pictures, each with the reason.
    pub failures: BTreeMap<String, String>,
    /// If any text is long or was cut, the length from which a text counts as such.
    pub long_text_bytes: Option<usize>,
}

/// Numbers the distinct texts in the order that they are embedded.
struct TextIndex {
    /// A hash is kept as bytes, which need no padding in a slot.
    numbers: SpillMap<[u8; 16], u32>,
    /// How many cells hold each text.
    uses: SpillVec<u64>,
    /// The rows of all the tables.
    rows: usize,
}

impl TextStore {
    /// Loads the model. The store is empty.
    pub async fn open(resources: &Resources, medium: Medium, model: &TextModel) -> Result<Self> {
        let embedder = Embedder::open(medium, model, resources).await?;
        Ok(Self::empty(resources, medium, model.clone(), embedder))
    }

    fn empty(resources: &Resources, medium: Medium, model: TextModel, embedder: Embedder) -> Self {
        Self {
            medium,
            decoding: Arc::new(Decoding::within(&resources.memory)),
            model,
            embedder,
            index: TextIndex::new(&resources.memory),
            readings: resources.memory.vec(PURPOSE),
            long_text_bytes: None,
            restored: 0,
            values: Vec::new(),
            file: None,
            memory: resources.memory.reservation(PURPOSE),
            is_elsewhere: false,
        }
    }

    /// What progress calls the embedding.
    pub fn stage(&self) -> &'static str {
        match self.medium {
            Medium::Texts => "embedding texts",
            Medium::Pictures => "embedding pictures",
        }
    }

    /// Stands for a store of the same model that a cluster's executors hold.
    pub fn elsewhere(&self, resources: &Resources) -> Self {
        Self {
            is_elsewhere: true,
            ..Self::empty(
                resources,
                self.medium,
                self.model.clone(),
                self.embedder.clone(),
            )
        }
    }

    /// The model's name, in a form that holds in another working directory.
    pub fn portable_name(&self) -> String {
        let name = self.model.to_string();
        let folder = std::fs::canonicalize(&name).ok();
        let folder = folder.filter(|path| path.is_dir());
        folder.map_or(name, |path| path.to_string_lossy().into_owned())
    }

    /// The hash of the model's files. The caller's own model has none.
    pub fn model_hash(&self) -> Option<&str> {
        match &self.embedder {
            Embedder::Loaded(model) => Some(model.hash()),
            Embedder::Custom(..) => None,
        }
    }

    /// A store of the texts in every column of `tables`, by the model that this one has loaded. The texts in `log`
    /// are not embedded again, and the others are added to it.
    pub async fn with_texts(
        &self,
        resources: &Resources,
        tables: Vec<NamedBatches>,
        mut log: Option<Log>,
    ) -> Result<Self> {
        let mut store = Self::empty(
            resources,
            self.medium,
            self.model.clone(),
            self.embedder.clone(),
        );
        let embedder = store.embedder.clone();
        if let Some(log) = &mut log {
            store.restore(resources, log).await?;
        }
        resources.progress.begin(self.stage(), None);
        let index = std::mem::replace(&mut store.index, TextIndex::new(&resources.memory));
        let index = Arc::new(Mutex::new(index));
        for (name, batches) in tables {
            let name: Option<Arc<str>> = name.map(Arc::from);
            let mut first_row = 0;
            let medium = self.medium;
            let decoding = Arc::clone(&store.decoding);
            let index = Arc::clone(&index);
            let splitter = embedder.clone();
            let progress = Arc::clone(&resources.progress);
            let new_texts = batches.and_then(move |batch| {
                let inputs = |array: &ArrayRef| {
                    let mut inputs = Inputs::new(medium, array, &decoding)?;
                    if let Inputs::Pictures(pictures) = &mut inputs {
                        pictures.place = name.clone().map(|name| (name, first_row));
                    }
                    Ok(inputs)
                };
                let pieces = index.lock().add(&batch, inputs, &splitter);
                first_row += batch.num_rows();
                // Progress counts cells, since only their number is known beforehand.
                let new: usize = pieces.iter().flatten().map(|piece| piece.rows.len()).sum();
                progress.advance(batch.num_rows() * batch.num_columns() - new);
                std::future::ready(pieces.map(|pieces| stream::iter(pieces.into_iter().map(Ok))))
            });
            let mut done = embedder.embed_stream(&resources.workers, new_texts.try_flatten());
            while let Some((piece, embedded)) = done.try_next().await? {
                let mut kept = KeptPiece {
                    hashes: Vec::new(),
                    long_text_bytes: long_text_bytes(&piece, &embedded),
                    embedded,
                };
                if let Some(log) = &mut log {
                    (kept.hashes)
                        .extend(piece.rows.iter().filter_map(|&row| piece.column.hash(row)));
                    if let Some(record) = kept.encode() {
                        log.append(&record)?;
                    }
                }
                store.append(resources, kept)?;
                resources.progress.advance(piece.rows.len());
            }
        }
        log.iter_mut().try_for_each(Log::sync)?;
        std::mem::swap(&mut store.index, &mut index.lock());
        Ok(store)
    }

    /// Takes in the vectors that earlier runs have kept in `log`. No cell holds their texts yet.
    async fn restore(&mut self, resources: &Resources, log: &mut Log) -> Result<()> {
        resources.progress.begin("reading the checkpoint", None);
        while let Some(kept) = log.read()?.as_deref().and_then(KeptPiece::decode) {
            let count = kept.hashes.len();
            (self.embedder).learn_dimension(kept.embedded.values.len() / count);
            for &hash in &kept.hashes {
                self.index.push(hash, 0)?;
            }
            self.append(resources, kept)?;
            resources.progress.advance(count);
            tokio::task::yield_now().await;
        }
        self.restored = self.readings.len();
        if self.restored > 0 {
            log::info!("the checkpoint has {} embeddings", self.restored);
        }
        Ok(())
    }

    fn append(&mut self, resources: &Resources, kept: KeptPiece) -> Result<()> {
        let lengths = kept.long_text_bytes.into_iter().chain(self.long_text_bytes);
        self.long_text_bytes = lengths.min();
        let embedded = kept.embedded;
        self.readings.extend(embedded.readings)?;
        let bytes: &[u8] = bytemuck::cast_slice(&embedded.values);
        if self.file.is_none() {
            let is_full = size_of_val(&self.values[..]) + bytes.len()
                > MEMORY_BYTES.min(resources.memory.limit() / 16)
                && resources.runtime.disk_manager.tmp_files_enabled();
            if !is_full && self.memory.grow_if_ample(bytes.len()) {
                self.values.extend(&embedded.values);
                return Ok(());
            }
            self.file = Some(SpillFile::create(resources)?);
        }
        self.file
            .iter()
            .try_for_each(|file| file.append(bytes).map(drop))
    }

    /// The rows of all the tables.
    pub fn rows(&self) -> usize {
        self.index.rows
    }

    pub fn counts(&self) -> TextCounts {
        TextCounts {
            distinct: self.index.uses.iter().filter(|&&uses| uses > 0).count(),
            cut: self.cells(Reading::Cut),
            unknown: self.cells(Reading::Unknown),
            undecodable: self.cells(Reading::Undecodable),
            failures: self.decoding.failures(),
            long_text_bytes: self.long_text_bytes,
        }
    }

    /// Warns of the texts that were cut, and of the pictures that could not be decoded.
    pub fn warn_of(&self, counts: &TextCounts) {
        if let Embedder::Loaded(model) = &self.embedder {
            warn_of_cuts(model, counts.cut);
        }
        self.decoding.note_failures(counts.failures.clone());
        (self.decoding).warn_of_failures(counts.undecodable, "match nothing");
    }

    fn cells(&self, wanted: Reading) -> usize {
        let texts = self.readings.iter().zip(self.index.uses.iter());
        texts
            .filter(|(reading, _)| **reading == wanted)
            .map(|(_, &uses)| uses as usize)
            .sum()
    }

    pub(super) fn dimension(&self) -> usize {
        self.embedder.dimension()
    }

    /// The number of each of the texts that have these hashes.
    pub(super) fn numbers(&self, hashes: &[Option<u128>]) -> Result<Vec<Option<usize>>> {
        let number = |hash: u128| match self.index.number(hash) {
            Some(number) => Ok(number),
            None => Err(exec_datafusion_err!(
                "an input's {} changed while it was being read; run again when it is at rest",
                self.medium.plural()
            )),
        };
        hashes
            .iter()
            .map(|hash| hash.map(number).transpose())
            .collect()
    }

    pub(super) fn reading(&self, number: usize) -> Reading {
        self.readings[number]
    }

    /// The vectors of the texts with these numbers, one after another, with zeros for `None`.
    pub(super) fn vectors(&self, numbers: &[Option<usize>]) -> Result<Vec<f32>> {
        let dimension = self.dimension();
        let in_memory = self.values.len() / dimension;
        let mut values = vec![0.0_f32; numbers.len() * dimension];
        let mut rest = &mut values[..];
        // Texts that are not copies mostly follow one another, and are read together.
        let follows = |a: &Option<usize>, b: &Option<usize>| {
            a.zip(*b).is_some_and(|(a, b)| a + 1 == b && b != in_memory)
        };
        for run in numbers.chunk_by(follows) {
            let (out, after) = rest.split_at_mut(run.len() * dimension);
            match (run[0], &self.file) {
                (None, _) => {}
                (Some(first), Some(file)) if first >= in_memory => {
                    let offset = (first - in_memory) * dimension * size_of::<f32>();
                    file.read(offset as u64, bytemuck::cast_slice_mut(out))?;
                }
                (Some(first), _) => {
                    out.copy_from_slice(&self.values[first * dimension..][..out.len()])
                }
            }
            rest = after;
        }
        Ok(values)
    }
}

/// If any text of `piece` is long or was cut, the length from which a text counts as such.
fn long_text_bytes(piece: &Piece, embedded: &Embedded) -> Option<usize> {
    /// A text of this length is more than a paragraph or two.
    const LONG_BYTES: usize = 1000;
    let texts = piece.texts().into_iter().zip(&embedded.readings);
    let long =
        texts.filter(|(text, reading)| text.len() >= LONG_BYTES || **reading == Reading::Cut);
    long.map(|(text, _)| text.len().min(LONG_BYTES)).min()
}

impl fmt::Debug for TextStore {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple("TextStore").field(&self.model).finish()
    }
}

impl TextIndex {
    fn new(memory: &Memory) -> Self {
        Self {
            numbers: memory.map(PURPOSE),
            uses: memory.vec(PURPOSE),
            rows: 0,
        }
    }

    fn number(&self, hash: u128) -> Option<usize> {
        self.numbers
            .get(&hash.to_ne_bytes())
            .map(|number| number as usize)
    }

    /// Gives the next number to a text that `uses` cells hold.
    fn push(&mut self, hash: u128, uses: u64) -> Result<()> {
        let number = u32::try_from(self.uses.len()).map_err(|_| {
            resources_datafusion_err!(
                "there are over {} distinct texts; split the input",
                u32::MAX
            )
        })?;
        self.numbers.insert(hash.to_ne_bytes(), number)?;
        self.uses.push(uses)
    }

    /// The texts of `batch` that are new, which must be embedded in the order given.
    fn add(
        &mut self,
        batch: &RecordBatch,
        inputs: impl Fn(&ArrayRef) -> Result<Inputs>,
        embedder: &Embedder,
    ) -> Result<Vec<Piece>> {
        let mut pieces = Vec::new();
        self.rows += batch.num_rows();
        for column in batch.columns() {
            pieces.extend(self.add_column(inputs(column)?, embedder)?);
        }
        Ok(pieces)
    }

    fn add_column(&mut self, column: Inputs, embedder: &Embedder) -> Result<Vec<Piece>> {
        let hashes = column.hashes();
        let mut seen = HashSet::new();
        let mut is_new = |hash: u128| self.number(hash).is_none() && seen.insert(hash);
        let rows = (0..hashes.len())
            .filter(|&row| hashes[row].is_some_and(&mut is_new))
            .collect();
        let pieces = embedder.pieces(&Piece { column, rows });
        for hash in pieces
            .iter()
            .flat_map(|piece| &piece.rows)
            .filter_map(|&row| hashes[row])
        {
            self.push(hash, 0)?;
        }
        for &hash in hashes.iter().flatten() {
            let number = self.number(hash).expect("each new text is in a piece");
            self.uses[number] += 1;
        }
        Ok(pieces)
    }
}
