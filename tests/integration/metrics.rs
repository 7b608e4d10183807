//! L2 and the dot product, against brute force. The vectors' elements are small whole numbers times
//! a power of two, so that every sum is exact and many pairs lie right on the threshold.

use datafusion::prelude::SessionContext;
use rand::Rng;

use crate::common::*;

const DIMENSION: usize = 8;

/// Each row is moved by `offset`, and scaled by up to `2^spread`.
fn table(seed: u64, count: usize, offset: f32, spread: i32) -> Vec<Row> {
    let mut random = seeded(seed);
    let mut all: Vec<Row> = Vec::new();
    for row in rows(seed, count, DIMENSION) {
        let scale = 2_f32.powi(random.random_range(0..=1) * spread);
        all.push(row.map(|row| {
            row.iter()
                .map(|v| (v * 8.0).round() * scale + offset)
                .collect()
        }));
    }
    // A cluster too dense for its pairs to be listed.
    let dense = |at: usize| {
        (0..DIMENSION)
            .map(|d| offset + 9.0 + (at >> d & 1) as f32)
            .collect()
    };
    all.extend((0..70).map(|at| Some(dense(at / 2))));
    all.extend([None, Some(vec![0.0; DIMENSION]), Some(vec![0.0; DIMENSION])]);
    all.push(Some(vec![f32::INFINITY; DIMENSION]));
    all
}

/// The metric's value, and a score that is higher for a better pair.
fn measure(metric: &str, a: &Row, b: &Row) -> Option<(f64, f64)> {
    let pairs = a.as_ref()?.iter().zip(b.as_ref()?);
    let pairs = pairs.map(|(&a, &b)| (f64::from(a), f64::from(b)));
    let value = match metric {
        "l2" => pairs.map(|(a, b)| (a - b) * (a - b)).sum::<f64>().sqrt(),
        _ => pairs.map(|(a, b)| a * b).sum::<f64>() + 0.0,
    };
    value
        .is_finite()
        .then_some((value, if metric == "l2" { -value } else { value }))
}

fn matching(metric: &str, tau: f64, a: &Row, b: &Row) -> Option<(f64, f64)> {
    measure(metric, a, b).filter(|(value, _)| {
        if metric == "l2" {
            *value <= tau
        } else {
            *value >= tau
        }
    })
}

async fn numbers(ctx: &SessionContext, sql: &str) -> Vec<Vec<Option<f64>>> {
    let rows = try_cells(ctx, sql).await.expect(sql);
    let parse = |row: &Vec<String>| row.iter().map(|cell| cell.parse().ok()).collect();
    rows.iter().map(parse).collect()
}

/// The metric, the offset, the spread and the threshold.
const CASES: [(&str, f32, i32, f64); 10] = [
    ("l2", 0.0, 0, 5.0),
    ("l2", 0.0, 0, 0.0),
    ("l2", 4_000_000.0, 0, 5.0),
    ("l2", 0.0, 16, 6.0),
    ("l2", 0.0, -16, 0.0001),
    ("dot", 0.0, 0, 150.0),
    ("dot", 0.0, 0, 0.0),
    ("dot", 0.0, 12, 100_000.0),
    ("dot", 0.0, -12, -0.01),
    ("dot", 1000.0, 0, 8_030_000.0),
];

