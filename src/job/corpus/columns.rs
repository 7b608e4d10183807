//! Fits a job's columns to those of the corpus, before the search starts.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch};
use datafusion::arrow::compute::nullif;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::common::{Result as DataResult, exec_datafusion_err, exec_err};
use sieve_engine::vectors::{element_type, vector_columns};
use sieve_lance::Dataset;
use sieve_runtime::{cast, message};

use crate::formats::{as_lance_stores, check_lance_storable, with_wide_keys};
use crate::job::error::{Error, Result};
use crate::job::relations::find_column;

/// In the metadata of a column of vectors that were made from text: by what, and from which columns.
const MODEL_KEY: &str = "sieve:model";
const TEXT_KEY: &str = "sieve:text";
/// The hash of the model's files. Corpora that were made by earlier releases have none.
const MODEL_HASH_KEY: &str = "sieve:model_hash";
const DEFAULT_VECTOR_COLUMN: &str = "embedding";

/// How a job makes its vectors from text.
#[cfg_attr(not(feature = "embed"), allow(dead_code))]
pub(in crate::job) struct Embedding {
    pub model: String,
    pub model_hash: String,
    pub columns: Vec<String>,
    /// The column that the job adds to its own outputs, if any.
    pub kept_as: Option<String>,
}

impl Embedding {
    fn metadata(&self) -> HashMap<String, String> {
        let text = serde_json::Value::from(self.columns.clone()).to_string();
        HashMap::from([
            (MODEL_KEY.to_owned(), self.model.clone()),
            (MODEL_HASH_KEY.to_owned(), self.model_hash.clone()),
            (TEXT_KEY.to_owned(), text),
        ])
    }
}

fn embedded_column(corpus: &Schema) -> Option<&FieldRef> {
    (corpus.fields().iter()).find(|field| field.metadata().contains_key(MODEL_KEY))
}

/// Fails unless the job embeds as the corpus did. Returns the corpus's other columns of vectors.
pub(super) fn check_model(
    name: &str,
    corpus: &Schema,
    embedding: Option<&Embedding>,
) -> Result<Vec<String>> {
    let (field, embedding) = match (embedded_column(corpus), embedding) {
        (None, None) => return Ok(Vec::new()),
        (None, Some(_)) => {
            return Err(Error::invalid(message!(
                "'{name}' does not record a model, so texts cannot be added to it; give vectors made as its own \
                 were, or start a new corpus with {TEXT}"
            )));
        }
        (Some(field), embedding) => (field, embedding),
    };
    let stored = |key: &str| field.metadata().get(key).map_or("", String::as_str);
    let is_same = |embedding: &Embedding| {
        stored(MODEL_KEY) == embedding.model && stored(TEXT_KEY) == embedding.metadata()[TEXT_KEY]
    };
    if !embedding.is_some_and(is_same) {
        let this_run = embedding.map_or("embeds nothing".to_owned(), |embedding| {
            format!(
                "embeds {} with '{}'",
                embedding.metadata()[TEXT_KEY],
                embedding.model
            )
        });
        return Err(Error::invalid(message!(
            "'{name}' holds vectors of {} by the model '{}', and this run {this_run}; give the same {TEXT} and {MODEL}",
            stored(TEXT_KEY),
            stored(MODEL_KEY)
        )));
    }
    if let Some(embedding) = embedding
        && !["", &embedding.model_hash].contains(&stored(MODEL_HASH_KEY))
    {
        return Err(Error::invalid(format!(
            "model '{}' has changed since it made the vectors of '{name}'; restore its earlier files, or start \
             a new corpus",
            embedding.model
        )));
    }
    let others = vector_columns(corpus.fields()).into_iter();
    Ok(others
        .filter(|other| other != field.name())
        .map(str::to_owned)
        .collect())
}

/// The corpus's columns, and where each is among the job's.
#[derive(Clone)]
pub(in crate::job) struct Layout {
    schema: SchemaRef,
    /// Differs from a column's own name only for the vectors of texts.
    sources: Vec<String>,
    vector: usize,
    is_new: bool,
}

