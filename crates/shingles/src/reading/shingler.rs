//! Turns the texts of a row into its set of shingles, and scores two rows directly.

use sieve_kernel::{Kernel, RepeatFinder, ShingleTable, WordHasher};

use super::values::digest;
use super::words::Speller;
use crate::{DEFAULT_NGRAM, Measure};

/// The scratch space of a text with more words than this is given back at once.
const LONG_TEXT_WORDS: usize = 1 << 18;

/// Holds the scratch space for one row after another.
pub(super) struct Shingler {
    kernel: Kernel,
    ngram: usize,
    speller: Speller,
    hasher: WordHasher,
    words: Vec<u64>,
    repeats: RepeatFinder,
}

impl Shingler {
    pub fn new(kernel: Kernel, ngram: usize) -> Self {
        Self {
            kernel,
            ngram,
            speller: Speller::default(),
            hasher: WordHasher::default(),
            words: Vec::new(),
            repeats: RepeatFinder::default(),
        }
    }

    /// Appends the distinct shingles of all of `texts`, and returns whether any that is not empty has fewer than `ngram` words.
    pub fn append<'a>(
        &mut self,
        texts: impl IntoIterator<Item = &'a str>,
        shingles: &mut Vec<u64>,
    ) -> bool {
        let start = shingles.len();
        let mut has_short_text = false;
        for text in texts.into_iter().filter(|text| !text.is_empty()) {
            self.words.clear();
            (self.hasher).hash(self.kernel, self.speller.rewrite(text), &mut self.words);
            has_short_text |= self.words.len() < self.ngram;
            if self.words.is_empty() {
                // Only an identical text has this shingle.
                shingles.push((digest(text.as_bytes()) as u64).max(1));
            }
            self.kernel.hash_shingles(&self.words, self.ngram, shingles);
        }
        let distinct = self.repeats.distinct(&mut shingles[start..]);
        shingles.truncate(start + distinct);
        if self.words.capacity() > LONG_TEXT_WORDS {
            self.words = Vec::new();
            self.speller = Speller::default();
        }
        has_short_text
    }
}

/// Scores pairs of rows from their texts, as a search does. A row that is on the same side as in the pair before is not
/// read again.
pub struct Scorer {
    sides: [LastRow; 2],
}

struct LastRow {
    shingler: Shingler,
    texts: Vec<String>,
    shingles: Vec<u64>,
    table: ShingleTable,
}

impl Scorer {
    pub fn new(kernel: Kernel) -> Self {
        let side = |_| LastRow {
            shingler: Shingler::new(kernel, DEFAULT_NGRAM),
            texts: Vec::new(),
            shingles: Vec::new(),
            table: ShingleTable::default(),
        };
        Self {
            sides: std::array::from_fn(side),
        }
    }

    /// The score of two rows, or `None` if either is unusable or `measure` has no shingles. Under containment `other` is
    /// the reference.
    pub fn score(&mut self, measure: Measure, row: &[&str], other: &[&str]) -> Option<f64> {
        let ngram = measure.ngram()?;
        for (side, texts) in self.sides.iter_mut().zip([row, other]) {
            if side.texts != texts || side.shingler.ngram != ngram {
                side.texts = texts.iter().map(|&text| text.to_owned()).collect();
                side.shingler.ngram = ngram;
                side.shingles.clear();
                side.shingler
                    .append(texts.iter().copied(), &mut side.shingles);
                side.table.fill(&side.shingles);
            }
        }
        let [row, other] = &self.sides;
        if row.shingles.is_empty() || other.shingles.is_empty() {
            return None;
        }
        let shared = (row.table).overlap(row.shingler.kernel, &other.shingles, 0);
        let [row_size, other_size] = [row, other].map(|side| side.shingles.len() as u32);
        Some(measure.score(shared as u32, row_size, other_size))
    }
}

/// The Jaccard similarity of two rows, each of which pools the shingles of its texts. It is `None` if either is unusable.
pub fn jaccard(kernel: Kernel, a: &[&str], b: &[&str], ngram: usize) -> Option<f64> {
    Scorer::new(kernel).score(Measure::Jaccard { ngram }, a, b)
}

/// The share of the shingles of `reference` that `row` has. It is `None` if either is unusable.
pub fn containment(kernel: Kernel, row: &[&str], reference: &[&str], ngram: usize) -> Option<f64> {
    Scorer::new(kernel).score(Measure::Containment { ngram }, row, reference)
}
