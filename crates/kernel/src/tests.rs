//! Seeded property tests of every kernel against plain scalar loops.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

const DIMENSIONS: [usize; 16] = [
    1, 2, 3, 5, 16, 17, 31, 33, 64, 100, 129, 256, 385, 777, 2049, 4096,
];

#[derive(Clone, Copy, Debug)]
enum Shape {
    Isotropic,
    FewDirections,
    /// A tight cloud, and rows far outside the range that its sketches cover.
    Outliers,
}

/// Rows in which each odd one is a slightly changed copy of the one before.
fn rows(random: &mut ChaCha8Rng, shape: Shape, count: usize, dimension: usize) -> Vec<Vec<f32>> {
    let mut rows: Vec<Vec<f32>> = Vec::new();
    for row in 0..count {
        let noise = [0.0, 1e-4, 0.02, 0.3][random.random_range(0..4)];
        let far = row > count / 2 && random.random_bool(0.3);
        let values = (0..dimension).map(|at| {
            let value: f32 = random.random_range(-1.0..1.0);
            match shape {
                _ if row % 2 == 1 => rows[row - 1][at] * (1.0 + noise * value),
                Shape::Isotropic => value,
                Shape::FewDirections => value / (1 + at) as f32,
                Shape::Outliers if far => value.powi(9) * 1e6,
                Shape::Outliers => 1.0 + 0.01 * value,
            }
        });
        let values = values.collect();
        rows.push(values);
    }
    rows
}

fn vectors(rows: &[Vec<f32>]) -> Vec<Vector<'_>> {
    let vector = |elements| Vector {
        elements,
        squared_length: Kernel::fastest().dot(elements, elements),
    };
    rows.iter().map(|row| vector(Elements::F32(row))).collect()
}

fn unit_rows(kernel: Kernel, vectors: &[Vector]) -> UnitRows {
    UnitRows::new(
        kernel,
        vectors[0].elements.bytes().len() / size_of::<f32>(),
        vectors.iter().copied(),
    )
}

fn sketch(kernel: Kernel, sketcher: &Sketcher, vectors: &[Vector]) -> Sketches {
    let mut sketches = sketcher.empty(vectors.len());
    sketcher.sketch(kernel, &unit_rows(kernel, vectors), &mut sketches);
    sketches
}

fn survivors(
    kernel: Kernel,
    sketcher: &Sketcher,
    sketches: &Sketches,
    queries: std::ops::Range<usize>,
    tau: f64,
) -> Vec<(usize, usize)> {
    let mut pairs = Vec::new();
    let picks: Vec<_> = queries.clone().map(|row| (sketches, row)).collect();
    PackedSketches::new(sketches.clone()).screen(kernel, sketcher, &picks, tau, |query, row| {
        pairs.push((queries.start + query, row));
        Next::Continue
    });
    pairs.sort_unstable();
    pairs
}

fn scalar_dot(a: &[f32], b: &[f32]) -> f64 {
    let products = a.iter().zip(b).map(|(&a, &b)| f64::from(a) * f64::from(b));
    products.sum()
}

#[test]
fn kernels_are_named_as_listed() {
    assert!(Kernel::available().all(|kernel| Kernel::NAMES.contains(&kernel.name())));
}

#[test]
fn cosine_is_the_scalar_one_and_the_same_everywhere() {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    for dimension in DIMENSIONS {
        let rows = rows(&mut random, Shape::Isotropic, 3, dimension);
        let (a, b) = (vectors(&rows)[0], vectors(&rows)[2]);
        let wide: Vec<f64> = rows[2].iter().map(|&value| value.into()).collect();
        let wide = Vector {
            elements: Elements::F64(&wide),
            ..b
        };
        let lengths = scalar_dot(&rows[0], &rows[0]) * scalar_dot(&rows[2], &rows[2]);
        let score = Kernel::fastest().cosine(a, b);
        assert!((score - scalar_dot(&rows[0], &rows[2]) / lengths.sqrt()).abs() < 1e-13);
        for kernel in Kernel::available() {
            assert_eq!(kernel.cosine(b, a), score);
            assert_eq!(kernel.cosine(a, wide), score);
            assert_eq!(kernel.cosine(b, wide), 1.0);
        }
    }
}

