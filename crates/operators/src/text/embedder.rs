//! A model that is ready to run, and the ways to run it on a session's cores.

use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::{ArrayRef, FixedSizeListArray};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::prelude::SessionContext;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use sieve_embed::{Embedded, Medium, Model, Reading};
use sieve_runtime::{Resources, Workers};

use super::column::{Inputs, Piece, VectorColumn};
use super::loading::{failure, load};
use super::model::{Encoder, TextModel};
use super::threads::map_blocking;
use crate::resources::task_resources;

/// The most texts in one call of an [`Encoder`].
const ENCODER_TEXTS: usize = 1024;

/// A vector of `f32` for each of `texts`, which may be of any string type, and null for a null.
///
/// It runs on the session's threads and reports to its [`Progress`](sieve_runtime::Progress). Dropping the
/// future stops the work within a fraction of a second. Warnings count the texts that a named
/// model cannot read, and those that were cut.
pub fn embed(
    ctx: &SessionContext,
    texts: ArrayRef,
    model: &TextModel,
) -> BoxFuture<'static, Result<FixedSizeListArray>> {
    let resources = task_resources(&ctx.task_ctx());
    let model = model.clone();
    Box::pin(async move {
        let texts = Inputs::new(Medium::Texts, &texts, &Arc::default())?;
        let embedder = Embedder::open(Medium::Texts, &model, &resources).await?;
        let (mut vectors, distinct) = VectorColumn::new(&texts, embedder.dimension());
        resources
            .progress
            .begin("embedding texts", Some(distinct.rows.len()));
        let pieces = stream::iter(embedder.pieces(&distinct)).map(Ok);
        let mut done = embedder.embed_stream(&resources.workers, pieces);
        while let Some((piece, embedded)) = done.try_next().await? {
            vectors.fill(&piece, &embedded);
            resources.progress.advance(piece.rows.len());
        }
        vectors.fill_copies();
        if let Embedder::Loaded(model) = &embedder {
            warn_of_cuts(model, vectors.count(Reading::Cut));
            warn_of_unknown(vectors.count(Reading::Unknown));
        }
        vectors.into_array()
    })
}

pub(super) fn warn_of_cuts(model: &Model, texts: usize) {
    if let Some(tokens) = model.max_tokens().filter(|_| texts > 0) {
        log::warn!(
            "{texts} text(s) were cut at the model's {tokens} tokens, so those that begin alike \
             will match; split them, or use a static model, which reads all of a text"
        );
    }
}

pub(super) fn warn_of_unknown(texts: usize) {
    if texts > 0 {
        log::warn!(
            "{texts} text(s) are mostly outside the model's vocabulary, so unrelated ones get like vectors \
             and would pass for duplicates; use a multilingual model, or give the texts themselves to \
             `sieve dedup` or Python's dedup, which match such a text only with its exact copies"
        );
    }
}

/// The model's own vectors for `piece`, even for a text that it cannot read.
fn embed_piece(model: &Model, piece: &Piece) -> Result<Embedded> {
    if let Inputs::Pictures(pictures) = &piece.column {
        return pictures.embed(model, &piece.rows);
    }
    let texts = piece.texts();
    let mut embedded = model.embed(&texts).map_err(failure)?;
    for (text, reading) in texts.iter().zip(&mut embedded.readings) {
        // Nothing in a blank text is misread.
        if text.trim_start().is_empty() {
            *reading = Reading::Whole;
        }
    }
    Ok(embedded)
}

fn pieces_for(model: &Model, all: &Piece) -> Vec<Piece> {
    all.split(match &all.column {
        Inputs::Texts(_) => model.pieces(&all.texts()),
        Inputs::Pictures(pictures) => pictures.pieces(&all.rows),
    })
}

