//! The columns of `window_profile` and `threshold_profile`.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array};
use datafusion::common::Result;

use super::sample::{SampleOutcome, Trial};
use sieve_engine::search::{Keep, SearchParams, StopRule};

/// `None` when there is nothing to take a share of.
fn share(part: usize, whole: usize) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

/// The share of the matches of `truth` that `outcome` has too.
fn recall(outcome: &SampleOutcome, truth: &SampleOutcome) -> Option<f64> {
    let common = truth.matches.iter().map(|(query, wanted)| {
        let found: HashSet<u32> = outcome.matches[query].iter().map(|n| n.row).collect();
        wanted
            .iter()
            .filter(|neighbour| found.contains(&neighbour.row))
            .count()
    });
    share(common.sum(), truth.matches.values().map(Vec::len).sum())
}

pub(super) async fn windows(trial: &Trial<'_>, params: SearchParams) -> Result<Vec<ArrayRef>> {
    let with = |window| trial.search(SearchParams { window, ..params });
    let full = with(StopRule::Full).await?;
    let exact = with(StopRule::Exact).await?;
    let steps = (1..=16)
        .chain([20, 24, 32, 48, 64])
        .filter(|&window| window < params.nprobe);
    let windows: Vec<u32> = steps.chain([params.nprobe]).collect();
    let mut visited = Vec::new();
    let mut losses = Vec::new();
    let mut recalls = Vec::new();
    for &window in &windows {
        let outcome = with(StopRule::Fixed(window)).await?;
        visited.push(share(outcome.partitions_visited, outcome.matches.len()));
        losses.push(recall(&outcome, &full).map(|recall| 1.0 - recall));
        recalls.push(recall(&outcome, &exact));
    }
    let mut columns: Vec<ArrayRef> = vec![Arc::new(Int64Array::from_iter_values(
        windows.into_iter().map(i64::from),
    ))];
    columns.extend(
        [visited, losses, recalls].map(|values| Arc::new(Float64Array::from(values)) as ArrayRef),
    );
    Ok(columns)
}

pub(super) async fn thresholds(trial: &Trial<'_>, thresholds: &[f64]) -> Result<Vec<ArrayRef>> {
    let score = |tau: f64| trial.metric().oriented(tau);
    // This visits every partition, as 'exact' would, but nearest first, so that a match knows its rank.
    let params = SearchParams {
        tau: (thresholds.iter().copied().map(score)).fold(f64::INFINITY, f64::min),
        keep: Keep::Best(50),
        window: StopRule::Full,
        nprobe: u32::MAX,
    };
    let outcome = trial.search(params).await?;
    let above = |tau: f64| {
        let tau = score(tau);
        outcome
            .matches
            .values()
            .map(move |all| &all[..all.partition_point(|n| n.similarity >= tau)])
    };
    let mut columns: Vec<ArrayRef> = vec![Arc::new(Float64Array::from(thresholds.to_vec()))];
    for sizes in [0..1, 1..10, 10..50, 50..51] {
        let of = |&tau: &f64| {
            share(
                above(tau).filter(|n| sizes.contains(&n.len())).count(),
                outcome.matches.len(),
            )
        };
        columns.push(Arc::new(
            thresholds.iter().map(of).collect::<Float64Array>(),
        ));
    }
    for percent in [50, 90] {
        let of = |&tau: &f64| {
            let last =
                above(tau).filter_map(|all| all.iter().take(10).map(|n| n.partition_rank).max());
            let mut ranks: Vec<u32> = last.collect();
            ranks.sort_unstable();
            Some(i64::from(
                ranks[(ranks.len() * percent).div_ceil(100).checked_sub(1)?],
            ))
        };
        columns.push(Arc::new(thresholds.iter().map(of).collect::<Int64Array>()));
    }
    Ok(columns)
}
