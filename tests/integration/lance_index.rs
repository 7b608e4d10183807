//! Indexes made by Lance's own builder, and by CREATE INDEX.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, Float32Array, RecordBatch, RecordBatchIterator};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::prelude::SessionContext;
use lance::Dataset;
use lance::datafusion::LanceTableProvider;
use lance::dataset::WriteParams;
use lance::index::DatasetIndexExt;
use lance::index::vector::VectorIndexParams;
use lance_index::IndexType;
use lance_index::vector::hnsw::builder::HnswBuildParams;
use lance_index::vector::ivf::IvfBuildParams;
use lance_index::vector::sq::builder::SQBuildParams;
use lance_linalg::distance::DistanceType::{Cosine, Dot, L2};
use sieve_runtime::cast;

use crate::common::*;

pub async fn write(path: &str, batch: RecordBatch, params: WriteParams) -> Dataset {
    let reader = RecordBatchIterator::new([Ok(batch.clone())], batch.schema());
    Dataset::write(reader, path, Some(params)).await.unwrap()
}

pub async fn index(dataset: &mut Dataset, params: &VectorIndexParams) {
    dataset
        .create_index(
            &["v"],
            IndexType::Vector,
            Some("stock".into()),
            params,
            true,
        )
        .await
        .unwrap();
}

fn unit(rows: Vec<Row>, length: f32) -> Vec<Row> {
    let scale = |row: Vec<f32>| {
        let own = row.iter().map(|v| v * v).sum::<f32>().sqrt();
        (own > 0.0).then(|| row.iter().map(|v| v * length / own).collect())
    };
    rows.into_iter().map(|row| scale(row?)).collect()
}

/// A session with `t`, a Lance table of `rows`.
async fn table(folder: &Folder, rows: &[Row]) -> SessionContext {
    let (ctx, path) = (session(), folder.path("t.lance"));
    write(
        &path,
        batch(rows, 0),
        WriteParams {
            max_rows_per_file: 500,
            ..Default::default()
        },
    )
    .await;
    lines(
        &ctx,
        &format!("CREATE EXTERNAL TABLE t STORED AS LANCE LOCATION '{path}'"),
    )
    .await;
    ctx
}

