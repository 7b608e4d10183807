//! Which of a job's columns go into the corpus, and the model that made its vectors.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch};
use datafusion::arrow::compute::nullif;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::common::Result as DataResult;
use sieve_corpus::conform_batch;
use sieve_engine::vectors::{element_type, vector_columns};
use sieve_lance::{Dataset, with_json_as_text};
use sieve_runtime::message;

use super::{Corpus, encoded_vectors_error};
use crate::formats::{as_lance_stores, check_lance_storable};
use crate::job::error::{Error, Result};
use crate::job::relations::find_column;

/// In the metadata of a column of vectors that were made from text: by what, and from which columns.
const MODEL_KEY: &str = "sieve:model";
const TEXT_KEY: &str = "sieve:text";
/// This takes the place of [`TEXT_KEY`] for pictures, which may come from another column each day.
const MEDIUM_KEY: &str = "sieve:medium";
const PICTURES: &str = "pictures";
/// The hash of the model's files. Corpora that were made by earlier releases have none.
const MODEL_HASH_KEY: &str = "sieve:model_hash";
const DEFAULT_VECTOR_COLUMN: &str = "embedding";

/// How a job makes its vectors from texts or pictures.
#[cfg_attr(not(feature = "embed"), allow(dead_code))]
pub(in crate::job) struct Embedding {
    pub model: String,
    pub model_hash: String,
    /// The columns of text. There are none if it embeds pictures.
    pub columns: Vec<String>,
    /// The column that the job adds to its own outputs, if any.
    pub kept_as: Option<String>,
}

impl Embedding {
    /// The key and the value that say what is embedded.
    fn source(&self) -> (&'static str, String) {
        if self.columns.is_empty() {
            return (MEDIUM_KEY, PICTURES.to_owned());
        }
        (
            TEXT_KEY,
            serde_json::Value::from(self.columns.clone()).to_string(),
        )
    }

    fn metadata(&self) -> HashMap<String, String> {
        let (key, source) = self.source();
        HashMap::from([
            (MODEL_KEY.to_owned(), self.model.clone()),
            (MODEL_HASH_KEY.to_owned(), self.model_hash.clone()),
            (key.to_owned(), source),
        ])
    }
}

