//! Sessions, and their answers as text.

use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::error::Result;
use datafusion::physical_plan::{ExecutionPlan, collect};
use datafusion::prelude::{SessionConfig, SessionContext};
use tokio::time::timeout;

/// Only ever reached by a test that would otherwise hang.
pub const PATIENCE: Duration = Duration::from_secs(180);

pub fn session() -> SessionContext {
    let config = SessionConfig::new()
        .with_target_partitions(3)
        .with_information_schema(true);
    let ctx = SessionContext::new_with_config(config);
    datafusion_sieve::register(&ctx).unwrap();
    datafusion_sieve::enable_path_tables(&ctx);
    ctx
}

pub fn cells(batches: &[RecordBatch]) -> Vec<Vec<String>> {
    let options = FormatOptions::new().with_null("NULL");
    let row = |batch: &RecordBatch, row| {
        let cell = |column| {
            ArrayFormatter::try_new(column, &options)
                .unwrap()
                .value(row)
                .to_string()
        };
        batch
            .columns()
            .iter()
            .map(|column| cell(column.as_ref()))
            .collect()
    };
    batches
        .iter()
        .flat_map(|batch| (0..batch.num_rows()).map(|at| row(batch, at)))
        .collect()
}

pub async fn try_cells(ctx: &SessionContext, sql: &str) -> Result<Vec<Vec<String>>> {
    let run = async { datafusion_sieve::sql(ctx, sql).await?.collect().await };
    Ok(cells(&timeout(PATIENCE, run).await.expect(sql)?))
}

/// A line a row, with spaces between the cells.
pub async fn lines(ctx: &SessionContext, sql: &str) -> Vec<String> {
    let rows = try_cells(ctx, sql)
        .await
        .unwrap_or_else(|error| panic!("{sql}\n{error}"));
    rows.into_iter().map(|row| row.join(" ")).collect()
}

pub async fn sorted_lines(ctx: &SessionContext, sql: &str) -> Vec<String> {
    let mut lines = lines(ctx, sql).await;
    lines.sort();
    lines
}

pub async fn text(ctx: &SessionContext, sql: &str) -> String {
    lines(ctx, sql).await.join("\n")
}

pub async fn physical_plan(ctx: &SessionContext, sql: &str) -> String {
    lines(ctx, &format!("EXPLAIN {sql}")).await.pop().unwrap()
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "`{part}` is not in:\n{text}");
}

pub async fn assert_fails(ctx: &SessionContext, sql: &str, reason: &str) {
    assert_contains(
        &try_cells(ctx, sql).await.expect_err(sql).to_string(),
        reason,
    );
}

/// Runs `sql`, and returns the sum of each named metric over its plan.
pub async fn metrics<const N: usize>(
    ctx: &SessionContext,
    sql: &str,
    names: [&str; N],
) -> [usize; N] {
    fn sum(plan: &dyn ExecutionPlan, name: &str) -> usize {
        let own = plan
            .metrics()
            .and_then(|set| set.sum_by_name(name))
            .map_or(0, |value| value.as_usize());
        own + plan
            .children()
            .iter()
            .map(|child| sum(child.as_ref(), name))
            .sum::<usize>()
    }
    let plan = ctx
        .sql(sql)
        .await
        .unwrap()
        .create_physical_plan()
        .await
        .unwrap();
    let run = collect(plan.clone(), ctx.task_ctx());
    timeout(PATIENCE, run).await.expect(sql).unwrap();
    names.map(|name| sum(&*plan, name))
}
