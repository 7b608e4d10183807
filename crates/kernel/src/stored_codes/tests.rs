//! RaBitQ's layouts are tested in the `datafusion-sieve` crate, against indexes that Lance builds.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

fn unit_near(random: &mut ChaCha8Rng, centre: &[f32], spread: f32) -> Vec<f32> {
    let row: Vec<f32> = (centre
        .iter()
        .map(|c| c + spread * random.random_range(-1.0..1.0)))
    .collect();
    let length = row.iter().map(|v| v * v).sum::<f32>().sqrt();
    row.iter().map(|v| v / length).collect()
}

#[test]
fn every_distance_is_in_its_range_and_far_pairs_are_refused() {
    let mut random = ChaCha8Rng::seed_from_u64(0);
    for dimension in [3, 8, 70, 256] {
        let centre = unit_near(&mut random, &vec![0.0; dimension], 1.0);
        let spread = (dimension as f32).sqrt().recip();
        let mut rows: Vec<_> = (0..if dimension == 70 { 300 } else { 45 })
            .map(|_| unit_near(&mut random, &centre, spread))
            .collect();
        rows.push(centre.clone());
        let queries: Vec<_> = (rows.iter().zip(0..).skip(rows.len() - 37))
            .map(|(row, at)| unit_near(&mut random, row, spread * (at % 5) as f32 / 5.0))
            .collect();
        for (kernel, radius) in Kernel::available().flat_map(|k| [(k, 2.0), (k, 0.3), (k, 0.0)]) {
            let (mut coded, mut near) = (CodedRows::new(&centre, 0), Vec::new());
            (rows.iter()).for_each(|row| coded.push_vector(kernel, Some(row), 0.0));
            coded.push_vector(kernel, None, 0.0);
            let asked: Vec<_> = queries.iter().map(|query| (&query[..], radius)).collect();
            coded.screen(kernel, &asked, &mut near);
            for (query, vector) in queries.iter().enumerate() {
                let find = |row: usize| {
                    (near.iter()).find(|pair| (pair.query, pair.row) == (query as u32, row as u32))
                };
                assert!(find(rows.len()).is_some());
                for (row, other) in rows.iter().enumerate() {
                    let squares = vector.iter().zip(other).map(|(a, b)| (a - b) * (a - b));
                    let distance = squares.sum::<f32>().sqrt();
                    match find(row) {
                        Some(pair) => {
                            assert!((pair.least..=pair.most).contains(&distance), "{pair:?}");
                            assert!(distance < radius + 0.06, "{dimension} {pair:?}");
                        }
                        None => assert!(distance > radius),
                    }
                }
            }
        }
    }
}
