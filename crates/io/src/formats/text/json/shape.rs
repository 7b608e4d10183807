//! The type that holds all the values of a JSON key.

use std::collections::HashMap;

use datafusion::arrow::datatypes::{DataType, Field, Fields};
use serde::{Deserialize, Serialize};

use super::numbers::Numbers;
use super::value::{Items, Json, JsonKind};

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

/// The keys of some objects, in the order in which they first appeared.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Keys {
    pub shapes: Vec<(String, JsonShape)>,
    places: HashMap<String, usize>,
}

impl Keys {
    /// Returns the position of `key`. Most objects have their keys in one order, so the position
    /// `next` is tried before the key is hashed, and is then moved past the key.
    #[inline(always)]
    pub fn place(&self, key: &str, next: &mut usize) -> Option<usize> {
        let place = match self.shapes.get(*next) {
            Some((own, _)) if own == key => *next,
            _ => *self.places.get(key)?,
        };
        *next = place + 1;
        Some(place)
    }

    /// Returns the shape of `key`, which is added if it is new. `next` is as for [`Self::place`].
    #[inline(always)]
    pub fn slot(&mut self, key: &str, next: &mut usize) -> &mut JsonShape {
        let place = self.place(key, next).unwrap_or_else(|| {
            self.places.insert(key.to_owned(), self.shapes.len());
            self.shapes.push((key.to_owned(), JsonShape::Null));
            self.shapes.len() - 1
        });
        &mut self.shapes[place].1
    }

    pub fn get(&self, key: &str) -> Option<&JsonShape> {
        self.places.get(key).map(|&place| &self.shapes[place].1)
    }

    /// Widens each shape as [`JsonShape::absorb`] does, and says whether any part has become text.
    pub fn absorb(&mut self, other: &Self) -> bool {
        let mut next = 0;
        let mut becomes_text = false;
        for (key, shape) in &other.shapes {
            becomes_text |= self.slot(key, &mut next).absorb(shape);
        }
        becomes_text
    }

    pub fn fields(&self) -> Fields {
        let shapes = self.shapes.iter();
        (shapes.map(|(key, shape)| Field::new(key, shape.data_type(), true))).collect()
    }

    /// Counts the cells of a row. It has one for every key, whether or not it has a value for it.
    pub fn cells(&self) -> usize {
        self.shapes.iter().map(|(_, shape)| shape.cells()).sum()
    }
}

impl JsonShape {
    /// Widens the shape to hold `value`, and says whether that has made some part of it mixed.
    pub fn observe(&mut self, value: &Json) -> bool {
        if let Self::Null = self {
            *self = match value.kind {
                JsonKind::Null => Self::Null,
                JsonKind::Boolean => Self::Boolean,
                JsonKind::Number(kind) => Self::Number(kind),
                JsonKind::String(_) => Self::String,
                JsonKind::Array(_) => Self::List(Box::default()),
                JsonKind::Object => Self::Object(Keys::default()),
            };
        }
        let mut mixes = false;
        match (&mut *self, value.kind) {
            (_, JsonKind::Null) | (Self::Mixed, _) => {}
            (Self::Boolean, JsonKind::Boolean) | (Self::String, JsonKind::String(_)) => {}
            (Self::Number(seen), JsonKind::Number(kind)) => seen.absorb(kind),
            (Self::List(item), JsonKind::Array(Items::Numbers { kinds, .. })) => {
                mixes = kinds.is_some_and(|kinds| item.absorb(&Self::Number(kinds)));
            }
            (Self::List(item), JsonKind::Array(Items::Values(_))) => {
                for value in value.values() {
                    mixes |= item.observe(&value);
                }
            }
            (Self::Object(keys), JsonKind::Object) if keys.shapes.len() <= MAX_INNER_KEYS => {
                let mut next = 0;
                for (key, value) in value.entries().unwrap_or_default() {
                    mixes |= keys.slot(&key, &mut next).observe(&value);
                }
            }
            _ => {
                *self = Self::Mixed;
                mixes = true;
            }
        }
        mixes
    }

    /// Widens the shape to hold the values of `other`. Says whether that has made some part of it
    /// mixed, or has left an object with too many keys.
    fn absorb(&mut self, other: &Self) -> bool {
        match (&mut *self, other) {
            (_, Self::Null) | (Self::Mixed, _) => {}
            (Self::Boolean, Self::Boolean) | (Self::String, Self::String) => {}
            (Self::Null, _) => *self = other.clone(),
            (Self::Number(own), Self::Number(theirs)) => own.absorb(*theirs),
            (Self::List(own), Self::List(theirs)) => return own.absorb(theirs),
            (Self::Object(own), Self::Object(theirs)) => {
                return own.absorb(theirs) || own.shapes.len() > MAX_INNER_KEYS;
            }
            _ => {
                *self = Self::Mixed;
                return true;
            }
        }
        false
    }

    /// Returns the keys of an object that is read as a struct. Parquet has no struct without fields.
    pub fn struct_keys(&self) -> Option<&Keys> {
        match self {
            Self::Object(keys) if (1..=MAX_INNER_KEYS).contains(&keys.shapes.len()) => Some(keys),
            _ => None,
        }
    }

    pub fn cells(&self) -> usize {
        self.struct_keys().map_or(1, Keys::cells)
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
}
