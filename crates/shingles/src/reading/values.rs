//! Digests of whole rows of any type, for [`Measure::Identical`](crate::Measure::Identical).

use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, RecordBatch, make_array};
use arrow::datatypes::{DataType, FieldRef};
use arrow::row::{RowConverter, SortField};
use datafusion_common::{Result, plan_err};

/// Rows with one digest are dropped without another look, so it is a hash for which no collision can be made.
pub(super) fn digest(bytes: &[u8]) -> u128 {
    let hash = blake3::hash(bytes);
    u128::from_le_bytes(hash.as_bytes().as_chunks::<16>().0[0])
}

/// The digest of each row, or `None` if all its values are null or empty strings.
pub(super) fn row_digests(batch: &RecordBatch) -> Result<Vec<Option<u128>>> {
    let mut is_usable = vec![false; batch.num_rows()];
    let mut fields = Vec::new();
    let mut columns = Vec::new();
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        let nulls = column.logical_nulls();
        for (row, is_usable) in is_usable.iter_mut().enumerate() {
            let is_valid = nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
            *is_usable |= is_valid && !is_empty_string(column, row);
        }
        let column = make_array(maps_as_lists(column.to_data())?);
        let sort_field = SortField::new(column.data_type().clone());
        if !RowConverter::supports_fields(std::slice::from_ref(&sort_field)) {
            return plan_err!(
                "column '{}' is {}, whose values cannot be compared; cast it to text",
                field.name(),
                field.data_type()
            );
        }
        fields.push(sort_field);
        columns.push(column);
    }
    let rows = RowConverter::new(fields)?.convert_columns(&columns)?;
    let digest_of =
        |(row, is_usable): (usize, bool)| is_usable.then(|| digest(rows.row(row).data()));
    Ok(is_usable.into_iter().enumerate().map(digest_of).collect())
}

fn is_empty_string(column: &ArrayRef, row: usize) -> bool {
    match column.data_type() {
        DataType::Utf8 => column.as_string::<i32>().value(row).is_empty(),
        DataType::LargeUtf8 => column.as_string::<i64>().value(row).is_empty(),
        DataType::Utf8View => column.as_string_view().value(row).is_empty(),
        DataType::Binary => column.as_binary::<i32>().value(row).is_empty(),
        DataType::LargeBinary => column.as_binary::<i64>().value(row).is_empty(),
        DataType::BinaryView => column.as_binary_view().value(row).is_empty(),
        _ => false,
    }
}

/// Arrow's row format takes no maps, but a map is laid out as the list of its entries.
fn maps_as_lists(data: ArrayData) -> Result<ArrayData> {
    let children = data.child_data().iter().cloned().map(maps_as_lists);
    let children: Vec<ArrayData> = children.collect::<Result<_>>()?;
    let retyped = |(field, child): (&FieldRef, &ArrayData)| {
        Arc::new(
            field
                .as_ref()
                .clone()
                .with_data_type(child.data_type().clone()),
        )
    };
    let data_type = match data.data_type() {
        DataType::Map(item, _) | DataType::List(item) => {
            DataType::List(retyped((item, &children[0])))
        }
        DataType::LargeList(item) => DataType::LargeList(retyped((item, &children[0]))),
        DataType::FixedSizeList(item, size) => {
            DataType::FixedSizeList(retyped((item, &children[0])), *size)
        }
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().zip(&children).map(retyped).collect())
        }
        _ => return Ok(data),
    };
    if &data_type == data.data_type() {
        return Ok(data);
    }
    Ok(data
        .into_builder()
        .data_type(data_type)
        .child_data(children)
        .build()?)
}