#[test]
fn sixteen_bit_products_equal_the_scalar_ones() {
    let mut random = ChaCha8Rng::seed_from_u64(2);
    for dimension in DIMENSIONS {
        let (left_count, right_count) = (random.random_range(1..15), random.random_range(1..140));
        let left = rows(&mut random, Shape::Isotropic, left_count, dimension);
        let right = rows(&mut random, Shape::FewDirections, right_count, dimension);
        for kernel in Kernel::available() {
            let left = unit_rows(kernel, &vectors(&left));
            let right = unit_rows(kernel, &vectors(&right));
            let mut seen = 0;
            left.multiply(kernel, &right.pack(), |row, products| {
                let scalar =
                    (0..right_count).map(|r| unit::integer_dot(left.row(row), right.row(r)));
                assert_eq!(products, scalar.collect::<Vec<_>>(), "{kernel:?}");
                seen += 1;
            });
            assert_eq!(seen, left_count);
        }
    }
}

#[test]
fn every_kernel_keeps_the_pairs_whose_sketches_are_close() {
    let mut random = ChaCha8Rng::seed_from_u64(3);
    for dimension in DIMENSIONS {
        let count = random.random_range(130..200);
        let rows = rows(&mut random, Shape::FewDirections, count, dimension);
        let vectors = vectors(&rows);
        let model = SketchModel::fit(unit_rows(Kernel::fastest(), &vectors));
        let queries = 0..random.random_range(1..14);
        for sketcher in model.sketchers(Kernel::fastest()) {
            let sketches = sketch(Kernel::fastest(), sketcher, &vectors);
            let tau = random.random_range(0.3..1.0);
            let pairs = survivors(Kernel::fastest(), sketcher, &sketches, queries.clone(), tau);
            let codes = |row| bytemuck::cast_slice::<i32, i8>(sketches.row(row));
            let worst = (sketches.measures.iter().map(|m| m.error)).fold(0.0, f32::max);
            for (query, row) in queries
                .clone()
                .flat_map(|q| (0..count).map(move |r| (q, r)))
            {
                let gaps = codes(query).iter().zip(codes(row));
                let squared: f64 = gaps
                    .map(|(&a, &b)| (f64::from(a) - f64::from(b)).powi(2))
                    .sum();
                let radius = sketcher.radius(tau)
                    + f64::from(sketches.measures[query].error)
                    + f64::from(worst);
                let kept = pairs.binary_search(&(query, row)).is_ok();
                // Integer halves blur the border by a few units, always toward keeping.
                assert!(kept || squared > radius * radius || sketcher.is_refined());
                assert!(!kept || squared <= radius * radius + 6.0);
            }
            for kernel in Kernel::available() {
                let own = sketch(kernel, sketcher, &vectors);
                assert_eq!(own.words, sketches.words);
                assert_eq!(
                    survivors(kernel, sketcher, &own, queries.clone(), tau),
                    pairs
                );
            }
        }
    }
}

#[test]
fn the_screen_never_refuses_a_pair_right_at_tau() {
    let mut random = ChaCha8Rng::seed_from_u64(4);
    let drawn: Vec<usize> = (0..3).map(|_| random.random_range(1..=4096)).collect();
    let fastest = Kernel::fastest();
    for dimension in DIMENSIONS.into_iter().chain(drawn) {
        for shape in [Shape::Isotropic, Shape::FewDirections, Shape::Outliers] {
            let rows = rows(&mut random, shape, 523, dimension);
            let vectors = vectors(&rows);
            // The model never sees the second half, where the outliers are.
            let model = SketchModel::fit(unit_rows(fastest, &vectors[..260]));
            for sketcher in model.sketchers(fastest) {
                let sketches = sketch(fastest, sketcher, &vectors);
                let packed = PackedSketches::new(sketches.clone());
                for kernel in (0..12).flat_map(|_| Kernel::available()) {
                    let query = random.random_range(0..522);
                    let row =
                        [query ^ 1, query, random.random_range(0..523)][random.random_range(0..3)];
                    let tau = kernel.cosine(vectors[query], vectors[row]);
                    let mut kept = false;
                    packed.screen(
                        kernel,
                        sketcher,
                        &[(&sketches, query)],
                        tau,
                        |_, survivor| {
                            kept |= survivor == row;
                            Next::Above(tau)
                        },
                    );
                    assert!(kept, "{kernel:?} {shape:?} d={dimension} tau={tau}");
                    let mut gathered = GatheredSketches::new(&[(&sketches, 0), (&sketches, row)]);
                    let queries = [(&sketches, query)];
                    let pairs =
                        gathered.candidates(kernel, sketcher, &queries, |_| tau, 2, |_, _| true);
                    assert!(
                        pairs.contains(&(0, 1)),
                        "{kernel:?} {shape:?} d={dimension} tau={tau}"
                    );
                }
            }
        }
    }
}

