//! Casts that are right for sliced arrays.
//!
//! Arrow 58's `cast_list_to_fixed_size_list` reads a list's values from their start, whatever the
//! first offset is, so each row of a sliced list gets the values of an earlier row.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, GenericListArray, OffsetSizeTrait, make_array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::CastOptions;
use arrow::datatypes::{DataType, FieldRef};
use arrow::error::ArrowError;

/// Use this in place of Arrow's `cast`. A value that does not fit is an error, and never NULL.
#[allow(clippy::disallowed_methods)]
pub fn cast(array: &dyn Array, to: &DataType) -> Result<ArrayRef, ArrowError> {
    let options = CastOptions {
        safe: false,
        ..Default::default()
    };
    if array.data_type() != to && has_fixed_size_list(to) {
        arrow::compute::cast_with_options(&unslice(array)?, to, &options)
    } else {
        arrow::compute::cast_with_options(array, to, &options)
    }
}

/// Whether `data_type` is a fixed-size list, or holds one at any depth.
pub fn has_fixed_size_list(data_type: &DataType) -> bool {
    let within = |field: &FieldRef| has_fixed_size_list(field.data_type());
    match data_type {
        DataType::FixedSizeList(..) => true,
        DataType::List(item)
        | DataType::LargeList(item)
        | DataType::ListView(item)
        | DataType::LargeListView(item)
        | DataType::Map(item, _)
        | DataType::RunEndEncoded(_, item) => within(item),
        DataType::Struct(fields) => fields.iter().any(within),
        DataType::Union(fields, _) => fields.iter().any(|(_, field)| within(field)),
        DataType::Dictionary(_, values) => has_fixed_size_list(values),
        _ => false,
    }
}

/// The same rows, with every list at any depth starting at its first value. No values are copied.
pub fn unslice(array: &dyn Array) -> Result<ArrayRef, ArrowError> {
    match array.data_type() {
        DataType::List(item) => unslice_list(item, array.as_list::<i32>()),
        DataType::LargeList(item) => unslice_list(item, array.as_list::<i64>()),
        _ => {
            let data = array.to_data();
            if data.child_data().is_empty() {
                return Ok(make_array(data));
            }
            let children = (data.child_data().iter())
                .map(|child| Ok(unslice(&make_array(child.clone()))?.into_data()))
                .collect::<Result<_, ArrowError>>()?;
            Ok(make_array(
                data.into_builder().child_data(children).build()?,
            ))
        }
    }
}

fn unslice_list<O: OffsetSizeTrait>(
    item: &FieldRef,
    list: &GenericListArray<O>,
) -> Result<ArrayRef, ArrowError> {
    let offsets = list.value_offsets();
    let first = offsets[0];
    let last = offsets[list.len()];
    let values = (list.values()).slice(first.as_usize(), (last - first).as_usize());
    Ok(Arc::new(GenericListArray::try_new(
        Arc::clone(item),
        OffsetBuffer::new(offsets.iter().map(|&offset| offset - first).collect()),
        unslice(&values)?,
        list.nulls().cloned(),
    )?))
}

#[cfg(test)]
mod tests {
    use arrow::array::{FixedSizeListArray, ListArray, StructArray};
    use arrow::datatypes::{Field, Float32Type};

    use super::*;

    /// `array` inside a struct, inside lists of one.
    fn nested(array: ArrayRef) -> ArrayRef {
        let field = Arc::new(Field::new("v", array.data_type().clone(), true));
        let structs = StructArray::from(vec![(field, array)]);
        let item = Arc::new(Field::new_list_field(structs.data_type().clone(), true));
        let offsets = OffsetBuffer::from_repeated_length(1, structs.len());
        Arc::new(ListArray::new(item, offsets, Arc::new(structs), None))
    }

    #[test]
    fn every_slice_of_a_list_keeps_its_own_rows_at_any_depth() {
        let rows = || (0..9).map(|at| (at % 4 != 2).then_some([Some(at as f32), Some(0.5)]));
        let lists: ArrayRef = Arc::new(ListArray::from_iter_primitive::<Float32Type, _, _>(rows()));
        let fixed = FixedSizeListArray::from_iter_primitive::<Float32Type, _, _>(rows(), 2);
        let fixed: ArrayRef = Arc::new(fixed);
        let deep = (nested(Arc::clone(&lists)), nested(Arc::clone(&fixed)));
        for (source, right) in [(lists, fixed), deep] {
            for start in 0..9 {
                for length in 0..=9 - start {
                    let seen = cast(&source.slice(start, length), right.data_type()).unwrap();
                    assert_eq!(&seen, &right.slice(start, length), "{start}, {length}");
                }
            }
        }
    }
}
