//! `duplicate_groups` over a search: the groups of all its matches, and a warning if k hides some.

use datafusion::prelude::SessionContext;

use crate::common::*;

const DEDUPLICATION: &str = "DeduplicateExec";

/// Returns scattered rows, and then `near_copies` different rows that all match each other.
fn with_a_dense_cluster(scattered: usize, near_copies: usize) -> Vec<Row> {
    let nudge = |noise: Vec<f32>| Some(noise.iter().map(|v| 1.0 + v * 0.02).collect());
    let cluster = rows(2, near_copies, 8).into_iter().flatten().map(nudge);
    rows(1, scattered, 8).into_iter().chain(cluster).collect()
}

/// Checks that `edges` give the groups that they give once stored, and returns the statement's plan.
async fn plan_with_the_same_groups(ctx: &SessionContext, edges: &str) -> String {
    lines(ctx, &format!("CREATE OR REPLACE TABLE stored AS {edges}")).await;
    let expected = sorted_lines(ctx, "SELECT * FROM duplicate_groups(stored)").await;
    let sql = format!("SELECT * FROM duplicate_groups(({edges}))");
    assert!(!expected.is_empty(), "{sql}");
    assert_same(&sorted_lines(ctx, &sql).await, &expected, &sql);
    physical_plan(ctx, &sql).await
}

#[tokio::test(flavor = "multi_thread")]
async fn all_the_matches_of_a_table_with_itself_are_grouped_by_a_deduplication() {
    let ctx = session();
    let folder = Folder::new();
    register(&ctx, "t", &with_a_dense_cluster(1200, 150));
    let lance = format!("'{}'", folder.path("t.lance"));
    lines(&ctx, &format!("COPY t TO {lance}")).await;
    lines(&ctx, &format!("CREATE INDEX ON {lance} (v)")).await;
    let pairs = "SELECT query_id, match_id FROM";
    let exact = "vector_search(t, v, 0.93, NULL, 'exact')";
    let repeated_ids = "vector_search((SELECT id % 700 AS id, v FROM t), v, 0.97, NULL, 'exact')";
    for edges in [
        format!("{pairs} {exact}"),
        format!("{pairs} vector_search(t, v, 0.99, k => NULL)"),
        format!("{pairs} vector_search(t, t.v, 0.93, NULL, 'auto')"),
        format!("{pairs} vector_search({lance}, v, 0.93, NULL, 'exact')"),
        format!("{pairs} vector_search(t, v, 0.6, NULL, 'exact', metric => 'l2')"),
        format!("{pairs} vector_search(t, v, 4.5, NULL, 'exact', metric => 'dot')"),
        format!("{pairs} {exact} WHERE query_id < match_id"),
        format!("{pairs} {repeated_ids}"),
        format!("{pairs} {repeated_ids} WHERE query_id <> match_id"),
        format!("SELECT 'row ' || match_id, 'row ' || query_id, similarity FROM {exact}"),
    ] {
        let plan = plan_with_the_same_groups(&ctx, &edges).await;
        assert_contains(&plan, DEDUPLICATION);
    }
    let some_ids = "(SELECT CASE WHEN id % 3 > 0 THEN id END AS id, v FROM t)";
    for edges in [
        format!("{pairs} vector_search(t, v, 0.93, 2, 'exact')"),
        format!("{pairs} vector_search({some_ids}, v, 0.93, NULL, 'exact')"),
        format!("{pairs} vector_search(t, (SELECT * FROM t), 0.93, NULL, 'exact')"),
        format!("{pairs} {exact} WHERE query_id % 2 = 0"),
        format!("{pairs} {exact} WHERE match_id % 2 = 0"),
        format!("{pairs} {exact} WHERE query_id + 100 < match_id"),
        format!("{pairs} {exact} WHERE rank = 1"),
        format!("SELECT query_id, match_id + 1 FROM {exact}"),
        format!("SELECT query_id, query_id + 0 FROM {exact}"),
    ] {
        let plan = plan_with_the_same_groups(&ctx, &edges).await;
        assert!(!plan.contains(DEDUPLICATION), "{edges}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dense_cluster_does_not_cost_its_square() {
    let ctx = session();
    let all = with_a_dense_cluster(0, 20_000);
    register(&ctx, "t", &all);
    let edges = "SELECT query_id, match_id FROM vector_search(t, v, 0.95, k => NULL)";
    let sql = format!("SELECT DISTINCT group_size FROM duplicate_groups(({edges}))");
    assert_eq!(text(&ctx, &sql).await, all.len().to_string());
    let [verified] = metrics(&ctx, &sql, ["pairs_verified"]).await;
    assert!(verified < 500 * all.len(), "{verified}");
}

/// `flags` may name a cluster.
fn assert_warns_only_when_cut(flags: &[&str]) {
    let folder = Folder::new();
    // Each of the last 12 rows has 11 matches.
    let mut all: Vec<Row> = vec![Some(vec![-1.0, 0.0]), Some(vec![0.0, -1.0])];
    all.extend((0..12).map(|at| Some(vec![1.0, at as f32 * 0.001])));
    write_parquet(folder.path("t.parquet"), &batch(&all, 0));
    let halves = "[(SELECT * FROM t WHERE id % 2 = 0), (SELECT * FROM t WHERE id % 2 = 1)]";
    let search =
        |arguments: &str| format!("SELECT query_id, match_id FROM vector_search({arguments})");
    let lateral = "SELECT a.id, match_id FROM t a, LATERAL vector_search(t, a.v, 0.9)";
    for (edges, is_cut) in [
        (search("t, v, 0.9"), true),
        (search("t, v, 0.9, window => 'auto'"), true),
        (search("t, v, 0.9, 11"), false),
        (search("t, v, 0.9, NULL"), false),
        (search("t, v, NULL, 3"), false),
        (search(&format!("{halves}, v, 0.9")), true),
        (search(&format!("{halves}, v, 0.9, 11")), false),
        (lateral.to_owned(), true),
    ] {
        let script = format!(
            "CREATE VIEW t AS SELECT * FROM 't.parquet'; CREATE VIEW edges AS {edges};
             SELECT count(*) FROM edges; SELECT count(*) FROM duplicate_groups(edges)"
        );
        let mut command = folder.command(&[flags, &["-q", "-c", &script]].concat());
        let output = command.output().unwrap();
        let messages = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{edges}: {messages}");
        let warnings = messages.matches("give vector_search k => NULL").count();
        assert_eq!(warnings, usize::from(is_cut), "{edges}");
    }
}

#[test]
fn a_search_that_k_cuts_short_gives_one_warning() {
    assert_warns_only_when_cut(&[]);
}

#[cfg(feature = "ballista")]
#[test]
fn the_warning_reaches_the_client_of_a_cluster() {
    let cluster = Cluster::start(1);
    assert_warns_only_when_cut(&["--cluster", &cluster.url]);
}
