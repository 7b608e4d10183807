//! Searches and keep rules against brute force.

use std::collections::HashMap;

use futures::TryStreamExt;
use rand::seq::SliceRandom;
use sieve_dedup::{Deduplication, Pairs, Row, Rule, Side, UnionFind};

use super::*;

const NGRAM: usize = 2;
const JACCARD: Measure = Measure::Jaccard { ngram: NGRAM };
const REFERENCES: usize = 120;

/// A table and its references, with the score of every pair that is allowed.
struct Case {
    measure: Measure,
    /// The table's rows, and then the references.
    texts: Vec<String>,
    groups: Vec<u32>,
    rows: usize,
    scores: Vec<Vec<Option<f64>>>,
}

impl Case {
    /// It has copies, crowds, a chain, boilerplate with and without its bare text, and texts of a tiny vocabulary.
    fn new(measure: Measure, seed: u64) -> Self {
        let mut writer = Writer::new(seed);
        let mut texts = vec![
            String::new(),
            String::new(),
            "🙂".into(),
            "🙂".into(),
            "🙁".into(),
        ];
        for copies in [2, 3, 33, 34, 50] {
            texts.extend(vec![writer.text(copies % 7 + 1); copies]);
        }
        for (length, copies) in [(10, 2), (200, 4), (25, 20), (40, 45), (60, 110)] {
            let words = writer.words(length);
            texts.extend((0..copies).map(|copy| writer.edited(&words, copy % 4)));
        }
        let chain = writer.words(220);
        texts.extend(chain.windows(100).map(|words| words.join(" ")));
        let boilerplate = writer.text(40);
        texts.extend((0..70).map(|page| format!("{boilerplate} {}", writer.text(3 + page % 12))));
        texts.extend(vec![boilerplate; 45 * (seed as usize % 2)]);
        for length in (1..13).cycle().take(90) {
            let word = |_| ["a ", "b ", "c ", "D "][writer.0.random_range(0..4)];
            texts.push((0..length).map(word).collect());
        }
        texts.shuffle(&mut writer.0);
        let groups: Vec<u32> = texts
            .iter()
            .map(|_| u32::from(seed > 1 && writer.0.random_bool(0.2)))
            .collect();
        let mut numbers = HashMap::new();
        let mut number = |shingle: String| {
            let next = numbers.len();
            *numbers.entry(shingle).or_insert(next)
        };
        let shingles = |text: &String| match measure {
            Measure::Identical => Some(text.clone())
                .into_iter()
                .filter(|text| !text.is_empty())
                .collect(),
            _ => plain_shingles(text, NGRAM),
        };
        let sets: Vec<BTreeSet<usize>> = (texts.iter().map(shingles))
            .map(|set| set.into_iter().map(&mut number).collect())
            .collect();
        let score = |a: usize, b: usize| {
            plain_score(measure, &sets[a], &sets[b]).filter(|_| a != b && groups[a] == groups[b])
        };
        let rows = texts.len() - REFERENCES;
        let scores = (0..rows)
            .map(|a| (0..texts.len()).map(|b| score(a, b)).collect())
            .collect();
        Self {
            measure,
            texts,
            groups,
            rows,
            scores,
        }
    }

    async fn read(&self, resources: &Resources, batch_rows: usize) -> Tables {
        let (own, references) = self.texts.split_at(self.rows);
        let references = references.chunks(70).map(|table| input(table, batch_rows));
        let read = Tables::read(
            resources,
            self.measure,
            input(own, batch_rows),
            references.collect(),
        );
        read.await.unwrap()
    }

    async fn test(&self, resources: &Resources, tau: f64) -> (Keys, PairTest) {
        let (own, references) = self.groups.split_at(self.rows);
        grouped(resources, own, references, tau).await
    }

    fn score(&self, row: usize, other: Row) -> Option<f64> {
        match other {
            Row::Own(other) => self.scores[row][other as usize],
            Row::Reference(other) => self.scores[row][self.rows + other as usize],
        }
    }

