//! The Lance table that a job appends to, and how the job's columns fit it. Both are settled before the search.

mod columns;
mod empty_day;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::prelude::SessionContext;
use sieve_corpus::{Comparison, History, SignatureColumn, without_signatures};
use sieve_io::text_forms::{Holding, TextNames};
use sieve_lance::{Dataset, with_json_as_text};
use sieve_runtime::message;

pub(super) use self::columns::{Embedding, Layout};
pub(super) use self::empty_day::stand_in_for_empty_day;
use super::error::{Error, Result};
use super::options::Options;
use super::relations::{NamedFrame, Relations};
use crate::formats::{LanceTable, is_lance_dataset, open_lance_if_any};
use crate::measure::Measure;
use crate::physical_plan::SignedCorpus;
use crate::spec::Spec;
use crate::udtf::deduplicate::compared_names;
use crate::udtf::relation::Relation;

/// The table to append to.
pub(super) struct Corpus {
    /// Its path, as the user wrote it.
    pub name: String,
    /// On the first day there is none.
    pub existing: Option<Dataset>,
    /// The table, if all its runs are undone. This is then a first day again, which may have another metric or columns.
    pub emptied: Option<Dataset>,
    pub history: History,
    /// How this job compares rows.
    pub comparison: Comparison,
    /// The columns in which a metric of wording finds what it compares.
    pub compared_columns: Vec<String>,
    /// There are none under a metric of vectors, or in a table of Lance's legacy format, which cannot gain a column.
    pub signatures: Option<SignatureColumn>,
}

impl Corpus {
    /// Opens the corpus, which need not exist yet. There is none unless `options` append.
    pub async fn open(ctx: &SessionContext, options: &Options) -> Result<Option<Self>> {
        if !options.append {
            return Ok(None);
        }
        let name = match &options.against[..] {
            [only] => match only.named_paths() {
                [path] if is_lance_dataset(path) && !Path::new(path).is_file() => path.clone(),
                _ => {
                    return Err(Error::invalid(message!(
                        "with {APPEND}, {AGAINST} must be the path of a Lance table, such as corpus.lance"
                    )));
                }
            },
            all => {
                return Err(Error::invalid(message!(
                    "{APPEND} needs exactly one {AGAINST}, the Lance table to add to, and {} are given",
                    all.len()
                )));
            }
        };
        let mut corpus = Self {
            existing: open_lance_if_any(&ctx.task_ctx(), &name).await?,
            name,
            emptied: None,
            history: History::default(),
            comparison: Comparison::default(),
            compared_columns: Vec::new(),
            signatures: None,
        };
        if let Some(dataset) = &corpus.existing {
            corpus.history = History::of(dataset).await?;
            if corpus.history.is_wholly_undone() && dataset.count_rows().await? == 0 {
                corpus.emptied = corpus.existing.take();
            }
        }
        Ok(Some(corpus))
    }

    pub fn exists(&self) -> bool {
        self.existing.is_some()
    }

    /// What the operator must know of a corpus that stores signatures.
    pub fn signed(&self) -> Option<SignedCorpus> {
        Some(SignedCorpus {
            column: self.signatures.clone()?,
            dataset: self.existing.clone(),
        })
    }

    /// Notes how `spec` compares the rows of `input`, and fails unless the corpus's were compared in that way.
    pub fn set_comparison(&mut self, spec: &Spec, input: &NamedFrame) -> Result<()> {
        if !spec.metric.is_symmetric() {
            return Err(Error::invalid(message!(
                "{METRIC} '{}' checks rows against references of another kind, so {APPEND} cannot add them there; \
                 use 'jaccard'",
                spec.metric.name()
            )));
        }
        let mut text = Vec::new();
        if spec.metric.of_vectors().is_none() {
            if !spec.texts.against.is_empty() {
                return Err(Error::invalid(message!(
                    "with {APPEND} the corpus has the input's columns, so leave out {AGAINST_TEXT}"
                )));
            }
            let table = Relation::called(&input.name, input.frame.logical_plan().clone())?;
            let names = TextNames {
                own: compared_names(spec, &table)?,
                ..TextNames::default()
            };
            let paths = input.texts_of([], &names, Holding::Anything)?;
            for path in paths.into_iter().flatten() {
                let columns = path.expr.column_refs().into_iter();
                (self.compared_columns).extend(columns.map(|column| column.name.clone()));
                text.push(path.name);
            }
        }
        text.sort();
        let roles = spec.texts.roles.iter().map(|role| role.to_lowercase());
        self.comparison = Comparison {
            metric: spec.metric.name().to_owned(),
            ngram: spec.metric.ngram(),
            text,
            roles: BTreeSet::from_iter(roles).into_iter().collect(),
            model_hash: None,
        };
        if let Some(dataset) = &self.existing {
            self.comparison.check(&self.name, dataset)?;
            self.check_texts_come_back(dataset)?;
        }
        if let Measure::Wording(measure) = spec.metric
            && !self.existing.as_ref().is_some_and(Dataset::is_legacy)
        {
            let column = SignatureColumn::new(&self.comparison, measure)?;
            column.check_name_is_free("the input", input.frame.schema().as_arrow())?;
            if let Some(dataset) = &self.existing {
                column.check_name_is_free(&format!("'{}'", self.name), dataset.schema())?;
            }
            self.signatures = Some(column);
        }
        Ok(())
    }