/// Embeds `inputs` for a scalar function, which cannot await.
pub(super) fn embed_blocking(
    model: &Model,
    workers: &Workers,
    inputs: &Inputs,
) -> Result<VectorColumn> {
    let (mut vectors, distinct) = VectorColumn::new(inputs, model.dimension());
    let pieces = pieces_for(model, &distinct);
    let embed = |piece: &Piece| embed_piece(model, piece);
    for (piece, embedded) in pieces.iter().zip(map_blocking(workers, &pieces, embed)?) {
        vectors.fill(piece, &embedded);
    }
    vectors.fill_copies();
    Ok(vectors)
}

#[derive(Clone)]
pub(super) enum Embedder {
    Loaded(Arc<Model>),
    /// The caller's encoder, with the length of the first vector that it gave.
    Custom(Arc<dyn Encoder>, Arc<OnceLock<usize>>),
}

impl Embedder {
    pub async fn open(medium: Medium, model: &TextModel, resources: &Resources) -> Result<Self> {
        Ok(match model {
            TextModel::Named(name) => Self::Loaded(load(medium, name, &resources.progress).await?),
            TextModel::Custom(encoder) => Self::Custom(Arc::clone(encoder), Arc::default()),
        })
    }

    /// The length of a vector, which is 1 for an encoder that has had no text yet.
    pub fn dimension(&self) -> usize {
        match self {
            Self::Loaded(model) => model.dimension(),
            Self::Custom(_, dimension) => dimension.get().copied().unwrap_or(1),
        }
    }

    /// Takes note of the length of the vectors that an earlier run got, since this one may never call the encoder.
    pub fn learn_dimension(&self, length: usize) {
        if let Self::Custom(_, dimension) = self {
            dimension.get_or_init(|| length);
        }
    }

    /// Divides `all` into pieces to embed, none of which is empty.
    pub fn pieces(&self, all: &Piece) -> Vec<Piece> {
        match self {
            Self::Loaded(model) => pieces_for(model, all),
            Self::Custom(..) => {
                let indexes: Vec<usize> = (0..all.rows.len()).collect();
                all.split(indexes.chunks(ENCODER_TEXTS).map(Vec::from).collect())
            }
        }
    }

    /// Each piece with its vectors, in order.
    pub fn embed_stream(
        &self,
        workers: &Workers,
        pieces: impl Stream<Item = Result<Piece>> + Send + 'static,
    ) -> BoxStream<'static, Result<(Piece, Embedded)>> {
        match self.clone() {
            Self::Loaded(model) => workers.map_stream(pieces, move |piece| {
                let embedded = embed_piece(&model, &piece)?;
                Ok((piece, embedded))
            }),
            Self::Custom(encoder, dimension) => {
                let call = move |piece: Piece| {
                    let encoder = Arc::clone(&encoder);
                    let dimension = Arc::clone(&dimension);
                    let task = SpawnedTask::spawn_blocking(move || {
                        encode(&*encoder, &dimension, &piece.texts()).map(|done| (piece, done))
                    });
                    async move {
                        let joined = task.join().await;
                        joined.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
                    }
                };
                pieces.and_then(call).boxed()
            }
        }
    }
}

fn encode(encoder: &dyn Encoder, dimension: &OnceLock<usize>, texts: &[&str]) -> Result<Embedded> {
    let vectors = encoder.encode(texts).map_err(DataFusionError::External)?;
    if vectors.len() != texts.len() {
        return exec_err!(
            "the model's encode gave {} vectors for {} texts",
            vectors.len(),
            texts.len()
        );
    }
    let mut embedded = Embedded::default();
    for vector in vectors {
        let length = vector.len();
        let expected = *dimension.get_or_init(|| length);
        if length == 0 {
            return exec_err!("the model's encode gave an empty vector");
        } else if length != expected {
            return exec_err!(
                "the model's encode gave vectors of {expected} and of {length} numbers"
            );
        }
        let is_usable = vector.iter().all(|x| x.is_finite()) && vector.iter().any(|&x| x != 0.0);
        embedded.readings.push(if is_usable {
            Reading::Whole
        } else {
            Reading::Unknown
        });
        embedded.values.extend(vector);
    }
    Ok(embedded)
}
