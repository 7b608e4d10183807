//! The type that holds all the values of a JSON key, and those values as an array of it.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BooleanArray, ListArray, NullArray, PrimitiveBuilder, StringArray, StructArray,
    new_null_array,
};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::datatypes::{
    ArrowPrimitiveType, DataType, Field, Fields, Float64Type, Int64Type, UInt64Type,
};
use datafusion::arrow::error::ArrowError;
use serde::{Deserialize, Serialize};

use super::value::{Json, JsonEntry, JsonKind};

/// An inner object with more keys than this is a lookup table and not a record, and stays text.
const MAX_INNER_KEYS: usize = 1000;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) enum JsonShape {
    #[default]
    Null,
    Boolean,
    Number(Numbers),
    String,
    List(Box<JsonShape>),
    Object(Keys),
    /// Values of several kinds, which are kept as text.
    Mixed,
}

/// The kinds of number that a key has had, which decide its type.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Numbers {
    fraction: bool,
    negative: bool,
    /// Whether a float would round one of the integers.
    past_f64: bool,
    past_i64: bool,
    past_u64: bool,
}

impl Numbers {
    fn of(text: &str) -> Self {
        if !text
            .bytes()
            .all(|byte| byte.is_ascii_digit() || byte == b'-')
        {
            return Self {
                fraction: true,
                ..Self::default()
            };
        }
        let negative = text.starts_with('-');
        // Every type of number holds 15 digits exactly.
        if text.len() <= 15 {
            return Self {
                negative,
                ..Self::default()
            };
        }
        let value = text.parse::<i128>().ok();
        Self {
            fraction: false,
            negative,
            past_f64: value.is_none_or(|value| value as f64 as i128 != value),
            past_i64: value.is_none_or(|value| i64::try_from(value).is_err()),
            past_u64: value.is_none_or(|value| value > i128::from(u64::MAX)),
        }
    }

    fn absorb(&mut self, other: Self) {
        self.fraction |= other.fraction;
        self.negative |= other.negative;
        self.past_f64 |= other.past_f64;
        self.past_i64 |= other.past_i64;
        self.past_u64 |= other.past_u64;
    }

    /// Returns a type of number that holds them all exactly, or text if there is none.
    fn data_type(self) -> DataType {
        match self {
            _ if self.fraction && !self.past_f64 => DataType::Float64,
            _ if self.fraction => DataType::Utf8,
            _ if !self.past_i64 => DataType::Int64,
            _ if !self.past_u64 && !self.negative => DataType::UInt64,
            _ => DataType::Utf8,
        }
    }
}

/// The keys of some objects, in the order in which they first appeared.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Keys {
    pub shapes: Vec<(String, JsonShape)>,
    places: HashMap<String, usize>,
}

impl Keys {
    pub fn slot(&mut self, key: &str) -> &mut JsonShape {
        let place = self.places.get(key).copied().unwrap_or_else(|| {
            self.places.insert(key.to_owned(), self.shapes.len());
            self.shapes.push((key.to_owned(), JsonShape::Null));
            self.shapes.len() - 1
        });
        &mut self.shapes[place].1
    }

    pub fn get(&self, key: &str) -> Option<&JsonShape> {
        self.places.get(key).map(|&place| &self.shapes[place].1)
    }

    pub fn absorb(&mut self, other: &Self) {
        (other.shapes.iter()).for_each(|(key, shape)| self.slot(key).absorb(shape));
    }

    pub fn fields(&self) -> Fields {
        let shapes = self.shapes.iter();
        (shapes.map(|(key, shape)| Field::new(key, shape.data_type(), true))).collect()
    }

    /// Counts the cells of a row. It has one for every key, whether or not it has a value for it.
    pub fn cells(&self) -> usize {
        self.shapes.iter().map(|(_, shape)| shape.cells()).sum()
    }

    /// Counts the further cells that the items of the lists in `entries` take.
    pub fn item_cells(&self, entries: &[JsonEntry]) -> usize {
        let cells = |(key, value): &JsonEntry| Some(self.get(key)?.item_cells(value));
        entries.iter().filter_map(cells).sum()
    }

    /// Builds an array for each key. A row with no entry for a key has a null.
    pub fn to_arrays(&self, rows: &[&[JsonEntry]]) -> Result<Vec<ArrayRef>, ArrowError> {
        let mut columns = vec![Vec::new(); self.shapes.len()];
        for (row, entries) in rows.iter().enumerate() {
            for (key, value) in *entries {
                if let Some(&place) = self.places.get(key.as_ref()) {
                    columns[place].resize(rows.len(), None);
                    columns[place][row] = Some(value).filter(|value| !value.is_null());
                }
            }
        }
        let mut arrays = Vec::new();
        for ((_, shape), values) in self.shapes.iter().zip(columns) {
            arrays.push(if values.is_empty() {
                new_null_array(&shape.data_type(), rows.len())
            } else {
                shape.to_array(&values)?
            });
        }
        Ok(arrays)
    }
}

