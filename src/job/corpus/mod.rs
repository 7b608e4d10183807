//! The Lance table that a job appends to, and how the job's columns fit it. Both are settled before the search.

mod columns;

use std::path::Path;

use datafusion::prelude::SessionContext;
use sieve_lance::Dataset;
use sieve_runtime::message;

pub(super) use self::columns::{Embedding, Layout};
use super::error::{Error, Result};
use super::options::Options;
use super::relations::{NamedFrame, Relations};
use crate::formats::{is_lance_dataset, open_lance_if_any};

/// The table to append to.
pub(super) struct Corpus {
    /// Its path, as the user wrote it.
    pub name: String,
    /// On the first day there is none.
    pub existing: Option<Dataset>,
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
        let existing = open_lance_if_any(&ctx.task_ctx(), &name).await?;
        Ok(Some(Self { name, existing }))
    }

    pub fn exists(&self) -> bool {
        self.existing.is_some()
    }

    /// Makes the corpus the job's one reference table, with no doubt about which vectors are meant.
    /// On the first day that is a table of no rows, so that the outputs have the same columns.
    pub fn set_reference(
        &self,
        tables: &mut Relations,
        embedding: Option<&Embedding>,
    ) -> Result<()> {
        match (&self.existing, tables.references.first_mut()) {
            (Some(dataset), Some(reference)) => {
                let others = columns::check_model(&self.name, dataset.schema(), embedding)?;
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

/// A corpus, and how the job's rows fit it.
pub(super) struct AppendPlan {
    pub corpus: Corpus,
    pub layout: Layout,
}
