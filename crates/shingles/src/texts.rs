//! The distinct texts of a search. Rows with the same shingles, in the same group, are folded into one *text*, so that
//! copies cost next to nothing.

use std::ops::Range;
use std::sync::Arc;

use datafusion_common::Result;
use futures::stream::BoxStream;
use sieve_dedup::PairTest;
use sieve_kernel::mix;
use sieve_runtime::{Memory, Resources, SpillVec};

use crate::sets::{Sets, UNUSABLE};

const PURPOSE: &str = "listing the distinct texts";

/// The texts that are searched for, which are the *queries*, and those that they may match, which are the *targets*. Each
/// kind is numbered in the order of its first rows.
pub(crate) struct Texts {
    pub sets: Arc<Sets>,
    pub queries: Range<u32>,
    /// These are the queries themselves, or they follow them.
    pub targets: Range<u32>,
    /// The numbers of the rows, text after text.
    rows: SpillVec<u32>,
    starts: SpillVec<u32>,
    sizes: SpillVec<u32>,
    groups: SpillVec<u32>,
}

impl Texts {
    /// Folds the usable ones among the rows `queries` and `targets`. With no `targets`, the queries match each other.
    pub async fn fold(
        resources: &Resources,
        sets: &Arc<Sets>,
        test: &PairTest,
        queries: Vec<u32>,
        targets: Option<Vec<u32>>,
    ) -> Result<Arc<Self>> {
        let memory = resources.memory.clone();
        let mut texts = Self {
            sets: Arc::clone(sets),
            queries: 0..0,
            targets: 0..0,
            rows: memory.vec(PURPOSE),
            starts: memory.collect(PURPOSE, [0])?,
            sizes: memory.vec(PURPOSE),
            groups: memory.vec(PURPOSE),
        };
        let test = test.clone();
        let fold = move || {
            texts.queries = texts.add(&memory, &test, queries)?;
            texts.targets = match targets {
                Some(targets) => texts.add(&memory, &test, targets)?,
                None => texts.queries.clone(),
            };

            Ok(Arc::new(texts))
        };
        resources.workers.run(fold).await
    }

    fn add(&mut self, memory: &Memory, test: &PairTest, rows: Vec<u32>) -> Result<Range<u32>> {
        let sets = &self.sets;
        let key = |row: u32| (sets.originals[row as usize], test.group(sets.row(row)), row);
        let mut keys = memory.collect(PURPOSE, rows.into_iter().map(key))?;
        keys.retain(|key| key.0 != UNUSABLE);
        keys.sort_unstable();
        for text in keys.chunk_by_mut(|a, b| (a.0, a.1) == (b.0, b.1)) {
            let first_row = text[0].2;
            text.iter_mut().for_each(|key| key.0 = first_row);
        }
        keys.sort_unstable();
        let first = self.sizes.len() as u32;
        let count = keys.chunk_by(|a, b| a.0 == b.0).count();
        self.rows.reserve(keys.len())?;
        for list in [&mut self.starts, &mut self.sizes, &mut self.groups] {
            list.reserve(count)?;
        }
        for text in keys.chunk_by(|a, b| a.0 == b.0) {
            self.rows.extend(text.iter().map(|key| key.2))?;
            self.starts.push(self.rows.len() as u32)?;
            self.sizes.push(sets.size(text[0].2))?;
            self.groups.push(text[0].1)?;
        }
        Ok(first..self.sizes.len() as u32)
    }

    pub fn len(&self) -> usize {
        self.sizes.len()
    }

    pub fn is_self_join(&self) -> bool {
        self.queries == self.targets
    }

    /// The ascending numbers of the rows that have this text.
    #[inline]
    pub fn rows(&self, text: u32) -> &[u32] {
        &self.rows[self.starts[text as usize] as usize..self.starts[text as usize + 1] as usize]
    }

    #[inline]
    pub fn size(&self, text: u32) -> u32 {
        self.sizes[text as usize]
    }

    #[inline]
    pub fn group(&self, text: u32) -> u32 {
        self.groups[text as usize]
    }

    /// What a text's keys are changed by, so that they meet only those of its own group.
    pub fn salt(&self, text: u32) -> u64 {
        mix(self.group(text).into())
    }

    pub fn total_size(&self, texts: &[u32]) -> usize {
        texts.iter().map(|&text| self.size(text) as usize).sum()
    }

    /// The best score that two texts can have if they share at most `shared` shingles.
    #[inline]
    pub fn bound(&self, shared: u32, query: u32, target: u32) -> f64 {
        let query = self.size(query);
        let target = self.size(target);
        self.sets
            .measure
            .score(shared.min(query).min(target), query, target)
    }

    /// Reads the shingles of `texts`, which ascend, in batches on all cores. `each` adds what it makes of a text to the
    /// state of its batch, and `finish` then takes that.
    pub fn scan<S: Default, T: Send + 'static>(
        self: &Arc<Self>,
        resources: &Resources,
        texts: &[u32],
        each: impl Fn(&mut S, u32, &[u64]) + Send + Sync + 'static,
        finish: impl Fn(S) -> Result<T> + Send + Sync + 'static,
    ) -> BoxStream<'static, Result<T>> {
        /// A batch has about this many shingles, and a text counts for a few more than it has.
        const BATCH_SHINGLES: usize = 1 << 17;
        const TEXT_SHINGLES: usize = 64;
        let mut batches: Vec<Vec<u32>> = Vec::new();
        let mut weight = BATCH_SHINGLES;
        for &text in texts {
            if weight >= BATCH_SHINGLES {
                batches.push(Vec::new());
                weight = 0;
            }
            weight += self.size(text) as usize + TEXT_SHINGLES;
            batches
                .last_mut()
                .expect("the first text starts a batch")
                .push(text);
        }
        let this = Arc::clone(self);
        let progress = Arc::clone(&resources.progress);
        resources.workers.map(batches, move |batch: Vec<u32>| {
            let rows: Vec<u32> = batch.iter().map(|&text| this.rows(text)[0]).collect();
            let mut state = S::default();
            (this.sets).scan(&rows, |at, shingles| each(&mut state, batch[at], shingles))?;
            progress.advance(batch.len());
            finish(state)
        })
    }
}