#[test]
fn gathered_rows_pass_the_pairs_that_packed_ones_do() {
    let mut random = ChaCha8Rng::seed_from_u64(12);
    for dimension in [5, 33, 100, 256] {
        let rows = rows(&mut random, Shape::FewDirections, 300, dimension);
        let vectors = vectors(&rows);
        let model = SketchModel::fit(unit_rows(Kernel::fastest(), &vectors));
        for sketcher in model.sketchers(Kernel::fastest()) {
            let sketches = sketch(Kernel::fastest(), sketcher, &vectors);
            let all: Vec<_> = sketches.rows().collect();
            // Each query has a threshold of its own, and the last tile is short.
            let tau = |query: usize| [0.6, 0.6, 0.9][query % 3];
            let is_wanted = |query: usize, row: usize| row < 200 && query != row;
            let of_query = |q| survivors(Kernel::fastest(), sketcher, &sketches, q..q + 1, tau(q));
            let mut expected: Vec<_> = (0..23).flat_map(of_query).collect();
            expected.retain(|&(query, row)| is_wanted(query, row));
            assert!(expected.len() > 23);
            let mut gathered = GatheredSketches::new(&all);
            for kernel in Kernel::available() {
                let mut pairs =
                    gathered.candidates(kernel, sketcher, &all[..23], tau, 200, is_wanted);
                pairs.sort_unstable();
                assert_eq!(pairs, expected, "{kernel:?} d={dimension}");
            }
        }
    }
}

#[test]
fn the_longest_vectors_overflow_no_sum() {
    let signs = [1.0, -1.0].map(|sign| vec![sign; MAX_DIMENSION]);
    let vectors = vectors(&signs);
    for kernel in Kernel::available() {
        // A model fits its range to every other row.
        let sample = unit_rows(kernel, &[0, 0, 1, 1].map(|at| vectors[at]));
        let sketcher = SketchModel::fit(sample).choose(kernel, 0.9, 1.0, true);
        let sketches = sketch(kernel, &sketcher, &vectors);
        assert_eq!(
            survivors(kernel, &sketcher, &sketches, 0..2, 0.9),
            [(0, 0), (1, 1)]
        );
        assert_eq!(survivors(kernel, &sketcher, &sketches, 0..2, -1.0).len(), 4);
    }
}

#[test]
fn the_chosen_width_is_narrow_only_where_that_screens_well() {
    let mut random = ChaCha8Rng::seed_from_u64(5);
    let kernel = Kernel::fastest();
    let mut width = |shape, tau| {
        let rows: Vec<_> = rows(&mut random, shape, 2048, 128)
            .into_iter()
            .step_by(2)
            .collect();
        let model = SketchModel::fit(unit_rows(kernel, &vectors(&rows)));
        model.choose(kernel, tau, 1.0, false).width()
    };
    assert!(width(Shape::FewDirections, 0.99) <= 32);
    assert_eq!(width(Shape::Isotropic, 0.3), 128);
}

