//! Arrow's five list types as one.

use std::ops::Range;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, OffsetSizeTrait};
use datafusion::arrow::datatypes::{DataType, FieldRef};

/// Returns the field of a list type's items.
pub(crate) fn item_of(data_type: &DataType) -> Option<&FieldRef> {
    match data_type {
        DataType::List(item)
        | DataType::LargeList(item)
        | DataType::FixedSizeList(item, _)
        | DataType::ListView(item)
        | DataType::LargeListView(item) => Some(item),
        _ => None,
    }
}

pub(crate) struct Lists {
    /// The items that the rows use. A slice of a list keeps all those of its parent, so they are
    /// cut down.
    pub items: ArrayRef,
    /// The positions of each row's items. A null row has none.
    pub spans: Vec<Range<usize>>,
}

impl Lists {
    /// Returns the lists in `array`, or `None` if it is of another type.
    pub fn of(array: &dyn Array) -> Option<Self> {
        let (items, mut spans) = match array.data_type() {
            DataType::List(_) => by_offsets::<i32>(array),
            DataType::LargeList(_) => by_offsets::<i64>(array),
            DataType::ListView(_) => by_views::<i32>(array),
            DataType::LargeListView(_) => by_views::<i64>(array),
            DataType::FixedSizeList(_, length) => {
                let length = *length as usize;
                let spans = (0..array.len()).map(|row| row * length..(row + 1) * length);
                (array.as_fixed_size_list().values(), spans.collect())
            }
            _ => return None,
        };
        for row in (0..array.len()).filter(|&row| array.is_null(row)) {
            spans[row] = 0..0;
        }
        let used = || spans.iter().filter(|span| !span.is_empty());
        let start = used().map(|span| span.start).min().unwrap_or(0);
        let end = used().map(|span| span.end).max().unwrap_or(0);
        for span in &mut spans {
            *span = if span.start < span.end {
                span.start - start..span.end - start
            } else {
                0..0
            };
        }
        let items = items.slice(start, end - start);
        Some(Self { items, spans })
    }
}

fn by_offsets<O: OffsetSizeTrait>(array: &dyn Array) -> (&ArrayRef, Vec<Range<usize>>) {
    let list = array.as_list::<O>();
    let spans = (list.value_offsets().windows(2)).map(|at| at[0].as_usize()..at[1].as_usize());
    (list.values(), spans.collect())
}

fn by_views<O: OffsetSizeTrait>(array: &dyn Array) -> (&ArrayRef, Vec<Range<usize>>) {
    let list = array.as_list_view::<O>();
    let views = list.value_offsets().iter().zip(list.value_sizes());
    let spans = views.map(|(start, size)| start.as_usize()..start.as_usize() + size.as_usize());
    (list.values(), spans.collect())
}
