//! `window => 'auto'` and the study functions.

use datafusion::prelude::SessionContext;

use crate::common::*;

fn table(rows: &[Row]) -> SessionContext {
    let ctx = session();
    register(&ctx, "t", rows);
    ctx
}

async fn numbers(ctx: &SessionContext, sql: &str) -> Vec<Vec<f64>> {
    let rows = try_cells(ctx, sql).await.unwrap();
    rows.iter()
        .map(|row| row.iter().map(|cell| cell.parse().unwrap()).collect())
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn auto_meets_its_loss_and_a_smaller_loss_takes_a_wider_window() {
    let [own, queries] = deal(rows(1, 60_000, 16));
    let ctx = table(&own);
    register(&ctx, "q", &queries);
    let full = search(&ctx, "t, q.v, 0.85, 10, 'full'").await;
    let mut windows = Vec::new();
    for loss in [0.15, 0.01] {
        let arguments = format!("t, q.v, 0.85, 10, 'auto', loss => {loss}");
        let [window] = metrics(
            &ctx,
            &format!("SELECT count(*) FROM vector_search({arguments})"),
            ["chosen_window"],
        )
        .await;
        let (auto, fixed) = (
            search(&ctx, &arguments).await,
            search(&ctx, &format!("t, q.v, 0.85, 10, {window}")).await,
        );
        assert!(1.0 - recall(&auto, &full) < 1.5 * loss);
        // The sampled queries keep what their full probe found.
        assert!(
            recall(&auto, &full) >= recall(&fixed, &full)
                && (loss < 0.1 || auto.len() > fixed.len())
        );
        windows.push(window);
    }
    assert!(windows[0] < windows[1], "{windows:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn auto_is_at_least_eight_without_enough_matches_and_is_chosen_for_each_shard() {
    let ctx = table(&rows(2, 30_000, 16));
    let window = async |arguments: &str, names| {
        metrics(
            &ctx,
            &format!(
                "SELECT count(*) FROM vector_search({arguments}, window => 'auto', loss => 0.2)"
            ),
            names,
        )
        .await
    };
    let few = "t, (SELECT * FROM t LIMIT 10)";
    assert_eq!(
        window(&format!("{few}, 0.99"), ["chosen_window"]).await,
        [8]
    );
    // Matches at this threshold are in all 57 partitions, and only the user's limit stops the window.
    assert_eq!(
        window(&format!("{few}, -0.5"), ["chosen_window"]).await,
        [57]
    );
    let limited = format!("{few}, -0.5, nprobe => 11");
    assert_eq!(window(&limited, ["chosen_window"]).await, [11]);
    register(&ctx, "strangers", &rows(3, 12_000, 16));
    assert_eq!(
        window("t, strangers.v, 0.9999", ["chosen_window"]).await,
        [8]
    );
    // Copies do not narrow the window, and near copies do.
    let near = |row: Row| Some(Vec::from_iter(row?.iter().map(|value| value + 0.001)));
    register(
        &ctx,
        "near",
        &Vec::from_iter(rows(2, 30_000, 16).into_iter().map(near)),
    );
    for (queries, expected) in [("t.v", [8, 8]), ("near.v", [1, 8])] {
        let sql = format!(
            "SELECT count(*) FROM vector_search([t, strangers], {queries}, 0.9999, window => 'auto', loss => 0.2)"
        );
        let names = ["chosen_window_0", "chosen_window_1"];
        assert_eq!(metrics(&ctx, &sql, names).await, expected, "{queries}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_profiles_agree_with_real_searches() {
    let mut rows = rows(4, 10_400, 12);
    let mut queries = rows.split_off(10_000);
    queries.retain(|row| cosine(row, row).is_some());
    let ctx = table(&rows);
    register(&ctx, "q", &queries);

    let (truth, full) = (
        brute_force(&rows, Some(&queries), 0.8, 10),
        search(&ctx, "t, q.v, 0.8, 10, 'full', nprobe => 5").await,
    );
    let profile = numbers(
        &ctx,
        "SELECT * FROM window_profile(t, q.v, 0.8, nprobe => 5)",
    )
    .await;
    assert_eq!(profile.len(), 5);
    for row in profile {
        let arguments = format!("t, q.v, 0.8, 10, {}, nprobe => 5", row[0]);
        let [visited] = metrics(
            &ctx,
            &format!("SELECT 1 FROM vector_search({arguments})"),
            ["partitions_visited"],
        )
        .await;
        let found = search(&ctx, &arguments).await;
        assert_eq!(
            row[1..],
            [
                visited as f64 / queries.len() as f64,
                1.0 - recall(&found, &full),
                recall(&found, &truth)
            ]
        );
    }

    for row in numbers(
        &ctx,
        "SELECT * FROM threshold_profile(t, q.v, [0.9, 0.7, 0.8])",
    )
    .await
    {
        let counts: Vec<usize> = queries
            .chunks(1)
            .map(|q| brute_force(&rows, Some(q), row[0], 50).len())
            .collect();
        let share = |sizes: std::ops::Range<usize>| {
            counts.iter().filter(|n| sizes.contains(n)).count() as f64 / counts.len() as f64
        };
        assert_eq!(row[1..5], [0..1, 1..10, 10..50, 50..51].map(share));
        // Probing as far as the median rank completes the top 10 of half the queries, and one less does not.
        let truth = brute_force(&rows, Some(&queries), row[0], 10);
        let complete = async |nprobe: f64| {
            let found = search(
                &ctx,
                &format!("t, q.v, {}, 10, 'full', nprobe => {nprobe}", row[0]),
            )
            .await;
            let each = truth.chunk_by(|a, b| a.query == b.query);
            each.clone()
                .filter(|own| recall(&found, own) == 1.0)
                .count() as f64
                / each.count() as f64
        };
        assert!(complete(row[5]).await >= 0.5 && complete(row[6]).await >= 0.9);
        assert!(row[5] == 1.0 || complete(row[5] - 1.0).await < 0.5);
    }
}
