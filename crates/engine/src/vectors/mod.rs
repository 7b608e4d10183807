//! Vectors between Arrow and the kernel: decoded columns, and sets of their rows.

mod column;
mod file;
mod made_up_pairs;
mod row_set;
mod rows;

pub use column::Vectors;
pub use file::VectorFile;
pub use made_up_pairs::{Direction, MadeUpPairs};
pub use row_set::{RowReader, RowSet};
pub use rows::{MemoryRows, Place};
pub use sieve_runtime::list_types::{
    LENGTHS_DIFFER, check_lengths, element_type, fixed_length, is_vector, vector_columns,
};

use sieve_kernel::{Elements, Vector};

/// Writes `vector` scaled to a length of 1.
pub fn normalize(vector: Vector, unit: &mut [f32]) {
    fn scale<T: Copy + Into<f64>>(values: &[T], factor: f64, out: &mut [f32]) {
        (out.iter_mut().zip(values))
            .for_each(|(out, &value)| *out = (value.into() * factor) as f32);
    }
    let factor = vector.squared_length.sqrt().recip();
    match vector.elements {
        Elements::F32(values) => scale(values, factor, unit),
        Elements::F64(values) => scale(values, factor, unit),
    }
}

/// The same for equal vectors in any run, so a sample drawn by it does not depend on arrival order.
pub fn content_hash(vector: Vector) -> u64 {
    xxhash_rust::xxh3::xxh3_64(vector.elements.bytes())
}

/// For samples drawn by position.
pub fn position_hash(position: u32) -> u64 {
    xxhash_rust::xxh3::xxh3_64(&position.to_le_bytes())
}

/// The `count` positions below `rows` that hash lowest, in order.
pub fn sample_positions(rows: usize, count: usize) -> Vec<u32> {
    let mut positions: Vec<u32> = (0..rows as u32).collect();
    if count < rows {
        // Far more than `count` pass this cut, and far fewer than all.
        let share = (2.0 * count as f64 + 100.0) / rows as f64;
        positions.retain(|&at| position_hash(at) as f64 <= share * u64::MAX as f64);
        positions.sort_by_cached_key(|&at| position_hash(at));
        positions.truncate(count);
        positions.sort_unstable();
    }
    positions
}
