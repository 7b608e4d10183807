//! Searches by an index's own codes give the rows that reading the table gives.

use std::sync::Arc;

use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use lance::dataset::WriteParams;
use lance::index::vector::VectorIndexParams;
use lance_linalg::distance::DistanceType::Cosine;

use crate::common::*;
use crate::lance_index::{index, write};

pub async fn read_from(ctx: &SessionContext, way: &str) {
    lines(ctx, &format!("SET sieve.read_from = '{way}'")).await;
}

/// Runs `sql` by the codes and by the table.
pub async fn assert_both_ways_agree(ctx: &SessionContext, sql: &str, context: &str) {
    read_from(ctx, "index").await;
    let by_codes = sorted_lines(ctx, sql).await;
    read_from(ctx, "table").await;
    let by_table = sorted_lines(ctx, sql).await;
    read_from(ctx, "auto").await;
    assert_same(&by_codes, &by_table, &format!("{context}: {sql}"));
}

/// A table that CREATE INDEX has indexed, and queries that have matches in it.
async fn indexed(
    folder: &Folder,
    count: usize,
    dimension: usize,
    partitions: usize,
) -> (String, Vec<Row>) {
    let ([table, queries], path) = (deal(rows(5, 2 * count, dimension)), folder.path("t.lance"));
    write(&path, batch(&table, 0), WriteParams::default()).await;
    let sql = format!("CREATE INDEX ON '{path}' (v) WITH (partitions = {partitions})");
    lines(&session(), &sql).await;
    (path, queries)
}

