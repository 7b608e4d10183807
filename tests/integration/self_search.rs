//! A self-search under `'auto'`, which is a join of the table with itself.

use rand::Rng;

use crate::common::*;

/// With a cluster of `dense` rows that all match, a tenth of them identical, spread through the table.
fn with_cluster(seed: u64, count: usize, dense: usize) -> Vec<Row> {
    let (mut all, mut random) = (rows(seed, count, 16), seeded(seed));
    for (at, row) in all.iter_mut().step_by(count / dense).enumerate() {
        let noise = if at % 10 == 0 { 0.0 } else { 0.6 };
        *row = Some(
            (0..16)
                .map(|_| 1.0 + noise * random.random_range(-1.0..1.0))
                .collect(),
        );
    }
    all
}

#[tokio::test(flavor = "multi_thread")]
async fn a_small_table_gives_brute_force_from_memory_and_from_lance() {
    let (ctx, folder, all) = (session(), Folder::new(), with_cluster(1, 1500, 150));
    register(&ctx, "t", &all);
    let lance = format!("'{}'", folder.path("t.lance"));
    lines(&ctx, &format!("COPY t TO {lance}")).await;
    for (k, count) in [("1", 1), ("10", 10), ("NULL", usize::MAX)] {
        let truth = brute_force(&all, None, 0.9, count);
        for table in ["t", &lance] {
            let arguments = format!("{table}, v, 0.9, {k}, 'auto'");
            assert_same(&search(&ctx, &arguments).await, &truth, &arguments);
        }
    }
    let usable = all.iter().filter(|row| cosine(row, row).is_some()).count();
    let sql = "SELECT count(*) FROM vector_search(t, v, 0.9, 10, 'auto')";
    let counts = metrics(&ctx, sql, ["queries", "skipped_queries", "skipped_rows"]).await;
    assert_eq!(counts, [usable, all.len() - usable, all.len() - usable]);
    for empty in ["false", "v IS NULL"] {
        let arguments = format!("(SELECT * FROM t WHERE {empty}), v, 0.9, 10, 'auto'");
        assert!(search(&ctx, &arguments).await.is_empty());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_table_meets_its_loss_with_less_work_than_a_window() {
    let ctx = session();
    // Enough crowded rows that they are clustered too.
    for dense in [300, 10_000] {
        register(&ctx, "t", &with_cluster(2, 40_000, dense));
        let truth = search(&ctx, "t, v, 0.95, 3, 'exact'").await;
        let found = search(&ctx, "t, v, 0.95, 3, 'auto'").await;
        assert!(
            recall(&found, &truth) >= 0.995,
            "{}",
            recall(&found, &truth)
        );
        assert!(
            found
                .iter()
                .all(|own| own.similarity >= 0.95 && own.query != own.row)
        );
        let screened = async |window: &str| {
            let sql = format!("SELECT count(*) FROM vector_search(t, v, 0.95, 3, {window})");
            metrics(&ctx, &sql, ["pairs_screened"]).await[0]
        };
        assert!(dense > 300 || 2 * screened("'auto'").await < screened("8").await);
        ctx.deregister_table("t").unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn matches_that_outgrow_memory_still_come_from_the_join() {
    // Groups of 40 copies: each row's matches are listed, and are far larger than its vector.
    let distinct = rows(3, 400, 16);
    let all: Vec<Row> = (0..16_000).map(|at| distinct[at % 400].clone()).collect();
    let ctx = session();
    register(&ctx, "t", &all);
    let truth = search(&ctx, "t, v, 0.9999, 2, 'exact'").await;
    let sql = "SELECT count(*) FROM vector_search(t, v, 0.9999, 2, 'auto')";
    assert_same(
        &search(&ctx, "t, v, 0.9999, 2, 'auto'").await,
        &truth,
        "joined",
    );
    let work = ["partitions_pruned", "partitions_visited"];
    let unlimited = metrics(&ctx, sql, work).await;
    lines(&ctx, "SET datafusion.runtime.memory_limit = '8M'").await;
    assert_eq!(metrics(&ctx, sql, work).await, unlimited);
    let select = |window: &str| {
        format!(
            "SELECT count(*), sum(query_id * match_id) FROM vector_search(t, v, 0.9999, 2, {window})"
        )
    };
    assert_eq!(
        text(&ctx, &select("'auto'")).await,
        text(&ctx, &select("'exact'")).await
    );
}
