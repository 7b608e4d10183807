//! `window => 'auto'`: probes a sample of each round of queries in full, then searches the rest
//! with the windows that the sample calls for. Where it has too few matches, a route keeps the
//! window that made-up pairs gave it.

use std::sync::Arc;

use datafusion_common::Result;
use futures::{FutureExt, TryStreamExt};
use tokio::sync::mpsc::Sender;

use super::{Answers, Queries, QueryBatch, Search, handover};
use crate::scheduler::calibration::MIN_QUERIES;
use sieve_runtime::Reservation;

/// The most queries of another relation that are held back for one calibration.
const MAX_ROUND_QUERIES: usize = 512 * 1024;

/// A round too small to calibrate on keeps the windows of the one before, which start as `windows`.
pub(super) async fn run(
    search: &Arc<Search>,
    mut queries: Queries,
    mut windows: Vec<u32>,
    loss: f64,
    output: &Sender<Answers>,
) -> Result<()> {
    let gauges = search.metrics.window_gauges(search.routes.len());
    let mut input_open = true;
    while input_open {
        let held = search
            .resources
            .memory
            .reservation("calibrating the window");
        let mut round = Vec::new();
        input_open = gather(&mut queries, &held, &mut round).await?;
        let count: usize = round.iter().map(QueryBatch::len).sum();
        if count >= MIN_QUERIES && search.routes.iter().any(|route| route.ranked) {
            let sample = round
                .iter_mut()
                .map(QueryBatch::draw_sample)
                .collect::<Result<_>>()?;
            let histograms = search
                .run_sample(Queries::of_batches(sample).batches, output)
                .await?;
            let samples = search.routes.iter().zip(&histograms);
            windows = samples
                .map(|(route, sample)| route.calibrated(sample, loss))
                .collect();
        }
        for (gauge, &window) in gauges.iter().zip(&windows) {
            gauge.set(window as usize);
        }
        // Admission charges for them from here on.
        held.free();
        handover::run(
            search,
            Queries::of_batches(round).batches,
            windows.clone(),
            None,
            output,
        )
        .await?;
    }
    Ok(())
}

/// Fills `round`, and returns whether there may be more.
async fn gather(
    queries: &mut Queries,
    held: &Reservation,
    round: &mut Vec<QueryBatch>,
) -> Result<bool> {
    let mut count = 0;
    loop {
        let next = if queries.unbounded && !round.is_empty() {
            queries.batches.try_next().now_or_never()
        } else {
            Some(queries.batches.try_next().await)
        };
        let Some(next) = next else { return Ok(true) };
        let Some(mut batch) = next? else {
            return Ok(false);
        };
        // A table's own rows cost nothing to hold, so they always make one round.
        let own = batch.source.is_none();
        let bytes = batch.len() * batch.bytes_per_row;
        count += batch.len();
        let fits = own || held.grow_by_share(bytes);
        // The windows depend on where a round ends, so a lack of memory should not end one.
        let spills = !fits && held.memory().can_spill();
        if spills {
            batch.spill(held.memory())?;
        }
        round.push(batch);
        if !own && (count >= MAX_ROUND_QUERIES || !(fits || spills)) {
            return Ok(true);
        }
    }
}
