//! The job as a library.

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::Float32Type;
use datafusion::prelude::SessionContext;
use datafusion_sieve::job::{self, ErrorKind, Options, Outcome, Source, Spelling};
use futures::TryStreamExt;

use crate::common::*;

fn exact(tau: f64) -> Options {
    let mut options = Options::default();
    options.tau = Some(tau);
    options.window = Some("exact".to_owned());
    options
}

async fn frame(ctx: &SessionContext, name: &str, sql: &str) -> Source {
    Source::frame(name, ctx.sql(sql).await.unwrap())
}

async fn kept(outcome: &Outcome) -> Vec<RecordBatch> {
    outcome.kept().try_collect().await.unwrap()
}

/// The greedy rule by brute force.
fn greedy(rows: &[Row], tau: f64) -> Vec<bool> {
    let mut keep: Vec<bool> = Vec::new();
    for row in rows {
        let mut ahead = rows.iter().zip(&keep).filter(|(_, is_kept)| **is_kept);
        let has_match = ahead.any(|(other, _)| cosine(row, other).is_some_and(|s| s >= tau));
        keep.push(!has_match);
    }
    keep
}

#[tokio::test]
async fn one_search_gives_every_higher_threshold() {
    let (ctx, rows) = (session(), rows(5, 700, 8));
    let all = batch(&rows, 100);
    let parts = [all.slice(0, 1), all.slice(1, 300), all.slice(301, 399)];
    let docs = ctx.read_batches(parts).unwrap();
    ctx.register_table("docs", docs.clone().into_view())
        .unwrap();
    let first = job::search(&ctx, Source::frame("docs", docs), exact(0.8))
        .await
        .unwrap();
    for tau in [0.8, 0.9, 0.99] {
        let (outcome, keep) = (first.at(tau).await.unwrap(), greedy(&rows, tau));
        assert_eq!(outcome.keep(), keep.clone().into());
        let ids = (100..)
            .zip(keep)
            .filter(|row| row.1)
            .map(|row| row.0.to_string());
        let ids: Vec<String> = ids.collect();
        for _pass in 0..2 {
            let seen: Vec<String> = cells(&kept(&outcome).await)
                .into_iter()
                .map(|mut row| row.remove(0))
                .collect();
            assert_eq!(seen, ids);
        }
        let sql = format!(
            "SELECT id - 100, duplicate_of, duplicate_similarity, group_size, duplicate_of - 100 AS p, id
             FROM deduplicate(docs, v, {tau}, window => 'exact') WHERE NOT keep ORDER BY id"
        );
        let duplicates = cells(&[outcome.duplicates().await.unwrap()]);
        assert_eq!(duplicates, try_cells(&ctx, &sql).await.unwrap());
        assert_eq!(outcome.summary().dropped, duplicates.len());
    }
    let error = first.at(0.7).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidArgument);
    assert_contains(&error.to_string(), "at least the 0.8");
}

#[tokio::test]
async fn vectors_in_memory_are_not_copied() {
    let ctx = session();
    let input = batch(&[Some(vec![1.0, 0.0]), Some(vec![0.0, 1.0])], 0);
    let source = Source::frame("docs", ctx.read_batch(input.clone()).unwrap());
    let outcome = job::search(&ctx, source, exact(0.9)).await.unwrap();
    let address = |batch: &RecordBatch| {
        let numbers = batch["v"].as_fixed_size_list().values();
        numbers.as_primitive::<Float32Type>().values().as_ptr()
    };
    assert_eq!(address(&kept(&outcome).await[0]), address(&input));
    assert!(!ctx.table_exist("docs").unwrap());
}

#[tokio::test]
async fn a_reference_row_is_told_from_an_own_row_with_its_id() {
    let (ctx, folder) = (session(), Folder::new());
    let table = |values: &str| format!("SELECT * FROM (VALUES {values}) t (id, text, v)");
    let own = table(
        "(1, 'cats', [1.0, 0, 0]), (2, 'cats again', [1.0, 0.1, 0]), (3, 'dogs', [0.0, 1, 0.2]), (4, 'owls', [0.0, 0, 1])",
    );
    let (lance, seen) = (
        folder.path("seen.lance"),
        table("(7, 'none', [-1.0, 0, 0]), (1, 'seen owls', [0.0, 0, 1])"),
    );
    lines(&ctx, &format!("COPY ({seen}) TO '{lance}'")).await;
    let mut options = exact(0.9);
    options.against = vec![
        frame(&ctx, "test", &table("(1, 'test dogs', [0.0, 1, 0])")).await,
        Source::path(&lance),
    ];
    let outcome = job::search(&ctx, frame(&ctx, "train", &own).await, options)
        .await
        .unwrap();
    let duplicates = outcome.duplicates().await.unwrap();
    assert_eq!(
        cells(&[duplicates.project(&[0, 1, 3, 4, 5]).unwrap()]),
        [
            ["1", "1", "2", "0", "train"],
            ["2", "1", "2", "0", "test"],
            ["3", "1", "2", "1", &lance]
        ]
    );
    let examples = outcome.examples(5).await.unwrap();
    let pairs: Vec<_> = examples
        .iter()
        .map(|e| (&*e.dropped.text, &*e.kept.text, e.kept.is_reference))
        .collect();
    assert_eq!(
        pairs,
        [
            ("dogs", "test dogs", true),
            ("cats again", "cats", false),
            ("owls", "seen owls", true)
        ]
    );
    assert_contains(
        &outcome.report().await.unwrap(),
        "<td>train</td><td>test (reference)</td>",
    );
    let mut outputs = job::Outputs::default();
    (outputs.kept, outputs.force) = (Some(lance), true);
    assert_contains(
        &outcome.write_all(outputs).await.unwrap_err().to_string(),
        "would overwrite the input",
    );
}

#[tokio::test]
async fn errors_have_a_kind_and_the_callers_spelling() {
    let (ctx, folder) = (session(), Folder::new());
    let docs = folder.path("docs.parquet");
    write_parquet(&docs, &batch(&rows(1, 5, 4), 0));
    for (spelling, name) in [
        (Spelling::Keywords, "`order_by` must"),
        (Spelling::Flags, "--order-by must"),
    ] {
        let mut options = exact(0.9);
        (options.order_by, options.spelling) = (Some("id DESC DESC".to_owned()), spelling);
        let error = job::search(&ctx, Source::path(&docs), options)
            .await
            .unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidArgument);
        assert_contains(&error.to_string(), name);
    }
    for (path, tau, kind) in [
        (docs, f64::NAN, ErrorKind::InvalidArgument),
        (folder.path("absent.parquet"), 0.9, ErrorKind::MissingFile),
        (
            folder.write("damaged.parquet", "PAR1 and no more"),
            0.9,
            ErrorKind::Other,
        ),
    ] {
        let error = job::search(&ctx, Source::path(path), exact(tau))
            .await
            .unwrap_err();
        assert_eq!(error.kind(), kind, "{error}");
    }
}
