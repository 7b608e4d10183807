//! Every option of the job goes with every metric.

use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_sieve::job::{self, Options, Outcome, Source};

use crate::common::*;

/// Each metric, with a threshold at which the near copies of [`table`] match.
const METRICS: [(&str, f64); 2] = [("l2", 1100.0), ("dot", 5e6)];

/// Rows whose elements are in the hundreds, so that no threshold that suits a cosine suits them.
fn table(seed: u64, count: usize, dimension: usize) -> Vec<Row> {
    let scaled = |row: Row| row.map(|row| row.iter().map(|v| v * 1000.0).collect());
    rows(seed, count, dimension)
        .into_iter()
        .map(scaled)
        .collect()
}

/// The rows that the greedy rule keeps, by brute force.
fn greedy(metric: &str, tau: f64, rows: &[Row]) -> Vec<bool> {
    let matches = |a: &Row, b: &Row| {
        let (Some(a), Some(b)) = (a, b) else {
            return false;
        };
        let pairs = a.iter().zip(b).map(|(&a, &b)| (f64::from(a), f64::from(b)));
        match metric {
            "l2" => pairs.map(|(a, b)| (a - b).powi(2)).sum::<f64>().sqrt() <= tau,
            _ => pairs.map(|(a, b)| a * b).sum::<f64>() >= tau,
        }
    };
    let mut keep: Vec<bool> = Vec::new();
    for row in rows {
        let has_keeper = (rows.iter().zip(&keep)).any(|(other, &kept)| kept && matches(row, other));
        keep.push(!has_keeper);
    }
    keep
}