impl JsonShape {
    /// Widens the shape to hold `value`, and says whether that has made some part of it mixed.
    pub fn observe(&mut self, value: &Json) -> bool {
        if let Self::Null = self {
            *self = match value.kind {
                JsonKind::Null => Self::Null,
                JsonKind::Boolean => Self::Boolean,
                JsonKind::Number => Self::Number(Numbers::default()),
                JsonKind::String => Self::String,
                JsonKind::Array(_) => Self::List(Box::default()),
                JsonKind::Object(_) => Self::Object(Keys::default()),
            };
        }
        let mut mixes = false;
        match (&mut *self, &value.kind) {
            (_, JsonKind::Null) | (Self::Mixed, _) => {}
            (Self::Boolean, JsonKind::Boolean) | (Self::String, JsonKind::String) => {}
            (Self::Number(seen), JsonKind::Number) => seen.absorb(Numbers::of(value.text)),
            (Self::List(item), JsonKind::Array(_)) => {
                for text in value.numbers().into_iter().flatten().flatten() {
                    let kind = JsonKind::Number;
                    mixes |= item.observe(&Json { text, kind });
                }
                for value in value.values() {
                    mixes |= item.observe(value);
                }
            }
            (Self::Object(keys), JsonKind::Object(entries))
                if keys.shapes.len() <= MAX_INNER_KEYS =>
            {
                (entries.iter()).for_each(|(key, value)| mixes |= keys.slot(key).observe(value));
            }
            _ => (*self, mixes) = (Self::Mixed, true),
        }
        mixes
    }

    fn absorb(&mut self, other: &Self) {
        match (&mut *self, other) {
            (_, Self::Null) | (Self::Boolean, Self::Boolean) | (Self::String, Self::String) => {}
            (Self::Null, _) => *self = other.clone(),
            (Self::Number(own), Self::Number(theirs)) => own.absorb(*theirs),
            (Self::List(own), Self::List(theirs)) => own.absorb(theirs),
            (Self::Object(own), Self::Object(theirs)) => own.absorb(theirs),
            _ => *self = Self::Mixed,
        }
    }

    /// Returns the keys of an object that is read as a struct. Parquet has no struct without fields.
    fn struct_keys(&self) -> Option<&Keys> {
        match self {
            Self::Object(keys) if (1..=MAX_INNER_KEYS).contains(&keys.shapes.len()) => Some(keys),
            _ => None,
        }
    }

    fn cells(&self) -> usize {
        self.struct_keys().map_or(1, Keys::cells)
    }

    fn item_cells(&self, value: &Json) -> usize {
        if let (Self::List(item), Some(count @ 1..)) = (self, value.item_count()) {
            let inner = value.values().iter().map(|value| item.item_cells(value));
            return count * item.cells() + inner.sum::<usize>();
        }
        let object = self.struct_keys().zip(value.entries());
        object.map_or(0, |(keys, entries)| keys.item_cells(entries))
    }

    pub fn data_type(&self) -> DataType {
        if let Some(keys) = self.struct_keys() {
            return DataType::Struct(keys.fields());
        }
        match self {
            Self::Null => DataType::Null,
            Self::Boolean => DataType::Boolean,
            Self::Number(seen) => seen.data_type(),
            Self::List(item) => DataType::new_list(item.data_type(), true),
            Self::Object(_) | Self::String | Self::Mixed => DataType::Utf8,
        }
    }

    /// Builds an array of `values`, which must be among those observed. `None` stands for null.
    fn to_array(&self, values: &[Option<&Json>]) -> Result<ArrayRef, ArrowError> {
        let each = || values.iter().copied();
        let nulls = || Some(each().map(|value| value.is_some()).collect::<NullBuffer>());
        Ok(match (self, self.data_type()) {
            (Self::List(item), DataType::List(field)) => {
                let lengths = || each().map(|value| value.and_then(Json::item_count).unwrap_or(0));
                let items = if field.data_type().is_numeric() {
                    let texts = each().flatten().filter_map(Json::numbers).flatten();
                    numbers(field.data_type(), texts, lengths().sum())?
                } else {
                    let lists: Vec<Cow<[Json]>> =
                        each().flatten().filter_map(Json::items).collect();
                    let items = lists.iter().flat_map(|list| list.iter());
                    let items = items.map(|item| Some(item).filter(|item| !item.is_null()));
                    item.to_array(&items.collect::<Vec<_>>())?
                };
                let offsets = OffsetBuffer::from_lengths(lengths());
                Arc::new(ListArray::try_new(field, offsets, items, nulls())?)
            }
            (Self::Object(keys), DataType::Struct(fields)) => {
                let rows = each().map(|value| value.and_then(Json::entries).unwrap_or_default());
                let children = keys.to_arrays(&rows.collect::<Vec<_>>())?;
                Arc::new(StructArray::try_new(fields, children, nulls())?)
            }
            (_, DataType::Null) => Arc::new(NullArray::new(values.len())),
            (_, DataType::Boolean) => {
                let truths = each().map(|value| value.map(|value| value.text == "true"));
                Arc::new(truths.collect::<BooleanArray>())
            }
            (_, number) if number.is_numeric() => {
                let texts = each().map(|value| value.map(|value| value.text));
                numbers(&number, texts, values.len())?
            }
            _ => Arc::new((each().map(|value| value.map(Json::as_text))).collect::<StringArray>()),
        })
    }
}

/// Builds an array of `count` numbers, of one of the types that [`Numbers::data_type`] gives.
fn numbers<'a>(
    data_type: &DataType,
    texts: impl Iterator<Item = Option<&'a str>>,
    count: usize,
) -> Result<ArrayRef, ArrowError> {
    match data_type {
        DataType::Int64 => parse_all::<Int64Type>(texts, count),
        DataType::UInt64 => parse_all::<UInt64Type>(texts, count),
        _ => parse_all::<Float64Type>(texts, count),
    }
}

fn parse_all<'a, T: ArrowPrimitiveType<Native: std::str::FromStr>>(
    texts: impl Iterator<Item = Option<&'a str>>,
    count: usize,
) -> Result<ArrayRef, ArrowError> {
    let changed = |_| ArrowError::JsonError("the file changed while it was read".to_owned());
    let mut numbers = PrimitiveBuilder::<T>::with_capacity(count);
    for text in texts {
        numbers.append_option(text.map(str::parse).transpose().map_err(changed)?);
    }
    Ok(Arc::new(numbers.finish()))
}