impl Layout {
    /// `kept` has the columns of the kept rows, and `searched` names the job's vector column.
    pub fn new(
        kept: &Schema,
        searched: &String,
        corpus_name: &str,
        existing: Option<&Dataset>,
        embedding: Option<&Embedding>,
    ) -> Result<Self> {
        let is_added =
            |field: &FieldRef| embedding.is_some_and(|e| e.kept_as.as_ref() == Some(field.name()));
        // pandas stores the row labels of a filtered frame under this name, and they are no data.
        let is_row_label = |field: &FieldRef| {
            let is_stored =
                |corpus: &Dataset| corpus.schema().fields().find(field.name()).is_some();
            field.name().starts_with("__index_level_") && !existing.is_some_and(is_stored)
        };
        let own = kept
            .fields()
            .iter()
            .filter(|field| !is_added(field) && !is_row_label(field));
        let mut fields: Vec<Field> = own
            .map(|field| as_lance_stores(field).with_nullable(true))
            .collect();
        let existing = existing.map(Dataset::schema);
        let vector = match embedding {
            Some(embedding) => {
                let stored = existing
                    .and_then(|schema| embedded_column(schema))
                    .map(|field| field.name());
                let name = stored
                    .or(embedding.kept_as.as_ref())
                    .map_or(DEFAULT_VECTOR_COLUMN, String::as_str);
                if find_column(&fields.clone().into(), name).is_some() {
                    return Err(Error::invalid(message!(
                        "the input has a column '{name}', where the corpus keeps the vectors of {TEXT}; rename it, \
                         or give a new corpus another name for them with {KEEP_VECTORS}"
                    )));
                }
                // A list, since the model's length is not known for certain until the texts are embedded.
                let field = Field::new(name, DataType::new_list(DataType::Float32, true), true);
                fields.push(field.with_metadata(embedding.metadata()));
                name.to_owned()
            }
            None if kept.fields().find(searched).is_some() => searched.clone(),
            None => {
                return Err(Error::invalid(message!(
                    "{APPEND} needs the vectors in a column of their own, as lists of numbers, so that they can be \
                     indexed; first COPY the input with to_vector() applied to them"
                )));
            }
        };
        let own = Schema::new_with_metadata(fields, kept.metadata().clone());
        let schema = match existing {
            Some(existing) => {
                check_columns(corpus_name, &own, existing).map(|()| with_wide_keys(existing))?
            }
            None => check_lance_storable(&own).map(|()| Arc::new(own))?,
        };
        let mut sources: Vec<String> = schema
            .fields()
            .iter()
            .map(|field| field.name().clone())
            .collect();
        let vector = schema.index_of(&vector)?;
        sources[vector].clone_from(searched);
        Ok(Self {
            is_new: existing.is_none(),
            schema,
            sources,
            vector,
        })
    }

    pub fn vector_column(&self) -> &str {
        self.schema.field(self.vector).name()
    }

    /// A new corpus stores its vectors with their `dimension`, which an index needs.
    pub fn schema(&self, dimension: Option<usize>) -> SchemaRef {
        let field = self.schema.field(self.vector);
        let Some((element, dimension)) = element_type(field.data_type())
            .zip(dimension)
            .filter(|_| self.is_new)
        else {
            return Arc::clone(&self.schema);
        };
        let mut fields = self.schema.fields().to_vec();
        let fixed = DataType::new_fixed_size_list(element.clone(), dimension as i32, true);
        fields[self.vector] = Arc::new(field.clone().with_data_type(fixed));
        Arc::new(Schema::new_with_metadata(
            fields,
            self.schema.metadata().clone(),
        ))
    }

    /// `batch` has the job's columns, and `schema` is from [`Layout::schema`].
    pub fn conform(&self, batch: &RecordBatch, schema: &SchemaRef) -> DataResult<RecordBatch> {
        let mut columns = Vec::new();
        for (at, (source, field)) in self.sources.iter().zip(schema.fields()).enumerate() {
            let mut column = Arc::clone(batch.column(batch.schema_ref().index_of(source)?));
            if at == self.vector && matches!(field.data_type(), DataType::FixedSizeList(..)) {
                column = without_empty_lists(column)?;
            }
            columns.push(convert(&column, field.data_type()).map_err(|error| {
                exec_datafusion_err!(
                    "a value of '{}' does not fit the corpus: {}",
                    field.name(),
                    error.message()
                )
            })?);
        }
        Ok(RecordBatch::try_new(Arc::clone(schema), columns)?)
    }
}

/// A list of fixed length cannot be empty, so an empty vector becomes a null one.
fn without_empty_lists(column: ArrayRef) -> DataResult<ArrayRef> {
    let is_empty = |length: usize| Some(length == 0);
    let empty: BooleanArray = match column.data_type() {
        DataType::List(_) => column
            .as_list::<i32>()
            .offsets()
            .lengths()
            .map(is_empty)
            .collect(),
        DataType::LargeList(_) => column
            .as_list::<i64>()
            .offsets()
            .lengths()
            .map(is_empty)
            .collect(),
        _ => return Ok(column),
    };
    Ok(nullif(&column, &empty)?)
}

