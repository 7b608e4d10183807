//! `deduplicate` against the quadratic definition of each rule.

use rand::Rng;

use crate::common::*;

const RULES: [&str; 3] = ["greedy", "earlier", "components"];

/// Points on a few arcs of a sphere: long chains, in which some rows have very many matches.
fn arcs(seed: u64, count: usize) -> Vec<Row> {
    let mut random = seeded(seed);
    let mut rows = rows(seed, count, 6);
    for row in rows.iter_mut().step_by(2) {
        let (arc, angle) = (
            random.random_range(0..3),
            random.random_range(0.0_f32..1.0).powi(3) * 3.0,
        );
        let mut vector: Vec<f32> = (0..6).map(|_| random.random_range(-0.03..0.03)).collect();
        (vector[2 * arc], vector[2 * arc + 1]) = angle.sin_cos();
        *row = Some(vector);
    }
    rows
}

/// For each row, the row it is dropped for under `rule`, if any. The rows are in rank order and the
/// first `references` are never dropped. Only the greedy rule defines which row that is.
fn definition(
    rows: &[Row],
    references: usize,
    rule: &str,
    score: impl Fn(usize, usize) -> Option<f64>,
) -> Vec<Option<usize>> {
    let mut keepers: Vec<Option<usize>> = vec![None; rows.len()];
    let mut component: Vec<usize> = (0..rows.len()).collect();
    for row in references..rows.len() {
        let ahead: Vec<(f64, usize)> = (0..row)
            .filter_map(|other| Some((score(other, row)?, other)))
            .collect();
        let eligible = ahead
            .iter()
            .filter(|(_, other)| rule != "greedy" || keepers[*other].is_none());
        keepers[row] = eligible
            .min_by(|a, b| b.0.total_cmp(&a.0))
            .map(|best| best.1);
        for (_, other) in ahead.into_iter().filter(|_| rule == "components") {
            let (low, high) = (
                component[other].min(component[row]),
                component[other].max(component[row]),
            );
            if low != high {
                component
                    .iter_mut()
                    .filter(|c| **c == high)
                    .for_each(|c| *c = low);
            }
        }
    }
    if rule == "components" {
        (references..rows.len())
            .for_each(|row| keepers[row] = Some(component[row]).filter(|&first| first != row));
    }
    keepers
}

