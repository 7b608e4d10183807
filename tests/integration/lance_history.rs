//! Random histories of a dataset, against a model of its live rows.

use std::sync::Arc;

use lance::dataset::optimize::{CompactionOptions, compact_files};
use lance::dataset::{UpdateBuilder, WriteMode, WriteParams};
use lance::index::DatasetIndexExt;
use lance::index::vector::VectorIndexParams;
use lance_index::optimize::OptimizeOptions;
use lance_linalg::distance::DistanceType;
use rand::Rng;

use crate::common::*;
use crate::lance_codes::{assert_both_ways_agree, read_from};
use crate::lance_index::{index, write};

async fn run_history(seed: u64, stable_ids: bool) {
    let (folder, ctx, mut random) = (Folder::new(), session(), seeded(seed));
    let (path, pool) = (folder.path("t.lance"), rows(seed, 1500, 8));
    let params = |mode| WriteParams {
        mode,
        max_rows_per_file: 100,
        enable_stable_row_ids: stable_ids,
        ..Default::default()
    };
    // By id. A deleted row is as good as a null one.
    let mut model = pool[..300].to_vec();
    let mut deleted = vec![false; pool.len()];
    let mut dataset = write(&path, batch(&model, 0), params(WriteMode::Create)).await;
    let stock = [
        VectorIndexParams::ivf_rq(6, 7, DistanceType::Cosine),
        VectorIndexParams::ivf_flat(6, DistanceType::Cosine),
    ];
    index(&mut dataset, &stock[seed as usize % 2]).await;
    lines(
        &ctx,
        &format!("CREATE EXTERNAL TABLE t STORED AS LANCE LOCATION '{path}'"),
    )
    .await;
    register(&ctx, "q", &pool[..150]);
    let mut history = Vec::new();
    for _ in 0..12 {
        dataset.checkout_latest().await.unwrap();
        let (start, count) = (
            random.random_range(0..model.len()),
            random.random_range(1..130),
        );
        let (range, condition) = (
            start..model.len().min(start + count),
            format!("id >= {start} AND id < {}", start + count),
        );
        let step = [
            "append", "delete", "update", "compact", "optimize", "OPTIMIZE",
        ][random.random_range(0..6)];
        match step {
            "append" => {
                let new = &pool[model.len()..][..20 + count / 2];
                write(
                    &path,
                    batch(new, model.len() as i64),
                    params(WriteMode::Append),
                )
                .await;
                model.extend_from_slice(new);
            }
            "delete" => {
                dataset.delete(&condition).await.unwrap();
                model[range.clone()].fill(None);
                deleted[range].fill(true);
            }
            "update" => {
                let vector: Vec<f32> = (0..8)
                    .map(|_| f32::from(random.random_range(-8_i8..8)) / 4.0)
                    .collect();
                let update = UpdateBuilder::new(Arc::new(dataset.clone()))
                    .update_where(&condition)
                    .unwrap();
                update
                    .set("v", &format!("{vector:?}"))
                    .unwrap()
                    .build()
                    .unwrap()
                    .execute()
                    .await
                    .unwrap();
                range
                    .filter(|&id| !deleted[id])
                    .for_each(|id| model[id] = Some(vector.clone()));
            }
            "compact" => {
                let defer_index_remap = !stable_ids && random.random_bool(0.5);
                let options = CompactionOptions {
                    target_rows_per_fragment: 250,
                    defer_index_remap,
                    ..Default::default()
                };
                compact_files(&mut dataset, options, None).await.unwrap();
            }
            "optimize" => {
                let options = [
                    OptimizeOptions::append(),
                    OptimizeOptions::merge(2),
                    OptimizeOptions::default(),
                ];
                dataset
                    .optimize_indices(&options[random.random_range(0..3)])
                    .await
                    .unwrap();
            }
            _ => drop(
                try_cells(&ctx, "OPTIMIZE TABLE t")
                    .await
                    .unwrap_or_else(|error| panic!("{history:?}: {error}")),
            ),
        }
        history.push(step);
        let context = format!("seed {seed}, stable ids {stable_ids}, {history:?}");
        // Updates reorder the table, and so its ties.
        let pairs = |found: Vec<Found>| {
            let mut pairs: Vec<_> = found.iter().map(|f| (f.query, f.row)).collect();
            pairs.sort_unstable();
            pairs
        };
        let expected = pairs(brute_force(&model, Some(&pool[..150]), 0.8, usize::MAX));
        for way in ["index", "table"] {
            read_from(&ctx, way).await;
            let found = pairs(search(&ctx, "t, q.v, 0.8, NULL, 'exact'").await);
            assert_same(&found, &expected, &format!("{context}, from the {way}"));
        }
        let narrow = "SELECT query_id, match_id, similarity FROM vector_search(t, q.v, 0.8, 2, 1)";
        assert_both_ways_agree(&ctx, narrow, &context).await;
        // A stale entry would leave an updated row in the partition of its old vector.
        let unfound = "SELECT count(*) FROM t WHERE cosine_similarity(v, v) = 1 AND id NOT IN
            (SELECT query_id FROM vector_search(t, (SELECT * FROM t), 1, NULL, nprobe => 2) WHERE query_id = match_id)";
        assert_eq!(text(&ctx, unfound).await, "0", "{context}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn exact_equals_brute_force_on_the_live_rows() {
    for seed in 0..4 {
        run_history(seed, false).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn exact_equals_brute_force_with_stable_row_ids() {
    for seed in 4..8 {
        run_history(seed, true).await;
    }
}
