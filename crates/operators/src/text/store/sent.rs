//! A store that is filled on several machines.
//!
//! Each text or picture is sent to the task that its hash names, so that all its copies meet there and it is embedded once. The
//! tasks' stores are then put together wherever a table's vectors are looked up.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt64Array};
use datafusion::arrow::compute::filter;
use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use sieve_checkpoint::{Digest, Log, VECTORS, task_log};
use sieve_dedup::Slice;
use sieve_embed::{Embedded, Medium, Reading};
use sieve_runtime::{Resources, cast, check_row_count};

use super::TextStore;
use crate::packed::{Chunks, pack, unpack};
use crate::physical_plan::Batches;
use crate::text::TextModel;
use crate::text::column::Inputs;
use crate::text::embedder::Embedder;
use crate::text::kept::KeptPiece;
use crate::text::loading::load_planned;

/// How many texts' vectors go in a chunk.
const CHUNK_TEXTS: usize = 4096;

/// A model, as another process can load it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PlannedModel {
    medium: Medium,
    name: String,
    hash: String,
    /// The folder of the job's checkpoint, in which each task keeps its embeddings.
    checkpoint: Option<PathBuf>,
}

/// Some of the texts of one task's store.
#[derive(Serialize, Deserialize)]
struct SentTexts {
    hashes: Vec<u128>,
    uses: Vec<u64>,
    readings: Vec<Reading>,
    values: Vec<f32>,
    long_text_bytes: Option<usize>,
    failures: BTreeMap<String, String>,
}

impl TextStore {
    /// There is none for the caller's own model.
    pub fn planned_model(&self, checkpoint: Option<&Path>) -> Option<PlannedModel> {
        Some(PlannedModel {
            medium: self.medium,
            name: self.portable_name(),
            hash: self.model_hash()?.to_owned(),
            // A path that is not UTF-8 cannot be in a plan.
            checkpoint: checkpoint.and_then(Path::to_str).map(PathBuf::from),
        })
    }
}

impl PlannedModel {
    /// The column of [`Self::cell_schema`] that equal texts agree in.
    pub const KEY: &str = "key";

    /// The columns in which the cells of all tables travel. They have no views, since each part of a shuffled
    /// batch would take all of a view's buffers with it.
    pub fn cell_schema(&self) -> Schema {
        let cell_type = match self.medium {
            Medium::Texts => DataType::LargeUtf8,
            Medium::Pictures => DataType::Struct(Fields::from(vec![
                Field::new("bytes", DataType::LargeBinary, true),
                Field::new("path", DataType::LargeUtf8, true),
            ])),
        };
        Schema::new(vec![
            Field::new(Self::KEY, DataType::UInt64, false),
            Field::new("cell", cell_type, true),
        ])
    }

    /// The cells of `column` that have something to embed, in the columns of `schema`.
    pub fn cells(&self, column: &ArrayRef, schema: &SchemaRef) -> Result<RecordBatch> {
        let hashes = Inputs::new(self.medium, column, &Arc::default())?.hashes();
        let is_usable = BooleanArray::from_iter(hashes.iter().map(|hash| Some(hash.is_some())));
        let keys = UInt64Array::from_iter_values(hashes.iter().flatten().map(|&hash| hash as u64));
        let cells = cast(&filter(column, &is_usable)?, schema.field(1).data_type())?;
        let columns = vec![Arc::new(keys) as ArrayRef, cells];
        Ok(RecordBatch::try_new(Arc::clone(schema), columns)?)
    }

    fn empty_store(&self, resources: &Resources) -> Result<TextStore> {
        let embedder = Embedder::Loaded(load_planned(self.medium, &self.name, &self.hash)?);
        let model = TextModel::Named(self.name.clone());
        Ok(TextStore::empty(resources, self.medium, model, embedder))
    }

    /// The log in which the task of `slice` keeps its embeddings. The same texts come to it in every run that has as many
    /// tasks. The model is in its name, because a task of an earlier job may write after the checkpoint has started again.
    async fn log(&self, slice: Slice) -> Result<Option<Log>> {
        let Some(folder) = self.checkpoint.clone() else {
            return Ok(None);
        };
        let model = Digest::of(&self.hash);
        let name = format!("{VECTORS}-{model}-{}-of-{}", slice.index + 1, slice.count);
        let opened = SpawnedTask::spawn_blocking(move || task_log(&folder, &name));
        opened.join_unwind().await.map_err(std::io::Error::other)?
    }

    /// Embeds each distinct text among `cells`, and gives the vectors in the form that [`Self::store_of`] takes.
    pub async fn embed(
        &self,
        resources: &Resources,
        cells: Batches,
        slice: Slice,
    ) -> Result<Chunks> {
        let texts = cells.map(|batch| Ok(batch?.project(&[1])?)).boxed();
        let empty = self.empty_store(resources)?;
        let store = empty
            .with_texts(resources, vec![(None, texts)], self.log(slice).await?)
            .await?;
        let count = store.readings.len();
        log::info!(
            "embedded {} {}",
            count - store.restored,
            self.medium.plural()
        );
        let mut hashes = resources.memory.repeat(super::PURPOSE, 0, count)?;
        for (hash, number) in store.index.numbers.iter() {
            hashes[number as usize] = u128::from_ne_bytes(hash);
        }
        let mut failures = store.decoding.failures();
        let chunk = move |first: usize| {
            let own = first..count.min(first + CHUNK_TEXTS);
            pack(&SentTexts {
                hashes: hashes[own.clone()].to_vec(),
                uses: store.index.uses[own.clone()].to_vec(),
                readings: store.readings[own.clone()].to_vec(),
                values: store.vectors(&Vec::from_iter(own.map(Some)))?,
                long_text_bytes: store.long_text_bytes,
                failures: std::mem::take(&mut failures),
            })
        };
        let firsts = stream::iter((0..count).step_by(CHUNK_TEXTS));
        Ok(firsts.map(chunk).boxed())
    }

    /// Puts together what [`Self::embed`] gave in every task.
    pub async fn store_of(&self, resources: &Resources, mut chunks: Chunks) -> Result<TextStore> {
        let mut store = self.empty_store(resources)?;
        while let Some(chunk) = chunks.try_next().await? {
            let sent: SentTexts = unpack(&chunk)?;
            for (&hash, &uses) in sent.hashes.iter().zip(&sent.uses) {
                store.index.push(hash, uses)?;
            }
            check_row_count(store.index.uses.len())?;
            store.decoding.note_failures(sent.failures);
            let piece = KeptPiece {
                hashes: sent.hashes,
                embedded: Embedded {
                    values: sent.values,
                    readings: sent.readings,
                },
                long_text_bytes: sent.long_text_bytes,
            };
            store.append(resources, piece)?;
        }
        Ok(store)
    }
}
