//! An executor's side of a deduplication.

use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::{Result, internal_datafusion_err};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use serde::Serialize;
use sieve_dedup::{Crowd, Deduplication, PairTest, Pairs, Row, Scale, Side, Similarity, Slice};
use sieve_runtime::Resources;

use super::{Facts, Question, Search, Wanted, signatures};
use crate::packed::{Chunks, pack, pack_batch, unpack};
use crate::physical_plan::{Compared, Deduplicate, OpenTables, Run};
use crate::resources::shared;

/// How many dropped rows go in a chunk.
const CHUNK_ROWS: usize = 1 << 16;

/// One task, on an executor that has opened the tables.
pub struct Answerer {
    /// Tells this deduplication from others, so that its tasks on one executor share what they make.
    pub id: u64,
    pub operator: Deduplicate,
    pub tables: OpenTables,
    pub run: Run,
    /// Which of the tasks that were given the question this is.
    pub slice: Slice,
}

impl Answerer {
    /// `pairs` has the answers that a decision needs. They are read only if this executor has not done so before.
    pub async fn answer(&self, question: &Question, pairs: Vec<(Side, Chunks)>) -> Result<Chunks> {
        let resources = &self.run.resources;
        let tables = &self.tables;
        match question {
            Question::Facts if self.slice.index > 0 => Ok(stream::empty().boxed()),
            Question::Facts => one(&self.facts()),
            Question::Names => {
                let names = self.operator.columns.naming();
                let batches = stream::iter(tables.own.kept.batches().to_vec());
                let send = move |batch: RecordBatch| {
                    let indices = names.iter().map(|name| batch.schema_ref().index_of(name));
                    pack_batch(&batch.project(&indices.collect::<Result<Vec<_>, _>>()?)?)
                };
                Ok(batches.map(send).boxed())
            }
            Question::ReferenceIds(positions) => {
                let id = self.operator.columns.id.as_ref();
                let id = id.ok_or_else(|| internal_datafusion_err!("the rows have no ids"))?;
                let ids = tables.keys.reference.take(resources, &id.field, positions);
                let batch = RecordBatch::try_from_iter([(id.field.name(), ids.await?)])?;
                Ok(stream::iter([pack_batch(&batch)]).boxed())
            }
            Question::Signatures(side) => Ok(signatures::send(tables, *side)),
            Question::Unmatchable(side, score) => {
                one(&tables.unmatchable_rows(*side, *score).await?)
            }
            Question::Scores(pairs) => {
                let similarity = self.operator.similarity(&self.run, tables)?;
                one(&similarity.scores(resources, pairs).await?)
            }
            Question::Pairs(side, score) => self.pairs(*side, *score).await,
            Question::Decision(search, wanted) => {
                let name = format!("matches {} {search:?}", self.id);
                let (found, _held) = shared(resources, name, self.matches(*search, pairs)).await?;
                decide(resources, &found, *wanted).await
            }
        }
    }

    fn facts(&self) -> Facts {
        let tables = &self.tables;
        let mut warnings = self.operator.warnings(tables);
        if let Compared::Wording(texts) = &tables.compared {
            warnings.extend(texts.warning());
        }
        let warnings = warnings.into_iter();
        Facts {
            rows: tables.own.rows,
            usable: tables.own.usable,
            reference_rows: tables.keys.reference_rows.clone(),
            signed: tables.signed.clone(),
            scale: tables.scale(),
            stored_dimension: tables.stored_dimension(),
            warnings: warnings.map(|own| (own.keywords, own.flags)).collect(),
        }
    }

    async fn pairs(&self, side: Side, least_score: f64) -> Result<Chunks> {
        let Self { run, tables, .. } = self;
        let name = format!("search {} {side:?} {least_score}", self.id);
        let divide = async {
            let started = Instant::now();
            let search = self.operator.divide(run, tables, side, least_score).await?;
            // Sizing needs this apart from the task's time, since every executor repeats it.
            log::info!("indexed in {:.2} s", started.elapsed().as_secs_f64());
            Ok(search)
        };
        let (search, held) = shared(&run.resources, name, divide).await?;
        let pairs = search.pairs(&run.resources, self.slice, &run.metrics);
        let send = move |pairs: Result<Vec<_>>| {
            let _held = &held;
            pack(&pairs?)
        };
        Ok(pairs.await?.map(send).boxed())
    }

    async fn matches(
        &self,
        search: Search,
        pairs: Vec<(Side, Chunks)>,
    ) -> Result<Arc<Deduplication>> {
        let Self {
            operator,
            run,
            tables,
            ..
        } = self;
        let listed = Arc::new(ListedPairs {
            similarity: operator.similarity(run, tables)?,
            pairs: Mutex::new(pairs),
        });
        let found = operator.search_by(run, tables, listed, search.least_score);
        let mut found = found.await?;
        if search.looks_again {
            (operator.look_again(&run.resources, tables, &mut found)).await?;
        }
        Ok(Arc::new(found))
    }
}

async fn decide(resources: &Resources, found: &Deduplication, wanted: Wanted) -> Result<Chunks> {
    match wanted {
        Wanted::KeepMask(rule, score) => {
            let keep = found.keep_mask(resources, rule, score).await?;
            one(&keep.values().sliced().as_slice())
        }
        Wanted::Duplicates(rule, score) => {
            let verdicts = found.verdicts(resources, rule, score, None).await?;
            let rows = verdicts.keep_mask().len();
            let chunk = move |first: usize| {
                let positions = first..rows.min(first + CHUNK_ROWS);
                let dropped = positions.filter_map(|position| verdicts.duplicate(position));
                let dropped = dropped.map(|row| (row.position, row.kept, row.similarity));
                pack(&Vec::from_iter(dropped))
            };
            let firsts = stream::iter((0..rows).step_by(CHUNK_ROWS));
            Ok(firsts.map(chunk).boxed())
        }
        Wanted::Refused(side) => one(&Vec::from_iter(found.refused_rows(side))),
    }
}

fn one(answer: &impl Serialize) -> Result<Chunks> {
    Ok(stream::iter([Ok(pack(answer)?)]).boxed())
}

/// A similarity whose pairs have been found already, by all the executors.
struct ListedPairs {
    similarity: Arc<dyn Similarity>,
    pairs: Mutex<Vec<(Side, Chunks)>>,
}

#[async_trait]
impl Similarity for ListedPairs {
    fn scale(&self) -> Scale {
        self.similarity.scale()
    }

    async fn pairs(&self, _: &Resources, side: Side, _: &PairTest) -> Result<Pairs> {
        let mut unread = self.pairs.lock();
        let at = unread.iter().position(|pairs| pairs.0 == side);
        let at = at.ok_or_else(|| internal_datafusion_err!("no pairs were found for {side:?}"))?;
        let read = |chunk: Vec<u8>| std::future::ready(unpack(&chunk));
        Ok(unread.remove(at).1.and_then(read).boxed())
    }

    async fn reference_matches(
        &self,
        resources: &Resources,
        positions: Vec<u32>,
        test: &PairTest,
    ) -> Result<Pairs> {
        (self
            .similarity
            .reference_matches(resources, positions, test))
        .await
    }

    async fn crowd(&self, resources: &Resources, positions: Vec<u32>) -> Result<Arc<dyn Crowd>> {
        self.similarity.crowd(resources, positions).await
    }

    async fn scores(&self, resources: &Resources, pairs: &[(u32, Row)]) -> Result<Vec<f64>> {
        self.similarity.scores(resources, pairs).await
    }
}