#[tokio::test(flavor = "multi_thread")]
async fn searches_and_joins_find_every_pair() {
    for (seed, (metric, offset, spread, tau)) in CASES.into_iter().enumerate() {
        let (ctx, all) = (session(), table(seed as u64, 200, offset, spread));
        let queries: Vec<Row> = all.iter().step_by(3).chain(&all[270..]).cloned().collect();
        register(&ctx, "docs", &all);
        register(&ctx, "queries", &queries);
        let expected = |queries: &[Row], is_own: bool, tau: f64, k: usize| {
            let mut lines = Vec::new();
            for (query, vector) in queries.iter().enumerate() {
                let others = (0..all.len()).filter(|&row| !is_own || row != query);
                let scored = |row: usize| Some((row, matching(metric, tau, vector, &all[row])?));
                let mut found: Vec<_> = others.filter_map(scored).collect();
                found.sort_by(|a, b| b.1.1.total_cmp(&a.1.1));
                found.truncate(k);
                found.sort_by_key(|pair| pair.0);
                let line = |(row, (value, _))| [query as f64, row as f64, value].map(Some).to_vec();
                lines.extend(
                    found
                        .into_iter()
                        .map(|pair: (usize, (f64, f64))| line(pair)),
                );
            }
            assert!(!lines.is_empty());
            lines
        };
        let (column, function, op, loosest) = match metric {
            "l2" => ("distance", "array_distance", "<=", f64::INFINITY),
            _ => ("similarity", "inner_product", ">=", f64::NEG_INFINITY),
        };
        let search = |arguments: String| {
            format!(
                "SELECT query_id, match_id, {column} FROM vector_search(docs, {arguments}, metric => '{metric}') ORDER BY 1, 2"
            )
        };
        let score = format!("{function}(q.v, d.v)");
        let every_pair = expected(&queries, false, tau, usize::MAX);
        for (sql, expected) in [
            (
                search(format!("queries.v, {tau:?}, NULL")),
                every_pair.clone(),
            ),
            (
                search(format!("v, {tau:?}, 3")),
                expected(&all, true, tau, 3),
            ),
            (
                search("queries.v, NULL, 4".to_owned()),
                expected(&queries, false, loosest, 4),
            ),
            (
                format!(
                    "SELECT q.id, d.id, {score} FROM queries q JOIN docs d ON {score} {op} {tau:?} ORDER BY 1, 2"
                ),
                every_pair,
            ),
        ] {
            assert_contains(
                &physical_plan(&ctx, &sql).await,
                &format!("metric={metric}"),
            );
            assert!(numbers(&ctx, &sql).await == expected, "case {seed}: {sql}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn deduplication_is_greedy_under_each_metric() {
    for (seed, (metric, offset, spread, tau)) in CASES.into_iter().enumerate() {
        let (ctx, all) = (session(), table(seed as u64, 200, offset, spread));
        let (reference, own) = all.split_at(20);
        register(&ctx, "reference", reference);
        register(&ctx, "docs", own);
        let column = if metric == "l2" {
            "distance"
        } else {
            "similarity"
        };
        let (mut kept, mut expected) = (reference.to_vec(), Vec::new());
        for row in own {
            let matches = kept
                .iter()
                .filter_map(|other| matching(metric, tau, row, other));
            let best = matches.max_by(|a, b| a.1.total_cmp(&b.1));
            expected.push(vec![best.map(|best| best.0)]);
            kept.extend(best.is_none().then(|| row.clone()));
        }
        let call = |more: &str| {
            format!("deduplicate(docs, v, {tau:?}, metric => '{metric}', window => 'exact'{more})")
        };
        let sql = format!(
            "SELECT duplicate_{column} FROM {} ORDER BY id",
            call(", against => reference")
        );
        assert!(numbers(&ctx, &sql).await == expected, "case {seed}: {sql}");

        let sql = format!(
            "SELECT id, duplicate_of, duplicate_{column} FROM {} WHERE NOT keep",
            call(", rule => 'earlier'")
        );
        let dropped = numbers(&ctx, &sql).await;
        let has_earlier = |at: &usize| {
            own[..*at]
                .iter()
                .any(|other| matching(metric, tau, &own[*at], other).is_some())
        };
        assert_eq!(dropped.len(), (0..own.len()).filter(has_earlier).count());
        for row in dropped {
            let [id, keeper] = [0, 1].map(|at| &own[row[at].unwrap() as usize]);
            assert_eq!(row[2], measure(metric, id, keeper).map(|pair| pair.0));
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_screen_and_the_window_still_work_under_an_offset() {
    let (ctx, folder) = (session(), Folder::new());
    let moved = |row: Row| row.map(|row| row.iter().map(|v| v + 500.0).collect());
    register(
        &ctx,
        "docs",
        &Vec::from_iter(rows(2, 10_000, 32).into_iter().map(moved)),
    );
    let path = folder.path("docs.lance");
    lines(&ctx, &format!("COPY docs TO '{path}'")).await;
    let search = |table: &str, window: &str| {
        format!(
            "SELECT query_id, match_id, distance FROM vector_search({table}, v, 1.3, NULL, {window}, metric => 'l2')"
        )
    };
    let exact = search("docs", "'exact'");
    let [screened, verified] = metrics(&ctx, &exact, ["pairs_screened", "pairs_verified"]).await;
    assert!(verified * 100 < screened, "{verified} of {screened}");
    let (all, near) = (
        sorted_lines(&ctx, &exact).await,
        lines(&ctx, &search("docs", "4")).await,
    );
    assert!(
        near.len() * 10 > all.len() * 9 && near.iter().all(|line| all.binary_search(line).is_ok())
    );
    let [stored, held] = [format!("'{path}'"), "docs".to_owned()].map(|table| {
        search(
            &format!("(SELECT * FROM {table} WHERE id % 5 = 0)"),
            "'exact'",
        )
    });
    assert_eq!(
        sorted_lines(&ctx, &stored).await,
        sorted_lines(&ctx, &held).await
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_index_of_the_metric_gives_the_partitions_through_appends_and_deletes() {
    let (ctx, folder) = (session(), Folder::new());
    let longer = |(at, row): (usize, Row)| {
        row.map(|row| {
            row.iter()
                .map(|v| v * (1.0 + (at % 3) as f32 / 50.0))
                .collect()
        })
    };
    register(
        &ctx,
        "docs",
        &Vec::from_iter(rows(3, 3000, 32).into_iter().enumerate().map(longer)),
    );
    for (metric, kind, tau) in [("l2", "ivf_rq", 1.3), ("dot", "ivf_flat", 11.0)] {
        let table = format!("'{}'", folder.path(&format!("{metric}.lance")));
        for statement in [
            format!("COPY (SELECT * FROM docs WHERE id < 2500) TO {table}"),
            format!(
                "CREATE INDEX ON {table} USING {kind} (v) WITH (metric = '{metric}', partitions = 12)"
            ),
            format!("CREATE EXTERNAL TABLE {metric} STORED AS LANCE LOCATION {table}"),
            format!("INSERT INTO {metric} SELECT * FROM docs WHERE id >= 2500"),
            format!("DELETE FROM {metric} WHERE id % 9 = 0"),
        ] {
            lines(&ctx, &statement).await;
        }
        let search = |table: &str, window: &str| {
            format!(
                "SELECT query_id, match_id FROM vector_search({table}, docs.v, {tau}, NULL, {window}, metric => '{metric}')"
            )
        };
        let all = sorted_lines(
            &ctx,
            &search("(SELECT * FROM docs WHERE id % 9 > 0)", "'exact'"),
        )
        .await;
        assert_eq!(sorted_lines(&ctx, &search(metric, "'full'")).await, all);
        let narrow = search(metric, "2");
        assert_contains(
            &physical_plan(&ctx, &narrow).await,
            &format!("'v_idx' ({metric};"),
        );
        let found = lines(&ctx, &narrow).await.len();
        assert!(
            all.len() > 1000 && found * 10 > all.len() * 8,
            "{found} of {}",
            all.len()
        );
        // So few rows would otherwise be one partition.
        assert!(metrics(&ctx, &narrow, ["partitions_pruned"]).await[0] > 10_000);
    }
}

#[test]
fn the_command_takes_a_metric() {
    let folder = Folder::new();
    let lines = ["[0, 0]", "[0, 1.5]", "[10, 0]", "[20, 0]"].map(|v| format!("{{\"v\": {v}}}\n"));
    folder.write("in.jsonl", lines.concat());
    let l2 = ["dedup", "in.jsonl", "--metric", "l2"];
    folder.sieve(
        &[
            &l2[..],
            &[
                "--tau",
                "2",
                "-o",
                "out.parquet",
                "--duplicates",
                "dropped.csv",
            ],
        ]
        .concat(),
    );
    assert_eq!(
        folder.select("SELECT count(*), sum(v[1]) FROM 'out.parquet'"),
        "3,30.0"
    );
    assert_eq!(
        folder.select("SELECT position, duplicate_distance FROM 'dropped.csv'"),
        "1,1.5"
    );
    for (more, reason) in [
        (&["--tau", "-1"][..], "a distance of 0 or more"),
        (
            &["--tau", "2", "--loss", "1"],
            "--loss must be a share above 0",
        ),
        (
            &["--tau", "2", "--nprobe", "0"],
            "--nprobe must be a whole number",
        ),
        // A user's own text is left as it is, even if it looks like the name of an option.
        (
            &["--tau", "2", "--id", "`tau`"],
            "in --id: 'in.jsonl' has no column '`tau`'",
        ),
    ] {
        folder.sieve_fails(&[&l2[..], more].concat(), reason);
    }
    folder.sieve_fails(&["dedup", "in.jsonl", "--tau", "2"], "from -1 to 1");
}