#[tokio::test(flavor = "multi_thread")]
async fn each_rule_equals_its_definition() {
    for seed in 0..9 {
        // The first has a crowd of several blocks.
        let (count, tau) = if seed == 0 {
            (9000, 0.998)
        } else {
            (900, [0.9, 0.97, 0.995][seed as usize % 3])
        };
        let (references, groups) = ([0, 60][seed as usize % 2], [1, 1, 1, 3][seed as usize % 4]);
        let (ctx, rows) = (session(), arcs(seed, count));
        register(&ctx, "rows", &rows);
        // Stored backwards, so that rank is not position.
        lines(&ctx, &format!("CREATE TABLE t AS SELECT *, id % {groups} AS g FROM rows WHERE id >= {references} ORDER BY id DESC")).await;
        lines(
            &ctx,
            &format!(
                "CREATE TABLE r AS SELECT *, id % {groups} AS g FROM rows WHERE id < {references}"
            ),
        )
        .await;
        let score = |a: usize, b: usize| {
            cosine(&rows[a], &rows[b]).filter(|s| *s >= tau && a % groups == b % groups)
        };
        for rule in RULES {
            let options = format!("rule => '{rule}', window => 'exact', within => g, against => r");
            let sql = format!(
                "SELECT id, keep, duplicate_of, duplicate_similarity, group_size FROM deduplicate(t, v, {tau}, {options}) ORDER BY id"
            );
            let (found, expected) = (
                try_cells(&ctx, &sql).await.unwrap(),
                definition(&rows, references, rule, score),
            );
            assert_eq!(found.len(), count - references);
            let keeper_of = |row: &Vec<String>| row[2].parse().or(row[0].parse::<usize>()).unwrap();
            let mut sizes: Vec<usize> = (0..count).map(|id| usize::from(id < references)).collect();
            found.iter().for_each(|row| sizes[keeper_of(row)] += 1);
            for (id, row) in (references..).zip(&found) {
                let (keeper, context) = (keeper_of(row), format!("seed {seed}, {rule}: {row:?}"));
                assert_eq!(row[1], expected[id].is_none().to_string(), "{context}");
                assert_eq!(row[4], sizes[keeper].to_string(), "{context}");
                assert!(keeper <= id && expected[keeper].is_none(), "{context}");
                if keeper != id {
                    assert!(
                        rule != "greedy" || expected[id] == Some(keeper),
                        "{context}"
                    );
                    assert!(
                        (row[3].parse::<f64>().unwrap()
                            - cosine(&rows[id], &rows[keeper]).unwrap())
                        .abs()
                            < 1e-12
                    );
                }
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_profile_counts_what_each_threshold_drops() {
    let ctx = session();
    register(&ctx, "t", &arcs(20, 1000));
    for rule in RULES {
        let profile = format!(
            "SELECT threshold, dropped FROM deduplicate_profile(t, v, [0.999, 0.9, 0.98, 1], rule => {rule})"
        );
        let rows = try_cells(&ctx, &profile).await.unwrap();
        assert_eq!(rows.len(), 4);
        for row in rows {
            let count = format!(
                "SELECT count(*) FROM deduplicate(t, v, {}, rule => {rule}) WHERE NOT keep",
                row[0]
            );
            assert_eq!(text(&ctx, &count).await, row[1]);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dense_cluster_costs_a_few_scores_a_row() {
    let mut random = seeded(21);
    for noise in [0.0, 0.01] {
        let mut row = || {
            Some(
                (0..16)
                    .map(|_| 1.0 + noise * random.random_range(-1.0..1.0))
                    .collect(),
            )
        };
        let ctx = session();
        register(&ctx, "t", &(0..60_000).map(|_| row()).collect::<Vec<Row>>());
        for rule in RULES {
            let sql = format!(
                "SELECT id, group_size FROM deduplicate(t, v, 0.99, rule => {rule}) WHERE keep"
            );
            assert_eq!(text(&ctx, &sql).await, "0 60000");
        }
        let [verified] = metrics(
            &ctx,
            "SELECT keep FROM deduplicate(t, v, 0.99)",
            ["pairs_verified"],
        )
        .await;
        assert!(verified < 60_000 * 200);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn against_uses_a_lance_index_and_the_default_window_drops_nearly_all() {
    let (ctx, folder, [corpus, arrivals]) = (session(), Folder::new(), deal(rows(22, 24_000, 24)));
    register(&ctx, "corpus", &corpus);
    register(&ctx, "t", &arrivals);
    let path = folder.path("corpus.lance");
    lines(&ctx, &format!("COPY corpus TO '{path}'")).await;
    lines(
        &ctx,
        &format!("CREATE INDEX ON '{path}' USING ivf_flat (v)"),
    )
    .await;
    let dropped = |options: &str| {
        format!("SELECT id FROM deduplicate(t, v, 0.93, rule => earlier, {options}) WHERE NOT keep")
    };
    let indexed = dropped(&format!("against => '{path}'"));
    assert_contains(
        &physical_plan(&ctx, &indexed).await,
        "against=Lance IVF_FLAT",
    );
    let (found, exact) = (
        lines(&ctx, &indexed).await,
        sorted_lines(&ctx, &dropped("against => corpus, window => exact")).await,
    );
    assert!(found.iter().all(|id| exact.binary_search(id).is_ok()));
    assert!(found.len() as f64 > 0.99 * exact.len() as f64 && exact.len() > 1000);
}
