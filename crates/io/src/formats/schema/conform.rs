//! Turns a file's column into the table's type, with no value changed.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, FixedSizeListArray, GenericListArray, MapArray, OffsetSizeTrait,
    StructArray, new_null_array,
};
use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::arrow::error::ArrowError;
use sieve_runtime::cast;

use super::unify::{common_type, list_item};

/// Converts `array` to a type that is known to hold its values. Arrow's own cast would match a struct's
/// fields by position, and round large integers.
pub fn conform(array: &ArrayRef, to: &DataType) -> Result<ArrayRef, ArrowError> {
    use DataType::*;
    Ok(match (array.data_type(), to) {
        (from, _) if from == to => Arc::clone(array),
        _ if array.logical_null_count() == array.len() => new_null_array(to, array.len()),
        (Struct(_), Struct(fields)) => {
            let own = array.as_struct();
            let child = |field: &FieldRef| match own.column_by_name(field.name()) {
                Some(child) => conform(child, field.data_type()),
                None => Ok(new_null_array(field.data_type(), own.len())),
            };
            let children = fields.iter().map(child).collect::<Result<_, _>>()?;
            let nulls = own.nulls().cloned();
            Arc::new(StructArray::try_new(fields.clone(), children, nulls)?)
        }
        (_, Struct(fields)) if is_empty_objects(array) => {
            let child = |field: &FieldRef| new_null_array(field.data_type(), array.len());
            let children = fields.iter().map(child).collect();
            let nulls = array.logical_nulls();
            Arc::new(StructArray::try_new(fields.clone(), children, nulls)?)
        }
        (FixedSizeList(..), FixedSizeList(item, length)) => {
            let values = conform(array.as_fixed_size_list().values(), item.data_type())?;
            let item = Arc::clone(item);
            let nulls = array.nulls().cloned();
            Arc::new(FixedSizeListArray::try_new(item, *length, values, nulls)?)
        }
        (_, List(item)) => conform_list::<i32>(array, item)?,
        (_, LargeList(item)) => conform_list::<i64>(array, item)?,
        (Map(..), Map(entries, sorted)) => {
            let Struct(fields) = entries.data_type().clone() else {
                return cast(array, to);
            };
            let own = array.as_map();
            let pairs = own.entries().columns().iter().zip(fields.iter());
            let children = pairs.map(|(child, field)| conform(child, field.data_type()));
            let children = children.collect::<Result<_, _>>()?;
            Arc::new(MapArray::try_new(
                Arc::clone(entries),
                own.offsets().clone(),
                StructArray::try_new(fields, children, None)?,
                own.nulls().cloned(),
                *sorted,
            )?)
        }
        (Dictionary(_, values), Float64) => conform(&cast(array, values)?, to)?,
        (from @ (Int64 | UInt64), Float64) => {
            let floats = cast(array, to)?;
            if !cast(&floats, from).is_ok_and(|back| back.as_ref() == array.as_ref()) {
                return Err(ArrowError::CastError(format!(
                    "it is {from} here and Float64 in another file, and an integer is too large to be a float; save the files with one type"
                )));
            }
            floats
        }
        _ => cast(array, to)?,
    })
}

/// Whether `array` is the text that a JSON key is read as when all its objects are empty.
pub fn is_empty_objects(array: &ArrayRef) -> bool {
    array.data_type().is_string()
        && cast(array, &DataType::Utf8View)
            .is_ok_and(|texts| (texts.as_string_view().iter().flatten()).all(|text| text == "{}"))
}

fn conform_list<O: OffsetSizeTrait>(
    array: &ArrayRef,
    item: &FieldRef,
) -> Result<ArrayRef, ArrowError> {
    let own_item = Arc::clone(list_item(array.data_type()).unwrap_or(item));
    let list = cast(
        array,
        &GenericListArray::<O>::DATA_TYPE_CONSTRUCTOR(own_item),
    )?;
    let list = list.as_list::<O>();
    Ok(Arc::new(GenericListArray::try_new(
        Arc::clone(item),
        list.offsets().clone(),
        conform(list.values(), item.data_type())?,
        list.nulls().cloned(),
    )?))
}

/// Returns whether DataFusion's cast gives what [`conform`] would.
pub(in crate::formats) fn is_plain_cast(from: &DataType, to: &DataType) -> bool {
    use DataType::*;
    match (from, list_item(from), list_item(to)) {
        _ if from == to => true,
        _ if common_type(to, from).as_ref() != Some(to) => false,
        (_, Some(from), Some(to)) => is_plain_cast(from.data_type(), to.data_type()),
        (Struct(_) | Map(..) | Int64 | UInt64, ..) => false,
        _ => true,
    }
}
