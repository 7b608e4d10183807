//! The operator streams, stops when dropped, and shares a session.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::prelude::SessionContext;
use futures::channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::time::timeout;

use crate::common::*;

#[derive(Debug)]
struct Feed(SchemaRef, Mutex<Option<UnboundedReceiver<RecordBatch>>>);

impl PartitionStream for Feed {
    fn schema(&self) -> &SchemaRef {
        &self.0
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        Box::pin(RecordBatchStreamAdapter::new(
            self.0.clone(),
            self.1.lock().take().unwrap().map(Ok),
        ))
    }
}

/// Registers `feed`, a table that never ends.
fn feed(ctx: &SessionContext, schema: SchemaRef) -> UnboundedSender<RecordBatch> {
    let (sender, receiver) = unbounded();
    let table = StreamingTable::try_new(
        schema.clone(),
        vec![Arc::new(Feed(schema, Mutex::new(Some(receiver))))],
    );
    ctx.register_table("feed", Arc::new(table.unwrap().with_infinite_table(true)))
        .unwrap();
    sender
}

#[tokio::test(flavor = "multi_thread")]
async fn each_query_of_a_trickle_is_answered_before_the_next_is_sent() {
    let table: Vec<Row> = rows(1, 9000, 24)
        .into_iter()
        .filter(|row| cosine(row, row).is_some())
        .collect();
    for sql in [
        "SELECT query_id FROM vector_search(t, feed.v, 0.999, 1)",
        "SELECT query_id FROM vector_search(t, feed.v, 0.999, 1, 'auto')",
        "SELECT f.id FROM feed f, LATERAL vector_search(t, f.v, 0.999, 1)",
        "SELECT f.id FROM feed f WHERE EXISTS (SELECT 1 FROM t WHERE cosine_similarity(t.v, f.v) > 0.999)",
    ] {
        let ctx = session();
        register(&ctx, "t", &table);
        let sender = feed(&ctx, batch(&table, 0).schema());
        let mut matches = ctx.sql(sql).await.unwrap().execute_stream().await.unwrap();
        for id in 0..5 {
            sender
                .unbounded_send(batch(&table[id..=id], id as i64))
                .unwrap();
            let answer = timeout(PATIENCE, matches.next())
                .await
                .expect(sql)
                .unwrap()
                .unwrap();
            assert_eq!(cells(&[answer]), [[id.to_string()]]);
        }
    }
}

#[tokio::test]
async fn a_table_that_never_ends_is_refused() {
    let ctx = session();
    let _sender = feed(&ctx, batch(&rows(1, 9, 4), 0).schema());
    assert_fails(
        &ctx,
        "SELECT * FROM vector_search(feed, v, 0.9)",
        "unbounded",
    )
    .await;
    assert_fails(&ctx, "SELECT * FROM deduplicate(feed, v, 0.9)", "unbounded").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dropped_statement_frees_its_tasks_and_memory() {
    let ctx = session();
    register(&ctx, "t", &rows(2, 150_000, 32));
    let (pool, runtime) = (
        ctx.runtime_env().memory_pool.clone(),
        tokio::runtime::Handle::current(),
    );
    // Each would run for minutes.
    for sql in [
        "SELECT count(*) FROM vector_search(t, v, 0.1, 500, 'exact')",
        "SELECT count(*) FROM vector_search(t, t.v, 0, NULL, 'full')",
    ] {
        let work = ctx.sql(sql).await.unwrap().collect();
        assert!(timeout(Duration::from_secs(3), work).await.is_err());
        let dropped = Instant::now();
        while pool.reserved() > 0 || runtime.metrics().num_alive_tasks() > 0 {
            assert!(
                dropped.elapsed() < Duration::from_secs(5),
                "{sql} is still running"
            );
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_stops_the_search_even_among_identical_rows() {
    let ctx = session();
    register(&ctx, "t", &vec![Some(vec![1.0, 2.0, 3.0]); 200_000]);
    // There are 40 billion pairs.
    let sql = "SELECT query_id, match_id FROM vector_search(t, v, 0.9, NULL) LIMIT 100";
    assert_eq!(lines(&ctx, sql).await.len(), 100);
    assert!(metrics(&ctx, sql, ["queries"]).await[0] < 150_000);
}

#[tokio::test(flavor = "multi_thread")]
async fn many_statements_share_one_session() {
    let (ctx, folder, table) = (session(), Folder::new(), rows(3, 1500, 8));
    register(&ctx, "t", &table);
    let path = folder.path("t.lance");
    lines(&ctx, &format!("COPY t TO '{path}'")).await;
    lines(
        &ctx,
        &format!("CREATE INDEX ON '{path}' (v) WITH (partitions = 40)"),
    )
    .await;
    let run = |at: usize| {
        let (ctx, tau) = (ctx.clone(), 0.8 + 0.01 * at as f64);
        let source = if at.is_multiple_of(3) {
            "t".to_owned()
        } else {
            format!("'{path}'")
        };
        tokio::spawn(async move {
            (
                tau,
                search(&ctx, &format!("{source}, v, {tau}, 5, 'exact'")).await,
            )
        })
    };
    for task in (0..12).map(run).collect::<Vec<_>>() {
        let (tau, found) = task.await.unwrap();
        assert_same(&found, &brute_force(&table, None, tau, 5), "at once");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_statement_that_nobody_reads_holds_up_no_other() {
    let (writer, folder) = (session(), Folder::new());
    register(&writer, "t", &rows(4, 300, 8));
    let path = folder.path("t.lance");
    lines(&writer, &format!("COPY t TO '{path}'")).await;
    let create = format!("CREATE INDEX ON '{path}' USING ivf_flat (v) WITH (partitions = 4)");
    lines(&writer, &create).await;
    let sql = format!(
        "SELECT query_id, match_id FROM vector_search((SELECT * FROM '{path}' WHERE id > 9), v, 0.9)"
    );
    let expected = lines(&writer, &sql).await.len();
    // Each round leaves the statement one wait further on, while it loads what both will share.
    for waits in 1.. {
        let ctx = session();
        let frame = ctx.sql(&sql).await.unwrap();
        let mut paused =
            Box::pin(async { frame.execute_stream().await?.try_collect::<Vec<_>>().await });
        let mut left = waits;
        let finished = poll_fn(|context| {
            left -= 1;
            match paused.as_mut().poll(context) {
                Poll::Pending if left > 0 => Poll::Pending,
                outcome => Poll::Ready(outcome.is_ready()),
            }
        });
        if finished.await {
            assert!(waits > 1);
            break;
        }
        assert_eq!(lines(&ctx, &sql).await.len(), expected);
        assert_eq!(cells(&paused.await.unwrap()).len(), expected);
    }
}