    /// The best `count` matches of each row, in order.
    fn best(&self, side: Side, tau: f64, count: usize) -> Vec<(u32, u32, f64)> {
        let others = if side == Side::Own {
            self.rows
        } else {
            REFERENCES
        };
        let mut all = Vec::new();
        for row in 0..self.rows {
            let pair = |other| Some((row as u32, other, self.score(row, side.row(other))?));
            let mut matches = Vec::from_iter(
                (0..others as u32)
                    .filter_map(pair)
                    .filter(|pair| pair.2 >= tau),
            );
            matches.sort_by(|a, b| b.2.total_cmp(&a.2));
            all.extend(matches.into_iter().take(count));
        }
        all
    }

    fn keeps(&self, rule: Rule, tau: f64) -> Vec<bool> {
        let matches = |a: usize, b: usize| self.scores[a][b].is_some_and(|score| score >= tau);
        let mut keeps: Vec<bool> = Vec::new();
        let mut components = UnionFind::new(self.rows as u32);
        for row in 0..self.rows {
            let ahead = Vec::from_iter((0..row).filter(|&other| matches(row, other)));
            ahead
                .iter()
                .for_each(|&other| components.join(row as u32, other as u32));
            keeps.push(
                ahead
                    .iter()
                    .all(|&other| rule == Rule::Greedy && !keeps[other]),
            );
        }
        if rule == Rule::Components {
            return (0..self.rows as u32)
                .map(|row| components.find(row) == row)
                .collect();
        }
        keeps
    }
}

async fn collected(pairs: Pairs) -> Vec<(u32, u32, f64)> {
    let pairs = pairs.try_concat().await.unwrap();
    Vec::from_iter(
        pairs
            .iter()
            .map(|pair| (pair.query, pair.row.unwrap(), pair.score)),
    )
}

/// So small a loss finds every pair of these tests, and still uses bands from a threshold of about 0.6.
const NEARLY_EXACT: Recall = Recall::Loss(1e-7);

