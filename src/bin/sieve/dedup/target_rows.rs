//! Finds the threshold that keeps about a given number of rows.

use datafusion::common::Result;

use super::query::{Outcome, Query};

/// Lower thresholds cost more to search, so each is tried only if the one before keeps too many.
const FLOORS: [f64; 7] = [0.95, 0.9, 0.8, 0.6, 0.3, 0.0, -1.0];
const STEPS: u32 = 16;
const REFINEMENTS: usize = 2;
const TOLERANCE: f64 = 0.002;

pub async fn threshold_for(query: &Query<'_>, target: u64) -> Result<f64> {
    let (mut tried, mut ceiling): (Vec<Outcome>, f64) = (Vec::new(), 1.0);
    for floor in FLOORS {
        tried = query.profile(floor, ceiling, STEPS).await?;
        if tried[0].kept <= target {
            break;
        }
        ceiling = floor;
    }
    for _ in 0..REFINEMENTS {
        let bracket = tried
            .windows(2)
            .rfind(|pair| pair[0].kept <= target && target < pair[1].kept);
        match bracket {
            Some(&[low, high])
                if nearest(&tried, target).kept.abs_diff(target) as f64
                    > TOLERANCE * target as f64 =>
            {
                tried = query.profile(low.threshold, high.threshold, STEPS).await?;
            }
            _ => break,
        }
    }
    let best = nearest(&tried, target);
    if best.kept.abs_diff(target) * 20 > target {
        eprintln!(
            "note: no threshold keeps about {target} rows; the nearest keeps {}",
            best.kept
        );
    }
    Ok(best.threshold)
}

/// Of equals, the highest threshold.
fn nearest(tried: &[Outcome], target: u64) -> Outcome {
    let best = tried
        .iter()
        .rev()
        .min_by_key(|outcome| outcome.kept.abs_diff(target));
    *best.expect("a profile has a row for each threshold")
}