#[test]
fn centroids_rank_and_assign_as_exact_distances_do() {
    let mut random = ChaCha8Rng::seed_from_u64(6);
    for (dimension, count) in [
        (2, 1),
        (3, 70),
        (33, 301),
        (200, 17),
        (129, 700),
        (1030, 450),
    ] {
        // The last are so many bytes that they are multiplied in slabs.
        // Near copies among the centroids are what 16 bits cannot tell apart.
        let mut means = rows(&mut random, Shape::Isotropic, count, dimension);
        (means.iter_mut().flatten()).for_each(|v| *v *= 0.7 / (dimension as f32).sqrt());
        let rows = rows(&mut random, Shape::Isotropic, 50, dimension);
        let vectors = vectors(&rows);
        let distance = |row: usize, centroid: u32| {
            let mean = &means[centroid as usize];
            let length = vectors[row].squared_length.sqrt();
            scalar_dot(mean, mean) - 2.0 * scalar_dot(&rows[row], mean) / length
        };
        for kernel in Kernel::available() {
            let centroids = Centroids::new(kernel, means.concat(), dimension).unwrap();
            let units = unit_rows(kernel, &vectors);
            let (all, few) = (centroids.rank(kernel, &units, count), count.min(9));
            let short = centroids.rank(kernel, &units, few);
            assert_eq!(
                short,
                centroids.rank(Kernel::Portable(portable::Portable), &units, few)
            );
            for (row, nearest) in centroids.assign(kernel, &vectors).into_iter().enumerate() {
                let order = &all[row * count..][..count];
                assert_eq!(order[..few], short[row * few..][..few]);
                // Many centroids are scored in bytes, but the nearest is still settled in 16 bits.
                let blur = if count < 256 { 2e-4 } else { 1e-2 };
                assert!(order.is_sorted_by(|&a, &b| distance(row, a) <= distance(row, b) + blur));
                assert!(distance(row, order[0]) <= distance(row, nearest) + 2e-4);
                let least = distance(row, nearest) - 1e-12;
                assert!((0..count as u32).all(|other| distance(row, other) >= least));
            }
        }
    }
}

#[test]
fn a_second_screen_is_no_reason_to_choose_a_first_that_refuses_nothing() {
    let (mut random, kernel) = (ChaCha8Rng::seed_from_u64(7), Kernel::fastest());
    let rows = rows(&mut random, Shape::Isotropic, 2048, 128);
    let rows: Vec<_> = rows.into_iter().step_by(2).collect();
    let model = SketchModel::fit(unit_rows(kernel, &vectors(&rows)));
    // At this threshold many pairs match, and pay for an exact score whatever the sketch.
    assert_eq!(model.choose(kernel, 0.2, 0.03, true).width(), 128);
}

#[test]
fn matches_alone_are_no_reason_for_a_wide_sketch_unless_all_pairs_match() {
    let (mut random, kernel) = (ChaCha8Rng::seed_from_u64(8), Kernel::fastest());
    let mut rows: Vec<_> = rows(&mut random, Shape::FewDirections, 4096, 128)
        .into_iter()
        .step_by(2)
        .collect();
    // A fifth of the rows are one cluster, so that a twenty-fifth of all pairs match.
    let centre = rows[0].clone();
    for row in rows.iter_mut().step_by(5) {
        row.iter_mut()
            .zip(&centre)
            .for_each(|(value, centre)| *value = centre + *value / 100.0);
    }
    let model = SketchModel::fit(unit_rows(kernel, &vectors(&rows)));
    assert!(model.choose(kernel, 0.99, 1.0, true).width() <= 32);
    assert_eq!(model.choose(kernel, -1.0, 1.0, true).width(), 128);
}

#[test]
fn centroids_that_all_nearly_tie_still_rank_alike_at_any_length() {
    let mut random = ChaCha8Rng::seed_from_u64(9);
    let mut cloud = |count| -> Vec<Vec<f32>> {
        let mut value = || 0.125 + random.random_range(-0.003..0.003);
        (0..count)
            .map(|_| (0..64).map(|_| value()).collect())
            .collect()
    };
    let (means, rows) = (cloud(400), cloud(30));
    let vectors = vectors(&rows);
    for kernel in Kernel::available() {
        let centroids = Centroids::new(kernel, means.concat(), 64).unwrap();
        let units = unit_rows(kernel, &vectors);
        let all = centroids.rank(kernel, &units, 400);
        for count in [1, 16, 40, 399] {
            let prefixes: Vec<_> = all
                .chunks(400)
                .flat_map(|order| &order[..count])
                .copied()
                .collect();
            assert_eq!(centroids.rank(kernel, &units, count), prefixes);
        }
        for (row, nearest) in centroids.assign(kernel, &vectors).into_iter().enumerate() {
            let length = vectors[row].squared_length.sqrt();
            let distance =
                |mean: &[f32]| scalar_dot(mean, mean) - 2.0 * scalar_dot(&rows[row], mean) / length;
            let least = distance(&means[nearest as usize]) - 1e-12;
            assert!(means.iter().all(|mean| distance(mean) >= least));
        }
    }
}

