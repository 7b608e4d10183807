//! A cluster gives the rows that one process does.

use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::arrow::array::{Int8DictionaryArray, RecordBatch};
use datafusion::prelude::SessionContext;

use crate::common::*;
use crate::formats::npy;

/// It would keep a core for many minutes.
const SLOW: &str = "SELECT count(*) FROM vector_search('t.parquet', v, 0, 1000, 'exact')";

/// Only a deduplication that runs on executors has this in its plan.
const ON_THE_CLUSTER: &str = "cluster=127.0.0.1";

/// The tables `a`, `b` and `c` in `folder`: indexed Lance, plain Lance and Parquet.
async fn shards(folder: &Folder, rows: Vec<Row>) -> [String; 3] {
    let paths = ["a.lance", "b.lance", "c.parquet"].map(|name| format!("'{}'", folder.path(name)));
    let (ctx, file) = (session(), folder.path("c.parquet"));
    for (at, rows) in deal::<3>(rows).iter().enumerate() {
        write_parquet(&file, &batch(rows, 100_000 * at as i64));
        if at < 2 {
            lines(
                &session(),
                &format!("COPY (SELECT * FROM '{file}') TO {}", paths[at]),
            )
            .await;
        }
    }
    lines(
        &ctx,
        &format!("CREATE INDEX ON {} (v) WITH (partitions = 12)", paths[0]),
    )
    .await;
    paths
}

async fn assert_same_as_local(ctx: &SessionContext, sql: &str, in_plan: &[&str]) {
    let plan = physical_plan(ctx, sql).await;
    in_plan.iter().for_each(|part| assert_contains(&plan, part));
    assert_same(
        &sorted_lines(ctx, sql).await,
        &sorted_lines(&session(), sql).await,
        sql,
    );
}

fn searches(log: &str) -> usize {
    log.lines()
        .filter(|line| line.contains(" queries in ") && !line.contains(": 0 queries"))
        .count()
}