fn convert(column: &ArrayRef, to: &DataType) -> DataResult<ArrayRef> {
    let converted = cast(column, to)?;
    let own = as_lance_stores(&Field::new("", column.data_type().clone(), true));
    if let Some(exact) = exact_type(to, own.data_type())
        && exact != *to
        && cast(&converted, &exact)? != cast(column, &exact)?
    {
        return exec_err!("it has an integer that is too large for {to} to hold exactly");
    }
    Ok(converted)
}

fn check_columns(name: &str, own: &Schema, corpus: &Schema) -> Result<()> {
    let absent_from = |from: &Schema, other: &Schema| {
        let mut names = from.fields().iter().map(|field| field.name());
        names
            .find(|name| other.fields().find(name).is_none())
            .cloned()
    };
    let fault = match (absent_from(own, corpus), absent_from(corpus, own)) {
        (Some(extra), _) => format!("'{name}' has no column '{extra}', which the input has"),
        (_, Some(missing)) => format!("the input has no column '{missing}', which '{name}' has"),
        _ => {
            let pairs = corpus
                .fields()
                .iter()
                .filter_map(|to| Some((own.fields().find(to.name())?.1, to)));
            let Some((from, to)) =
                { pairs }.find(|(from, to)| exact_type(to.data_type(), from.data_type()).is_none())
            else {
                return Ok(());
            };
            let column = to.name();
            let from = from.data_type();
            let to = to.data_type();
            format!("'{column}' is {from} in the input and {to} in '{name}'")
        }
    };
    Err(Error::invalid(message!(
        "{fault}; {APPEND} needs the same columns, so COPY the input with the corpus's columns and types first"
    )))
}

/// Returns `None` unless `to` can hold values of `from`. An integer that is out of range still
/// fails to convert, and one that becomes a float may be rounded. So the type returned is `to` with
/// those integers left as they are, under which a value can be compared with its conversion.
fn exact_type(to: &DataType, from: &DataType) -> Option<DataType> {
    use DataType::*;
    let within = |to: &FieldRef, from: &FieldRef| {
        let exact = exact_type(to.data_type(), from.data_type())?;
        Some(Arc::new(Field::clone(to).with_data_type(exact)))
    };
    let holds = match (to, from) {
        (_, Null) => true,
        (Dictionary(_, values), _) => {
            let exact = exact_type(values, from)?;
            return Some(if exact == **values { to.clone() } else { exact });
        }
        (_, Dictionary(_, values)) => return exact_type(to, values),
        (FixedSizeList(_, to), FixedSizeList(_, from)) if to != from => false,
        (_, List(from) | LargeList(from) | FixedSizeList(from, _)) => {
            return match to {
                List(item) => within(item, from).map(List),
                LargeList(item) => within(item, from).map(LargeList),
                FixedSizeList(item, length) => Some(FixedSizeList(within(item, from)?, *length)),
                _ => None,
            };
        }
        // Arrow casts a struct's members by name, but by position if a name is missing.
        (Struct(to), Struct(from)) if to.len() == from.len() => {
            let members = to.iter().map(|to| within(to, from.find(to.name())?.1));
            return members.collect::<Option<_>>().map(Struct);
        }
        // A map's key and value go by position, since each writer has its own names for them.
        (Map(entries, sorted), Map(from, own_sorted)) if sorted == own_sorted => {
            let (Struct(to), Struct(from)) = (entries.data_type(), from.data_type()) else {
                return None;
            };
            let members = to.iter().zip(from).map(|(to, from)| within(to, from));
            let exact = Struct(members.collect::<Option<_>>()?);
            return Some(Map(
                Arc::new(Field::clone(entries).with_data_type(exact)),
                *sorted,
            ));
        }
        (Float64, _) if from.is_integer() => return Some(from.clone()),
        (Binary | LargeBinary, Binary | LargeBinary) => true,
        (Float32 | Float64, Float16 | Float32) => true,
        (Timestamp(to, zone), Timestamp(from, own_zone)) => to >= from && zone == own_zone,
        _ if from.is_integer() => to.is_integer(),
        _ => to == from || (to.is_string() && from.is_string()),
    };
    holds.then(|| to.clone())
}
