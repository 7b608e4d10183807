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
        let queries: Vec<_> = (rows
            .iter()
            .zip(0..)
            .skip(rows.len() - 37 - 100 * usize::from(dimension == 70)))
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

#[test]
fn a_rotation_is_its_rounds_of_signs_and_hadamard_matrices() {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    for dimension in [8_usize, 16, 24, 128, 200, 256] {
        let signs: Vec<u8> = (0..dimension / 2).map(|_| random.random()).collect();
        let row = unit_near(&mut random, &vec![0.0; dimension], 1.0);
        let window = 1_usize << dimension.ilog2();
        let mut expected = row.clone();
        for (round, signs) in signs.chunks(dimension / 8).enumerate() {
            for (at, value) in expected.iter_mut().enumerate() {
                *value *= [1.0, -1.0][usize::from((signs[at / 8] >> (at % 8)) & 1)];
            }
            let own = &mut expected[round % 2 * (dimension - window)..][..window];
            let before = own.to_vec();
            for (at, value) in own.iter_mut().enumerate() {
                let sign = |other: usize| [1.0, -1.0][(at & other).count_ones() as usize % 2];
                let sum: f32 = (0..window).map(|other| sign(other) * before[other]).sum();
                *value = sum / (window as f32).sqrt();
            }
            if window < dimension {
                let (first, second) = expected.split_at_mut(dimension / 2);
                for (a, b) in first.iter_mut().zip(second) {
                    (*a, *b) = ((*a + *b) / 2_f32.sqrt(), (*a - *b) / 2_f32.sqrt());
                }
            }
        }
        let rotate = |kernel| {
            let mut rows = row.repeat(2);
            Rotation::new(&signs, dimension).apply(kernel, &mut rows);
            rows
        };
        let rotated = rotate(Kernel::fastest());
        let mut pairs = rotated.iter().zip(expected.iter().cycle());
        assert!(pairs.all(|(a, b)| (a - b).abs() < 1e-5), "{dimension}");
        assert!(Kernel::available().all(|kernel| rotate(kernel) == rotated));
    }
}

#[test]
fn codes_lie_close_to_their_rows_and_are_the_same_on_every_kernel() {
    let mut random = ChaCha8Rng::seed_from_u64(2);
    for (dimension, bits) in [(8, 7), (24, 1), (72, 4), (256, 7), (200, 9)] {
        let zero = vec![0.0; dimension];
        let mut rows = Vec::from_iter((0..5).map(|_| unit_near(&mut random, &zero, 1.0)));
        rows.push(zero);
        let encode = |kernel| EncodedRows::new(kernel, &rows.concat(), dimension, bits);
        let encoded = encode(Kernel::fastest());
        assert!(Kernel::available().all(|kernel| encode(kernel) == encoded));
        assert_eq!(encoded.signs.len(), rows.len() * dimension / 8);
        let half = f32::from(1_u16 << (bits - 1));
        for (number, row) in rows.iter().enumerate() {
            let coordinate = |at: usize| {
                let sign = f32::from((encoded.signs[at / 8] >> (at % 8)) & 1);
                assert!(f32::from(encoded.cells[at]) < half);
                (sign - 1.0) * half + f32::from(encoded.cells[at]) + 0.5
            };
            let point = Vec::from_iter((number * dimension..).take(dimension).map(coordinate));
            let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f32>();
            let alignment = dot(row, &point);
            assert!((encoded.alignments[number] - alignment).abs() <= 1e-5 * alignment);
            assert!((encoded.squared_lengths[number] - dot(row, row)).abs() < 1e-5);
            let squared_error = dot(row, row) - alignment * alignment / dot(&point, &point);
            assert!(squared_error < 0.5 / (half * half) + 1e-5, "{bits} bits");
        }
    }
}

#[test]
fn every_kernel_unpacks_the_same_rows() {
    let mut random = ChaCha8Rng::seed_from_u64(3);
    // Two whole runs of signs and a short one.
    const COUNT: usize = 75;
    for (bits, dimension) in [(7, 64), (7, 72), (7, 192), (7, 768), (4, 64), (9, 128)] {
        let mut bytes = |count: usize| Vec::from_iter((0..count).map(|_| random.random::<u8>()));
        let signs = bytes(COUNT * dimension / 8);
        let extra = bytes(COUNT * dimension.next_multiple_of(BLOCK) * usize::from(bits - 1) / 8);
        let centre = unit_near(&mut random, &vec![0.0; dimension], 1.0);
        // Under these factors the error is wide, so that any code may be of a unit vector.
        let codes = RabitCodes {
            bits,
            signs: &signs,
            extra: &extra,
            add_factors: &[-1.0; COUNT],
            scale_factors: &[-1e-4; COUNT],
            rounding: 0.0,
        };
        assert!(codes.fit(dimension));
        let wanted = Vec::from_iter((0..COUNT).map(|row| row % 7 != 3));
        let unpack = |kernel| {
            let mut rows = CodedRows::new(&centre, COUNT);
            rows.push_rabit(kernel, codes, &wanted);
            assert!(rows.measures.iter().all(|own| own.error.is_finite()));
            format!("{rows:?}")
        };
        let expected = unpack(Kernel::available().last().unwrap());
        for kernel in Kernel::available() {
            assert!(
                unpack(kernel) == expected,
                "{kernel:?} {bits} bits d={dimension}"
            );
        }
    }
}
