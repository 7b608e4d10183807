//! Builds Arrow arrays from JSON values, one row after another.

use std::str::FromStr;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayBuilder, ArrayRef, BooleanBuilder, Float64Builder, Int64Builder, ListArray, NullArray,
    NullBufferBuilder, PrimitiveBuilder, StringBuilder, StructArray, UInt64Builder,
};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::{ArrowPrimitiveType, DataType, FieldRef, Fields};
use datafusion::arrow::error::ArrowError;

use super::shape::{JsonShape, Keys};
use super::value::{Json, JsonEntry};
use crate::formats::batches::BATCH_BYTES;

type Built<T> = Result<T, ArrowError>;

/// A column for each key of some objects.
///
/// A column gets the nulls of the rows that lack its key only when it next has a value, so a row
/// takes time for the keys that it has and not for all the others.
pub(super) struct Columns {
    columns: Vec<Column>,
    rows: usize,
    has_lists: bool,
    /// The column of each entry of the row that is being added.
    places: Vec<Option<usize>>,
    /// Which of that row's entries is the last for each column. Only that counts, as in Python.
    last_entries: Vec<usize>,
}

impl Columns {
    /// Makes the columns of `keys`, which each later call must be given again.
    pub fn new(keys: &Keys) -> Self {
        let columns = Vec::from_iter(keys.shapes.iter().map(|(_, shape)| Column::new(shape)));
        Self {
            rows: 0,
            has_lists: columns.iter().any(Column::has_lists),
            places: Vec::new(),
            last_entries: vec![0; columns.len()],
            columns,
        }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    /// Counts the cells that the items of the lists in `entries` would take.
    pub fn item_cells<'a>(
        &self,
        keys: &Keys,
        entries: impl Iterator<Item = JsonEntry<'a>>,
    ) -> usize {
        if !self.has_lists {
            return 0;
        }
        let mut next = 0;
        let cells = |(key, value): JsonEntry| {
            let place = keys.place(&key, &mut next)?;
            Some(self.columns[place].item_cells(&keys.shapes[place].1, &value))
        };
        entries.filter_map(cells).sum()
    }

    /// Adds a row, whose values must be among those observed. `buffer` is for decoding strings.
    pub fn append<'a>(
        &mut self,
        keys: &Keys,
        entries: impl Iterator<Item = JsonEntry<'a>> + Clone,
        buffer: &mut Vec<u8>,
    ) -> Built<()> {
        self.places.clear();
        let mut next = 0;
        for (entry, (key, _)) in entries.clone().enumerate() {
            let place = keys.place(&key, &mut next);
            if let Some(place) = place {
                self.last_entries[place] = entry;
            }
            self.places.push(place);
        }
        for (entry, (_, value)) in entries.enumerate() {
            if let Some(place) = self.places[entry]
                && self.last_entries[place] == entry
            {
                let column = &mut self.columns[place];
                column.pad_to(self.rows);
                column.append(&keys.shapes[place].1, &value, buffer)?;
            }
        }
        self.rows += 1;
        Ok(())
    }

    /// Returns the arrays of the rows so far, and starts again with none.
    pub fn finish(&mut self) -> Built<Vec<ArrayRef>> {
        let rows = std::mem::take(&mut self.rows);
        let finish = |column: &mut Column| {
            column.pad_to(rows);
            column.finish()
        };
        self.columns.iter_mut().map(finish).collect()
    }
}

enum Column {
    /// A column of the null type stores no values, so only its rows are counted.
    Null(usize),
    Boolean(BooleanBuilder),
    Int64(Int64Builder),
    UInt64(UInt64Builder),
    Float64(Float64Builder),
    Text(StringBuilder),
    List(Box<ListColumn>),
    Struct(Box<StructColumn>),
}

struct ListColumn {
    field: FieldRef,
    items: Column,
    /// The cells that each item takes, apart from those of its own lists.
    item_cells: usize,
    lengths: Vec<usize>,
    nulls: NullBufferBuilder,
}

struct StructColumn {
    fields: Fields,
    children: Columns,
    nulls: NullBufferBuilder,
}

impl Column {
    /// Makes a column with no memory reserved, since there may be thousands that hold only nulls.
    fn new(shape: &JsonShape) -> Self {
        match (shape, shape.data_type()) {
            (JsonShape::List(item), DataType::List(field)) => Self::List(Box::new(ListColumn {
                field,
                items: Self::new(item),
                item_cells: item.cells(),
                lengths: Vec::new(),
                nulls: NullBufferBuilder::new(0),
            })),
            (JsonShape::Object(keys), DataType::Struct(fields)) => {
                Self::Struct(Box::new(StructColumn {
                    fields,
                    children: Columns::new(keys),
                    nulls: NullBufferBuilder::new(0),
                }))
            }
            (_, DataType::Null) => Self::Null(0),
            (_, DataType::Boolean) => Self::Boolean(BooleanBuilder::with_capacity(0)),
            (_, DataType::Int64) => Self::Int64(PrimitiveBuilder::with_capacity(0)),
            (_, DataType::UInt64) => Self::UInt64(PrimitiveBuilder::with_capacity(0)),
            (_, DataType::Float64) => Self::Float64(PrimitiveBuilder::with_capacity(0)),
            _ => Self::Text(StringBuilder::with_capacity(0, 0)),
        }
    }

