//! The directions in which a sample of unit vectors is longest.

use nalgebra::DMatrix;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::unit::UNIT;
use super::vector::dot;
use super::{Elements, Kernel, UnitRows};

/// Rounds of subspace iteration. A rough basis is as safe as a perfect one, and nearly as tight.
const ROUNDS: usize = 3;

/// The `count` orthonormal directions in which `sample` is longest, longest first. Their last bits
/// depend on the processor.
pub(super) fn principal_directions(sample: &UnitRows, count: usize) -> Option<Vec<f32>> {
    let dimension = sample.dimension();
    let columns = DMatrix::from_fn(dimension, sample.len(), |at, row| {
        f32::from(sample.row(row)[at]) / UNIT as f32
    });
    let rows = columns.transpose();
    let mut random = ChaCha8Rng::seed_from_u64(0);
    let mut basis = DMatrix::from_fn(dimension, count, |_, _| random.random_range(-1.0..1.0));
    for _ in 0..ROUNDS {
        basis = (&columns * (&rows * basis)).qr().q();
    }
    let coordinates = &rows * &basis;
    let spread = (coordinates.transpose() * coordinates).try_symmetric_eigen(1e-6, 100 * count)?;
    let mut order: Vec<usize> = (0..count).collect();
    order.sort_by(|&a, &b| spread.eigenvalues[b].total_cmp(&spread.eigenvalues[a]));
    let directions = basis * spread.eigenvectors.select_columns(&order);
    // A degenerate sample can break the factorisations, and 16 bits hold only unit directions.
    let sound = (directions.column_iter()).all(|direction| (direction.norm() - 1.0).abs() < 0.01);
    sound.then(|| directions.as_slice().to_vec())
}

/// About the same space as [`principal_directions`] span, and the same bits on every processor.
/// Where the sample has fewer directions than `count`, the rest are zero.
pub(super) fn reproducible_directions(kernel: Kernel, sample: &UnitRows, count: usize) -> Vec<f32> {
    let dimension = sample.dimension();
    let mut random = ChaCha8Rng::seed_from_u64(0);
    let mut basis: Vec<f32> = (0..count * dimension)
        .map(|_| f32::from(random.random::<i8>()))
        .collect();
    orthonormalize(kernel, &mut basis, dimension);
    // The sample's columns, all scaled alike so that none is longer than 1.
    let mut columns = vec![0.0_f32; dimension * sample.len()];
    for row in 0..sample.len() {
        for (at, &value) in sample.row(row).iter().enumerate() {
            columns[at * sample.len() + row] = value.into();
        }
    }
    let columns = shrunk(kernel, &columns, sample.len()).pack();
    for _ in 0..ROUNDS {
        let mut coordinates = vec![0.0_f32; count * sample.len()];
        let directions = shrunk(kernel, &basis, dimension).pack();
        sample.multiply(kernel, &directions, |row, products| {
            for (at, &product) in products.iter().enumerate() {
                coordinates[at * sample.len() + row] = product as f32;
            }
        });
        shrunk(kernel, &coordinates, sample.len()).multiply(kernel, &columns, |at, products| {
            for (value, &product) in basis[at * dimension..].iter_mut().zip(&*products) {
                *value = product as f32;
            }
        });
        orthonormalize(kernel, &mut basis, dimension);
    }
    basis
}

/// Rows of `length` values, all divided by the length of the longest.
fn shrunk(kernel: Kernel, values: &[f32], length: usize) -> UnitRows {
    let rows = || values.chunks_exact(length).map(Elements::F32);
    let longest = (rows().map(|row| kernel.dot(row, row))).fold(1.0, f64::max);
    UnitRows::scaled(
        kernel,
        length,
        rows().map(|row| (row, longest.sqrt().recip())),
    )
}

/// Gram-Schmidt. A row that is nearly a sum of the ones before it becomes zero.
fn orthonormalize(kernel: Kernel, rows: &mut [f32], dimension: usize) {
    kernel.vectorize(
        #[inline(always)]
        || {
            for start in (0..rows.len()).step_by(dimension) {
                let (done, rest) = rows.split_at_mut(start);
                let row = &mut rest[..dimension];
                let before = dot(row, row);
                for other in done.chunks_exact(dimension) {
                    let shared = dot(row, other) as f32;
                    (row.iter_mut().zip(other)).for_each(|(value, other)| *value -= shared * other);
                }
                let after = dot(row, row);
                let factor = match after > 1e-8 * before {
                    true => after.sqrt().recip() as f32,
                    false => 0.0,
                };
                row.iter_mut().for_each(|value| *value *= factor);
            }
        },
    );
}

/// Rotates `directions` within the space that they span, so that each gets a like share of the
/// spread. The codes' range then need not be wide enough for the first one alone.
pub(super) fn blend(directions: &[f32], dimension: usize) -> Vec<f32> {
    let (mut blended, count) = (directions.to_vec(), directions.len() / dimension);
    let strides = (0..usize::BITS).map(|bit| 1 << bit);
    for stride in strides.take_while(|&stride| stride < count) {
        for low in (0..count - stride).filter(|low| low & stride == 0) {
            let (head, tail) = blended.split_at_mut((low + stride) * dimension);
            for (a, b) in head[low * dimension..][..dimension].iter_mut().zip(tail) {
                let half = std::f32::consts::FRAC_1_SQRT_2;
                (*a, *b) = ((*a + *b) * half, (*a - *b) * half);
            }
        }
    }
    blended
}
