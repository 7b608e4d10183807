//! `vector_search` on a transient index, against brute force.

use datafusion::prelude::SessionContext;
use datafusion::scalar::ScalarValue;
use datafusion_sieve::{VectorSearch, Window};
use rand::Rng;

use crate::common::*;

/// Enough rows to be clustered, and queries that have matches among them.
fn large() -> (SessionContext, Vec<Row>, Vec<Row>) {
    let mut table = rows(1, 12_500, 16);
    let queries = table.split_off(12_000);
    let ctx = session();
    register(&ctx, "t", &table);
    register(&ctx, "q", &queries);
    (ctx, table, queries)
}

#[tokio::test(flavor = "multi_thread")]
async fn exact_equals_brute_force_at_any_size_threshold_and_k() {
    for seed in 0..25 {
        let mut random = seeded(seed);
        let (count, dimension) = (
            random.random_range(30..600),
            [2, 3, 7, 33, 100][seed as usize % 5],
        );
        let [table, queries] = deal(rows(seed, count, dimension));
        let ctx = session();
        register(&ctx, "t", &table);
        register(&ctx, "q", &queries);
        let tau = [-1.0, 0.0, 0.5, 0.9][random.random_range(0..4)];
        let (k, written) = [(1, "1"), (7, "7"), (usize::MAX, "NULL")][random.random_range(0..3)];
        for (column, queries) in [("v", None), ("q.v", Some(&queries[..]))] {
            let arguments = format!("t, {column}, {tau}, {written}, 'exact'");
            assert_same(
                &search(&ctx, &arguments).await,
                &brute_force(&table, queries, tau, k),
                &arguments,
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_window_and_nprobe_lose_matches() {
    let (ctx, table, queries) = large();
    let truth = brute_force(&table, Some(&queries), 0.8, usize::MAX);
    for everywhere in ["'exact'", "'full'", "1000"] {
        assert_same(
            &search(&ctx, &format!("t, q.v, 0.8, NULL, {everywhere}")).await,
            &truth,
            everywhere,
        );
    }
    let mut recalls = Vec::new();
    for narrow in ["8, nprobe => 1", "1", "3", "8"] {
        let found = search(&ctx, &format!("t, q.v, 0.8, NULL, {narrow}")).await;
        assert!(found.iter().all(|f| {
            (cosine(&queries[f.query], &table[f.row]).unwrap() - f.similarity).abs() < 1e-12
        }));
        assert_eq!(recall(&truth, &found), 1.0, "a false match");
        recalls.push(recall(&found, &truth));
    }
    assert!(
        recalls.is_sorted_by(|a, b| a < b) && recalls[3] > 0.97,
        "{recalls:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn no_setting_changes_the_rows() {
    let (folder, ctx) = (Folder::new(), session());
    let table = rows(2, 10_000, 16);
    for (at, part) in table.chunks(900).enumerate() {
        write_parquet(
            folder.path(&format!("{at}.parquet")),
            &batch(part, at as i64 * 900),
        );
    }
    lines(
        &ctx,
        "SET datafusion.optimizer.repartition_file_min_size = 1",
    )
    .await;
    let arguments = format!(
        "(SELECT * FROM '{}' WHERE id >= 0), v, 0.85, 2, 2",
        folder.path("*.parquet")
    );
    register(&ctx, "t", &table);
    let expected = search(&ctx, "t, v, 0.85, 2, 2").await;
    for setting in [
        "sieve.scheduler = continuous",
        "sieve.scheduler = serial",
        "sieve.scheduler = lookahead",
        "sieve.kernel = portable",
        "datafusion.execution.target_partitions = 1",
        "datafusion.execution.target_partitions = 7",
        "datafusion.execution.batch_size = 333",
    ] {
        lines(&ctx, &format!("SET {setting}")).await;
        assert_same(&search(&ctx, &arguments).await, &expected, setting);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_list_and_element_type_gives_the_same_rows() {
    let whole = |row: Row| {
        Some(
            row?.iter()
                .map(|v| (v * 40.0).round().clamp(-99.0, 99.0))
                .collect(),
        )
    };
    let table: Vec<Row> = rows(3, 200, 9).into_iter().map(whole).collect();
    let (ctx, truth) = (session(), brute_force(&table, Some(&table), 0.8, 10));
    register(&ctx, "t", &table);
    for element in [
        "Float16", "Float32", "Float64", "Int8", "Int16", "Int32", "Int64",
    ] {
        for list in [
            format!("List({element})"),
            format!("LargeList({element})"),
            format!("FixedSizeList(9, {element})"),
        ] {
            let arguments = format!("(SELECT id, arrow_cast(v, '{list}') AS w FROM t), t.v, 0.8");
            assert_same(&search(&ctx, &arguments).await, &truth, &list);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn explain_shows_the_parameters_and_analyze_the_work() {
    let (ctx, table, queries) = large();
    lines(&ctx, "SET sieve.kernel = portable").await;
    let sql = "SELECT match_id FROM vector_search(t, q.v, 0.9, 5, 3)";
    let expected = "ThresholdIvfExec: tau=0.9, k=5, window=3, nprobe=90, index=transient, scheduler=lookahead, kernel=portable, output=[match_id]";
    assert_contains(&physical_plan(&ctx, sql).await, expected);

    let unusable = |rows: &[Row]| rows.iter().filter(|row| cosine(row, row).is_none()).count();
    let names = [
        "queries",
        "skipped_queries",
        "skipped_rows",
        "partitions_visited",
        "partitions_pruned",
        "partition_loads",
        "microbatches",
        "mean_microbatch",
        "pairs_screened",
        "pairs_verified",
    ];
    let [
        count,
        skipped,
        skipped_rows,
        visited,
        pruned,
        loads,
        microbatches,
        mean,
        screened,
        verified,
    ] = metrics(&ctx, sql, names).await;
    assert_eq!(
        (count + skipped, skipped, skipped_rows),
        (500, unusable(&queries), unusable(&table))
    );
    assert_eq!(visited + pruned, count * loads);
    assert!(
        visited >= 3 * count && pruned > visited && mean == visited / microbatches && mean > 10
    );
    assert!(verified > 0 && verified * 100 < screened);
    let analyzed = text(&ctx, &format!("EXPLAIN ANALYZE {sql}")).await;
    for name in names.into_iter().chain([
        "index_time",
        "rank_time",
        "load_time",
        "search_time",
        "output_time",
    ]) {
        assert_contains(&analyzed, &format!("{name}="));
    }

    lines(&ctx, "SET sieve.scheduler = serial").await;
    assert_eq!(
        metrics(&ctx, sql, ["partitions_visited", "microbatches"]).await,
        [visited; 2]
    );
}

#[tokio::test]
async fn plain_ctx_sql_finds_names_and_paths_that_are_only_arguments() {
    let (ctx, folder, table) = (SessionContext::new(), Folder::new(), rows(4, 80, 4));
    register(&ctx, "t", &table);
    datafusion_sieve::register(&ctx).unwrap();
    write_parquet(folder.path("T.parquet"), &batch(&table, 0));
    for name in [
        "t".to_owned(),
        "'public.t'".to_owned(),
        format!("'{}'", folder.path("T.parquet")),
    ] {
        let frame = ctx
            .sql(&format!("SELECT * FROM vector_search({name}, v, 0.9)"))
            .await;
        assert_eq!(
            frame.unwrap().count().await.unwrap(),
            brute_force(&table, None, 0.9, 10).len()
        );
    }
}

#[tokio::test]
async fn placeholders_bind_and_the_builder_gives_what_sql_does() {
    let (ctx, [table, queries]) = (session(), deal(rows(5, 300, 4)));
    register(&ctx, "t", &table);
    register(&ctx, "q", &queries);
    let vector = ctx
        .sql("SELECT v FROM q WHERE id = 3")
        .await
        .unwrap()
        .collect()
        .await
        .unwrap();
    let values = vec![
        ScalarValue::try_from_array(vector[0].column(0), 0).unwrap(),
        0.5.into(),
        4.into(),
    ];
    let frame = ctx
        .sql("SELECT match_id FROM vector_search(t, $1, $2, $3) ORDER BY rank")
        .await
        .unwrap();
    let found = cells(
        &frame
            .with_param_values(values)
            .unwrap()
            .collect()
            .await
            .unwrap(),
    )
    .concat();
    let truth = brute_force(&table, Some(&queries[3..4]), 0.5, 4);
    assert_same(
        &found,
        &truth.iter().map(|f| f.row.to_string()).collect::<Vec<_>>(),
        "placeholders",
    );

    let search = VectorSearch::new(ctx.table("t").await.unwrap(), "v", 0.9)
        .queries(ctx.table("q").await.unwrap(), "v");
    assert_contains(
        &search.clone().nprobe(0).build().unwrap_err().to_string(),
        "nprobe must be",
    );
    ctx.register_table(
        "built",
        search
            .k(None)
            .window(Window::Exact)
            .build()
            .unwrap()
            .into_view(),
    )
    .unwrap();
    let expected = sorted_lines(
        &ctx,
        "SELECT * FROM vector_search(t, q.v, 0.9, NULL, 'exact')",
    )
    .await;
    assert_same(
        &sorted_lines(&ctx, "SELECT * FROM built").await,
        &expected,
        "builder",
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn shards_merge_into_one_top_k() {
    let (ctx, table, queries) = large();
    let shards = "[(SELECT * FROM t WHERE id < 9000), (SELECT * FROM t WHERE false), (SELECT * FROM t WHERE id >= 9000)]";
    let found = search(&ctx, &format!("{shards}, q.v, 0.7, 3, 'full'")).await;
    assert_same(
        &found,
        &brute_force(&table, Some(&queries), 0.7, 3),
        "queries",
    );
    let found = search(
        &ctx,
        "[(SELECT * FROM q WHERE id < 200), (SELECT * FROM q WHERE id >= 200)], v, 0.7, 3",
    )
    .await;
    assert_same(&found, &brute_force(&queries, None, 0.7, 3), "own rows");
}
