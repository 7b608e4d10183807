//! The signatures of [`Measure::Identical`](crate::Measure::Identical): a hash of each row's values.
//!
//! The digest that decides a match cannot be stored, since it is of Arrow's row format, which differs between types and
//! may between releases. This hash stays the same when a column is widened. Values that differ may share it.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::{
    DECIMAL256_MAX_PRECISION, DataType, Decimal256Type, Float64Type, Int64Type, TimeUnit, i256,
};
use datafusion_common::Result;
use sieve_runtime::{cast, unslice};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// The signature of each row in turn. The order of the columns does not count, since a user may name them in another.
pub(crate) fn value_signatures(batch: &RecordBatch) -> Result<Vec<u8>> {
    let mut sums = vec![0_u64; batch.num_rows()];
    for column in batch.columns() {
        for (sum, hash) in sums.iter_mut().zip(hashes(&unslice(column)?)?) {
            *sum = sum.wrapping_add(hash);
        }
    }
    Ok(sums.into_iter().flat_map(u64::to_le_bytes).collect())
}

/// The hash of each value, which for a null is zero.
fn hashes(values: &dyn Array) -> Result<Vec<u64>> {
    let mut hashes = hashes_of_slots(values)?;
    if let Some(nulls) = values.logical_nulls() {
        for (hash, is_valid) in hashes.iter_mut().zip(&nulls) {
            *hash *= u64::from(is_valid);
        }
    }
    Ok(hashes)
}

fn hashes_of_slots(values: &dyn Array) -> Result<Vec<u64>> {
    use DataType::*;
    Ok(match values.data_type() {
        Dictionary(_, plain) => hashes(&cast(values, plain)?)?,
        RunEndEncoded(_, plain) => hashes(&cast(values, plain.data_type())?)?,
        Utf8 | LargeUtf8 | Utf8View | Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => {
            let bytes = cast(values, &LargeBinary)?;
            let bytes = bytes.as_binary::<i64>().iter();
            bytes.map(|own| own.map_or(0, xxh3_64)).collect()
        }
        Boolean => {
            let flags = values.as_boolean().values().iter();
            flags.map(|flag| xxh3_64(&[flag.into()])).collect()
        }
        Float16 | Float32 | Float64 => {
            let floats = cast(values, &Float64)?;
            let floats = floats.as_primitive::<Float64Type>().values().iter();
            floats.copied().map(hash_of_float).collect()
        }
        Decimal32(_, scale) | Decimal64(_, scale) | Decimal128(_, scale) | Decimal256(_, scale) => {
            hashes_of_digits(values, *scale)?
        }
        other if other.is_integer() => hashes_of_digits(values, 0)?,
        Timestamp(unit, _) | Duration(unit) | Time32(unit) | Time64(unit) => {
            let nanoseconds = match unit {
                TimeUnit::Second => 1_000_000_000,
                TimeUnit::Millisecond => 1_000_000,
                TimeUnit::Microsecond => 1_000,
                TimeUnit::Nanosecond => 1,
            };
            hashes_of_times(values, nanoseconds)?
        }
        Date32 => hashes_of_times(values, 86_400_000_000_000)?,
        Date64 => hashes_of_times(values, 1_000_000)?,
        List(item)
        | LargeList(item)
        | ListView(item)
        | LargeListView(item)
        | FixedSizeList(item, _) => {
            let lists = cast(values, &LargeList(Arc::clone(item)))?;
            let lists = lists.as_list::<i64>();
            let ends = lists.offsets().windows(2);
            let ranges = ends.map(|ends| ends[0] as usize..ends[1] as usize);
            hashes_of_lists(lists.values(), ranges)?
        }
        Map(..) => {
            let maps = values.as_map();
            let ends = maps.offsets().windows(2);
            let ranges = ends.map(|ends| ends[0] as usize..ends[1] as usize);
            hashes_of_lists(maps.entries(), ranges)?
        }
        // A null member counts as an absent one, and the members may come in any order.
        Struct(members) => {
            let mut sums = vec![1_u64; values.len()];
            for (member, column) in members.iter().zip(values.as_struct().columns()) {
                for (sum, hash) in sums.iter_mut().zip(hashes(column)?) {
                    if hash != 0 {
                        *sum = sum.wrapping_add(xxh3_64_with_seed(member.name().as_bytes(), hash));
                    }
                }
            }
            sums
        }
        other => match other.primitive_width() {
            Some(width) => {
                let data = values.to_data();
                let slots = data.buffers()[0].chunks(width).skip(data.offset());
                slots.take(values.len()).map(xxh3_64).collect()
            }
            None => vec![1; values.len()],
        },
    })
}

/// A whole number has the hash of that integer, since a column of integers may become one of floats.
fn hash_of_float(value: f64) -> u64 {
    if value.fract() == 0.0 {
        return hash_of_digits(i256::from_i128(value as i128), 0);
    }
    // A cast need not keep the bits of a NaN.
    let bits = if value.is_nan() { 1 } else { value.to_bits() };
    xxh3_64(&bits.to_le_bytes())
}

/// Zeros at the end of a fraction do not count, since a decimal may gain places.
fn hash_of_digits(mut digits: i256, scale: i8) -> u64 {
    let ten = i256::from_i128(10);
    for _ in 0..scale {
        if digits.wrapping_rem(ten) != i256::ZERO {
            break;
        }
        digits = digits.wrapping_div(ten);
    }
    xxh3_64(&digits.to_le_bytes())
}

fn hashes_of_digits(values: &dyn Array, scale: i8) -> Result<Vec<u64>> {
    let widest = DataType::Decimal256(DECIMAL256_MAX_PRECISION, scale);
    let digits = cast(values, &widest)?;
    let digits = digits.as_primitive::<Decimal256Type>().values().iter();
    Ok(digits.map(|&own| hash_of_digits(own, scale)).collect())
}

/// Each of the values is a count of ticks that last so many `nanoseconds`.
fn hashes_of_times(values: &dyn Array, nanoseconds: i128) -> Result<Vec<u64>> {
    let ticks = match values.data_type() {
        DataType::Time32(_) => cast(&cast(values, &DataType::Int32)?, &DataType::Int64)?,
        _ => cast(values, &DataType::Int64)?,
    };
    let ticks = ticks.as_primitive::<Int64Type>().values().iter();
    let times = ticks.map(|&ticks| i128::from(ticks) * nanoseconds);
    Ok(times.map(|time| xxh3_64(&time.to_le_bytes())).collect())
}

fn hashes_of_lists(
    items: &dyn Array,
    lists: impl Iterator<Item = Range<usize>>,
) -> Result<Vec<u64>> {
    let items = Vec::from_iter(hashes(items)?.into_iter().map(u64::to_le_bytes));
    Ok(lists
        .map(|list| xxh3_64(items[list].as_flattened()))
        .collect())
}