pub(super) fn embedded_column(corpus: &Schema) -> Option<&FieldRef> {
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
                "'{name}' does not record a model, so texts or pictures cannot be added to it; give vectors made as its own \
                 were, or start a new corpus with {TEXT} or {IMAGE}"
            )));
        }
        (Some(field), embedding) => (field, embedding),
    };
    let stored = |key: &str| field.metadata().get(key).map_or("", String::as_str);
    let is_same = |embedding: &Embedding| {
        let (key, source) = embedding.source();
        stored(MODEL_KEY) == embedding.model && stored(key) == source
    };
    if !embedding.is_some_and(is_same) {
        let this_run = embedding.map_or("embeds nothing".to_owned(), |embedding| {
            format!("embeds {} with '{}'", embedding.source().1, embedding.model)
        });
        let has_pictures = stored(MEDIUM_KEY) == PICTURES;
        return Err(Error::invalid(message!(
            "'{name}' holds vectors of {} by the model '{}', and this run {this_run}; give the same {} and {MODEL}",
            if has_pictures {
                PICTURES
            } else {
                stored(TEXT_KEY)
            },
            stored(MODEL_KEY),
            if has_pictures { IMAGE } else { TEXT }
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

/// The job's columns as the corpus would store them.
#[derive(Clone)]
pub(in crate::job) struct Layout {
    schema: SchemaRef,
    /// Where each is among the job's. That differs from its own name only for the vectors of texts.
    sources: Vec<String>,
    /// There is none under a metric of wording.
    vector: Option<usize>,
}

impl Layout {
    /// `kept` has the columns of the kept rows, and `searched` names the job's vector column, if it compares vectors.
    pub fn new(
        kept: &SchemaRef,
        searched: Option<&str>,
        corpus: &Corpus,
        embedding: Option<&Embedding>,
    ) -> Result<Self> {
        let corpus_name = &corpus.name;
        let existing = corpus.existing.as_ref();
        // The input may itself be a corpus, whose signatures need not be of the same texts.
        let kept = &corpus.own_columns(kept);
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
        for field in &mut fields {
            if corpus.compared_columns.contains(field.name()) {
                *field = with_json_as_text(field);
            }
        }
        let existing = existing.map(Dataset::schema);
        let vector = match (embedding, searched) {
            (Some(embedding), _) => {
                let stored = existing
                    .and_then(|schema| embedded_column(schema))
                    .map(|field| field.name());
                let name = stored
                    .or(embedding.kept_as.as_ref())
                    .map_or(DEFAULT_VECTOR_COLUMN, String::as_str);
                if find_column(&fields.clone().into(), name).is_some() {
                    return Err(Error::invalid(message!(
                        "the input has a column '{name}', where the corpus keeps the vectors that it makes; rename it, \
                         or give a new corpus another name for them with {KEEP_VECTORS}"
                    )));
                }
                // A list, since the model's length is not known for certain until the texts are embedded.
                let field = Field::new(name, DataType::new_list(DataType::Float32, true), true);
                fields.push(field.with_metadata(embedding.metadata()));
                Some(name)
            }
            (None, Some(name)) if kept.fields().find(name).is_none() => {
                return Err(encoded_vectors_error());
            }
            (None, name) => name,
        };
        let schema = Arc::new(Schema::new_with_metadata(fields, kept.metadata().clone()));
        match (existing, vector) {
            (None, _) => check_lance_storable(&schema)?,
            // Rows with their vectors in another column could not be found by a later run.
            (Some(existing), Some(name)) if existing.fields().find(name).is_none() => {
                return Err(Error::invalid(format!(
                    "'{corpus_name}' has no column '{name}', where the input has its vectors; rename that as the \
                     corpus has it"
                )));
            }
            _ => {}
        }
        let mut sources: Vec<String> = schema
            .fields()
            .iter()
            .map(|field| field.name().clone())
            .collect();
        let vector = vector.map(|name| schema.index_of(name)).transpose()?;
        if let Some((at, searched)) = vector.zip(searched) {
            searched.clone_into(&mut sources[at]);
        }
        Ok(Self {
            schema,
            sources,
            vector,
        })
    }

    pub fn vector_column(&self) -> Option<&str> {
        Some(self.schema.field(self.vector?).name())
    }

    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// The columns of a new corpus, which stores its vectors with their `dimension`, since an index needs that.
    pub fn first_schema(&self, dimension: Option<usize>) -> SchemaRef {
        let Some(vector) = self.vector else {
            return Arc::clone(&self.schema);
        };
        let field = self.schema.field(vector);
        let Some((element, dimension)) = element_type(field.data_type()).zip(dimension) else {
            return Arc::clone(&self.schema);
        };
        let mut fields = self.schema.fields().to_vec();
        let fixed = DataType::new_fixed_size_list(element.clone(), dimension as i32, true);
        fields[vector] = Arc::new(field.clone().with_data_type(fixed));
        Arc::new(Schema::new_with_metadata(
            fields,
            self.schema.metadata().clone(),
        ))
    }

    /// Picks the columns that go into the corpus from `batch`, which has the job's. Their types stay as they are.
    pub fn pick(&self, batch: &RecordBatch) -> DataResult<RecordBatch> {
        let mut columns = Vec::new();
        for (source, field) in self.sources.iter().zip(self.schema.fields()) {
            let column = batch.column(batch.schema_ref().index_of(source)?);
            columns.push((field.name(), Arc::clone(column), true));
        }
        Ok(RecordBatch::try_from_iter_with_nullable(columns)?)
    }

    /// Turns `batch`, which has the job's columns, into rows of a corpus with the columns `stored`.
    pub fn conform(&self, batch: &RecordBatch, stored: &SchemaRef) -> DataResult<RecordBatch> {
        let (schema, mut columns, _) = self.pick(batch)?.into_parts();
        if let Some(at) = self.vector
            && let DataType::FixedSizeList(..) =
                stored.field_with_name(schema.field(at).name())?.data_type()
        {
            columns[at] = without_empty_lists(Arc::clone(&columns[at]))?;
        }
        conform_batch(&RecordBatch::try_new(schema, columns)?, stored)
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
