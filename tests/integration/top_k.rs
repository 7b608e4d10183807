//! Top-k joins run as searches, and give the rows of the plain plan.

use datafusion::prelude::SessionContext;

use crate::common::*;

/// `a` and `b` have copies, nulls and zero vectors. `few` has two usable rows and one that is not.
async fn tables() -> SessionContext {
    let (ctx, [mut a, mut b]) = (session(), deal(rows(11, 160, 6)));
    for table in [&mut a, &mut b] {
        let first = table[0].clone();
        table.extend([None, Some(vec![0.0; 6]), Some(vec![f32::NAN; 6])]);
        table.extend(vec![first; 5]);
    }
    register(&ctx, "a", &a);
    register(&ctx, "b", &b);
    register(&ctx, "few", &[b[0].clone(), None, b[1].clone()]);
    lines(&ctx, "CREATE TABLE nothing AS SELECT * FROM b WHERE id < 0").await;
    lines(&ctx, "SET datafusion.execution.batch_size = 50").await;
    ctx
}

/// `sql` has `mark` in its plan, and the same rows without the rewrite. Returns them.
async fn same_rows(ctx: &SessionContext, sql: &str, mark: &str) -> Vec<String> {
    let plan = physical_plan(ctx, sql).await;
    assert!(plan.contains(mark), "{sql}\n{plan}");
    let found = sorted_lines(ctx, sql).await;
    lines(ctx, "SET sieve.rewrite_joins = false").await;
    assert!(!physical_plan(ctx, sql).await.contains("ThresholdIvfExec"));
    assert_eq!(found, sorted_lines(ctx, sql).await, "{sql}");
    lines(ctx, "SET sieve.rewrite_joins = true").await;
    found
}

const ORDERS: [(&str, &str); 6] = [
    ("cosine_similarity(a.v, b.v)", "DESC"),
    ("array_cosine_similarity(b.v, a.v)", "DESC NULLS LAST"),
    ("a.v <=> b.v", ""),
    ("a.v <-> b.v", ""),
    ("list_distance(a.v, b.v)", "NULLS FIRST"),
    ("a.v <#> b.v", ""),
];

