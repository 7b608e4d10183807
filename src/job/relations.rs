//! Opens a job's input and its reference tables.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::datatypes::{FieldRef, Fields};
use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{DataFrame, Expr, SessionContext};
use futures::future::BoxFuture;
use sieve_io::text_forms::{Holding, TextNames, TextTable};
use sieve_runtime::message;

use super::error::{Error, ErrorKind, Result};
use super::options::{Options, Source};
use crate::formats::{LanceTable, known_rows};
use crate::formats::{Opened, ReadOptions, open_all};
use crate::vector_forms::ColumnPath;

pub(super) struct NamedFrame {
    /// Unlike that of any other table of the job.
    pub name: String,
    pub frame: DataFrame,
}

impl NamedFrame {
    /// The texts that `names` name in this table, and then in each of `references`.
    pub fn texts_of<'a>(
        &'a self,
        references: impl IntoIterator<Item = &'a Self>,
        names: &TextNames,
        holding: Holding,
    ) -> Result<Vec<Vec<ColumnPath>>> {
        let frames = Vec::from_iter([self].into_iter().chain(references));
        let quoted = Vec::from_iter(frames.iter().map(|table| format!("'{}'", table.name)));
        let tables = frames.iter().zip(&quoted).map(|(table, name)| TextTable {
            name,
            fields: table.frame.schema().fields(),
        });
        Ok(names.find(&Vec::from_iter(tables), holding)?)
    }
}

pub(super) struct Relations {
    pub input: NamedFrame,
    pub references: Vec<NamedFrame>,
    /// The input's files, if it was given as paths.
    pub input_files: Option<Opened>,
    /// The files of each reference table that was given as paths, by its name.
    pub reference_files: HashMap<String, Opened>,
    /// In a job on pictures, those of each table that has them, by its name.
    pub pictures: HashMap<String, Expr>,
    /// The paths that were given, and the files and datasets behind them, which no output may replace.
    pub paths_read: Vec<String>,
}

impl Relations {
    pub async fn open(
        ctx: &SessionContext,
        input: Source,
        against: &[Source],
        options: &Options,
    ) -> Result<Self> {
        let mut paths_read = Vec::new();
        let reading = ReadOptions {
            format: options
                .input_format
                .as_deref()
                .map(str::parse)
                .transpose()?,
            split: options.split.clone(),
            pictures: options.image.is_some(),
        };
        if matches!(input, Source::Frame { .. })
            && (reading.format.is_some() || reading.split.is_some())
        {
            return Err(Error::invalid(message!(
                "{INPUT_FORMAT} and {SPLIT} are for files; leave them out"
            )));
        }
        let (input, input_files) = open(ctx, input, &reading, &mut paths_read).await?;
        input_files.iter().for_each(Opened::pin_versions);
        let mut references: Vec<NamedFrame> = Vec::new();
        let mut reference_files = HashMap::new();
        let has_rows = !against.iter().all(is_empty_file);
        for source in (against.iter()).filter(|source| !(has_rows && is_empty_file(source))) {
            let mut as_named = ReadOptions {
                pictures: reading.pictures,
                ..ReadOptions::default()
            };
            let mut opened = open(ctx, source.clone(), &as_named, &mut paths_read).await;
            // A reference need not be of the input's format, but is tried as that if it says no other.
            if opened.is_err() && reading.format.is_some() {
                as_named.format = reading.format;
                opened = open(ctx, source.clone(), &as_named, &mut paths_read)
                    .await
                    .or(opened);
            }
            let (mut table, files) = opened?;
            // A corpus is searched as late as it can be, so that fewer commits can come between that and its own.
            if !options.append {
                files.iter().for_each(Opened::pin_versions);
            }
            let given = table.name.clone();
            let mut copies = 1;
            while (references.iter().chain([&input])).any(|other| other.name == table.name) {
                copies += 1;
                table.name = format!("{given} ({copies})");
            }
            reference_files.extend(files.map(|files| (table.name.clone(), files)));
            references.push(table);
        }
        Ok(Self {
            input,
            references,
            input_files,
            reference_files,
            pictures: HashMap::new(),
            paths_read,
        })
    }
}

impl Relations {
    /// The number of rows of the input and then of each reference table, where opening its files has shown that.
    pub async fn known_rows(&self) -> Result<Vec<Option<usize>>> {
        let mut tables = vec![self.input_files.as_ref()];
        tables.extend((self.references.iter()).map(|table| self.reference_files.get(&table.name)));
        let mut counts = Vec::new();
        for files in tables {
            counts.push(match files {
                Some(files) => known_rows(&*files.table).await?,
                None => None,
            });
        }
        Ok(counts)
    }
}

/// The column called `name`. Case counts only when it tells two columns apart, as in `deduplicate`.
pub(super) fn find_column<'a>(fields: &'a Fields, name: &str) -> Option<&'a FieldRef> {
    let exact = fields.iter().find(|field| field.name() == name);
    exact.or_else(|| (fields.iter()).find(|field| field.name().eq_ignore_ascii_case(name)))
}

impl Source {
    /// The rows as a table, to register in `ctx`.
    pub fn open(self, ctx: &SessionContext) -> BoxFuture<'static, Result<Arc<dyn TableProvider>>> {
        let ctx = ctx.clone();
        Box::pin(async move {
            let (table, files) = open(&ctx, self, &ReadOptions::default(), &mut Vec::new()).await?;
            Ok(files.map_or_else(|| table.frame.into_view(), |files| files.table))
        })
    }
}

fn is_empty_file(source: &Source) -> bool {
    matches!(source.named_paths(), [path] if Path::new(path).metadata().is_ok_and(|file| file.is_file() && file.len() == 0))
}

async fn open(
    ctx: &SessionContext,
    source: Source,
    reading: &ReadOptions,
    paths_read: &mut Vec<String>,
) -> Result<(NamedFrame, Option<Opened>)> {
    let paths = match source {
        Source::Paths(paths) => paths,
        Source::Frame { name, frame } => {
            paths_read.extend(datasets_in(frame.logical_plan()).await?);
            return Ok((
                NamedFrame {
                    name,
                    frame: *frame,
                },
                None,
            ));
        }
    };
    let name = match &paths[..] {
        [] => {
            return Err(Error::invalid(
                "no input is given: the list of paths is empty",
            ));
        }
        [only] => only.clone(),
        [first, rest @ ..] => format!("{first} and {} more", rest.len()),
    };
    let opened = open_all(&ctx.state(), &paths, reading)
        .await
        .map_err(|error| {
            // Files are opened while planning, but a damaged one is no fault of an argument.
            match Error::from(error) {
                error if error.kind() == ErrorKind::MissingFile => error,
                error if reading.split.is_some() && error.names_an_option() => error,
                error => error.with_kind(ErrorKind::Other),
            }
        })?;
    paths_read.extend(paths);
    paths_read.extend(opened.urls.iter().map(ToString::to_string));
    let frame = ctx.read_table(opened.table.clone())?;
    Ok((NamedFrame { name, frame }, Some(opened)))
}

/// The Lance datasets that `plan` reads.
async fn datasets_in(plan: &LogicalPlan) -> Result<Vec<String>> {
    let mut providers = Vec::new();
    let mut uris = Vec::new();
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node {
            providers.extend(source_as_provider(&scan.source));
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    for provider in providers {
        let dataset = LanceTable::dataset_of(&*provider).await?;
        uris.extend(dataset.map(|dataset| dataset.uri().to_owned()));
    }
    Ok(uris)
}
