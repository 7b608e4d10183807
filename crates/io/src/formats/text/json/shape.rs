//! The type that holds all the values of a JSON key, and those values as an array of it.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BooleanArray, ListArray, NullArray, PrimitiveArray, StringArray, StructArray,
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

/// What there has been among some numbers.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Numbers {
    fraction: bool,
    negative: bool,
    /// An integer that a float would round.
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
        let value = text.parse::<i128>().ok();
        Self {
            fraction: false,
            negative: text.starts_with('-'),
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

    /// Text, if no type of number holds them all exactly.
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

    /// An array for each key. A row with no entries has nulls.
    pub fn to_arrays(&self, rows: &[&[JsonEntry]]) -> Result<Vec<ArrayRef>, ArrowError> {
        let mut columns = vec![vec![None; rows.len()]; self.shapes.len()];
        for (row, entries) in rows.iter().enumerate() {
            for (key, value) in *entries {
                if let Some(&place) = self.places.get(key.as_ref()) {
                    columns[place][row] = Some(value).filter(|value| !value.is_null());
                }
            }
        }
        let pairs = self.shapes.iter().zip(&columns);
        pairs
            .map(|((_, shape), values)| shape.to_array(values))
            .collect()
    }
}

impl JsonShape {
    /// Says whether this value is the one that made some part of the shape mixed.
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
            (Self::List(item), JsonKind::Array(items)) => {
                items.iter().for_each(|value| mixes |= item.observe(value));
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

    pub fn data_type(&self) -> DataType {
        match self {
            Self::Null => DataType::Null,
            Self::Boolean => DataType::Boolean,
            Self::Number(seen) => seen.data_type(),
            Self::List(item) => DataType::new_list(item.data_type(), true),
            // Parquet has no struct without fields.
            Self::Object(keys) if (1..=MAX_INNER_KEYS).contains(&keys.shapes.len()) => {
                DataType::Struct(keys.fields())
            }
            Self::Object(_) | Self::String | Self::Mixed => DataType::Utf8,
        }
    }

    /// `values` must be among those observed. `None` stands for null.
    fn to_array(&self, values: &[Option<&Json>]) -> Result<ArrayRef, ArrowError> {
        let each = || values.iter().copied();
        let nulls = || Some(each().map(|value| value.is_some()).collect::<NullBuffer>());
        Ok(match (self, self.data_type()) {
            (Self::List(item), DataType::List(field)) => {
                let lists = || each().map(|value| value.and_then(Json::items).unwrap_or_default());
                let items = lists()
                    .flatten()
                    .map(|item| Some(item).filter(|item| !item.is_null()));
                let items = item.to_array(&items.collect::<Vec<_>>())?;
                let offsets = OffsetBuffer::from_lengths(lists().map(<[Json]>::len));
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
            (_, DataType::Float64) => numbers::<Float64Type>(values)?,
            (_, DataType::Int64) => numbers::<Int64Type>(values)?,
            (_, DataType::UInt64) => numbers::<UInt64Type>(values)?,
            _ => Arc::new((each().map(|value| value.map(Json::as_text))).collect::<StringArray>()),
        })
    }
}

fn numbers<T: ArrowPrimitiveType<Native: std::str::FromStr>>(
    values: &[Option<&Json>],
) -> Result<ArrayRef, ArrowError> {
    let parse = |value: &Json| {
        let changed = |_| ArrowError::JsonError("the file changed while it was read".to_owned());
        value.text.parse::<T::Native>().map_err(changed)
    };
    let numbers = values.iter().map(|value| value.map(parse).transpose());
    Ok(Arc::new(numbers.collect::<Result<PrimitiveArray<T>, _>>()?))
}