    fn len(&self) -> usize {
        match self {
            Self::Null(count) => *count,
            Self::Boolean(builder) => builder.len(),
            Self::Int64(builder) => builder.len(),
            Self::UInt64(builder) => builder.len(),
            Self::Float64(builder) => builder.len(),
            Self::Text(builder) => builder.len(),
            Self::List(list) => list.lengths.len(),
            Self::Struct(object) => object.children.rows,
        }
    }

    fn has_lists(&self) -> bool {
        match self {
            Self::List(_) => true,
            Self::Struct(object) => object.children.has_lists,
            _ => false,
        }
    }

    fn item_cells(&self, shape: &JsonShape, value: &Json) -> usize {
        match (self, shape) {
            (Self::List(list), JsonShape::List(item)) => {
                let mut cells = value.item_count().unwrap_or(0) * list.item_cells;
                if list.items.has_lists() {
                    for value in value.values() {
                        cells += list.items.item_cells(item, &value);
                    }
                }
                cells
            }
            (Self::Struct(object), JsonShape::Object(keys)) => {
                (object.children).item_cells(keys, value.entries().unwrap_or_default())
            }
            _ => 0,
        }
    }

    /// Adds nulls until the column has `rows` rows.
    #[inline(always)]
    fn pad_to(&mut self, rows: usize) {
        if self.len() < rows {
            self.append_nulls(rows - self.len());
        }
    }

    fn append_nulls(&mut self, count: usize) {
        match self {
            Self::Null(own) => *own += count,
            Self::Boolean(builder) => builder.append_nulls(count),
            Self::Int64(builder) => builder.append_nulls(count),
            Self::UInt64(builder) => builder.append_nulls(count),
            Self::Float64(builder) => builder.append_nulls(count),
            Self::Text(builder) => builder.append_nulls(count),
            Self::List(list) => {
                list.lengths.resize(list.lengths.len() + count, 0);
                list.nulls.append_n_nulls(count);
            }
            Self::Struct(object) => {
                object.children.rows += count;
                object.nulls.append_n_nulls(count);
            }
        }
    }

    fn append(&mut self, shape: &JsonShape, value: &Json, buffer: &mut Vec<u8>) -> Built<()> {
        match (&mut *self, shape) {
            _ if value.is_null() => self.append_nulls(1),
            (Self::Text(builder), _) => builder.append_value(value.text_in(buffer)),
            (Self::Boolean(builder), _) => builder.append_value(value.text == "true"),
            (Self::List(list), JsonShape::List(item)) => {
                if let Some(numbers) = value.numbers() {
                    list.items.append_numbers(numbers)?;
                }
                for value in value.values() {
                    list.items.append(item, &value, buffer)?;
                }
                list.lengths.push(value.item_count().unwrap_or(0));
                list.nulls.append_non_null();
            }
            (Self::Struct(object), JsonShape::Object(keys)) => {
                let entries = value.entries().unwrap_or_default();
                object.children.append(keys, entries, buffer)?;
                object.nulls.append_non_null();
            }
            _ => self.append_numbers([Some(value.text)].into_iter())?,
        }
        Ok(())
    }

    /// Adds numbers from their text. `None` stands for null.
    fn append_numbers<'a>(&mut self, texts: impl Iterator<Item = Option<&'a str>>) -> Built<()> {
        match self {
            Self::Int64(builder) => return parse_all(builder, texts),
            Self::UInt64(builder) => return parse_all(builder, texts),
            Self::Float64(builder) => return parse_all(builder, texts),
            Self::Text(builder) => builder.extend(texts),
            // Such a column has been seen to get only nulls from arrays of this kind.
            _ => self.append_nulls(texts.count()),
        }
        Ok(())
    }

    fn finish(&mut self) -> Built<ArrayRef> {
        Ok(match self {
            Self::Null(count) => Arc::new(NullArray::new(std::mem::take(count))),
            Self::Boolean(builder) => Arc::new(builder.finish()),
            Self::Int64(builder) => Arc::new(builder.finish()),
            Self::UInt64(builder) => Arc::new(builder.finish()),
            Self::Float64(builder) => Arc::new(builder.finish()),
            Self::Text(builder) => {
                // The next batch will be much like this one, and to grow a buffer is to copy it.
                let bytes = builder.values_slice().len().min(BATCH_BYTES / 4);
                let next = StringBuilder::with_capacity(0, bytes + bytes / 8);
                Arc::new(std::mem::replace(builder, next).finish())
            }
            Self::List(list) => Arc::new(ListArray::try_new(
                Arc::clone(&list.field),
                OffsetBuffer::from_lengths(list.lengths.drain(..)),
                list.items.finish()?,
                list.nulls.finish(),
            )?),
            Self::Struct(object) => Arc::new(StructArray::try_new(
                object.fields.clone(),
                object.children.finish()?,
                object.nulls.finish(),
            )?),
        })
    }
}

fn parse_all<'a, T: ArrowPrimitiveType<Native: FromStr>>(
    builder: &mut PrimitiveBuilder<T>,
    texts: impl Iterator<Item = Option<&'a str>>,
) -> Built<()> {
    let changed = |_| ArrowError::JsonError("the file changed while it was read".to_owned());
    for text in texts {
        builder.append_option(text.map(str::parse).transpose().map_err(changed)?);
    }
    Ok(())
}
