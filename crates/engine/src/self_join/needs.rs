//! From what it takes to find each of a sample's pairs to the reach that finds enough of them.

use super::borders::{Gaps, Handicap, Reach};
use crate::scheduler::calibration::MARGIN;

/// What it takes to find a pair.
pub(super) struct Need {
    /// The gaps at which each of the two rows would visit the leaf of the other.
    pub gaps: [Gaps; 2],
    /// The distance of each from its own leaf's centre. `None` if they share a leaf, and so need no visit.
    pub distances: Option<[f32; 2]>,
    /// Each sampled row that has matches weighs 1 in all.
    pub weight: f64,
}

/// Returns a handicap in proportion to the reach that would be needed without one. It is always less than that
/// reach, so even the farthest row keeps some, and the closest pairs are found wherever they lie.
pub(super) fn choose_handicap(needs: &[Need], allowed: f64) -> Handicap {
    /// The handicap at the mean distance, as a share of that reach.
    const TYPICAL_SHARE: f32 = 0.4;
    let typical = TYPICAL_SHARE * least_reach(needs, f64::INFINITY, Handicap::NONE, allowed) as f32;
    let distances = Vec::from_iter(needs.iter().filter_map(|need| need.distances).flatten());
    if distances.is_empty() {
        return Handicap::NONE;
    }
    let mean = distances.iter().map(|&own| f64::from(own)).sum::<f64>() / distances.len() as f64;
    Handicap {
        slope: typical / mean as f32,
        most: 2.0 * typical,
    }
}

/// Returns some reaches that each lose no more than the share `allowed`. The first reaches farthest among the
/// cells and least far among the leaves, and each of the others looks in fewer cells but visits more leaves.
pub(super) fn sufficient_reaches(needs: &[Need], handicap: Handicap, allowed: f64) -> Vec<Reach> {
    const STEP: f64 = 1.12;
    const MOST_REACHES: usize = 7;
    let least = least_reach(needs, f64::INFINITY, handicap, allowed);
    let plain = least_reach(needs, f64::INFINITY, Handicap::NONE, allowed);
    let with_cell = |cell| Reach {
        cell,
        leaf: least_reach(needs, cell, handicap, allowed),
        handicap,
    };
    // To look in still more cells would hardly shorten the reach among the leaves.
    let mut widest = with_cell(plain.max(1.0));
    while widest.leaf > least + 0.04 * plain {
        widest = with_cell(widest.cell * STEP * STEP);
    }
    let narrower = |reach: &Reach| {
        Some(with_cell(reach.cell / STEP)).filter(|next| next.leaf <= least + 0.5 * plain)
    };
    (std::iter::successors(Some(widest), narrower).take(MOST_REACHES)).collect()
}

/// Whether there are enough `needs` that to find them all is evidence of a loss within `allowed`.
pub(super) fn are_enough(needs: &[Need], allowed: f64) -> bool {
    spare(total_weight(needs), allowed) > 0.0
}

fn total_weight(needs: &[Need]) -> f64 {
    needs.iter().map(|need| need.weight).sum()
}

/// Returns how many of a sample of `count` may be lost. That is the share `allowed`, or less where the sample is
/// so small that the margin does not cover its noise.
fn spare(count: f64, allowed: f64) -> f64 {
    // A reach that only just broke the promise would lose about this many, give or take the square root.
    let promised = allowed / MARGIN * count;
    (promised - 2.0 * promised.sqrt()).clamp(0.0, allowed * count)
}

