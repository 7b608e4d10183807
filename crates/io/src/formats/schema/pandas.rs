//! The index of a pandas frame, which is stored only as metadata if its values are evenly spaced.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// What pyarrow calls the column of an index that has no name of its own.
const UNNAMED: &str = "__index_level_0__";

/// A column of evenly spaced numbers that no file stores.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::formats) struct Counter {
    pub column: String,
    pub start: i64,
    pub step: i64,
}

impl Counter {
    fn at(&self, row: usize) -> i64 {
        (self.start).wrapping_add(self.step.wrapping_mul(row as i64))
    }

    /// Returns the counter of the rows that come after the first `rows`.
    pub fn after(&self, rows: usize) -> Self {
        Self {
            start: self.at(rows),
            ..self.clone()
        }
    }

    pub fn values(&self, rows: usize) -> ArrayRef {
        Arc::new(Int64Array::from_iter_values(
            (0..rows).map(|row| self.at(row)),
        ))
    }
}

#[derive(Debug, Deserialize)]
pub(in crate::formats) struct RangeIndex {
    name: Value,
    start: i64,
    stop: i64,
    step: i64,
}

impl RangeIndex {
    pub fn of(schema: &Schema) -> Option<Self> {
        let pandas: Value = serde_json::from_str(schema.metadata().get("pandas")?).ok()?;
        match &pandas["index_columns"].as_array()?[..] {
            [only] => Self::deserialize(only).ok().filter(|index| index.step != 0),
            _ => None,
        }
    }

    /// Returns whether the first file of a table shows that its index says more than the rows'
    /// positions.
    pub fn is_meaningful(schema: &Schema) -> bool {
        schema.fields().find(UNNAMED).is_some()
            || Self::of(schema).is_some_and(|index| (index.start, index.step) != (0, 1))
    }

    pub fn is_named(&self) -> bool {
        !self.name.is_null()
    }

    /// Returns false if rows were dropped after pandas wrote the metadata. pandas then ignores the
    /// index too.
    pub fn has_length(&self, rows: usize) -> bool {
        let span = i128::from(self.stop) - i128::from(self.start);
        let step = i128::from(self.step);
        (span + step - step.signum()) / step == rows as i128
    }

    /// Returns `schema` with the index as its last column, and metadata that makes it pandas' index
    /// again.
    pub fn as_column(&self, schema: &Schema) -> (Schema, Counter) {
        let name = (self.name.as_str()).filter(|name| schema.fields().find(name).is_none());
        let column = name.unwrap_or(UNNAMED);
        let mut metadata = schema.metadata().clone();
        if let Some(text) = metadata.get_mut("pandas")
            && let Ok(mut pandas) = serde_json::from_str::<Value>(text)
        {
            pandas["index_columns"] = json!([column]);
            if let Some(columns) = pandas["columns"].as_array_mut() {
                columns.push(json!({
                    "name": self.name,
                    "field_name": column,
                    "pandas_type": "int64",
                    "numpy_type": "int64",
                    "metadata": null,
                }));
            }
            *text = pandas.to_string();
        }
        let mut fields = schema.fields().to_vec();
        fields.push(Arc::new(Field::new(column, DataType::Int64, true)));
        let counter = Counter {
            column: column.to_owned(),
            start: self.start,
            step: self.step,
        };
        (Schema::new_with_metadata(fields, metadata), counter)
    }
}