#[tokio::test(flavor = "multi_thread")]
async fn windows_pick_the_same_rows() {
    let ctx = tables().await;
    for (score, direction) in ORDERS {
        let order = format!("PARTITION BY a.id ORDER BY {score} {direction}");
        for from in [
            "a, b",
            "b JOIN a ON a.id <> b.id",
            "a LEFT JOIN few b ON a.id > b.id + 3",
            "a LEFT JOIN nothing b ON true",
        ] {
            let rows = format!("{score} AS s FROM {from}");
            // With no further key, which of the tied rows gets a number is left open.
            let open = format!("SELECT a.id, {rows} QUALIFY row_number() OVER ({order}) <= 3");
            assert!(!same_rows(&ctx, &open, "k=3,").await.is_empty());
            let ranked = format!("SELECT a.id, b.id, {rows} QUALIFY rank() OVER ({order}) < 4");
            same_rows(&ctx, &ranked, "k=3 with ties").await;
            let numbered = format!(
                "SELECT * FROM (SELECT a.id, b.id AS other, row_number() OVER ({order}, b.id DESC) AS n, {rows}) \
                 WHERE n = 2"
            );
            same_rows(&ctx, &numbered, "k=2 with ties").await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn lateral_subqueries_are_windows() {
    let ctx = tables().await;
    for (score, direction) in ORDERS {
        for (join, table, condition) in [
            ("JOIN", "b", "true"),
            ("LEFT JOIN", "b", "b.id < a.id"),
            ("LEFT JOIN", "few", "b.id % 2 = a.id % 3"),
        ] {
            let order = format!("{score} {direction}, b.id");
            let lateral = format!(
                "SELECT a.id, m.* FROM a {join} LATERAL (SELECT b.id, {score} AS s, coalesce(b.id, -1) AS own \
                 FROM {table} b WHERE {condition} ORDER BY {order} LIMIT 3) m ON true WHERE a.id % 5 > 0"
            );
            let window = format!(
                "SELECT a.id, b.id, {score}, b.id + 0 FROM a {join} {table} b ON {condition} WHERE a.id % 5 > 0 \
                 QUALIFY row_number() OVER (PARTITION BY a.id ORDER BY {order}) <= 3"
            );
            let mark = if table == "b" { "k=3 with ties" } else { "" };
            let found = same_rows(&ctx, &lateral, mark).await;
            assert_eq!(found, sorted_lines(&ctx, &window).await, "{lateral}");
        }
    }
    let nearest = "LATERAL (SELECT id FROM b ORDER BY b.v <=> a.v, id";
    let second = format!("SELECT a.id, m.id FROM a, {nearest} LIMIT 1 OFFSET 1) m");
    let window = "SELECT a.id, b.id FROM a, b \
                  QUALIFY row_number() OVER (PARTITION BY a.id ORDER BY a.v <=> b.v, b.id) = 2";
    assert_eq!(
        same_rows(&ctx, &second, "k=2").await,
        sorted_lines(&ctx, window).await
    );
    // Equal outer rows each get their own, and a filter on them is tested before the search.
    let twice = format!(
        "SELECT m.id FROM (SELECT * FROM a UNION ALL SELECT * FROM a) a, {nearest} LIMIT 4) m WHERE a.id = 1"
    );
    assert_eq!(same_rows(&ctx, &twice, "k=4").await.len(), 8);
    assert_eq!(metrics(&ctx, &twice, ["queries"]).await, [2]);
    let padded = format!("SELECT 1 FROM a LEFT JOIN {nearest} LIMIT 1) m ON m.id > 3");
    assert_fails(&ctx, &padded, "takes ON true").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_best_score_needs_one_pair() {
    let ctx = tables().await;
    for (best, bound) in [
        ("max(cosine_similarity(a.v, b.v))", "> 0.9"),
        ("min(a.v <=> b.v)", "<= 0.1"),
        ("min(l2_distance(a.v, b.v))", "< 0.5"),
        ("max(dot_product(a.v, b.v))", ">= 2"),
    ] {
        let grouped =
            format!("SELECT a.id, {best} FROM a LEFT JOIN b ON a.id > b.id GROUP BY a.id");
        let all = same_rows(&ctx, &grouped, "k=1,").await;
        let some = same_rows(&ctx, &format!("{grouped} HAVING {best} {bound}"), "k=1,").await;
        assert!(!some.is_empty() && some.len() < all.len());
        let subquery = format!("(SELECT {best} FROM b WHERE a.id > b.id)");
        let value = format!("SELECT a.id, {subquery} FROM a");
        assert_eq!(same_rows(&ctx, &value, "k=1,").await, all);
        let lateral = format!("SELECT a.id, m.s FROM a, LATERAL {subquery} m(s)");
        assert_eq!(same_rows(&ctx, &lateral, "k=1,").await, all);
        let tested = format!("SELECT a.id FROM a WHERE {subquery} {bound}");
        assert_eq!(same_rows(&ctx, &tested, "k=1,").await.len(), some.len());
        same_rows(
            &ctx,
            &format!("SELECT a.id % 4, {best} FROM a, b GROUP BY 1"),
            "k=1,",
        )
        .await;
    }
    let first = "SELECT DISTINCT ON (a.id) a.id, b.id FROM a, b ORDER BY a.id, a.v <-> b.v, b.id";
    same_rows(&ctx, first, "k=1 with ties").await;
    let closest = "SELECT a.id, b.id FROM a, b ORDER BY a.v <=> b.v, 1, 2 LIMIT 20";
    same_rows(&ctx, closest, "k=20 with ties").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn what_needs_every_pair_gets_them() {
    let ctx = tables().await;
    let window = "OVER (PARTITION BY a.id ORDER BY a.v <=> b.v)";
    for sql in [
        "SELECT a.id, min(cosine_similarity(a.v, b.v)) FROM a, b GROUP BY 1".to_owned(),
        "SELECT a.id, min(a.v <-> b.v), count(*) FROM a, b GROUP BY 1".to_owned(),
        "SELECT a.id + b.id, min(a.v <-> b.v) FROM a, b GROUP BY 1".to_owned(),
        "SELECT a.id, min(a.v <-> b.v) FROM a JOIN b ON a.v <-> b.v > 0 GROUP BY 1".to_owned(),
        format!("SELECT a.id FROM a, b QUALIFY dense_rank() {window} <= 2"),
        format!("SELECT a.id FROM a, b QUALIFY rank() {window} >= 2"),
        format!("SELECT count(*) OVER () FROM a, b QUALIFY rank() {window} <= 2"),
    ] {
        let found = sorted_lines(&ctx, &sql).await;
        lines(&ctx, "SET sieve.rewrite_joins = false").await;
        assert_eq!(found, sorted_lines(&ctx, &sql).await, "{sql}");
        lines(&ctx, "SET sieve.rewrite_joins = true").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_vector_searches_an_indexed_table() {
    let (ctx, folder) = (tables().await, Folder::new());
    register(&ctx, "many", &rows(3, 2000, 8));
    let path = folder.path("docs.lance");
    lines(&ctx, &format!("COPY many TO '{path}'")).await;
    let statement = |filter: &str, order: &str| {
        format!(
            "SELECT id, v <=> '[1,0,2,0,0,-1,0,3]' AS d FROM '{path}' WHERE {filter} ORDER BY d {order}, id LIMIT 15"
        )
    };
    let scanned = same_rows(&ctx, &statement("true", ""), "ScanExec").await;
    lines(
        &ctx,
        &format!("CREATE INDEX ON '{path}' USING ivf_flat (v) WITH (partitions = 4)"),
    )
    .await;
    assert_eq!(
        same_rows(&ctx, &statement("true", ""), "IVF_FLAT").await,
        scanned
    );
    for filter in ["true", "id % 2 = 0", "id < 10"] {
        same_rows(&ctx, &statement(filter, "NULLS FIRST"), "IVF_FLAT").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_screen_refuses_most_pairs_with_no_threshold() {
    let (ctx, [a, b]) = (session(), deal(rows(4, 34_000, 32)));
    register(&ctx, "a", &a[..1100]);
    register(&ctx, "b", &b);
    let search = "SELECT query_id, match_id, similarity FROM vector_search(b, a.v, NULL, 5)";
    let window = "SELECT a.id, b.id, cosine_similarity(a.v, b.v) AS s FROM a, b \
                  QUALIFY row_number() OVER (PARTITION BY a.id ORDER BY s DESC NULLS LAST, b.id) <= 5 AND s IS NOT NULL";
    for sql in [search, window] {
        let [screened, verified] = metrics(&ctx, sql, ["pairs_screened", "pairs_verified"]).await;
        assert!(
            verified > 0 && verified * 50 < screened,
            "{verified} of {screened}"
        );
    }
    let found = sorted_lines(&ctx, search).await;
    assert_eq!(found, sorted_lines(&ctx, window).await);
    let mut first = sorted_lines(&ctx, &format!("{search} WHERE query_id < 3")).await;
    first.retain(|line| found.contains(line));
    lines(&ctx, "SET sieve.rewrite_joins = false").await;
    let brute_force = window.replace("FROM a, b", "FROM a, b WHERE a.id < 3");
    assert_eq!(first, sorted_lines(&ctx, &brute_force).await);
}