#[tokio::test(flavor = "multi_thread")]
async fn every_kind_of_index_gives_exact_scores_and_says_how_it_is_used() {
    let ivf = || IvfBuildParams {
        max_iters: 3,
        ..IvfBuildParams::new(12)
    };
    let hnsw = VectorIndexParams::with_ivf_hnsw_sq_params(
        Cosine,
        ivf(),
        HnswBuildParams::default().ef_construction(20),
        SQBuildParams::default(),
    );
    let kinds = [
        (
            VectorIndexParams::ivf_flat(12, Cosine),
            None,
            "Lance IVF_FLAT 'stock' (cosine; 12 partitions",
        ),
        (
            VectorIndexParams::ivf_rq(12, 7, Cosine),
            None,
            "Lance IVF_RQ7",
        ),
        (
            VectorIndexParams::ivf_rq(12, 1, Cosine),
            None,
            "Lance IVF_RQ1",
        ),
        (
            VectorIndexParams::with_ivf_sq_params(Cosine, ivf(), SQBuildParams::default()),
            None,
            "Lance IVF_SQ",
        ),
        (
            VectorIndexParams::ivf_pq(12, 4, 2, Cosine, 2),
            None,
            "Lance IVF_PQ",
        ),
        (hnsw, None, "Lance IVF_HNSW_SQ"),
        (
            VectorIndexParams::ivf_flat(12, L2),
            Some(7.0),
            "Lance IVF_FLAT 'stock' (l2",
        ),
        (
            VectorIndexParams::ivf_flat(12, Dot),
            Some(0.5),
            "Lance IVF_FLAT 'stock' (dot",
        ),
        (
            VectorIndexParams::ivf_flat(12, L2),
            None,
            "passed over: its metric is l2 and the vectors differ in length",
        ),
    ];
    for (params, length, explanation) in kinds {
        let (folder, rows) = (Folder::new(), rows(1, 700, 16));
        let rows = length.map_or(rows.clone(), |length| unit(rows, length));
        let ctx = table(&folder, &rows).await;
        index(
            &mut Dataset::open(&folder.path("t.lance")).await.unwrap(),
            &params,
        )
        .await;
        assert_contains(
            &physical_plan(&ctx, "SELECT * FROM vector_search(t, v, 0.9)").await,
            explanation,
        );
        let truth = brute_force(&rows, None, 0.9, 10);
        assert_same(
            &search(&ctx, "t, v, 0.9, 10, 'exact'").await,
            &truth,
            explanation,
        );
        assert!(
            recall(&search(&ctx, "t, v, 0.9, 10, 3").await, &truth) > 0.9,
            "{explanation}"
        );
        let misassigned: f64 = text(&ctx, "SELECT misassigned_share FROM index_stats(t)")
            .await
            .parse()
            .unwrap();
        assert!(misassigned < 0.02, "{explanation}: {misassigned}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn half_precision_and_lances_own_provider_work() {
    let (folder, ctx) = (Folder::new(), session());
    let half = |row: Row| {
        Some(
            row?.iter()
                .map(|&v| half::f16::from_f32(v).to_f32())
                .collect(),
        )
    };
    let rows: Vec<Row> = rows(2, 600, 16).into_iter().map(half).collect();
    let wide = batch(&rows, 0);
    let narrow = cast(
        wide.column(1),
        &DataType::new_fixed_size_list(DataType::Float16, 16, true),
    )
    .unwrap();
    let narrow =
        RecordBatch::try_from_iter([("id", wide.column(0).clone()), ("v", narrow)]).unwrap();
    let mut dataset = write(&folder.path("t.lance"), narrow, WriteParams::default()).await;
    index(&mut dataset, &VectorIndexParams::ivf_rq(5, 7, Cosine)).await;
    ctx.register_table(
        "t",
        Arc::new(LanceTableProvider::new(Arc::new(dataset), false, false)),
    )
    .unwrap();
    assert_contains(
        &physical_plan(&ctx, "SELECT * FROM vector_search(t, v, 0.9)").await,
        "Lance IVF_RQ7",
    );
    assert_same(
        &search(&ctx, "t, v, 0.9").await,
        &brute_force(&rows, None, 0.9, 10),
        "f16",
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn segments_with_different_centroids_each_have_a_stop_line() {
    let (folder, rows) = (Folder::new(), rows(3, 1000, 16));
    let ctx = table(&folder, &rows).await;
    let mut dataset = Dataset::open(&folder.path("t.lance")).await.unwrap();
    let mut segments = Vec::new();
    for (fragment, partitions) in [(0, 6), (1, 9)] {
        let params = VectorIndexParams::ivf_flat(partitions, Cosine);
        let builder = dataset.create_index_builder(&["v"], IndexType::Vector, &params);
        segments.push(
            builder
                .name("stock".into())
                .fragments(vec![fragment])
                .execute_uncommitted()
                .await
                .unwrap(),
        );
    }
    dataset
        .commit_existing_index_segments("stock", "v", segments)
        .await
        .unwrap();
    assert_eq!(
        text(&ctx, "SELECT segment, type, partitions FROM index_stats(t)").await,
        "0 IVF_FLAT 6\n1 IVF_FLAT 9"
    );
    assert_same(
        &search(&ctx, "t, v, 0.7, 3, 'full'").await,
        &brute_force(&rows, None, 0.7, 3),
        "segments",
    );
    let nothing_matches =
        "SELECT 1 FROM vector_search(t, [1,2,3,4,5,6,7,8,9,1,2,3,4,5,6,7], 0.999, 3, 2)";
    assert_eq!(
        metrics(
            &ctx,
            nothing_matches,
            ["partitions_visited", "partitions_pruned"]
        )
        .await,
        [4, 11]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn lance_searches_our_index_and_every_row_is_in_its_nearest_partition() {
    let [first, second] = deal(rows(4, 2400, 24));
    let all = [first.clone(), second.clone()].concat();
    for (method, kind) in [
        ("ivf_rq (v) WITH (bits = 7, partitions = 20)", "IVF_RQ7"),
        ("ivf_rq (v) WITH (bits = 4, partitions = 20)", "IVF_RQ4"),
        ("ivf_flat (v) WITH (partitions = 20)", "IVF_FLAT"),
    ] {
        let folder = Folder::new();
        let ctx = table(&folder, &first).await;
        register(&ctx, "more", &second);
        let stats = "SELECT type, rows, unindexed_rows, partitions, misassigned_share FROM index_stats(t, sample => 9999)";
        let [old, new] = [&first, &second]
            .map(|rows| rows.iter().filter(|row| cosine(row, row).is_some()).count());
        lines(&ctx, &format!("CREATE INDEX ON t USING {method}")).await;
        lines(&ctx, "INSERT INTO t SELECT id + 1200, v FROM more").await;
        assert_eq!(
            text(&ctx, stats).await,
            format!("{kind} {old} {new} 20 0.0")
        );
        lines(&ctx, "OPTIMIZE TABLE t").await;
        assert_eq!(
            text(&ctx, stats).await,
            format!("{kind} {} 0 20 0.0", old + new)
        );
        assert_same(
            &search(&ctx, "t, v, 0.9, 10, 'exact'").await,
            &brute_force(&all, None, 0.9, 10),
            kind,
        );

        // Lance's own estimate of each distance, from the codes alone.
        let dataset = Dataset::open(&folder.path("t.lance")).await.unwrap();
        for query in all
            .iter()
            .step_by(301)
            .filter(|row| cosine(row, row).is_some())
        {
            let mut scan = dataset.scan();
            scan.nearest("v", &Float32Array::from(query.clone().unwrap()), 5)
                .unwrap()
                .nprobes(2)
                .fast_search();
            let nearest = scan.try_into_batch().await.unwrap();
            let distances = nearest["_distance"]
                .as_any()
                .downcast_ref::<Float32Array>()
                .unwrap();
            let scores: Vec<f64> = (nearest["id"].as_primitive::<Int64Type>().values().iter())
                .map(|&id| cosine(query, &all[id as usize]).unwrap())
                .collect();
            assert!(scores.contains(&1.0), "{kind}");
            let (scale, tolerance) = match kind {
                "IVF_FLAT" => (1.0, 1e-5),
                "IVF_RQ7" => (2.0, 0.04),
                _ => (2.0, 0.2),
            };
            for (score, &distance) in scores.iter().zip(distances.values()) {
                assert!(
                    (scale * (1.0 - score) - f64::from(distance)).abs() < tolerance,
                    "{kind}: {score} {distance}"
                );
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_same_rows_get_the_same_partitions() {
    let mut answers = Vec::new();
    for threads in [1, 4] {
        let folder = Folder::new();
        let ctx = table(&folder, &rows(5, 2000, 8)).await;
        lines(
            &ctx,
            &format!("SET datafusion.execution.target_partitions = {threads}"),
        )
        .await;
        lines(
            &ctx,
            "CREATE INDEX ON t USING ivf_flat (v) WITH (partitions = 30)",
        )
        .await;
        answers.push(search(&ctx, "t, v, 0.8, nprobe => 1").await);
    }
    assert_same(&answers[0], &answers[1], "threads");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_index_builds_on_a_hundred_rows_and_on_copies_of_five() {
    let five: Vec<Row> = (0..5)
        .map(|at| Some((0..8).map(|d| f32::from(d == at)).collect()))
        .collect();
    let copies: Vec<Row> = five.iter().cycle().take(100_000).cloned().collect();
    for (rows, options, partitions) in [
        (rows(6, 100, 8), "", "1"),
        (rows(6, 100, 8), "WITH (partitions = 7)", "7"),
        (copies, "", "5"),
    ] {
        let (folder, ctx) = (Folder::new(), session());
        let path = folder.path("t.lance");
        write(&path, batch(&rows, 0), WriteParams::default()).await;
        register(&ctx, "q", &rows[..9]);
        lines(
            &ctx,
            &format!("CREATE INDEX ON '{path}' USING ivf_rq (v) {options}"),
        )
        .await;
        assert_eq!(
            text(
                &ctx,
                &format!("SELECT partitions FROM index_stats('{path}')")
            )
            .await,
            partitions
        );
        assert_same(
            &search(&ctx, &format!("'{path}', q.v, 0.9")).await,
            &brute_force(&rows, Some(&rows[..9]), 0.9, 10),
            options,
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_filter_keeps_the_index_and_comes_before_top_k() {
    let (folder, rows) = (Folder::new(), rows(7, 3000, 8));
    let ctx = table(&folder, &rows).await;
    register(&ctx, "q", &rows[..200]);
    lines(
        &ctx,
        "CREATE INDEX ON t USING ivf_flat (v) WITH (partitions = 60)",
    )
    .await;
    // With one row in fifty left, a window of 1 would starve if the partitions were kept.
    for (every, window) in [(2, "'full'"), (50, "1")] {
        let passing: Vec<Row> = (rows.iter().enumerate())
            .map(|(at, row)| row.clone().filter(|_| at % every == 0))
            .collect();
        let filtered = format!("(SELECT * FROM t WHERE id % {every} = 0 AND id >= 0)");
        let plan = physical_plan(
            &ctx,
            &format!("SELECT * FROM vector_search({filtered}, q.v, 0.7)"),
        )
        .await;
        assert!(
            plan.contains("Lance IVF_FLAT") && plan.contains("prefiltered by"),
            "{plan}"
        );
        let found = search(&ctx, &format!("{filtered}, q.v, 0.7, 2, {window}")).await;
        assert_same(
            &found,
            &brute_force(&passing, Some(&rows[..200]), 0.7, 2),
            &filtered,
        );
        let found = search(&ctx, &format!("{filtered}, v, 0.7, 2, {window}")).await;
        assert_same(&found, &brute_force(&passing, None, 0.7, 2), &filtered);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn partitions_load_when_needed_and_stay_and_scans_use_every_core() {
    let (folder, rows) = (Folder::new(), rows(8, 25_000, 8));
    let (ctx, path) = (session(), folder.path("t.lance"));
    write(&path, batch(&rows, 0), WriteParams::default())
        .await
        .delete("id % 1000 = 999")
        .await
        .unwrap();
    lines(
        &ctx,
        &format!("CREATE INDEX ON '{path}' USING ivf_flat (v) WITH (partitions = 200)"),
    )
    .await;
    let query = [Some(vec![1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0])];
    register(&ctx, "q", &query);
    let arguments = format!("'{path}', q.v, 0.9, 1, 'full', nprobe => 4");
    let sql = format!("SELECT * FROM vector_search({arguments})");
    for way in ["index", "table"] {
        crate::lance_codes::read_from(&ctx, way).await;
        assert_eq!(
            metrics(&ctx, &sql, ["partition_loads", "rows_scanned"]).await,
            [4, 0]
        );
        assert_eq!(metrics(&ctx, &sql, ["partition_loads"]).await, [0]);
    }
    assert_same(
        &search(&ctx, &arguments).await,
        &brute_force(&rows, Some(&query), 0.9, 1),
        "taken",
    );

    let scan = format!("SELECT count(DISTINCT id), sum(id) FROM '{path}'");
    assert_contains(
        &physical_plan(&ctx, &scan).await,
        "ScanExec: parts=3, projection=[id]",
    );
    let total: usize = (0..25_000).filter(|id| id % 1000 != 999).sum();
    assert_eq!(text(&ctx, &scan).await, format!("24975 {total}"));
}
