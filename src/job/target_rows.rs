//! Finds the threshold that keeps about a given number of rows.

use super::error::Result;
use super::searched::{OpenJob, ProfilePoint, Searched};

const STEPS: u32 = 16;
/// A result that misses the target by more than this share of it gets a warning.
const FAR: f64 = 0.05;
/// For each refinement, how near to the target is near enough to stop, as a share of it. The later ones are for scores
/// that lie in a tiny part of their range, as the distances of near copies do.
const TOLERANCES: [f64; 8] = [0.002, 0.002, FAR, FAR, FAR, FAR, FAR, FAR];

/// Returns the threshold as a score, and a search from which it can be resolved.
pub(super) async fn search_for(job: OpenJob, target: u64) -> Result<(Searched, f64)> {
    let target = usize::try_from(target).unwrap_or(usize::MAX);
    let scale = job.tables.scale();
    let mut high = scale.highest;
    let mut low = scale.guesses[0];
    let mut searched = job.search(low).await?;
    // A looser threshold costs more to search, so each is tried only if the one before keeps too many.
    for &guess in &scale.guesses[1..] {
        if searched.keep_mask(low).await?.true_count() <= target {
            break;
        }
        high = low;
        low = guess;
        searched = searched.again_at(low).await?;
    }
    let mut tried = searched.profile(low, high, STEPS).await?;
    for tolerance in TOLERANCES {
        let miss = nearest(&tried, target).kept.abs_diff(target);
        let bracket =
            (tried.windows(2)).rfind(|pair| pair[0].kept <= target && target < pair[1].kept);
        match bracket {
            Some(&[low, high]) if miss as f64 > tolerance * target as f64 => {
                tried = searched.profile(low.score, high.score, STEPS).await?;
            }
            _ => break,
        }
    }
    let best = nearest(&tried, target);
    if best.kept.abs_diff(target) as f64 > FAR * target as f64 {
        log::warn!(
            "no threshold keeps about {target} rows; the nearest keeps {}",
            best.kept
        );
    }
    Ok((searched, best.score))
}

/// The point that keeps nearest to `target` rows. Of equals, it is the one with the strictest threshold.
fn nearest(tried: &[ProfilePoint], target: usize) -> ProfilePoint {
    let best = (tried.iter().rev()).min_by_key(|point| point.kept.abs_diff(target));
    *best.expect("a profile has at least one threshold")
}
