//! `sieve dedup`: runs `deduplicate`, and writes what it says.

mod args;
mod destination;
mod npy_writer;
mod parquet_writer;
mod query;
mod report;
mod staged_file;
mod tally;
mod target_rows;
mod writers;

use std::io::Write;
use std::sync::Arc;
use std::time::Instant;

use datafusion::common::Result;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

pub use self::args::DedupArgs;
use self::destination::Destination;
use self::query::Query;
use self::tally::{Summary, Tally};
use crate::progress::Display;
use crate::session::Session;

pub async fn run(session: &Session, args: DedupArgs) -> Result<()> {
    let (ctx, started) = (&session.ctx, Instant::now());
    let [output, duplicates, report] = Destination::check_all(ctx, &args).await?;
    let display = Display::start(&session.progress, args.quiet);
    // Rows are written in the order they come.
    ctx.sql("SET datafusion.optimizer.enable_round_robin_repartition = false")
        .await?;
    let query = Query::new(ctx, &args).await?;
    let tau = match (args.tau, args.target_rows) {
        (_, Some(rows)) => target_rows::threshold_for(&query, rows).await?,
        (tau, None) => tau.expect("one of the two is required"),
    };

    let plan = query.deduplicate(tau).await?.create_physical_plan().await?;
    let tally = Tally::new(
        ctx,
        &plan.schema(),
        duplicates.is_some() || report.is_some(),
    )?;
    let (schema, tally) = (tally.kept_schema(), Arc::new(Mutex::new(tally)));
    let counting = Arc::clone(&tally);
    let kept = execute_stream(Arc::clone(&plan), ctx.task_ctx())?
        .map(move |batch| counting.lock().take(&batch?));
    let mut written = Vec::new();
    match output {
        Some(output) => written.push(
            output
                .write_rows(ctx, Box::pin(RecordBatchStreamAdapter::new(schema, kept)))
                .await?,
        ),
        None => kept.try_for_each(|_| async { Ok(()) }).await?,
    }

    let mut summary = tally.lock().summary(tau, metric(&*plan, "unusable_rows"));
    let groups = tally.lock().register_groups(ctx, &args)?;
    if let Some(duplicates) = duplicates {
        let rows = ctx
            .sql(&groups.duplicates_sql())
            .await?
            .execute_stream()
            .await?;
        written.push(duplicates.write_rows(ctx, rows).await?);
    }
    if let Some(report) = report {
        written.push(report.write_text(&report::render(&query, &groups, &summary).await?)?);
    }
    // Nothing appears until everything is written.
    written.into_iter().try_for_each(|file| file.publish())?;
    drop(display);
    summary.seconds = started.elapsed().as_secs_f64();
    print(&summary, &args)
}

fn metric(plan: &dyn ExecutionPlan, name: &str) -> usize {
    let own = plan.metrics().and_then(|metrics| metrics.sum_by_name(name));
    own.map_or_else(
        || {
            plan.children()
                .iter()
                .map(|child| metric(child.as_ref(), name))
                .sum()
        },
        |value| value.as_usize(),
    )
}

fn print(summary: &Summary, args: &DedupArgs) -> Result<()> {
    let mut out = std::io::stdout().lock();
    if args.json {
        return Ok(writeln!(out, "{}", summary.to_json())?);
    }
    let count = |rows: usize| indicatif::HumanCount(rows as u64).to_string();
    let share = 100.0 * summary.dropped as f64 / summary.rows.max(1) as f64;
    writeln!(out, "threshold      {}", summary.tau)?;
    writeln!(out, "rows read      {}", count(summary.rows))?;
    writeln!(
        out,
        "kept           {}",
        count(summary.rows - summary.dropped)
    )?;
    writeln!(
        out,
        "dropped        {} ({share:.1}%)",
        count(summary.dropped)
    )?;
    writeln!(
        out,
        "unusable       {} (null, zero or not finite; kept)",
        count(summary.unusable)
    )?;
    writeln!(out, "largest group  {}", count(summary.largest_group))?;
    Ok(writeln!(out, "time           {:.1} s", summary.seconds)?)
}