#[tokio::test(flavor = "multi_thread")]
async fn every_slt_file_passes_and_both_executors_search() {
    let cluster = Cluster::start(2);
    crate::slt::run_files(async || cluster.session().await).await;
    assert!(searches(&cluster.log(1)) > 5 && searches(&cluster.log(2)) > 5);
    wait_until("results are removed", || cluster.result_files() == 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn both_splits_give_the_local_rows() {
    let (cluster, folder, all) = (Cluster::start(2), Folder::new(), rows(1, 3000, 16));
    let (ctx, [a, b, c]) = (cluster.session().await, shards(&folder, all.clone()).await);
    let filtered =
        format!("(SELECT * FROM {a} WHERE id % 3 > 0), (SELECT * FROM {c} WHERE id % 2 = 0)");
    for split in ["queries", "shards"] {
        lines(&ctx, &format!("SET sieve.split = {split}")).await;
        for call in [
            format!("[{a}, {b}, {c}], v, 0.8, 3, 2)"),
            format!("[{a}, {b}, {c}], v, 0.8, NULL) WHERE query_id % 5 = 0"),
            format!("[{filtered}], v, 0.7, 2)"),
            format!("[{a}, {c}], (SELECT * FROM {b} WHERE id > 100100), 0.7, 2, 1)"),
            format!("{a}, (SELECT * FROM {c}), 0.8)"),
        ] {
            let sql = format!("SELECT * FROM vector_search({call}");
            assert_same_as_local(&ctx, &sql, &["ClusterExec", &format!("split={split}")]).await;
        }
        let pairs =
            format!("SELECT query_id, match_id FROM vector_search([{a}, {c}], v, 0.8, NULL)");
        assert_same_as_local(&ctx, &pairs, &["ClusterExec"]).await;
        let sql = format!(
            "SELECT similarity, rank FROM vector_search([{a}, {b}, {c}], v, 0.8, 4, 'exact')"
        );
        assert_eq!(
            lines(&ctx, &sql).await.len(),
            brute_force(&all, None, 0.8, 4).len()
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn joins_groups_and_other_formats_give_the_local_rows() {
    let (cluster, folder) = (Cluster::start(2), Folder::new());
    let (ctx, [a, b, c]) = (
        cluster.session().await,
        shards(&folder, rows(2, 3000, 16)).await,
    );
    let near = "cosine_similarity(x.v, y.v) >= 0.8";
    for sql in [
        format!(
            "SELECT x.id, y.id FROM {c} x JOIN {c} y ON {near} AND x.id < y.id AND x.id + y.id > 400100"
        ),
        format!("SELECT x.id, y.id FROM {c} x LEFT JOIN {a} y ON {near}"),
        format!("SELECT id FROM {b} x WHERE NOT EXISTS (SELECT 1 FROM {a} y WHERE {near})"),
        format!(
            "SELECT x.id, s.rank FROM {c} x LEFT JOIN LATERAL vector_search([{a}, {b}], x.v, 0.8, 2) s ON true"
        ),
        format!(
            "SELECT rank, count(*) FROM vector_search({a}, v, 0.7) GROUP BY rank ORDER BY 2 DESC, 1 LIMIT 3"
        ),
        format!(
            "SELECT count(*) FROM vector_search({a}, v, 0.7) s JOIN {a} t ON t.id = s.match_id + 1"
        ),
    ] {
        assert_same_as_local(
            &ctx,
            &sql,
            &["ClusterExec", "ThresholdIvfExec: tasks=4, split=queries"],
        )
        .await;
    }
    let groups = format!(
        "SELECT * FROM duplicate_groups((SELECT query_id, match_id FROM vector_search([{a}, {c}], v, 0.8)))"
    );
    assert_same_as_local(
        &ctx,
        &groups,
        &[
            "tasks=4, mode=partial",
            "tasks=1, mode=final",
            "split=shards",
        ],
    )
    .await;

    let values: Vec<u8> = [1.0_f32, 0.0, 9.0, 1.0, 0.0, 1.0]
        .iter()
        .flat_map(|v| v.to_le_bytes())
        .collect();
    let array = folder.write("x.npy", npy("<f4", false, "3, 2", &values));
    let text = folder.write("x.csv", "id;v\n1;[1, 0]\n2;[9, 1]\n");
    let sql = format!("SELECT * FROM vector_search('{array}', (SELECT * FROM '{text}'), 0.9)");
    assert_same_as_local(&ctx, &sql, &["ClusterExec"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn deduplication_with_a_calibrated_window_gives_the_local_rows() {
    let (cluster, folder) = (Cluster::start(2), Folder::new());
    let mut all = rows(3, 45_000, 8);
    let own: Vec<Row> = all
        .drain(..12_000)
        .chain(vec![Some(vec![1.0; 8]); 50])
        .collect();
    let (ctx, [a, b, c], table) = (
        cluster.session().await,
        shards(&folder, all).await,
        folder.path("t.parquet"),
    );
    write_parquet(&table, &batch(&own, 500_000));
    // A loss so high that the window is narrow, and another would give other rows.
    for arguments in [
        "loss => 0.2".to_owned(),
        format!("loss => 0.2, rule => components, against => [{a}, {b}, {c}]"),
        format!("window => 1, self_match => false, against => {a}"),
    ] {
        let sql = format!("SELECT * EXCEPT (v) FROM deduplicate('{table}', v, 0.97, {arguments})");
        assert_same_as_local(&ctx, &sql, &[ON_THE_CLUSTER]).await;
    }
    for executor in [1, 2] {
        let log = cluster.log(executor);
        assert!(
            searches(&log) > 3 && log.matches("opening the table").count() <= 3,
            "{log}"
        );
    }
    std::fs::copy(&table, folder.path("copy.parquet")).unwrap();
    let dedup = [
        "dedup",
        "t.parquet",
        "--tau",
        "0.97",
        "--within",
        "id",
        "--against",
        "copy.parquet",
        "--json",
    ];
    assert_contains(
        &folder.sieve(&[&dedup[..], &["--cluster", &cluster.url]].concat()),
        &format!(
            "\"dropped\":{}",
            own.iter().filter(|row| cosine(row, row).is_some()).count()
        ),
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_clustered_self_join_gives_the_local_rows_under_every_split() {
    const ROWS: usize = 60_000;
    let (cluster, folder) = (Cluster::start(2), Folder::new());
    let mut all = rows(4, ROWS, 8);
    (all.iter_mut().step_by(400)).for_each(|row| *row = Some(vec![1.0; 8]));
    std::fs::create_dir(folder.path("t")).unwrap();
    for (at, rows) in all.chunks(ROWS / 3).enumerate() {
        write_parquet(
            folder.path(&format!("t/{at}.parquet")),
            &batch(rows, (at * ROWS / 3) as i64),
        );
    }
    let (ctx, files, lance) = (
        cluster.session().await,
        folder.path("t"),
        folder.path("t.lance"),
    );
    lines(
        &session(),
        &format!("COPY (SELECT id % 2 AS g, * FROM '{files}') TO '{lance}'"),
    )
    .await;
    // A loss so high that any other leaves or reach would give other rows.
    let select = |table: &str, more: &str| {
        format!("SELECT * EXCEPT (v) FROM deduplicate({table}, v, 0.98, loss => 0.2 {more})")
    };
    let of_files = select(&format!("(SELECT * FROM '{files}' WHERE id % 9 > 0)"), "");
    for sql in [
        &of_files,
        &select(&format!("'{lance}'"), ", within => g, rule => earlier"),
    ] {
        assert_same_as_local(&ctx, sql, &[ON_THE_CLUSTER]).await;
    }
    // One large category and many small ones, which are too many for the keys once batches are merged.
    let category = "CASE WHEN id % 100 = 0 THEN CAST(id AS TEXT) ELSE 'most' END";
    let category = format!("arrow_cast(arrow_cast({category}, 'Utf8'), 'Dictionary(Int8, Utf8)')");
    let table = format!("(SELECT *, {category} AS g FROM '{files}')");
    assert_same_as_local(&ctx, &select(&table, ", within => g"), &[ON_THE_CLUSTER]).await;
    for split in ["queries", "shards"] {
        lines(&ctx, &format!("SET sieve.split = {split}")).await;
        assert_contains(&physical_plan(&ctx, &of_files).await, ON_THE_CLUSTER);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_partition_of_queries_spreads_and_settings_arrive_and_an_index_is_built_once() {
    let (cluster, folder) = (Cluster::start(2), Folder::new());
    write_parquet(folder.path("t.parquet"), &batch(&rows(4, 2000, 16), 0));
    let sql = "SET sieve.kernel = portable; SET sieve.scheduler = serial;
               EXPLAIN ANALYZE SELECT * FROM vector_search('t.parquet', (SELECT * FROM 't.parquet' WHERE v[1] <> 0), 0.9)";
    let plan = folder.sieve(&["--cluster", &cluster.url, "-c", sql]);
    for part in ["Hash([v@1], 16), input_partitions=1", "pairs_screened="] {
        assert_contains(&plan, part);
    }
    for log in [cluster.log(1), cluster.log(2)] {
        assert!(searches(&log) > 0, "{log}");
        assert_contains(&log, "scheduler=serial, kernel=portable");
        assert_eq!(log.matches("opening transient").count(), 1);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_stops_the_tasks_even_among_identical_rows() {
    let (cluster, folder) = (Cluster::start(2), Folder::new());
    let (ctx, path) = (cluster.session().await, folder.path("t.parquet"));
    write_parquet(&path, &batch(&vec![Some(vec![1.0, 2.0]); 50_000], 0));
    // There are billions of pairs.
    for table in [format!("'{path}'"), format!("['{path}', '{path}']")] {
        for rest in ["LIMIT 100 OFFSET 7", "WHERE match_id % 2 = 0 LIMIT 100"] {
            let sql = format!(
                "SELECT query_id, match_id FROM vector_search({table}, v, 0.9, NULL) {rest}"
            );
            let found = tokio::time::timeout(Duration::from_secs(100), lines(&ctx, &sql)).await;
            assert_eq!(found.unwrap().len(), 100);
        }
    }
}

#[test]
fn an_interrupt_cancels_the_job() {
    let (cluster, folder) = (Cluster::start(1), Folder::new());
    write_parquet(folder.path("t.parquet"), &batch(&rows(9, 200_000, 16), 0));
    let mut client = folder
        .command(&["--cluster", &cluster.url, "-c", SLOW])
        .spawn()
        .unwrap();
    wait_until("it runs", || cluster.log(1).contains("opening"));
    succeed(Command::new("sh").args(["-c", &format!("kill -INT {}", client.id())]));
    assert_eq!(client.wait().unwrap().code(), Some(130));
    let mut next = folder
        .command(&[
            "--cluster",
            &cluster.url,
            "-c",
            "SELECT max(id + 1) FROM 't.parquet'",
        ])
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    wait_until("the core is free", || next.try_wait().unwrap().is_some());
    assert!(next.wait().unwrap().success());
}

#[tokio::test(flavor = "multi_thread")]
async fn tasks_build_segments_and_one_commit_publishes_them() {
    let (cluster, folder, all) = (Cluster::start(2), Folder::new(), rows(5, 3000, 16));
    let (ctx, path) = (cluster.session().await, folder.path("t.lance"));
    register(&ctx, "source", &all);
    lines(
        &ctx,
        &format!("COPY (SELECT * FROM source WHERE id < 1000) TO '{path}'"),
    )
    .await;
    lines(
        &ctx,
        &format!("CREATE EXTERNAL TABLE t STORED AS LANCE LOCATION '{path}'"),
    )
    .await;
    for part in [1, 2] {
        lines(
            &ctx,
            &format!("INSERT INTO t SELECT * FROM source WHERE id / 1000 = {part}"),
        )
        .await;
    }
    let count = |pattern: &str| glob::glob(&format!("{path}/{pattern}")).unwrap().count();
    let versions = count("_versions/*.manifest");
    lines(&ctx, "CREATE INDEX ON t (v) WITH (partitions = 10)").await;
    assert_eq!(
        (count("_versions/*.manifest"), count("_indices/*")),
        (versions + 1, 3)
    );
    assert!(
        [1, 2]
            .iter()
            .all(|&executor| cluster.log(executor).contains("BuildSegmentsExec"))
    );
    assert_eq!(
        text(
            &ctx,
            "SELECT type, unindexed_rows, partitions, misassigned_share FROM index_stats(t)"
        )
        .await,
        "IVF_RQ7 0 10 0.0"
    );
    assert_same(
        &search(&ctx, "t, v, 0.8, 5, 'full'").await,
        &brute_force(&all, None, 0.8, 5),
        "segments",
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn what_cannot_travel_runs_here_or_is_refused() {
    let (cluster, folder) = (Cluster::start(1), Folder::new());
    let (ctx, path) = (cluster.session().await, folder.path("t.parquet"));
    write_parquet(&path, &batch(&rows(6, 500, 16), 0));
    register(&ctx, "large", &rows(6, 1100, 1024));
    for (table, reason) in [
        (
            "large".to_owned(),
            "over 4 MiB of rows in the client's memory",
        ),
        (
            format!("(SELECT * FROM '{path}' WHERE random() < 2)"),
            "random() changes from call to call",
        ),
        (
            format!("(SELECT DISTINCT id, v FROM '{path}')"),
            "AggregateExec",
        ),
    ] {
        let sql = format!("SELECT * FROM vector_search({table}, v, 0.9)");
        lines(&ctx, "SET sieve.split = auto").await;
        assert!(
            !physical_plan(&ctx, &sql).await.contains("ClusterExec")
                && !lines(&ctx, &sql).await.is_empty()
        );
        lines(&ctx, "SET sieve.split = queries").await;
        assert_fails(&ctx, &sql, reason).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_top_k_join_is_split_by_queries() {
    let cluster = Cluster::start(2);
    let folder = Folder::new();
    let ctx = cluster.session().await;
    let [a, b, c] = shards(&folder, rows(10, 600, 8)).await;
    lines(&ctx, "SET sieve.split = queries").await;
    let nearest = format!("SELECT y.id FROM {a} y ORDER BY x.v <=> y.v, y.id");
    for sql in [
        format!("SELECT x.id, m.id FROM {c} x, LATERAL ({nearest} LIMIT 2 OFFSET 1) m"),
        format!("SELECT count(*) FROM {b} x, LATERAL ({nearest} LIMIT 1) m WHERE x.id > m.id"),
        format!("SELECT x.id, m.id FROM {c} x LEFT JOIN LATERAL ({nearest} LIMIT 1) m ON true"),
        format!("SELECT x.id, (SELECT min(x.v <-> y.v) FROM {a} y) FROM {c} x"),
    ] {
        assert_same_as_local(&ctx, &sql, &["split=queries"]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn dictionaries_with_narrow_keys_may_differ_between_files_and_batches() {
    let cluster = Cluster::start(2);
    let folder = Folder::new();
    let ctx = cluster.session().await;
    let all = rows(11, 1200, 8);
    register(&ctx, "t", &all);
    std::fs::create_dir(folder.path("q")).unwrap();
    for (at, rows) in all.chunks(100).enumerate() {
        let plain = batch(rows, at as i64 * 100);
        let names = Vec::from_iter((0..100).map(|row| format!("{at}-{row}")));
        let names = Int8DictionaryArray::from_iter(names.iter().map(String::as_str));
        let columns = [("name", Arc::new(names) as _), ("v", plain["v"].clone())];
        let file = folder.path(&format!("q/{at}.parquet"));
        write_parquet(file, &RecordBatch::try_from_iter(columns).unwrap());
    }
    let matches = brute_force(&all, Some(&all), 0.999, 1).len();
    let queries = format!("(SELECT * FROM '{}')", folder.path("q"));
    for (tasks, select) in [
        (2, "SELECT query_name FROM found"),
        (2, "SELECT query_name, count(*) FROM found GROUP BY 1"),
        (16, "SELECT DISTINCT query_name FROM found"),
    ] {
        lines(&ctx, &format!("SET sieve.tasks = {tasks}")).await;
        let search = format!("SELECT * FROM vector_search(t, {queries}, 0.999, 1)");
        let sql = format!("WITH found AS ({search}) {select}");
        assert_contains(&physical_plan(&ctx, &sql).await, "ClusterExec");
        let mut names = sorted_lines(&ctx, &sql).await;
        names.dedup();
        assert_eq!(names.len(), matches, "{sql}");
    }
}

#[test]
fn losing_the_last_executor_is_an_error_and_no_hang() {
    let (mut cluster, folder) = (Cluster::start(1), Folder::new());
    write_parquet(folder.path("t.parquet"), &batch(&rows(9, 100_000, 16), 0));
    let mut command = folder.command(&["--cluster", &cluster.url, "-c", SLOW]);
    let client = std::thread::spawn(move || fail(&mut command));
    wait_until("it runs", || cluster.log(1).contains("opening"));
    cluster.kill(1);
    wait_until("the statement ends", || client.is_finished());
    assert_contains(&client.join().unwrap(), "no executor is running");
}

#[test]
fn a_missing_scheduler_or_executor_is_a_prompt_error() {
    let (folder, mut cluster) = (Folder::new(), Cluster::start(0));
    write_parquet(folder.path("t.parquet"), &batch(&rows(8, 50, 4), 0));
    let (url, silent) = (
        cluster.url.clone(),
        std::net::TcpListener::bind("127.0.0.1:0").unwrap(),
    );
    let fails = |url: &str, reason| {
        let started = Instant::now();
        folder.sieve_fails(
            &[
                "--cluster",
                url,
                "-c",
                "SELECT * FROM vector_search('t.parquet', v, 0.9)",
            ],
            reason,
        );
        assert!(started.elapsed() < Duration::from_secs(30));
    };
    fails(&url, "no executor is running");
    folder.sieve_fails(
        &["scheduler", "--port", url.rsplit(':').next().unwrap()],
        "give another --port",
    );
    cluster.kill(0);
    fails(&url, "cannot reach a scheduler");
    fails(
        &silent.local_addr().unwrap().to_string(),
        "cannot reach a scheduler",
    );
    fails("ftp://127.0.0.1", "no scheduler's address");
}