/// The least reach among the leaves that loses no more than the share `allowed`, both of the pairs
/// and of their weight, given the reach among the cells. Infinite if none will do.
fn least_reach(needs: &[Need], cell_reach: f64, handicap: Handicap, allowed: f64) -> f64 {
    let reach = |need: &Need| {
        let Some(distances) = need.distances else {
            return 0.0;
        };
        let ends = need.gaps.iter().zip(distances);
        ends.filter(|(gaps, _)| gaps.cell <= cell_reach)
            .map(|(gaps, distance)| gaps.leaf + f64::from(handicap.at(distance)))
            .fold(f64::INFINITY, f64::min)
            .max(0.0)
    };
    let mut farthest: Vec<(f64, f64)> = needs
        .iter()
        .map(|need| (reach(need), need.weight))
        .collect();
    let spare_pairs = spare(needs.len() as f64, allowed) as usize;
    let mut spare_weight = spare(total_weight(needs), allowed);
    let by_reach = |a: &(f64, f64), b: &(f64, f64)| b.0.total_cmp(&a.0).then(b.1.total_cmp(&a.1));
    if spare_pairs + 1 < farthest.len() {
        farthest.select_nth_unstable_by(spare_pairs, by_reach);
        farthest.truncate(spare_pairs + 1);
    }
    farthest.sort_unstable_by(by_reach);
    let mut least = 0.0;
    for (reach, weight) in farthest {
        least = reach;
        spare_weight -= weight;
        if spare_weight < 0.0 {
            break;
        }
    }
    least
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    /// A pair across a border, whose rows both have these gaps and this distance from their centres.
    fn need(cell: f64, leaf: f64, distance: f32) -> Need {
        Need {
            gaps: [Gaps { cell, leaf }; 2],
            distances: Some([distance; 2]),
            weight: 1.0,
        }
    }

    #[test]
    fn a_small_sample_seldom_gives_a_reach_that_loses_too_much() {
        const LOSS: f64 = 0.005;
        let mut random = ChaCha8Rng::seed_from_u64(0);
        let mut draw = |count| Vec::from_iter((0..count).map(|_| need(0.0, random.random(), 1.0)));
        assert!(!are_enough(&draw(700), MARGIN * LOSS));
        for count in [850, 1250, 1650] {
            let mut broken = 0;
            for _ in 0..300 {
                let needs = draw(count);
                assert!(are_enough(&needs, MARGIN * LOSS));
                // The gaps are spread evenly up to 1, so a reach finds that share of all the pairs.
                let reach = sufficient_reaches(&needs, Handicap::NONE, MARGIN * LOSS)[0];
                broken += usize::from(reach.leaf < 1.0 - LOSS);
            }
            assert!(broken <= 12, "{broken} of 300 samples of {count}");
        }
    }

    #[test]
    fn the_narrower_reaches_seldom_lose_too_much_either() {
        const LOSS: f64 = 0.005;
        /// The mean gaps, whose distributions are exponential and independent.
        const CELL: f64 = 7.0;
        const LEAF: f64 = 10.0;
        let mut random = ChaCha8Rng::seed_from_u64(0);
        let mut gap = |mean: f64| -mean * (1.0 - random.random::<f64>()).ln();
        let within = |reach: f64, mean: f64| 1.0 - (-reach / mean).exp();
        let is_broken =
            |reach: &Reach| within(reach.cell, CELL) * within(reach.leaf, LEAF) < 1.0 - LOSS;
        for count in [850, 1250, 1650] {
            let mut broken = 0;
            let mut with_choice = 0;
            for _ in 0..300 {
                let needs = Vec::from_iter((0..count).map(|_| need(gap(CELL), gap(LEAF), 1.0)));
                let reaches = sufficient_reaches(&needs, Handicap::NONE, MARGIN * LOSS);
                // Any of them may turn out to be the cheapest.
                broken += usize::from(reaches.iter().any(is_broken));
                with_choice += usize::from(reaches.len() > 1);
            }
            assert!(broken <= 36, "{broken} of 300 samples of {count}");
            assert!(with_choice > 150, "{with_choice} of 300 samples of {count}");
        }
    }

    #[test]
    fn a_handicap_loses_no_more_pairs_and_leaves_every_row_some_reach() {
        const ALLOWED: f64 = 0.01;
        // A few pairs lie far across the border of two cells, so each narrower reach gives up some of them.
        let cell = |at: usize| 20.0 / ((1 + at * 91 % 1000) as f64).sqrt();
        let leaf = |at: usize| at as f64 / 50.0;
        // The pairs with wide gaps lie near their centres, then far from them, and then at random.
        let distances: [fn(usize) -> usize; 3] = [|at| 1000 - at, |at| at + 1, |at| at * 37 % 1000];
        for distance in distances {
            let needs =
                Vec::from_iter((0..1000).map(|at| need(cell(at), leaf(at), distance(at) as f32)));
            let reaches = sufficient_reaches(&needs, choose_handicap(&needs, ALLOWED), ALLOWED);
            assert!(reaches.len() > 1);
            for reach in reaches {
                let handicap = |distance: f32| f64::from(reach.handicap.at(distance));
                let is_lost = |&at: &usize| {
                    cell(at) > reach.cell || leaf(at) + handicap(distance(at) as f32) > reach.leaf
                };
                assert!((0..1000).filter(is_lost).count() <= 10, "{reach:?}");
                assert!(handicap(1e6) > 10.0 && reach.leaf - handicap(1e6) > 3.0);
            }
        }
    }
}