#[tokio::test(flavor = "multi_thread")]
async fn codes_of_every_width_lose_nothing_and_refuse_most() {
    let widths = [
        (4, 64),
        (5, 72),
        (6, 136),
        (7, 8),
        (7, 200),
        (8, 72),
        (9, 128),
    ];
    let kinds =
        widths.map(|(bits, dimension)| (VectorIndexParams::ivf_rq(5, bits, Cosine), dimension));
    for (at, (params, dimension)) in kinds
        .into_iter()
        .chain([(VectorIndexParams::ivf_flat(5, Cosine), 21)])
        .enumerate()
    {
        let (folder, ctx) = (Folder::new(), session());
        let ([table, queries], path) = (
            deal(rows(at as u64, 800, dimension)),
            folder.path("t.lance"),
        );
        index(
            &mut write(&path, batch(&table, 0), WriteParams::default()).await,
            &params,
        )
        .await;
        register(&ctx, "q", &queries);
        read_from(&ctx, "index").await;
        // Each threshold but the first is the score of some pair, which is then on the very edge.
        let edges = brute_force(&table, Some(&queries), 0.8, 1)
            .into_iter()
            .step_by(60);
        for tau in [0.9, 1.0]
            .into_iter()
            .chain(edges.map(|found| found.similarity - 1e-12))
        {
            for (k, most) in [("NULL", usize::MAX), ("2", 2)] {
                let found = search(&ctx, &format!("'{path}', q.v, {tau}, {k}, 'exact'")).await;
                let truth = brute_force(&table, Some(&queries), tau, most);
                assert_same(&found, &truth, &format!("kind {at}, tau {tau}"));
            }
        }
        let sql = format!("SELECT * FROM vector_search('{path}', q.v, 0.9, NULL, 'exact')");
        let matches = brute_force(&table, Some(&queries), 0.9, usize::MAX).len();
        let [verified, scanned, coded] = metrics(
            &ctx,
            &sql,
            ["pairs_verified", "rows_scanned", "queries_by_codes"],
        )
        .await;
        assert!(
            verified < 2 * matches && scanned == 0 && coded > 380,
            "kind {at}: {verified} for {matches}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_kind_of_search_stops_where_it_does_on_the_table() {
    let (folder, ctx) = (Folder::new(), session());
    let (path, queries) = indexed(&folder, 3000, 16, 60).await;
    register(&ctx, "q", &queries[..700]);
    // Whole partitions are emptied, a small segment is added, and some rows are in none.
    let mut dataset = lance::Dataset::open(&path).await.unwrap();
    dataset
        .delete("v[1] > 0 AND v[2] > 0 OR id % 7 = 0")
        .await
        .unwrap();
    for (from, then) in [(700, "OPTIMIZE TABLE"), (900, "SELECT 1 FROM")] {
        register(&ctx, &format!("new{from}"), &queries[from - 100..from]);
        lines(
            &ctx,
            &format!("INSERT INTO '{path}' SELECT id + {from}0, v FROM new{from}"),
        )
        .await;
        lines(&ctx, &format!("{then} '{path}'")).await;
    }
    let pairs = "SELECT query_id, match_id, similarity, rank FROM vector_search";
    let verdicts = "SELECT id, duplicate_of, duplicate_similarity FROM deduplicate";
    for sql in [
        format!("{pairs}('{path}', q.v, 0.7, 1, 1)"),
        format!("{pairs}('{path}', q.v, 0.6, NULL, 2)"),
        format!("{pairs}('{path}', q.v, 0.8, 3, 'full', nprobe => 2)"),
        format!("{pairs}(['{path}', q], q.v, 0.8, 3, 1)"),
        format!("{pairs}('{path}', v, 0.9, 2, 1)"),
        format!("{verdicts}(q, v, 0.8, against => '{path}', window => 1, rule => components)"),
        format!(
            "SELECT id FROM q WHERE EXISTS (SELECT 1 FROM '{path}' t WHERE cosine_similarity(t.v, q.v) >= 0.9)"
        ),
    ] {
        assert_both_ways_agree(&ctx, &sql, "after changes").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_few_queries_take_rows_and_many_move_to_one_scan() {
    let folder = Folder::new();
    let (path, queries) = indexed(&folder, 12_000, 64, 100).await;
    let fresh = |count: usize| {
        let ctx = session();
        register(&ctx, "q", &queries[..count]);
        ctx
    };
    let search = |window: &str| {
        format!(
            "SELECT query_id, match_id, similarity FROM vector_search('{path}', q.v, 0.9, 3, {window})"
        )
    };
    let names = [
        "queries",
        "queries_by_codes",
        "rows_scanned",
        "index_bytes",
        "table_bytes",
    ];
    let [all, coded, scanned, index_bytes, table_bytes] =
        metrics(&fresh(3), &search("2"), names).await;
    assert_eq!((all, coded, scanned), (3, 3, 0));
    assert!(index_bytes > 0 && index_bytes + table_bytes < 12_000 * 64 * 4 / 10);

    // These vectors have no clusters, so calibration chooses a window that spans much of the index.
    let sql = search("'auto'");
    let [all, coded, scanned, ..] = metrics(&fresh(3), &sql, names).await;
    assert_eq!((all, coded, scanned), (3, 3, 0));

    // When their number is known, no code is read for them.
    let [all, _, scanned, index_bytes, _] = metrics(&fresh(12_000), &sql, names).await;
    assert!(all > 11_500 && scanned > 11_500 && index_bytes == 0);

    // A filter hides their number, so the search starts on the codes.
    let filtered = sql.replace("q.v", "(SELECT * FROM q WHERE id % 1000 <> 999)");
    let [all, coded, scanned, index_bytes, _] = metrics(&fresh(12_000), &filtered, names).await;
    assert!(
        all > 11_500 && coded < all / 2 && (11_500..=12_000).contains(&scanned) && index_bytes > 0,
        "{coded} {scanned} {index_bytes}"
    );
    let (moving, fixed) = (fresh(12_000), fresh(12_000));
    read_from(&fixed, "index").await;
    assert_same(
        &sorted_lines(&moving, &filtered).await,
        &sorted_lines(&fixed, &filtered).await,
        "moved",
    );

    // So does a session that keeps asking.
    let (ctx, mut ways) = (fresh(20), Vec::new());
    for _ in 0..5 {
        ways.push(metrics(&ctx, &sql, ["queries_by_codes"]).await[0] > 0);
    }
    assert!(ways[0] && !ways[4], "{ways:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_many_times_the_memory_needs_no_scratch_space() {
    let (folder, free) = (Folder::new(), session());
    // 10 MB of vectors, and 3 MB of codes.
    let (path, queries) = indexed(&folder, 20_000, 128, 100).await;
    let no_disk = DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled);
    let runtime = RuntimeEnvBuilder::new()
        .with_memory_limit(2 << 20, 1.0)
        .with_disk_manager_builder(no_disk);
    let tight = SessionContext::new_with_config_rt(
        SessionConfig::new(),
        Arc::new(runtime.build().unwrap()),
    );
    datafusion_sieve::register(&tight).unwrap();
    datafusion_sieve::enable_path_tables(&tight);
    register(&tight, "q", &queries[..300]);
    register(&free, "q", &queries[..300]);
    read_from(&free, "table").await;
    let sql =
        format!("SELECT query_id, match_id, similarity FROM vector_search('{path}', q.v, 0.9)");
    assert_same(
        &sorted_lines(&tight, &sql).await,
        &sorted_lines(&free, &sql).await,
        "tight",
    );
    let [loads, scanned] = metrics(&tight, &sql, ["partition_loads", "rows_scanned"]).await;
    assert!(loads > 50 && scanned == 0, "{loads} {scanned}");
}
