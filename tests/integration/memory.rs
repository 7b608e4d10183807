//! Under a memory limit the rows are the same.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::common::{Result, resources_err};
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::{MemoryPool, MemoryReservation};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};

use crate::common::*;

fn limited(bytes: usize, disk: DiskManagerMode) -> SessionContext {
    let runtime = RuntimeEnvBuilder::new()
        .with_memory_limit(bytes, 1.0)
        .with_disk_manager_builder(DiskManagerBuilder::default().with_mode(disk));
    session_on(runtime)
}

fn session_on(runtime: RuntimeEnvBuilder) -> SessionContext {
    let config = SessionConfig::new().with_target_partitions(2);
    let ctx = SessionContext::new_with_config_rt(config, runtime.build_arc().unwrap());
    datafusion_sieve::register(&ctx).unwrap();
    ctx
}

/// Claims to have no limit, and gives the queries in flight only `room`, as if others took the rest.
#[derive(Debug)]
struct ContestedPool {
    room: usize,
    used: AtomicUsize,
}

fn share_in_flight(reservation: &MemoryReservation, bytes: usize) -> usize {
    bytes * usize::from(reservation.consumer().name() == "the queries in flight")
}

impl fmt::Display for ContestedPool {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl MemoryPool for ContestedPool {
    fn name(&self) -> &str {
        "contested"
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        self.used
            .fetch_add(share_in_flight(reservation, bytes), Ordering::SeqCst);
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.used
            .fetch_sub(share_in_flight(reservation, bytes), Ordering::SeqCst);
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        let grow =
            |used| Some(used + share_in_flight(reservation, bytes)).filter(|&sum| sum <= self.room);
        match self
            .used
            .fetch_update(Ordering::SeqCst, Ordering::SeqCst, grow)
        {
            Ok(_) => Ok(()),
            Err(_) => resources_err!("taken"),
        }
    }

    fn reserved(&self) -> usize {
        self.used.load(Ordering::SeqCst)
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_larger_than_the_limit_gives_the_same_rows() {
    // 12 MB of vectors, of few directions so that their sketches are short.
    let stretch = |row: Row| Some(row?.iter().cycle().take(256).copied().collect());
    let rows: Vec<Row> = rows(1, 12_000, 16).into_iter().map(stretch).collect();
    let (folder, scratch, free) = (Folder::new(), Folder::new(), session());
    let (parquet, lance) = (folder.path("t.parquet"), folder.path("t.lance"));
    write_parquet(&parquet, &batch(&rows, 0));
    let tight = limited(
        10 << 20,
        DiskManagerMode::Directories(vec![scratch.0.path().into()]),
    );
    lines(
        &free,
        &format!("COPY (SELECT * FROM '{parquet}') TO '{lance}'"),
    )
    .await;
    lines(
        &tight,
        &format!("CREATE INDEX ON '{lance}' USING ivf_flat (v)"),
    )
    .await;
    register(&tight, "q", &rows[..3000]);
    register(&free, "q", &rows[..3000]);
    for from in [
        format!("query_id, match_id, similarity FROM vector_search('{parquet}', v, 0.85, 3, 2)"),
        format!("query_id, match_id, similarity FROM vector_search('{lance}', q.v, 0.85, NULL, 2)"),
        format!(
            "id, v[1], duplicate_of, duplicate_similarity FROM deduplicate('{parquet}', v, 0.8, rule => components)"
        ),
    ] {
        let sql = format!("SELECT {from}");
        assert_same(
            &sorted_lines(&tight, &sql).await,
            &sorted_lines(&free, &sql).await,
            &sql,
        );
    }
    assert_eq!(glob::glob(&scratch.path("*/*")).unwrap().count(), 0);

    // So the statements above did spill.
    let sql = format!("SELECT count(*) FROM vector_search('{parquet}', v, 0.9)");
    assert_fails(
        &limited(10 << 20, DiskManagerMode::Disabled),
        &sql,
        "the disk manager is disabled",
    )
    .await;
    let starved = limited(200 << 10, DiskManagerMode::OsTmpDirectory);
    assert_fails(&starved, &sql, "datafusion.runtime.memory_limit").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cached_table_is_charged_and_gives_way_to_the_next() {
    let (folder, free, ctx) = (
        Folder::new(),
        session(),
        limited(24 << 20, DiskManagerMode::Disabled),
    );
    register(&free, "t", &rows(2, 7000, 256));
    for name in ["a.lance", "b.lance", "c.lance"] {
        let path = folder.path(name);
        lines(&free, &format!("COPY t TO '{path}'")).await;
        lines(
            &ctx,
            &format!("SELECT count(*) FROM vector_search('{path}', array_repeat(1, 256), 0.9)"),
        )
        .await;
        assert!((7 << 20..14 << 20).contains(&ctx.runtime_env().memory_pool.reserved()));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sudden_dense_region_is_searched_in_smaller_blocks() {
    // Its million pairs take 16 MB, and the queries before it give no sign of them.
    let mut all = rows(3, 5000, 16);
    let near = |row: Row| Some(row?.iter().map(|value| 1.0 + value / 100.0).collect());
    all.extend(rows(4, 1000, 16).into_iter().map(near));
    let (tight, free) = (limited(6 << 20, DiskManagerMode::OsTmpDirectory), session());
    let sql = "SELECT count(*), count(b.id), sum(a.id * b.id) FROM t a LEFT JOIN t b ON cosine_similarity(a.v, b.v) >= 0.99";
    register(&tight, "t", &all);
    register(&free, "t", &all);
    assert_eq!(text(&tight, sql).await, text(&free, sql).await);
    let [tight, free] = [
        metrics(&tight, sql, ["queries", "pairs_screened"]).await,
        metrics(&free, sql, ["queries", "pairs_screened"]).await,
    ];
    assert!(
        tight[0] == free[0] && tight[1] > free[1],
        "{tight:?}, {free:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn queries_that_contend_for_memory_all_get_their_turn() {
    // Each query has some 60 matches, which take more than admission reserves for them.
    let table = rows(5, 1200, 3);
    let expected = brute_force(&table, None, 0.9, 100);
    let refusal = "not enough memory for the queries in flight";
    for room in [1 << 20, 200 << 10, 30 << 10, 1000] {
        let used = AtomicUsize::new(0);
        let ctx = session_on(
            RuntimeEnvBuilder::new().with_memory_pool(Arc::new(ContestedPool { room, used })),
        );
        register(&ctx, "t", &table);
        match room {
            1000 => {
                assert_fails(&ctx, "SELECT * FROM vector_search(t, v, 0.9, 100)", refusal).await
            }
            _ => assert_same(
                &search(&ctx, "t, v, 0.9, 100").await,
                &expected,
                "contested",
            ),
        }
    }
}