#[tokio::test]
async fn the_best_matches_are_those_of_brute_force() {
    let resources = ample();
    let measures = [
        JACCARD,
        Measure::Containment { ngram: NGRAM },
        Measure::Identical,
    ];
    for (measure, seed) in measures
        .into_iter()
        .flat_map(|measure| [(measure, 1), (measure, 2)])
    {
        let case = Case::new(measure, seed);
        let tables = case.read(&resources, 100).await;
        for (tau, recall) in [
            (0.05, NEARLY_EXACT),
            (0.5, Recall::Exact),
            (0.8, Recall::Exact),
            (0.8, NEARLY_EXACT),
            (1.0, NEARLY_EXACT),
        ] {
            let (_, test) = case.test(&resources, tau).await;
            let similarity = tables.similarity(recall);
            let best = similarity.pairs(&resources, Side::Reference, &test).await;
            assert_eq!(
                collected(best.unwrap()).await.len(),
                case.best(Side::Reference, tau, 1).len()
            );
            let some = Vec::from_iter((0..case.rows as u32).step_by(3));
            let all = similarity.reference_matches(&resources, some, &test).await;
            let mut found = collected(all.unwrap()).await;
            found.sort_by_key(|pair| pair.0);
            let mut expected = case.best(Side::Reference, tau, usize::MAX);
            expected.retain(|pair| pair.0 % 3 == 0);
            assert_eq!(found, expected, "{measure:?}, {tau}");
            for (side, count) in [
                (Side::Reference, 1),
                (Side::Reference, 5),
                (Side::Own, 1),
                (Side::Own, 9),
                (Side::Own, usize::MAX),
            ] {
                let pairs = tables
                    .best_matches(&resources, recall, side, &test, count)
                    .await;
                if side == Side::Own && measure.is_containment() {
                    assert!(pairs.is_err());
                    continue;
                }
                let mut found = collected(pairs.unwrap()).await;
                found.sort_by_key(|pair| pair.0);
                assert!(
                    found == case.best(side, tau, count),
                    "{measure:?}, {tau}, {side:?}, {count}"
                );
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_rule_keeps_the_rows_of_brute_force() {
    let resources = ample();
    for (measure, seed) in [
        (JACCARD, 0),
        (JACCARD, 1),
        (JACCARD, 3),
        (Measure::Identical, 3),
    ] {
        let case = Case::new(measure, seed);
        let tables = case.read(&resources, 64).await;
        for (searched, recall) in [
            (0.3, Recall::Exact),
            (0.7, Recall::Exact),
            (0.7, NEARLY_EXACT),
        ] {
            let (keys, test) = case.test(&resources, searched).await;
            let search = Deduplication::search(
                &resources,
                tables.similarity(recall),
                keys,
                &[],
                test,
                &[Side::Own],
            );
            let search = search.await.unwrap();
            for (tau, rule) in [searched, 0.8, 1.0]
                .into_iter()
                .flat_map(|tau| Rule::ALL.map(|rule| (tau, rule)))
            {
                let verdicts = search.verdicts(&resources, rule, tau, None).await.unwrap();
                let keeps = Vec::from_iter(verdicts.keep_mask().values());
                assert!(
                    keeps == case.keeps(rule, tau),
                    "{seed}, {searched}, {tau}, {rule:?}"
                );
                for duplicate in verdicts.duplicates() {
                    let score = case.score(duplicate.position as usize, duplicate.kept);
                    assert_eq!(Some(duplicate.similarity), score);
                }
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn threads_batches_kernels_and_memory_change_nothing() {
    let case = Case::new(JACCARD, 3);
    let mut kernels = Vec::from_iter(sieve_kernel::Kernel::available())
        .into_iter()
        .cycle();
    let mut outcomes = Vec::new();
    for (threads, memory_limit, batch_rows) in
        [(1, 1 << 32, 1000), (4, 1 << 32, 1), (2, 600 << 10, 37)]
    {
        let mut resources = resources(threads, memory_limit);
        resources.kernel = kernels.next().unwrap();
        // So large a loss does miss pairs, and they must be the same ones.
        let similarity = case
            .read(&resources, batch_rows)
            .await
            .similarity(Recall::Loss(0.6));
        let (keys, test) = case.test(&resources, 0.7).await;
        let search = Deduplication::search(
            &resources,
            similarity,
            keys,
            &[],
            test,
            &[Side::Reference, Side::Own],
        );
        let search = search.await.unwrap();
        let mut outcome = Vec::new();
        for rule in Rule::ALL {
            let verdicts = search.verdicts(&resources, rule, 0.7, None).await.unwrap();
            outcome.extend(
                verdicts
                    .duplicates()
                    .map(|row| (row.position, row.kept, row.similarity)),
            );
        }
        outcomes.push(outcome);
        drop(search);
        assert_eq!(resources.memory.free(), memory_limit);
    }
    assert!(outcomes.iter().all(|outcome| *outcome == outcomes[0]));
}

#[tokio::test]
async fn a_pair_at_the_threshold_is_missed_no_more_often_than_the_loss() {
    const LOSS: f64 = 0.05;
    const PAIRS: usize = 1500;
    let resources = ample();
    let mut writer = Writer::new(5);
    for (shared, union) in [(1, 2), (4, 5), (9, 10), (28, 40), (240, 300)] {
        let mut texts = Vec::new();
        for _ in 0..PAIRS {
            let words = writer.words(union);
            let own = (union - shared) / 2;
            texts.extend([words[..own + shared].join(" "), words[own..].join(" ")]);
        }
        let tables = Tables::read(
            &resources,
            Measure::Jaccard { ngram: 1 },
            input(&texts, 500),
            vec![],
        );
        let tables = tables.await.unwrap();
        let test = PairTest::new(shared as f64 / union as f64);
        let pairs = tables.best_matches(&resources, Recall::Loss(LOSS), Side::Own, &test, 1);
        let missed = PAIRS - collected(pairs.await.unwrap()).await.len() / 2;
        assert!(
            missed > 0 && missed as f64 <= LOSS * PAIRS as f64,
            "{shared} of {union}: {missed}"
        );
    }
}

#[tokio::test]
async fn tables_without_usable_rows_have_no_pairs() {
    let resources = ample();
    for (own, references) in [(0, 0), (0, 2), (2, 0), (2, 2)] {
        let empty = |rows: usize| input(&vec![String::new(); rows], 1);
        let tables = Tables::read(&resources, JACCARD, empty(own), vec![empty(references)]);
        let similarity = tables.await.unwrap().similarity(NEARLY_EXACT);
        for side in [Side::Own, Side::Reference] {
            let pairs = similarity
                .pairs(&resources, side, &PairTest::new(0.8))
                .await;
            assert_eq!(collected(pairs.unwrap()).await, []);
            assert!(
                similarity
                    .pairs(&resources, side, &PairTest::new(0.0))
                    .await
                    .is_err()
            );
        }
    }
}
