//! A table and its reference tables as sets of shingles, and the [`Similarity`] that searches them.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion_common::{Result, plan_err};
use futures::TryStreamExt;
use sieve_dedup::{Crowd, PairTest, Pairs, Row, Scale, Side, Similarity};
use sieve_runtime::messages::Message;
use sieve_runtime::{Resources, message};

use crate::crowd::TextCrowd;
use crate::search::{Search, Want};
use crate::sets::{Comparer, Sets, UNUSABLE};
use crate::texts::Texts;
use crate::{Input, Measure, Recall};

/// A table and its reference tables, ready to be searched at any threshold above 0.
#[derive(Clone)]
pub struct Tables {
    pub(crate) sets: Arc<Sets>,
}

impl Tables {
    /// Reads every stream to its end, once. As many streams of an input are read at a time as there are cores.
    pub async fn read(
        resources: &Resources,
        measure: Measure,
        own: Input,
        references: Vec<Input>,
    ) -> Result<Self> {
        let sets = Arc::new(Sets::read(resources, measure, own, references).await?);
        let tables = Self { sets };
        tables.warning().iter().for_each(Message::warn);
        Ok(tables)
    }

    /// What reading the tables has warned of.
    pub fn warning(&self) -> Option<Message> {
        let ngram = self.sets.measure.ngram();
        let ngram = ngram.filter(|_| self.short_references() > 0)?;
        Some(message!(
            "{} reference(s) have a text of fewer than {ngram} words, which is too short to be found inside a \
             longer row; lower {NGRAM}, or leave out a column of short answers",
            self.short_references()
        ))
    }

    /// How many rows the table has.
    pub fn rows(&self) -> usize {
        self.sets.own_rows
    }

    /// How many of them are neither null nor empty in every column.
    pub fn usable(&self) -> usize {
        let originals = self.originals(Side::Own).iter();
        originals.filter(|&&original| original != UNUSABLE).count()
    }

    /// How many rows each reference table has.
    pub fn reference_rows(&self) -> Vec<usize> {
        self.sets.reference_rows.clone()
    }

    /// Under containment, how many references have a text of fewer than `ngram` words, in any column. Such a text is one
    /// shingle, which a longer one never has.
    pub fn short_references(&self) -> usize {
        if self.sets.measure.is_containment() {
            self.sets.short_references
        } else {
            0
        }
    }

    /// The ascending positions of the rows that match nothing, since they are null or empty. Of a reference table that
    /// was read in part, only the rows that were read are known.
    pub fn unusable_rows(&self, side: Side) -> Vec<u32> {
        let position = |at: u32| match side {
            Side::Own => at,
            Side::Reference => self.sets.reference_position(at),
        };
        let rows = (0..).zip(self.originals(side));
        rows.filter(|row| *row.1 == UNUSABLE)
            .map(|row| position(row.0))
            .collect()
    }

    fn originals(&self, side: Side) -> &[u32] {
        let (own, references) = self.sets.originals.split_at(self.rows());
        match side {
            Side::Own => own,
            Side::Reference => references,
        }
    }

    /// Where the scores lie. No threshold lets texts with nothing in common match, so the last guess is only near that.
    pub fn scale(&self) -> Scale {
        let guesses = match self.sets.measure {
            Measure::Identical => vec![1.0],
            _ => vec![0.8, 0.6, 0.4, 0.2, 0.01],
        };
        Scale {
            highest: 1.0,
            guesses,
        }
    }

    /// The tables as the keep rules need them.
    pub fn similarity(&self, recall: Recall) -> Arc<dyn Similarity> {
        Arc::new(Wording {
            tables: self.clone(),
            recall,
        })
    }

    /// The best `count` matches on `side` of each row of the table, which is never its own match.
    ///
    /// The pairs of a row are together in one batch, with the highest score first, and of equals the earliest.
    pub async fn best_matches(
        &self,
        resources: &Resources,
        recall: Recall,
        side: Side,
        test: &PairTest,
        count: usize,
    ) -> Result<Pairs> {
        let want = Want::Best(count.max(1));
        (self.search(resources, recall, self.positions(), side, test, want)).await
    }

    pub(crate) fn positions(&self) -> Vec<u32> {
        (0..self.rows() as u32).collect()
    }

    async fn search(
        &self,
        resources: &Resources,
        recall: Recall,
        queries: Vec<u32>,
        side: Side,
        test: &PairTest,
        want: Want,
    ) -> Result<Pairs> {
        let texts = self.fold(resources, queries, side, test).await?;
        Search::run(resources, texts, test.tau(), recall, want).await
    }

    /// The distinct texts of a search of `side` for the rows `queries`.
    pub(crate) async fn fold(
        &self,
        resources: &Resources,
        queries: Vec<u32>,
        side: Side,
        test: &PairTest,
    ) -> Result<Arc<Texts>> {
        let targets = match side {
            Side::Own if self.sets.measure.is_containment() => {
                return plan_err!(
                    "containment compares rows with a reference table, and not with each other"
                );
            }
            Side::Own => None,
            Side::Reference => {
                Some((self.rows() as u32..self.sets.originals.len() as u32).collect())
            }
        };
        Texts::fold(resources, &self.sets, test, queries, targets).await
    }
}

struct Wording {
    tables: Tables,
    recall: Recall,
}

#[async_trait]
impl Similarity for Wording {
    fn scale(&self) -> Scale {
        self.tables.scale()
    }

    async fn pairs(&self, resources: &Resources, side: Side, test: &PairTest) -> Result<Pairs> {
        let want = Want::on(side);
        let all = self.tables.positions();
        (self.tables)
            .search(resources, self.recall, all, side, test, want)
            .await
    }

    async fn reference_matches(
        &self,
        resources: &Resources,
        positions: Vec<u32>,
        test: &PairTest,
    ) -> Result<Pairs> {
        let all = Want::Best(usize::MAX);
        (self.tables)
            .search(
                resources,
                self.recall,
                positions,
                Side::Reference,
                test,
                all,
            )
            .await
    }

    async fn crowd(&self, _: &Resources, positions: Vec<u32>) -> Result<Arc<dyn Crowd>> {
        Ok(Arc::new(TextCrowd::new(
            Arc::clone(&self.tables.sets),
            positions,
        )))
    }

    async fn scores(&self, resources: &Resources, pairs: &[(u32, Row)]) -> Result<Vec<f64>> {
        const TASK_PAIRS: usize = 512;
        let sets = Arc::clone(&self.tables.sets);
        let score = move |pairs: Vec<(u32, Row)>| {
            let mut comparer = Comparer::default();
            let score =
                |(position, other)| comparer.score(&sets, position, sets.number(other), 0.0);
            pairs.into_iter().map(score).collect::<Result<Vec<f64>>>()
        };
        let tasks = pairs.chunks(TASK_PAIRS).map(<[_]>::to_vec);
        resources.workers.map(tasks, score).try_concat().await
    }
}
