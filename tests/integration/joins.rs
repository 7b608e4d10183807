//! Similarity joins, LATERAL and pushdown.

use datafusion::prelude::SessionContext;
use rand::seq::IndexedRandom;

use crate::common::*;

const SEARCH: &str = "ThresholdIvfExec";

/// Tables `a` and `b`, with null, zero and repeated vectors, and pairs at exactly 0.6, 0.8 and 1.
async fn tables() -> SessionContext {
    let (ctx, mut sides) = (session(), deal::<2>(rows(1, 130, 4)));
    for (name, side) in ["a", "b"].into_iter().zip(&mut sides) {
        side.extend(
            [[1.0, 0.0], [3.0, 4.0], [4.0, 3.0], [0.0, 0.0], [0.0, 2.0]]
                .map(|[x, y]| Some(vec![x, y, 0.0, 0.0])),
        );
        side.push(None);
        register(&ctx, &format!("raw_{name}"), side);
        let columns = "id, v, nullif(id % 4, 3) AS lang, named_struct('w', v) AS s";
        lines(
            &ctx,
            &format!("CREATE TABLE {name} AS SELECT {columns} FROM raw_{name}"),
        )
        .await;
    }
    ctx
}

/// The rows with the rewrite on, which must be those with it off.
async fn both_ways(ctx: &SessionContext, sql: &str) -> Vec<String> {
    lines(ctx, "SET sieve.rewrite_joins = false").await;
    assert!(!physical_plan(ctx, sql).await.contains(SEARCH));
    let expected = sorted_lines(ctx, sql).await;
    lines(ctx, "SET sieve.rewrite_joins = true").await;
    assert_eq!(sorted_lines(ctx, sql).await, expected, "{sql}");
    expected
}

const THRESHOLDS: [&str; 14] = [
    "cosine_similarity(a.v, b.v) >= T",
    "cosine_similarity(b.v, a.v) > T",
    "T <= cosine_similarity(a.v, b.v)",
    "T < cosine_similarity(a.v, b.v)",
    "NOT (cosine_similarity(a.v, b.v) < T)",
    "cosine_distance(a.v, b.v) <= 1 - T",
    "1 - T > cosine_distance(b.v, a.v)",
    "1 - cosine_distance(a.v, b.v) >= T",
    "1 - cosine_similarity(a.v, b.v) <= 1 - T",
    "cosine_similarity(a.v, b.v) BETWEEN T AND T + 0.15",
    "CAST(cosine_similarity(a.v, b.v) AS FLOAT) >= CAST(T AS FLOAT)",
    "CAST(cosine_similarity(a.v, b.v) AS DECIMAL(5, 2)) >= CAST(T AS DECIMAL(5, 2))",
    "cosine_similarity(CAST(a.v AS DOUBLE[]), b.v) >= T",
    "cosine_similarity(a.s['w'], b.s['w']) >= T",
];

const EXTRAS: [&str; 6] = [
    "true",
    "a.id < b.id",
    "a.lang = b.lang",
    "a.lang IS NOT DISTINCT FROM b.lang",
    "b.lang = 1",
    "a.id > 20 AND a.id + b.id < 100",
];

const SHAPES: [&str; 12] = [
    "SELECT a.id, b.id, cosine_similarity(a.v, b.v) FROM a JOIN b ON COND",
    "SELECT * FROM a, b WHERE COND",
    "SELECT a.id, b.id, cosine_similarity(b.v, a.v) AS score FROM a LEFT JOIN b ON COND ORDER BY score",
    "SELECT a.id, b.id FROM a RIGHT JOIN b ON COND",
    "SELECT id FROM a WHERE EXISTS (SELECT 1 FROM b WHERE COND)",
    "SELECT * FROM a WHERE NOT EXISTS (SELECT * FROM b WHERE COND)",
    "SELECT a.lang, count(*), max(cosine_similarity(a.v, b.v)) FROM a JOIN b ON COND GROUP BY a.lang",
    "SELECT count(*) FROM a JOIN a AS b ON COND",
    "WITH b AS (SELECT * FROM a WHERE id % 2 = 0) SELECT a.id, b.id FROM a JOIN b ON COND",
    "SELECT a.id, b.id, c.id FROM a JOIN raw_b c ON c.id = a.id JOIN b ON COND",
    "SELECT a.id, b.id FROM a LEFT JOIN b ON COND WHERE a.lang = 2 AND b.id IS NULL",
    "SELECT b.id FROM a RIGHT ANTI JOIN b ON COND",
];

