//! Finds the threshold that keeps about a given number of rows.

use super::error::Result;
use super::plan::{FIRST_GUESS, JobPlan};
use super::searched::{ProfilePoint, Searched};

/// A lower threshold costs more to search, so each is tried only if the one before keeps too many.
const LOWER_GUESSES: [f64; 6] = [0.9, 0.8, 0.6, 0.3, 0.0, -1.0];
const STEPS: u32 = 16;
const REFINEMENTS: usize = 2;
/// How near to the target, as a share of it, is near enough to stop refining.
const TOLERANCE: f64 = 0.002;

/// The threshold, and a search from which it can be resolved.
pub(super) async fn search_for(plan: JobPlan, target: u64) -> Result<(Searched, f64)> {
    let target = usize::try_from(target).unwrap_or(usize::MAX);
    let mut searched = Searched::new(plan).await?;
    let (mut low, mut high) = (FIRST_GUESS, 1.0);
    for guess in LOWER_GUESSES {
        if searched.profile(low, low, 1).await?[0].kept <= target {
            break;
        }
        (low, high) = (guess, low);
        searched = searched.again_at(low).await?;
    }
    let mut tried = searched.profile(low, high, STEPS).await?;
    for _ in 0..REFINEMENTS {
        let miss = nearest(&tried, target).kept.abs_diff(target);
        let bracket =
            (tried.windows(2)).rfind(|pair| pair[0].kept <= target && target < pair[1].kept);
        match bracket {
            Some(&[low, high]) if miss as f64 > TOLERANCE * target as f64 => {
                tried = searched
                    .profile(low.threshold, high.threshold, STEPS)
                    .await?;
            }
            _ => break,
        }
    }
    let best = nearest(&tried, target);
    if best.kept.abs_diff(target) > target / 20 {
        log::warn!(
            "no threshold keeps about {target} rows; the nearest keeps {}",
            best.kept
        );
    }
    Ok((searched, best.threshold))
}

/// Of equals, the highest threshold.
fn nearest(tried: &[ProfilePoint], target: usize) -> ProfilePoint {
    let best = (tried.iter().rev()).min_by_key(|point| point.kept.abs_diff(target));
    *best.expect("a profile has at least one threshold")
}