async fn dedup(rows: &[Row], metric: &str, configure: impl FnOnce(&mut Options)) -> Outcome {
    let ctx = session();
    let mut options = Options::default();
    options.metric = Some(metric.to_owned());
    configure(&mut options);
    let input = Source::frame("docs", ctx.read_batch(batch(rows, 0)).unwrap());
    job::search(&ctx, input, options).await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_target_finds_a_threshold_on_the_scale_of_the_rows() {
    let all = table(1, 600, 16);
    for (metric, _) in METRICS {
        for target in [450, 100] {
            let outcome = dedup(&all, metric, |options| options.target_rows = Some(target)).await;
            let summary = outcome.summary();
            assert!(
                summary.kept.abs_diff(target as usize) <= 5,
                "{metric}: {summary:?}"
            );
            assert_eq!(outcome.keep(), greedy(metric, summary.tau, &all).into());
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_target_is_found_among_distances_far_smaller_than_the_rows() {
    let pair = |at: u8| [0.0, 1e-6 * f32::from(at)].map(|y| Some(vec![10.0 * f32::from(at), y]));
    let all: Vec<Row> = (1..=100).flat_map(pair).collect();
    let outcome = dedup(&all, "l2", |options| options.target_rows = Some(150)).await;
    let summary = outcome.summary();
    assert!(summary.kept.abs_diff(150) <= 7, "{summary:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_report_and_the_profiles_speak_in_the_metrics_own_values() {
    let ctx = session();
    let all = table(2, 400, 16);
    register(&ctx, "docs", &all);
    let dropped = |metric, tau| {
        greedy(metric, tau, &all)
            .iter()
            .filter(|kept| !**kept)
            .count()
    };
    let words = [
        "Euclidean distance of 1100.0 or less",
        "Dot product of 5000000.0 or more",
    ];
    for ((metric, tau), words) in METRICS.into_iter().zip(words) {
        let outcome = dedup(&all, metric, |options| options.tau = Some(tau)).await;
        let report = outcome.report().await.unwrap();
        assert_contains(&report, words);
        assert_contains(&report, &format!("<b>{}</b>dropped", dropped(metric, tau)));
        let examples = outcome.examples(2).await.unwrap();
        assert_eq!(
            examples[0].similarity > examples[1].similarity,
            metric == "l2"
        );

        let thresholds = [0.8 * tau, tau, 1.2 * tau];
        let sql = format!(
            "SELECT dropped FROM deduplicate_profile(docs, v, {thresholds:?}, metric => '{metric}')"
        );
        assert_eq!(
            lines(&ctx, &sql).await,
            thresholds.map(|tau| dropped(metric, tau).to_string())
        );
        for queries in [
            "v",
            "(SELECT v FROM docs WHERE id % 2 = 0 AND v IS NOT NULL)",
        ] {
            let search = format!("docs, {queries}, {tau:?}, metric => '{metric}'");
            let sql = format!("SELECT count(*) FROM vector_search({search}, k => 1)");
            let matched: f64 = text(&ctx, &sql).await.parse().unwrap();
            let usable = |step| all.iter().step_by(step).flatten().count() as f64;
            let asked = usable(if queries == "v" { 1 } else { 2 });
            let sql = format!(
                "SELECT share_0 FROM threshold_profile(docs, {queries}, {thresholds:?}, metric => '{metric}')"
            );
            let unmatched: f64 = lines(&ctx, &sql).await[1].parse().unwrap();
            assert!((unmatched - (1.0 - matched / asked)).abs() < 1e-9, "{sql}");
            let sql = format!("SELECT min(recall) FROM window_profile({search})");
            assert_eq!(text(&ctx, &sql).await, "1.0");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn days_add_up_to_one_pass_and_a_repeated_day_adds_nothing() {
    let all = table(3, 600, 16);
    for (metric, tau) in METRICS {
        let folder = Folder::new();
        let corpus = folder.path("corpus.lance");
        let mut added = Vec::new();
        // Under the dot product many of these rows are too short to match their own copies.
        for day in [&all[..300], &all[..300], &all[..]] {
            let daily = |options: &mut Options| {
                options.tau = Some(tau);
                options.append = true;
                options.against = vec![Source::path(&corpus)];
            };
            let outcome = dedup(day, metric, daily).await;
            added.push(outcome.summary().appended.as_ref().unwrap().rows);
        }
        assert_eq!(added[1], 0, "{metric}");
        let keep = greedy(metric, tau, &all);
        let expected = (0..all.len())
            .filter(|&at| keep[at])
            .map(|at| at.to_string());
        let sql = format!("SELECT id FROM '{corpus}' ORDER BY id");
        assert_same(
            &lines(&session(), &sql).await,
            &Vec::from_iter(expected),
            metric,
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_growing_corpus_gets_an_index_of_its_metric() {
    let folder = Folder::new();
    let corpus = folder.path("corpus.lance");
    let mut changes = Vec::new();
    for (seed, count) in [(4, 10_000), (5, 200), (6, 3000)] {
        let daily = |options: &mut Options| {
            options.tau = Some(0.0);
            options.append = true;
            options.against = vec![Source::path(&corpus)];
        };
        let outcome = dedup(&table(seed, count, 8), "l2", daily).await;
        changes.push(outcome.summary().appended.as_ref().unwrap().index);
    }
    assert_eq!(changes, ["created", "unchanged", "retrained"]);
    let sql = format!("SELECT * FROM vector_search('{corpus}', v, 1, metric => 'l2')");
    assert_contains(
        &physical_plan(&session(), &sql).await,
        "Lance IVF_RQ7 'v_idx'",
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn vectors_that_exceed_the_memory_limit_give_the_same_rows() {
    const LIMIT: usize = 11 << 20;
    let mut all = table(7, 12_000, 256);
    all.extend(vec![all[0].clone(); 50]);
    assert!(all.len() * 256 * size_of::<f32>() > LIMIT);
    let folder = Folder::new();
    let path = folder.path("docs.parquet");
    write_parquet(&path, &batch(&all, 0));
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(LIMIT, 1.0);
    let config = SessionConfig::new()
        .with_target_partitions(2)
        .with_batch_size(500);
    let limited = SessionContext::new_with_config_rt(config, runtime.build_arc().unwrap());
    datafusion_sieve::register(&limited).unwrap();
    for (metric, tau) in [("l2", 4300.0), ("dot", 8e7)] {
        let sql = format!(
            "SELECT * EXCEPT (v) FROM deduplicate('{path}', v, {tau:?}, metric => '{metric}', rule => 'components') WHERE NOT keep"
        );
        let expected = sorted_lines(&session(), &sql).await;
        assert!(expected.len() > 1000);
        assert_same(&sorted_lines(&limited, &sql).await, &expected, metric);
    }
}

#[cfg(feature = "ballista")]
#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_gives_the_rows_of_one_process() {
    let cluster = Cluster::start(2);
    let ctx = cluster.session().await;
    let folder = Folder::new();
    let [own, first, second] = deal(table(8, 3000, 16));
    let paths = [("own", own), ("first", first), ("second", second)].map(|(name, rows)| {
        let path = folder.path(&format!("{name}.parquet"));
        write_parquet(&path, &batch(&rows, 0));
        format!("'{path}'")
    });
    let [own, first, second] = &paths;
    for (metric, tau) in METRICS {
        let sql = format!(
            "SELECT * EXCEPT (v) FROM deduplicate({own}, v, {tau:?}, metric => '{metric}', against => [{first}, {second}])"
        );
        assert_contains(&physical_plan(&ctx, &sql).await, "cluster=");
        assert_same(
            &lines(&ctx, &sql).await,
            &lines(&session(), &sql).await,
            metric,
        );
    }
}

#[cfg(feature = "ballista")]
#[tokio::test(flavor = "multi_thread")]
async fn a_second_condition_gives_the_same_rows_on_a_cluster() {
    let cluster = Cluster::start(2);
    let ctx = cluster.session().await;
    let folder = Folder::new();
    let mut all = table(9, 2000, 16);
    all.extend(vec![all[0].clone(); 200]);
    let [own, other] = deal(all);
    let [own, other] = [("own", own), ("other", other)].map(|(name, rows)| {
        let path = folder.path(&format!("{name}.parquet"));
        write_parquet(&path, &batch(&rows, 0));
        path
    });
    for metric in ["cosine", "identical"] {
        let dropped = |more: &str| {
            format!(
                "SELECT * EXCEPT (v) FROM deduplicate('{own}', v, 0.97, metric => '{metric}', against => '{other}' {more}) WHERE NOT keep"
            )
        };
        let sql = dropped(", confirm => '(a.id + b.id) % 5 = 0'");
        let expected = sorted_lines(&session(), &sql).await;
        assert!(expected.len() > 50);
        assert_ne!(expected, sorted_lines(&session(), &dropped("")).await);
        assert_same(&sorted_lines(&ctx, &sql).await, &expected, metric);
    }
}