    /// A run that is repeated would not find its rows in a column that Lance changes as it stores it.
    fn check_texts_come_back(&self, dataset: &Dataset) -> Result<()> {
        let fields = dataset.schema().fields().iter();
        let mut compared = fields.filter(|field| self.compared_columns.contains(field.name()));
        match compared.find(|&field| with_json_as_text(field) != **field) {
            Some(field) => Err(Error::invalid(message!(
                "'{}' holds JSON in '{}', and Lance changes the spacing of that and the order of its keys, so it \
                 cannot be compared with new rows; append the table's source to a new corpus, which stores it as text",
                field.name(),
                self.name
            ))),
            None => Ok(()),
        }
    }

    /// Returns those of the columns `stored` that come from the arrivals.
    pub fn own_columns(&self, stored: &SchemaRef) -> SchemaRef {
        match self.signatures {
            Some(_) => without_signatures(stored),
            None => Arc::clone(stored),
        }
    }

    /// Returns `columns` with any that the corpus adds for itself.
    pub fn all_columns(&self, columns: SchemaRef) -> SchemaRef {
        match &self.signatures {
            Some(signatures) => signatures.added_to(&columns),
            None => columns,
        }
    }

    /// Makes the corpus the job's one reference table, with no doubt about which vectors are meant.
    /// On the first day that is a table of no rows, so that the outputs have the same columns.
    pub fn set_reference(
        &mut self,
        ctx: &SessionContext,
        spec: &Spec,
        tables: &mut Relations,
        embedding: Option<&Embedding>,
    ) -> Result<()> {
        self.comparison.model_hash = embedding.map(|embedding| embedding.model_hash.clone());
        match (&self.existing, tables.references.first_mut()) {
            (Some(dataset), Some(reference)) => {
                let others = columns::check_model(&self.name, dataset.schema(), embedding)?;
                self.comparison.check(&self.name, dataset)?;
                // A search of vectors says which version it read, and a scan of texts does not.
                if spec.metric.of_vectors().is_none() {
                    let table = LanceTable::pinned(dataset.clone());
                    reference.frame = ctx.read_table(Arc::new(table))?;
                }
                let fields = dataset.schema().fields().iter().map(|field| field.name());
                let wanted = fields.filter(|name| !others.contains(name));
                if !others.is_empty() {
                    let wanted: Vec<_> = wanted.map(datafusion::prelude::ident).collect();
                    reference.frame = reference.frame.clone().select(wanted)?;
                }
            }
            _ if self.name == tables.input.name => {
                return Err(Error::invalid(message!(
                    "{AGAINST} must differ from the name of the input"
                )));
            }
            _ => tables.references.push(NamedFrame {
                name: self.name.clone(),
                frame: tables.input.frame.clone().limit(0, Some(0))?,
            }),
        }
        Ok(())
    }
}

/// Refuses to append vectors that have to be decoded, such as those in text or base64.
pub(super) fn encoded_vectors_error() -> Error {
    Error::invalid(message!(
        "{APPEND} needs the vectors in a column of their own, as lists of numbers, so that they can be \
         indexed; first COPY the input with to_vector() applied to them"
    ))
}

/// A corpus, and how the job's rows fit it.
pub(super) struct AppendPlan {
    pub corpus: Corpus,
    pub layout: Layout,
}