#[test]
fn codes_at_their_bounds_multiply_exactly() {
    let mut random = ChaCha8Rng::seed_from_u64(10);
    for width in [4, 8, 60, 64, 68, 200, 1024] {
        // From two codes at their greatest to all of one sign, each also with its opposite.
        let mut points = Vec::new();
        for row in 0..40 {
            let share = [0.03, 0.1, 0.5, 1.0][row % 4];
            let low = [1e3, -1e3][row / 4 % 2];
            let mut value = |at| match row {
                0 => f64::from(at < 4) * 1e3,
                _ => f64::from(random.random_bool(share)) * random.random_range(low..=1e3),
            };
            let point: Vec<f64> = (0..width).map(&mut value).collect();
            points.extend(
                point
                    .iter()
                    .copied()
                    .chain(point.iter().map(|value| -value)),
            );
        }
        let sketches = Sketches::of_points(points, width);
        let (rows, centres): (Vec<_>, _) = (sketches.rows().collect(), Centres::new(&sketches));
        let product = |a, b| -> i32 {
            let pairs = sketches.codes(a).iter().zip(sketches.codes(b));
            pairs.map(|(&a, &b)| i32::from(a) * i32::from(b)).sum()
        };
        assert!(width < 64 || (0..80).any(|row| product(row, row) > 60_000));
        for kernel in Kernel::available() {
            let mut seen = 0;
            let mut scorer = RowScorer::new(kernel, &rows);
            let expected = Vec::from_iter(rows.iter().map(|&c| kernel.centre_score(rows[7], c)));
            assert_eq!(scorer.scores(7, &centres), expected);
            scorer.reaching(
                &Vec::from_iter(0..80),
                &centres,
                &[],
                |_| i32::MIN,
                |row, found| {
                    let centre = found.centre as usize;
                    assert_eq!(
                        found.score,
                        product(row, centre) - product(centre, centre) / 2
                    );
                    assert_eq!(found.score, kernel.centre_score(rows[row], rows[centre]));
                    seen += 1;
                },
            );
            assert_eq!(seen, 80 * 80);
            for (row, nearest) in centres.nearest(kernel, &rows, 3).chunks(3).enumerate() {
                assert_eq!(
                    sketches.codes(nearest[0].centre as usize),
                    sketches.codes(row)
                );
                assert!(nearest.is_sorted_by(|a, b| a.score >= b.score));
            }
        }
    }
}

#[test]
fn the_router_is_lossless_and_the_same_on_every_kernel() {
    let mut random = ChaCha8Rng::seed_from_u64(11);
    for (count, dimension) in [(2, 100), (20, 300), (300, 64), (300, 65), (300, 200)] {
        for shape in [Shape::Isotropic, Shape::FewDirections, Shape::Outliers] {
            let rows = rows(&mut random, shape, count, dimension);
            let vectors = vectors(&rows);
            let route = |kernel| {
                let router = SketchModel::fit(unit_rows(kernel, &vectors)).router(kernel);
                (sketch(kernel, &router, &vectors), router)
            };
            let (sketches, router) = route(Kernel::fastest());
            assert!(router.width() <= 64);
            assert!(Kernel::available().all(|kernel| route(kernel).0.words == sketches.words));
            for row in (0..count).step_by(14) {
                let tau = Kernel::fastest().cosine(vectors[row], vectors[row + 1]);
                let pairs = survivors(Kernel::fastest(), &router, &sketches, row..row + 1, tau);
                assert!(pairs.contains(&(row, row + 1)));
            }
        }
    }
}
