//! The scheduler against a plain sequential loop.

use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::calibration::{WindowHistogram, least_window};
use super::*;

/// For each rank: its partition, and the scores of the matches there.
type Walk = Vec<(usize, Vec<u32>)>;

const PARTITIONS: usize = 30;

fn random_walk(random: &mut ChaCha8Rng) -> Walk {
    let mut order: Vec<usize> = (0..PARTITIONS).collect();
    order.shuffle(random);
    order.truncate(random.random_range(1..=PARTITIONS));
    let hit_rate = [0.0, 0.1, 0.4, 1.0][random.random_range(0..4)];
    let visit = |partition| {
        let matches = usize::from(random.random_bool(hit_rate)) * random.random_range(1..4);
        (partition, (0..matches).map(|_| random.random()).collect())
    };
    order.into_iter().map(visit).collect()
}

/// The visits that the rule makes, written as plainly as possible.
fn sequential(walk: &Walk, window: u32) -> &[(usize, Vec<u32>)] {
    let mut empty_in_a_row = 0;
    for (rank, (_, matches)) in walk.iter().enumerate() {
        empty_in_a_row = if matches.is_empty() {
            empty_in_a_row + 1
        } else {
            0
        };
        if empty_in_a_row == window {
            return &walk[..=rank];
        }
    }
    walk
}

fn best_five(visits: &[(usize, Vec<u32>)]) -> Vec<u32> {
    let mut scores: Vec<u32> = visits.iter().flat_map(|visit| visit.1.clone()).collect();
    scores.sort_unstable_by(|a, b| b.cmp(a));
    scores.truncate(5);
    scores
}

/// Admits, dispatches and completes in a random interleaving. Returns each walk's visits.
fn scheduled(walks: &[Walk], window: u32, policy: Policy, random: &mut ChaCha8Rng) -> Vec<Walk> {
    let mut queue = ReadyQueue::new(policy, PARTITIONS);
    let mut lines: Vec<StopLine> = Vec::new();
    let mut running: Vec<(usize, Vec<(usize, u32)>)> = Vec::new();
    let mut visits = vec![Walk::new(); walks.len()];
    while lines.len() < walks.len() || queue.len() > 0 || !running.is_empty() {
        let mut advanced = Vec::new();
        match random.random_range(0..3) {
            0 if lines.len() < walks.len() => {
                advanced.push(lines.len());
                lines.push(StopLine::new(window, walks[lines.len()].len() as u32));
            }
            1 if !running.is_empty() => {
                let (partition, items) = running.swap_remove(random.random_range(0..running.len()));
                assert!(policy != Policy::Serial || items.len() == 1);
                for (walk, rank) in items {
                    assert!(!lines[walk].is_finished());
                    let matches = walks[walk][rank as usize].1.clone();
                    lines[walk].complete(rank, !matches.is_empty());
                    visits[walk].push((partition, matches));
                    advanced.push(walk);
                }
            }
            _ => running.extend(queue.pop()),
        }
        for walk in advanced {
            for rank in lines[walk].release(policy) {
                queue.push(walks[walk][rank as usize].0, (walk, rank));
            }
        }
    }
    assert!(lines.iter().all(StopLine::is_finished));
    visits
}

#[test]
fn every_policy_visits_what_a_sequential_loop_does_in_any_completion_order() {
    for seed in 0..200 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let walks: Vec<Walk> = (0..20).map(|_| random_walk(&mut random)).collect();
        let window = [1, 2, 3, 8, 40, u32::MAX][random.random_range(0..6)];
        for policy in Policy::ALL {
            let all_visits = scheduled(&walks, window, policy, &mut random);
            for (walk, mut visits) in walks.iter().zip(all_visits) {
                let mut expected = sequential(walk, window).to_vec();
                assert_eq!(best_five(&visits), best_five(&expected));
                visits.sort();
                expected.sort();
                assert_eq!(visits, expected, "seed {seed}, {policy:?}");
            }
        }
    }
}

#[test]
fn only_lookahead_releases_the_whole_committed_prefix() {
    let mut line = StopLine::new(3, 90);
    assert_eq!(line.clone().release(Policy::Continuous), 0..1);
    assert_eq!(line.release(Policy::Lookahead), 0..3);
    line.complete(2, true);
    assert_eq!(line.release(Policy::Lookahead), 3..6);
}

#[test]
fn groups_are_served_in_arrival_order_and_cut_at_the_cap() {
    let mut queue = ReadyQueue::new(Policy::Lookahead, 3);
    queue.push(2, ());
    (0..=MAX_MICROBATCH).for_each(|_| queue.push(0, ()));
    queue.push(1, ());
    queue.push(2, ());
    let served = std::iter::from_fn(|| queue.pop()).map(|(at, items)| (at, items.len()));
    let expected = [(2, 2), (0, MAX_MICROBATCH), (0, 1), (1, 1)];
    assert_eq!(served.collect::<Vec<_>>(), expected);
}

#[test]
fn the_histogram_equals_running_every_window() {
    for seed in 0..50 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let walks: Vec<Walk> = (0..40).map(|_| random_walk(&mut random)).collect();
        let mut histogram = WindowHistogram::default();
        for walk in &walks {
            let ranks = || 0..walk.len() as u32;
            let matches = |rank: &u32| &walk[*rank as usize].1;
            let hits: Vec<u32> = ranks().filter(|rank| !matches(rank).is_empty()).collect();
            let rank_of = |score| ranks().find(|rank| matches(rank).contains(&score)).unwrap();
            for rank in best_five(walk).into_iter().map(rank_of) {
                histogram.add(least_window(hits.iter().copied(), rank));
            }
        }
        let found = |window| -> u64 {
            let kept = |walk: &Walk| {
                let full = best_five(walk);
                let windowed = best_five(sequential(walk, window));
                windowed.iter().filter(|score| full.contains(score)).count() as u64
            };
            walks.iter().map(kept).sum()
        };
        let limit = PARTITIONS as u32;
        assert_eq!(histogram.total(), found(limit));
        for allowed in [0, 1, 5, 30] {
            let least = (1..=limit).find(|&window| found(limit) - found(window) <= allowed);
            assert_eq!(Some(histogram.least_losing(allowed)), least);
        }
    }
}

#[test]
fn a_small_sample_can_widen_the_fallback_and_only_a_large_one_can_narrow_it() {
    let choose = |counts: &[(u32, usize)]| {
        let mut histogram = WindowHistogram::default();
        for &(window, count) in counts {
            (0..count).for_each(|_| histogram.add(window));
        }
        histogram.choose(0.005, 20)
    };
    assert_eq!(choose(&[]), 20);
    assert_eq!(choose(&[(2, 500), (0, 5000)]), 20);
    assert_eq!(choose(&[(2, 50), (40, 1), (70, 1)]), 40);
    assert_eq!(choose(&[(2, 9000), (5, 980), (9, 20)]), 5);
}
