//! `append`: the daily run, repeated, killed and raced.

use std::process::Stdio;
use std::sync::{Arc, Once};
use std::time::Instant;

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{ColumnarValue, Volatility, col, create_udf};
use datafusion_sieve::job::{self, Options, Outputs, Source, Summary};
use lance::index::DatasetIndexExt;

use crate::common::*;

const TAU: f64 = 0.9;

fn options(corpus: &str) -> Options {
    let mut options = Options::default();
    (options.tau, options.append) = (Some(TAU), true);
    options.against = vec![Source::path(corpus)];
    options
}

async fn append(rows: &[Row], first_id: usize, options: Options) -> Summary {
    let ctx = session();
    let day = Source::frame("day", ctx.read_batch(batch(rows, first_id as i64)).unwrap());
    job::run(&ctx, day, options, Outputs::default())
        .await
        .unwrap()
}

async fn ids(corpus: &str) -> Vec<usize> {
    let ids = lines(
        &session(),
        &format!("SELECT id FROM '{corpus}' ORDER BY id"),
    )
    .await;
    ids.iter().map(|id| id.parse().unwrap()).collect()
}

/// What one greedy pass over all the days keeps.
fn greedy(rows: &[Row]) -> Vec<usize> {
    let mut kept: Vec<usize> = Vec::new();
    for (at, row) in rows.iter().enumerate() {
        if !kept
            .iter()
            .any(|&other| cosine(row, &rows[other]) >= Some(TAU))
        {
            kept.push(at);
        }
    }
    kept
}

