//! Dense data must not cost its square. The tests count exact comparisons, and not time.

use sieve_dedup::{Deduplication, Rule, Side};

use super::*;
use crate::sets::COMPARISONS;

/// Checks how many rows greedy keeps, and that no rule makes more than `most` comparisons for each row.
async fn check(texts: Vec<String>, kept: std::ops::RangeInclusive<usize>, most: usize) {
    let resources = ample();
    let tables = Tables::read(
        &resources,
        Measure::Jaccard { ngram: 2 },
        input(&texts, 1000),
        vec![],
    );
    let tables = tables.await.unwrap();
    for recall in [Recall::Exact, Recall::Loss(0.005)] {
        let (keys, test) = grouped(&resources, &vec![0; texts.len()], &[], 0.8).await;
        COMPARISONS.set(0);
        let search = Deduplication::search(
            &resources,
            tables.similarity(recall),
            keys,
            &[],
            test,
            &[Side::Own],
        );
        let search = search.await.unwrap();
        let searching = COMPARISONS.take();
        for rule in Rule::ALL {
            let keeps = search.keep_mask(&resources, rule, 0.8).await.unwrap();
            assert!(
                rule != Rule::Greedy || kept.contains(&keeps.true_count()),
                "{}",
                keeps.true_count()
            );
            let per_row = (searching + COMPARISONS.take()) / texts.len();
            assert!(per_row <= most, "{recall:?}, {rule:?}: {per_row}");
        }
    }
}

#[tokio::test]
async fn copies_are_never_compared() {
    check(vec!["the same words".into(); 5000], 1..=1, 0).await;
}

#[tokio::test]
async fn one_crowd_of_near_copies() {
    let mut writer = Writer::new(1);
    let words = writer.words(60);
    check(
        (0..5000).map(|_| writer.edited(&words, 1)).collect(),
        1..=1,
        40,
    )
    .await;
}

#[tokio::test]
async fn many_crowds_that_share_boilerplate() {
    let mut writer = Writer::new(2);
    let boilerplate = writer.text(68);
    let bodies = Vec::from_iter((0..120).map(|_| writer.text(12)));
    let page = |at: usize| format!("{boilerplate} {} {}", bodies[at % 120], writer.text(1));
    check((0..4800).map(page).collect(), 120..=120, 40).await;
}

#[tokio::test]
async fn boilerplate_below_the_threshold() {
    let mut writer = Writer::new(3);
    let boilerplate = writer.text(400);
    let page = |_| format!("{boilerplate} {}", writer.text(55));
    check((0..1000).map(page).collect(), 1000..=1000, 1).await;
}

#[tokio::test]
async fn pages_that_match_only_their_bare_boilerplate() {
    let mut writer = Writer::new(4);
    let boilerplate = writer.text(400);
    let mut texts = Vec::from_iter((0..1000).map(|_| format!("{boilerplate} {}", writer.text(55))));
    texts.extend(vec![boilerplate; 40]);
    check(texts, 1000..=1000, 80).await;
}
