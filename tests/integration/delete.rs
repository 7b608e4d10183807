//! DELETE on a Lance table.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::prelude::SessionContext;

use crate::common::*;

/// A table `corpus` in two fragments, with an index, and its rows in memory as `docs`.
async fn corpus(folder: &Folder) -> (SessionContext, String) {
    let (ctx, path) = (session(), folder.path("corpus.lance"));
    register(&ctx, "docs", &rows(1, 1200, 16));
    for sql in [
        format!("COPY (SELECT * FROM docs WHERE id < 600 ORDER BY id) TO '{path}'"),
        format!("CREATE EXTERNAL TABLE corpus STORED AS LANCE LOCATION '{path}'"),
        "INSERT INTO corpus SELECT * FROM docs WHERE id >= 600 ORDER BY id".to_owned(),
        "CREATE INDEX ON corpus USING ivf_flat (v) WITH (partitions = 4)".to_owned(),
    ] {
        lines(&ctx, &sql).await;
    }
    (ctx, path)
}

async fn version(path: &str) -> u64 {
    lance::Dataset::open(path).await.unwrap().version().version
}

#[tokio::test(flavor = "multi_thread")]
async fn duplicates_go_in_one_commit_that_keeps_the_index() {
    let folder = Folder::new();
    let (ctx, path) = corpus(&folder).await;
    // Positions and offsets then differ.
    assert_eq!(
        text(&ctx, "DELETE FROM corpus WHERE id % 10 = 3").await,
        "120"
    );
    let before = version(&path).await;
    let verdicts = "SELECT id FROM deduplicate(corpus, v, 0.9, window => 'exact')";
    let kept = sorted_lines(&ctx, &format!("{verdicts} WHERE keep")).await;
    let delete = format!("DELETE FROM corpus WHERE id IN ({verdicts} WHERE NOT keep)");
    assert!(kept.len() < 1000);
    assert_eq!(text(&ctx, &delete).await, (1080 - kept.len()).to_string());
    assert_eq!(sorted_lines(&ctx, "SELECT id FROM corpus").await, kept);
    assert_eq!(text(&ctx, &delete).await, "0");
    assert_eq!(version(&path).await, before + 1);

    let search = "SELECT count(*) FROM vector_search(corpus, v, 0.9, 1, 'exact')";
    assert_contains(&physical_plan(&ctx, search).await, "0 unindexed");
    assert_eq!(text(&ctx, search).await, "0");
    let old = format!(
        "CREATE EXTERNAL TABLE old STORED AS LANCE LOCATION '{path}' OPTIONS ('version' '{before}')"
    );
    lines(&ctx, &old).await;
    assert_eq!(text(&ctx, "SELECT count(*) FROM old").await, "1080");
    assert_fails(&ctx, "DELETE FROM old", "read-only").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_rows_of_the_same_select_go() {
    let folder = Folder::new();
    let (ctx, path) = corpus(&folder).await;
    for condition in [
        "id = NULL",
        "false",
        "id NOT IN (SELECT nullif(id, 1) FROM docs WHERE id < 5)",
        "v IS NULL",
        "id > (SELECT max(id) - 10 FROM corpus)",
        "EXISTS (SELECT 1 FROM docs d WHERE d.id < 9 AND d.v <=> corpus.v < 0.2)",
        "id < 600",
    ] {
        let left = format!("SELECT id FROM corpus EXCEPT SELECT id FROM corpus WHERE {condition}");
        let left = sorted_lines(&ctx, &left).await;
        lines(
            &ctx,
            &format!(
                "DELETE FROM '{path}' WHERE {}",
                condition.replace("corpus.v", &format!("\"{path}\".v"))
            ),
        )
        .await;
        assert_eq!(
            sorted_lines(&ctx, "SELECT id FROM corpus").await,
            left,
            "{condition}"
        );
    }
    assert_eq!(
        text(&ctx, "DELETE FROM corpus WHERE id > 700 LIMIT 7").await,
        "7"
    );
    assert_fails(&ctx, "EXPLAIN DELETE FROM corpus", "EXPLAIN").await;
    let stock = ctx.sql("DELETE FROM corpus").await.unwrap().collect().await;
    assert_contains(&stock.unwrap_err().to_string(), "datafusion_sieve::sql");
    let rows = text(&ctx, "SELECT count(*) FROM corpus").await;
    assert_eq!(text(&ctx, "DELETE FROM corpus").await, rows);
    assert_eq!(text(&ctx, "SELECT count(*) FROM corpus").await, "0");
}

#[tokio::test(flavor = "multi_thread")]
async fn another_writer_may_append_but_not_delete() {
    for (other, outcome, rows) in [
        (
            "INSERT INTO corpus SELECT * FROM corpus WHERE id = 0",
            Ok("5"),
            "1196",
        ),
        // In a fragment from which ours deletes nothing.
        (
            "DELETE FROM corpus WHERE id = 1000",
            Err("nothing was deleted"),
            "1199",
        ),
        (
            "INSERT OVERWRITE corpus SELECT * FROM corpus WHERE id < 8",
            Err("nothing was deleted"),
            "8",
        ),
    ] {
        let folder = Arc::new(Folder::new());
        let (ctx, path) = corpus(&folder).await;
        let (once, home) = (std::sync::Once::new(), Arc::clone(&folder));
        let table = format!("CREATE EXTERNAL TABLE corpus STORED AS LANCE LOCATION '{path}'");
        let interfere = move |values: &[ColumnarValue]| {
            once.call_once(|| drop(home.sieve(&["-c", &table, "-c", other])));
            Ok(values[0].clone())
        };
        let (number, volatile) = (DataType::Int64, Volatility::Volatile);
        ctx.register_udf(create_udf(
            "meanwhile",
            vec![number.clone()],
            number,
            volatile,
            Arc::new(interfere),
        ));
        let delete = "DELETE FROM corpus WHERE meanwhile(id) < 5";
        match outcome {
            Ok(count) => assert_eq!(text(&ctx, delete).await, count),
            Err(reason) => assert_fails(&ctx, delete, reason).await,
        }
        assert_eq!(text(&ctx, "SELECT count(*) FROM corpus").await, rows);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_alias_is_used_and_no_clause_is_ignored() {
    let folder = Folder::new();
    let (ctx, path) = corpus(&folder).await;
    let before = version(&path).await;
    for (statement, reason) in [
        ("DELETE FROM corpus PARTITION (p0)", "PARTITION"),
        ("DELETE FROM corpus AS c (v, id)", "only a table's name"),
        ("DELETE FROM corpus (1)", "only a table's name"),
        ("DELETE FROM corpus WITH (NOLOCK)", "hints"),
        ("DELETE FROM corpus WITH ORDINALITY", "ORDINALITY"),
        ("DELETE FROM docs PARTITION (p0)", "PARTITION"),
        ("DELETE FROM corpus c WHERE corpus.id = 1", "corpus.id"),
        ("CREATE INDEX a ON corpus (v DESC)", "no other clause"),
        (
            "CREATE INDEX a ON corpus (v) NULLS DISTINCT",
            "no other clause",
        ),
        (
            "CREATE INDEX a ON corpus (v) WITH (bits = 4, bits = 5)",
            "twice",
        ),
        ("CREATE INDEX other.a ON corpus (v)", "not to a schema"),
        ("DROP INDEX other.v_idx", "not to a schema"),
        ("DROP INDEX v_idx PURGE", "PURGE"),
        ("OPTIMIZE TABLE corpus FINAL", "no other clause"),
        ("OPTIMIZE TABLE corpus ON CLUSTER c", "no other clause"),
        ("OPTIMIZE TABLE corpus DEDUPLICATE", "no other clause"),
    ] {
        assert_fails(&ctx, statement, reason).await;
    }
    assert_eq!(version(&path).await, before);

    let before_five = "EXISTS (SELECT 1 FROM corpus WHERE corpus.id = c.id + 1 AND corpus.id <= 5)";
    let delete = format!("DELETE FROM corpus AS c WHERE {before_five}");
    assert_eq!(text(&ctx, &delete).await, "5");
    assert_eq!(text(&ctx, "SELECT min(id) FROM corpus").await, "5");
    let delete = format!("DELETE FROM '{path}' c WHERE c.id > 100 LIMIT 3");
    assert_eq!(text(&ctx, &delete).await, "3");
    assert_eq!(text(&ctx, "DELETE FROM corpus c").await, "1192");
    assert_eq!(text(&ctx, "DELETE FROM docs d WHERE d.id < 7").await, "7");
}