#[tokio::test(flavor = "multi_thread")]
async fn days_add_up_to_one_pass_and_a_repeated_day_adds_nothing() {
    let (folder, all) = (Folder::new(), rows(1, 1500, 16));
    let corpus = folder.path("corpus.lance");
    assert!(all[..500].contains(&None));
    for (day, rows) in all.chunks(500).enumerate() {
        let first = append(rows, 500 * day, options(&corpus)).await;
        let appended = first.appended.unwrap();
        assert_eq!((appended.rows, appended.created), (first.kept, day == 0));
        let again = append(rows, 500 * day, options(&corpus))
            .await
            .appended
            .unwrap();
        assert_eq!((again.rows, again.corpus_rows), (0, appended.corpus_rows));
    }
    assert_eq!(
        append(&all, 0, options(&corpus))
            .await
            .appended
            .unwrap()
            .rows,
        0
    );
    assert_same(&ids(&corpus).await, &greedy(&all), "kept");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_index_is_created_merged_and_retrained_as_the_corpus_grows() {
    let (folder, all) = (Folder::new(), rows(2, 19_000, 16));
    let (corpus, mut start, mut changes) = (folder.path("corpus.lance"), 0, Vec::new());
    for count in [4000, 10_500].into_iter().chain([450; 10]) {
        let summary = append(&all[start..start + count], start, options(&corpus)).await;
        changes.push(summary.appended.unwrap().index);
        start += count;
        let dataset = lance::Dataset::open(&corpus).await.unwrap();
        assert!(dataset.load_indices().await.unwrap().len() <= 3);
    }
    assert_eq!(changes[..4], ["none", "created", "extended", "extended"]);
    assert!(
        changes.contains(&"retrained") && !changes.contains(&"stale"),
        "{changes:?}"
    );
    let stats = format!(
        "SELECT count(*), max(unindexed_rows), max(misassigned_share) FROM index_stats('{corpus}')"
    );
    assert_eq!(text(&session(), &stats).await, "1 0 0.0");

    // A day of nothing but unusable rows is indexed too.
    let blank = append(&[Some(vec![0.0; 16]), None], 50_000, options(&corpus))
        .await
        .appended
        .unwrap();
    assert_eq!((blank.rows, blank.index), (2, "extended"));
    // The narrowest window misses much, and still no row goes in twice.
    let mut narrow = options(&corpus);
    narrow.window = Some("1".to_owned());
    let again = append(&all, 0, narrow).await;
    assert_eq!(again.kept, again.unusable);
    assert_eq!(again.appended.unwrap().rows, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writer_that_comes_between_makes_the_run_fail_with_nothing_changed() {
    let (folder, all) = (Arc::new(Folder::new()), rows(3, 600, 16));
    let corpus = folder.path("corpus.lance");
    write_parquet(folder.path("a.parquet"), &batch(&all[..200], 0));
    write_parquet(folder.path("b.parquet"), &batch(&all[200..400], 200));
    let daily = |input| {
        vec![
            "dedup",
            input,
            "--tau",
            "0.9",
            "--against",
            "corpus.lance",
            "--append",
        ]
    };
    for (rival, conflicts) in [
        (daily("a.parquet"), true),
        (daily("b.parquet"), true),
        (
            vec![
                "-c",
                "INSERT INTO 'corpus.lance' SELECT id + 1000, v FROM 'a.parquet'",
            ],
            true,
        ),
        (vec!["-c", "CREATE INDEX ON 'corpus.lance' (v)"], false),
    ] {
        // The rival runs when the job reads its input, which is after it has opened the corpus.
        let (shared, once) = (Arc::clone(&folder), Once::new());
        let interrupt = move |arguments: &[ColumnarValue]| {
            once.call_once(|| drop(shared.sieve(&rival)));
            Ok(arguments[0].clone())
        };
        let interrupt = create_udf(
            "interrupt",
            vec![DataType::Int64],
            DataType::Int64,
            Volatility::Volatile,
            Arc::new(interrupt),
        );
        let ctx = session();
        let day = ctx.read_batch(batch(&all[400..], 400)).unwrap();
        let day = day
            .with_column("id", interrupt.call(vec![col("id")]))
            .unwrap();
        let mut outputs = Outputs::default();
        outputs.kept = Some(folder.path("kept.parquet"));
        let result = job::run(&ctx, Source::frame("day", day), options(&corpus), outputs).await;
        let ids = ids(&corpus).await;
        assert_eq!(ids.iter().any(|id| (400..600).contains(id)), !conflicts);
        assert_eq!(
            folder.names().contains(&"kept.parquet".to_owned()),
            !conflicts
        );
        assert_eq!(ids[0], 0);
        match conflicts {
            true => assert_contains(&result.unwrap_err().to_string(), "another writer changed"),
            false => assert_eq!(result.unwrap().appended.unwrap().index, "retrained"),
        }
    }
}

#[test]
fn a_run_that_is_killed_and_run_again_adds_each_row_once() {
    let (folder, all) = (Folder::new(), rows(4, 3000, 16));
    write_parquet(folder.path("a.parquet"), &batch(&all[..1500], 0));
    write_parquet(folder.path("b.parquet"), &batch(&all[1500..], 1500));
    let expected = greedy(&all);
    let expected = format!(
        "{0},{0},{1}",
        expected.len(),
        expected.iter().sum::<usize>()
    );
    let mut times = [Default::default(); 2];
    // The first round is not killed, and times the days.
    for (round, share) in [0.0, 0.3, 0.55, 0.7, 0.85].into_iter().enumerate() {
        let corpus = format!("{round}.lance");
        for (input, time) in ["a.parquet", "b.parquet"].into_iter().zip(&mut times) {
            let arguments = [
                "dedup",
                input,
                "--tau",
                "0.9",
                "--window",
                "exact",
                "--against",
                &corpus,
                "--append",
            ];
            if round > 0 {
                let mut command = folder.command(&arguments);
                let quiet = command
                    .env("TMPDIR", folder.0.path())
                    .stdout(Stdio::null())
                    .stderr(Stdio::null());
                let mut child = quiet.spawn().unwrap();
                std::thread::sleep(std::time::Duration::mul_f64(*time, share));
                child.kill().unwrap();
                child.wait().unwrap();
            }
            let started = Instant::now();
            assert_contains(&folder.sieve(&arguments), "appended");
            if round == 0 {
                *time = started.elapsed();
            }
            folder.sieve(&[
                "-c",
                &format!("CREATE INDEX IF NOT EXISTS v_idx ON '{corpus}' (v)"),
            ]);
        }
        assert_eq!(
            folder.select(&format!(
                "SELECT count(*), count(DISTINCT id), sum(id) FROM '{corpus}'"
            )),
            expected
        );
    }
}