#[tokio::test(flavor = "multi_thread")]
async fn the_rewrite_changes_no_result() {
    let (ctx, mut random, mut rows) = (tables().await, seeded(0), 0);
    for _ in 0..150 {
        let tau = ["0.6", "0.8", "1.0", "0.0", "0.93", "-1.5", "1.5"]
            .choose(&mut random)
            .unwrap();
        let threshold = THRESHOLDS
            .choose(&mut random)
            .unwrap()
            .replace(" T", &format!(" {tau}"))
            .replace("(T", &format!("({tau}"));
        let threshold = threshold
            .strip_prefix('T')
            .map_or(threshold.clone(), |rest| format!("{tau}{rest}"));
        let condition = format!("{threshold} AND {}", EXTRAS.choose(&mut random).unwrap());
        rows += both_ways(
            &ctx,
            &SHAPES
                .choose(&mut random)
                .unwrap()
                .replace("COND", &condition),
        )
        .await
        .len();
    }
    assert!(rows > 10_000);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_form_is_recognised() {
    let ctx = tables().await;
    lines(&ctx, "CREATE VIEW scored AS SELECT a.id, b.id AS other, cosine_similarity(a.v, b.v) AS score FROM a CROSS JOIN b").await;
    let plain = "cosine_similarity(a.v, b.v) >= 0.8";
    let at = |threshold: &str| {
        format!(" {threshold}")
            .replace(" T", " 0.8")
            .replace("(T", "(0.8")
    };
    let statements = (THRESHOLDS
        .map(|threshold| SHAPES[0].replace("COND", &at(threshold)))
        .into_iter())
    .chain(EXTRAS.map(|extra| SHAPES[0].replace("COND", &format!("{plain} AND {extra}"))))
    .chain(SHAPES.map(|shape| shape.replace("COND", plain)))
    .chain(["SELECT * FROM scored WHERE score > 0.8".to_owned()]);
    for sql in statements {
        let plan = physical_plan(&ctx, &sql).await;
        assert!(
            plan.contains(SEARCH) && plan.contains("window=exact") && !plan.contains("NestedLoop"),
            "{sql}\n{plan}"
        );
        assert!(!both_ways(&ctx, &sql).await.is_empty(), "{sql}");
    }
    // The score comes from the search, and no vector is copied.
    assert_contains(
        &physical_plan(&ctx, "SELECT score FROM scored WHERE score >= 0.8").await,
        "output=[__similarity",
    );
    lines(
        &ctx,
        &format!(
            "PREPARE pairs(DOUBLE) AS {}",
            SHAPES[0].replace("COND", "cosine_similarity(a.v, b.v) >= $1")
        ),
    )
    .await;
    assert_eq!(
        sorted_lines(&ctx, "EXECUTE pairs(0.8)").await,
        both_ways(&ctx, &SHAPES[0].replace("COND", plain)).await
    );
    assert!(metrics(&ctx, "EXECUTE pairs(0.8)", ["pairs_screened"]).await[0] > 0);
    lines(&ctx, "SET sieve.join_window = 8").await;
    assert_contains(
        &physical_plan(&ctx, &SHAPES[0].replace("COND", plain)).await,
        "window=8",
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_selective_key_keeps_its_hash_join_and_an_upper_bound_its_loop() {
    let ctx = tables().await;
    for shape in [0, 2, 4, 5] {
        for threshold in [
            "cosine_similarity(a.v, b.v) >= 0.6",
            "cosine_distance(a.v, b.v) < 0.4",
            "cosine_similarity(a.v, b.v) BETWEEN 0.6 AND 0.9",
        ] {
            let sql = SHAPES[shape].replace("COND", &format!("{threshold} AND a.id = b.id"));
            let plan = physical_plan(&ctx, &sql).await;
            assert!(
                plan.contains("HashJoinExec") && !plan.contains(SEARCH),
                "{plan}"
            );
            assert!(!both_ways(&ctx, &sql).await.is_empty());
        }
    }
    for condition in [
        "cosine_similarity(a.v, b.v) <= 0.5",
        "cosine_similarity(a.v, b.v) > 0.9 OR a.id < b.id",
    ] {
        assert!(
            !physical_plan(&ctx, &SHAPES[0].replace("COND", condition))
                .await
                .contains(SEARCH)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_indexed_side_is_searched_or_else_the_smaller_and_exists_stops_at_one_match() {
    let (ctx, folder) = (session(), Folder::new());
    let large = vec![Some(vec![1.0; 8]); 3000];
    register(&ctx, "large", &large);
    register(&ctx, "small", &large[..10]);
    let path = folder.path("large.lance");
    lines(&ctx, &format!("COPY large TO '{path}'")).await;
    lines(
        &ctx,
        &format!("CREATE INDEX ON '{path}' USING ivf_flat (v)"),
    )
    .await;
    for (other, queries) in [("large".to_owned(), 3000), (format!("'{path}'"), 10)] {
        for from in [format!("small a, {other} b"), format!("{other} a, small b")] {
            let sql =
                format!("SELECT count(*) FROM {from} WHERE cosine_similarity(a.v, b.v) >= 0.9");
            assert_eq!(metrics(&ctx, &sql, ["queries"]).await, [queries], "{from}");
            assert_eq!(text(&ctx, &sql).await, "30000");
        }
    }
    register(&ctx, "t", &rows(2, 2000, 4));
    for extra in ["true", "a.id > b.id", "a.id <> b.id"] {
        let exists = format!(
            "SELECT 1 FROM t a WHERE EXISTS (SELECT 1 FROM t b WHERE cosine_similarity(a.v, b.v) >= 0.5 AND {extra})"
        );
        assert!(
            metrics(&ctx, &exists, ["pairs_verified"]).await[0] < 2 * 2000,
            "{extra}"
        );
    }
    // Nor are the other partitions screened for a query that has its match.
    register(&ctx, "u", &rows(2, 40_000, 4));
    let exists = "SELECT 1 FROM u a WHERE EXISTS (SELECT 1 FROM u b WHERE cosine_similarity(a.v, b.v) >= 0.5)";
    lines(&ctx, "SET datafusion.execution.target_partitions = 1").await;
    let [screened] = metrics(&ctx, exists, ["pairs_screened"]).await;
    assert!(screened < 40_000 * 40_000 / 2, "{screened}");
}

#[tokio::test(flavor = "multi_thread")]
async fn lateral_is_one_batched_search() {
    let ctx = tables().await;
    let matches = "vector_search(raw_b, raw_a.v, 0.8, 2)";
    for (lateral, join) in [
        (
            "a, LATERAL vector_search(raw_b, a.v, 0.8, 2) m",
            "a JOIN MATCHES m ON query_id = a.id",
        ),
        (
            "a CROSS JOIN LATERAL vector_search(raw_b, a.s['w'], tau => 0.8, k => 2)",
            "a JOIN MATCHES m ON query_id = a.id",
        ),
        (
            "a JOIN LATERAL vector_search(raw_b, v, 0.8, 2) m ON match_id > a.id",
            "a JOIN MATCHES m ON query_id = a.id AND match_id > a.id",
        ),
        (
            "a LEFT JOIN LATERAL vector_search(raw_b, a.v, 0.8, 2) m ON true",
            "a LEFT JOIN MATCHES m ON query_id = a.id",
        ),
        (
            "a LEFT JOIN LATERAL vector_search(raw_b, a.v, 0.8, 2) m ON m.rank = 2",
            "a LEFT JOIN MATCHES m ON query_id = a.id AND m.rank = 2",
        ),
    ] {
        let select = |from: &str| {
            format!("SELECT a.id, a.v, match_id, similarity, rank FROM {from} WHERE a.id > 3")
        };
        let expected = sorted_lines(&ctx, &select(&join.replace("MATCHES", matches))).await;
        assert_same(
            &sorted_lines(&ctx, &select(lateral)).await,
            &expected,
            lateral,
        );
        let plan = physical_plan(&ctx, &select(lateral)).await;
        assert!(
            plan.matches(SEARCH).count() == 1 && !plan.contains("JoinExec"),
            "{plan}"
        );
    }
    let frame = ctx
        .sql("SELECT * FROM raw_a, LATERAL vector_search(raw_b, raw_a.v, 0.8)")
        .await
        .unwrap();
    let names: Vec<&String> = frame
        .schema()
        .fields()
        .iter()
        .map(|field| field.name())
        .collect();
    assert_eq!(names, ["id", "v", "match_id", "similarity", "rank"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn query_filters_go_below_the_search_and_no_others_do() {
    let (ctx, folder, [table, queries]) = (session(), Folder::new(), deal(rows(3, 1200, 4)));
    register(&ctx, "t", &table);
    register(&ctx, "q", &queries);
    for (column, rows) in [("q.v", Some(&queries[..])), ("v", None)] {
        let truth = brute_force(&table, rows, 0.9, 2);
        let sql = format!(
            "SELECT query_id, match_id FROM vector_search(t, {column}, 0.9, 2) s WHERE query_id < 50 AND match_id % 2 = 0 ORDER BY 1, rank"
        );
        let wanted = truth.iter().filter(|f| f.query < 50 && f.row % 2 == 0);
        assert_same(
            &lines(&ctx, &sql).await,
            &wanted
                .map(|f| format!("{} {}", f.query, f.row))
                .collect::<Vec<_>>(),
            column,
        );
        assert!(metrics(&ctx, &sql, ["queries"]).await[0] <= 50);
    }
    // Pushed into the input, a coin toss would change ranks, groups and verdicts.
    for from in [
        "vector_search(t, q.v, 0.9)",
        "duplicate_groups((SELECT query_id, match_id FROM vector_search(t, v, 0.995)))",
        "deduplicate(t, v, 0.99)",
    ] {
        let all = sorted_lines(&ctx, &format!("SELECT * FROM {from}")).await;
        for sql in [
            format!("SELECT * FROM {from} WHERE random() < 0.5"),
            format!("SELECT s.* FROM {from} s JOIN (SELECT 1) ON random() < 0.5"),
        ] {
            let some = lines(&ctx, &sql).await;
            assert!(
                some.iter().all(|row| all.binary_search(row).is_ok()),
                "{sql}"
            );
            assert!(
                some.len() * 4 > all.len() && some.len() * 4 < 3 * all.len(),
                "{sql}"
            );
        }
    }
    let path = folder.path("wide.parquet");
    lines(
        &ctx,
        &format!("COPY (SELECT *, 'x' AS title, 'y' AS body FROM t) TO '{path}'"),
    )
    .await;
    let plan = physical_plan(
        &ctx,
        &format!("SELECT match_title FROM vector_search('{path}', v, 0.9)"),
    )
    .await;
    assert!(
        plan.contains("projection=[v, title]") && plan.contains("output=[match_title]"),
        "{plan}"
    );
    let plan = ctx
        .sql("SELECT * FROM vector_search(t, q.v, 0.9)")
        .await
        .unwrap()
        .create_physical_plan()
        .await
        .unwrap();
    assert_eq!(
        plan.partition_statistics(None)
            .unwrap()
            .num_rows
            .to_string(),
        "Inexact(600)"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_join_on_an_order_passes_over_the_partitions_that_cannot_meet_it() {
    let ctx = session();
    register(&ctx, "raw", &rows(30, 20_000, 16));
    let key = "CASE WHEN id % 7 > 0 THEN id / 3 END AS key";
    lines(
        &ctx,
        &format!("CREATE VIEW t AS SELECT id, v, {key} FROM raw"),
    )
    .await;
    let join = |condition: String| {
        format!(
            "SELECT a.id, b.id FROM t a JOIN t b ON cosine_similarity(a.v, b.v) >= 0.97 AND {condition}"
        )
    };
    for op in ["<", "<=", ">", ">="] {
        // The search cannot test the second.
        let [inside, after] =
            [format!("a.key {op} b.key"), format!("a.key - b.key {op} 0")].map(join);
        let found = sorted_lines(&ctx, &inside).await;
        assert!(
            found.len() > 100 && found == sorted_lines(&ctx, &after).await,
            "{op}"
        );
        let [screened] = metrics(&ctx, &inside, ["pairs_screened"]).await;
        assert!(screened < 20_000 * 20_000 * 2 / 3, "{op}: {screened}");
    }
}
