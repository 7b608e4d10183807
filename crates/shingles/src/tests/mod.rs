//! The crate against a plain implementation of the definitions, which compares strings and tries every pair.

mod costs;
mod reading;
mod searches;

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray, UInt32Array};
use arrow::datatypes::{DataType, Field};
use datafusion_execution::config::SessionConfig;
use datafusion_execution::runtime_env::RuntimeEnvBuilder;
use futures::{StreamExt, stream};
use icu_normalizer::ComposingNormalizerBorrowed;
use icu_properties::CodePointMapData;
use icu_properties::props::{GeneralCategory, GeneralCategoryGroup, Script};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sieve_dedup::{Keys, PairTest};
use sieve_runtime::{BatchColumns, Resources};

use crate::*;

fn plain_words(text: &str) -> Vec<String> {
    let text = ComposingNormalizerBorrowed::new_nfkc()
        .normalize(text)
        .to_lowercase();
    let is_in = |group: GeneralCategoryGroup, character| {
        group.contains(CodePointMapData::<GeneralCategory>::new().get(character))
    };
    let is_letter_or_number =
        |c| is_in(GeneralCategoryGroup::Letter, c) || is_in(GeneralCategoryGroup::Number, c);
    if !text.chars().any(is_letter_or_number) {
        return Vec::new();
    }
    let mut words = vec![String::new()];
    for character in text.chars() {
        let is_unspaced = matches!(
            CodePointMapData::<Script>::new().get(character),
            Script::Han
                | Script::Hiragana
                | Script::Katakana
                | Script::Thai
                | Script::Lao
                | Script::Khmer
                | Script::Myanmar
        );
        if !is_letter_or_number(character) && !is_in(GeneralCategoryGroup::Mark, character) {
            words.push(String::new());
        } else if is_unspaced || character == 'ー' {
            words.extend([character.to_string(), String::new()]);
        } else {
            words.last_mut().unwrap().push(character);
        }
    }
    words.retain(|word| !word.is_empty());
    words
}

fn plain_shingles(text: &str, ngram: usize) -> BTreeSet<String> {
    let words = plain_words(text);
    if text.is_empty() {
        BTreeSet::new()
    } else if words.is_empty() {
        BTreeSet::from([format!("\0{text}")])
    } else {
        words
            .windows(ngram.min(words.len()))
            .map(|words| words.join(" "))
            .collect()
    }
}

fn plain_score<T: Ord>(measure: Measure, row: &BTreeSet<T>, other: &BTreeSet<T>) -> Option<f64> {
    let shared = row.intersection(other).count();
    let whole = match measure {
        Measure::Containment { .. } => other.len(),
        _ => row.len() + other.len() - shared,
    };
    (!row.is_empty() && !other.is_empty()).then(|| shared as f64 / whole as f64)
}

fn resources(threads: usize, memory_limit: usize) -> Resources {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(memory_limit, 1.0);
    let config = SessionConfig::new().with_target_partitions(threads);
    Resources::new(&config, &runtime.build_arc().unwrap())
}

fn ample() -> Resources {
    resources(2, 1 << 32)
}

fn batch(columns: Vec<ArrayRef>) -> RecordBatch {
    let named = columns
        .into_iter()
        .enumerate()
        .map(|(at, column)| (format!("c{at}"), column));
    RecordBatch::try_from_iter(named).unwrap()
}

/// The rows of `batch` as slices of `rows` rows, with three in each stream.
fn input_of(batch: &RecordBatch, rows: usize) -> Input {
    let starts = (0..batch.num_rows()).step_by(rows);
    let slices =
        Vec::from_iter(starts.map(|start| batch.slice(start, rows.min(batch.num_rows() - start))));
    let stream_of = |slices: &[RecordBatch]| stream::iter(slices.to_vec()).map(Ok).boxed();
    slices.chunks(3).map(stream_of).collect()
}

fn input(texts: &[String], rows: usize) -> Input {
    input_of(
        &batch(vec![Arc::new(StringArray::from_iter_values(texts))]),
        rows,
    )
}

/// The keys of tables whose rows are in these groups, and the test that they make at `tau`.
async fn grouped(
    resources: &Resources,
    own: &[u32],
    references: &[u32],
    tau: f64,
) -> (Keys, PairTest) {
    let columns = |groups: &[u32]| {
        let batch = batch(vec![Arc::new(UInt32Array::from(groups.to_vec()))]);
        Arc::new(BatchColumns::new(
            vec![batch],
            resources.memory.reservation("groups"),
        ))
    };
    let keys = Keys {
        own: columns(own),
        own_rows: own.len(),
        reference: columns(references),
        reference_rows: vec![references.len()],
    };
    let within = Field::new("c0", DataType::UInt32, false);
    let test = PairTest::new(tau)
        .within(resources, &keys, Some(&within))
        .await;
    (keys, test.unwrap())
}

/// Makes texts of words that are numbers.
struct Writer(ChaCha8Rng);

impl Writer {
    fn new(seed: u64) -> Self {
        Self(ChaCha8Rng::seed_from_u64(seed))
    }

    fn words(&mut self, count: usize) -> Vec<String> {
        (0..count)
            .map(|_| self.0.random::<u32>().to_string())
            .collect()
    }

    fn text(&mut self, count: usize) -> String {
        self.words(count).join(" ")
    }

    /// `words` with `edits` of them replaced.
    fn edited(&mut self, words: &[String], edits: usize) -> String {
        let mut words = words.to_vec();
        for _ in 0..edits {
            let at = self.0.random_range(0..words.len());
            words[at] = self.text(1);
        }
        words.join(" ")
    }
}
