//! Checks a job's options against its tables, before any row is searched.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::SessionContext;
use sieve_io::text_forms::{Holding, TextNames};
use sieve_runtime::list_types::is_vector;
use sieve_runtime::message;

use super::corpus::{AppendPlan, Corpus, Layout, encoded_vectors_error};
use super::error::{Error, Result};
use super::options::{Options, Source};
use super::prepare::{Embedded, HIDDEN_PREFIX, Texts};
use super::relations::{NamedFrame, Relations};
use super::resume::Resume;
use crate::physical_plan::remote::Cluster;
use crate::physical_plan::{Deduplicate, Run};
use crate::resources::task_resources;
use crate::spec::Spec;
use crate::udtf::deduplicate::{Binding, Planner, compared_names};
use crate::udtf::relation::Relation;
use crate::udtf::row_limit::check_known_rows;
use crate::vector_forms::can_be_read_twice;

/// Which of the input's columns a job holds from the time that it reads them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Held {
    Everything,
    /// The others are read again for each output. An input that cannot be read twice is held whole all the same.
    WhatDecides,
}

/// A job that is ready to be searched.
pub(super) struct JobPlan {
    /// A copy of the caller's session, whose settings the job may change.
    pub ctx: SessionContext,
    /// The options as the caller gave them.
    pub options: Options,
    /// What the operator is to do. For a job on texts, it names the hidden columns that hold their vectors.
    pub spec: Spec,
    pub tables: Relations,
    pub binding: Binding,
    /// The operator's inputs: the table, and then the reference tables.
    inputs: Vec<LogicalPlan>,
    /// The columns of the kept rows.
    pub schema: SchemaRef,
    /// The texts that a person is shown. With none, a column is chosen for that.
    pub shown_texts: TextNames,
    /// The texts or pictures, while they are still to be embedded.
    texts: Option<Texts>,
    pub embedded: Option<Embedded>,
    pub append: Option<AppendPlan>,
    pub resume: Option<Resume>,
}

impl JobPlan {
    pub async fn new(ctx: &SessionContext, input: Source, options: Options) -> Result<Self> {
        let mut spec = options.spec()?;
        let ctx = own_session(ctx)?;
        let mut corpus = Corpus::open(&ctx, &options).await?;
        let is_first_day = corpus.as_ref().is_some_and(|corpus| !corpus.exists());
        let against = if is_first_day {
            &[]
        } else {
            &options.against[..]
        };
        let mut tables = Relations::open(&ctx, input, against, &options).await?;
        let reference_plans = (tables.references.iter()).map(|table| table.frame.logical_plan());
        crate::formats::check_disjoint([tables.input.frame.logical_plan()], reference_plans)?;
        let mut resume = Resume::open(&ctx, &options, &mut tables, corpus.as_mut()).await?;
        let given = tables.input.frame.schema().fields().clone();
        if let Some(corpus) = &mut corpus {
            corpus.set_comparison(&spec, &tables.input)?;
        }
        let texts = Texts::prepare(&ctx, &mut tables, &options, &mut spec).await?;
        let embedding = texts.as_ref().and_then(Texts::embedding);
        if let Some(corpus) = &mut corpus {
            corpus.set_reference(&ctx, &spec, &mut tables, embedding.as_ref())?;
        }
        // A table with no vectors needs other advice than to give a threshold, so this comes first.
        let (binding, inputs) = match bind(&ctx, &spec, &tables) {
            // A new corpus has no rows in which to recognise encoded vectors, so the error would blame the corpus.
            Err(error) if is_first_day => {
                tables.references.clear();
                let is_encoded = bind(&ctx, &spec, &tables)
                    .is_ok_and(|(alone, _)| !alone.encoded_vectors.is_empty());
                return Err(if is_encoded {
                    encoded_vectors_error()
                } else {
                    error
                });
            }
            bound => bound?,
        };
        if spec.tau.is_none() && options.target_rows.is_none() {
            return Err(Error::invalid(message!(
                "give a threshold with {TAU}, such as 0.95, or give {TARGET_ROWS}"
            )));
        }
        let shown_texts = shown_texts(&spec, &tables, texts.is_some() && options.image.is_none())?;
        let added = (binding.passed.iter()).filter(|name| !name.starts_with(HIDDEN_PREFIX));
        let given_names = given.iter().map(|field| field.name());
        let schema = visible_columns(&inputs[0], given_names.chain(added));
        let append = match corpus {
            Some(corpus) => Some(AppendPlan {
                layout: Layout::new(
                    &schema,
                    spec.metric
                        .of_vectors()
                        .map(|_| binding.columns.vector().as_str()),
                    &corpus,
                    embedding.as_ref(),
                )?,
                corpus,
            }),
            None => None,
        };
        if let Some(resume) = &mut resume {
            resume.fit(&ctx, texts.as_ref()).await?;
        }
        Ok(Self {
            ctx,
            options,
            spec,
            tables,
            binding,
            inputs,
            schema,
            shown_texts,
            texts,
            embedded: None,
            append,
            resume,
        })
    }

    /// Embeds the texts, if the job is on texts, and plans the operator. That is slow, so it comes after every check.
    pub async fn start(&mut self, held: Held) -> Result<(Deduplicate, Run)> {
        let progress = task_resources(&self.ctx.task_ctx()).progress;
        let rows = self.tables.known_rows().await?;
        if let Some(texts) = self.texts.take() {
            check_known_rows(&self.inputs).await?;
            progress.expect(texts.stage(), texts.cells(&rows));
            let checkpoint = self.resume.as_ref().map(|resume| &*resume.checkpoint);
            let summary = texts.embed(
                &self.ctx,
                &mut self.tables,
                &self.options,
                &mut self.spec,
                checkpoint,
            );
            self.embedded = Some(summary.await?);
            // Only now is it known how long a caller's vectors are, and whether some texts need groups of their own.
            (self.binding, self.inputs) = bind(&self.ctx, &self.spec, &self.tables)?;
            let names = self.schema.fields().iter().map(|field| field.name());
            self.schema = visible_columns(&self.inputs[0], names);
        }
        // Each table's vectors are read in a stage of its own, and all the wording in one.
        let tables = if self.spec.metric.of_vectors().is_some() {
            1
        } else {
            rows.len()
        };
        progress.expect("reading rows", rows[..tables].iter().copied().sum());
        let state = self.ctx.state();
        let plan = async |held: &[String]| {
            let signed = self.append.as_ref().and_then(|own| own.corpus.signed());
            (self
                .binding
                .plan_alone(self.spec.clone(), &self.inputs, held, signed, &state))
            .await
        };
        let mut encoded = self.encoded_columns();
        // Only files are known to give the same rows each time, or else to fail.
        if held == Held::WhatDecides && self.tables.input_files.is_some() {
            let scan = (self.tables.input.frame.clone().create_physical_plan()).await?;
            if can_be_read_twice(&scan) {
                return Ok(plan(&encoded).await?);
            }
        }
        encoded.extend(self.input_columns());
        Ok(plan(&encoded).await?)
    }

    /// On a cluster, the vectors that an output stores. They are taken from the executors, since to read them again here
    /// might be to embed every text a second time.
    fn encoded_columns(&self) -> Vec<String> {
        let has_cluster = self
            .ctx
            .copied_config()
            .get_extension::<Cluster>()
            .is_some();
        let mut names = Vec::new();
        #[cfg(feature = "embed")]
        names.extend(self.options.keep_vectors.clone());
        if self.append.is_some() && self.spec.metric.of_vectors().is_some() {
            names.push(self.binding.columns.vector().clone());
        }
        if has_cluster { names } else { Vec::new() }
    }

    /// The input, with the columns that the job adds to it.
    pub fn input(&self) -> &LogicalPlan {
        &self.inputs[0]
    }

    /// The columns of the input that an output may need: those of the kept rows, and the id.
    pub fn input_columns(&self) -> Vec<String> {
        let fields = self.schema.fields().iter().map(AsRef::as_ref);
        let mut names: Vec<String> = fields.map(|field: &Field| field.name().clone()).collect();
        let id = self.id_field().map(|id| id.name().clone());
        names.extend(id.filter(|id| !names.contains(id)));
        names
    }

    /// Whether the job appends to a corpus that exists already.
    pub fn has_corpus(&self) -> bool {
        self.append.iter().any(|append| append.corpus.exists())
    }

    /// The column that names a row, which may be a hidden one.
    pub fn id_field(&self) -> Option<&Field> {
        Some(&self.binding.columns.id.as_ref()?.field)
    }

    /// Whether `field` holds nothing but vectors, in whatever form.
    pub fn holds_vectors(&self, field: &Field) -> bool {
        let is_struct = matches!(field.data_type(), DataType::Struct(_));
        is_vector(field.data_type())
            || (!is_struct && self.binding.encoded_vectors.contains(field.name()))
    }

    /// Whether rows are best named by their `file` and `row`, as those of `.npy` files are.
    pub fn names_rows_by_origin(&self) -> bool {
        let mut names = (self.schema.fields().iter()).map(|field| field.name().as_str());
        self.id_field().is_none() && [names.next(), names.next()] == [Some("file"), Some("row")]
    }
}

/// A copy of `ctx` that has our functions and rules.
pub(super) fn own_session(ctx: &SessionContext) -> Result<SessionContext> {
    let own = SessionContext::new_with_state(ctx.state());
    crate::register(&own)?;
    Ok(own)
}

pub(super) fn bind(
    ctx: &SessionContext,
    spec: &Spec,
    tables: &Relations,
) -> Result<(Binding, Vec<LogicalPlan>)> {
    let relation =
        |table: &NamedFrame| Relation::called(&table.name, table.frame.logical_plan().clone());
    let references = tables.references.iter().map(relation);
    let references = references.collect::<Result<_, _>>()?;
    let state = ctx.state();
    let planner = Planner::Session(&state);
    Ok(Binding::new(
        spec,
        relation(&tables.input)?,
        references,
        planner,
    )?)
}

fn visible_columns<'a>(table: &LogicalPlan, names: impl Iterator<Item = &'a String>) -> SchemaRef {
    let names: HashSet<&str> = names.map(String::as_str).collect();
    let all = table.schema();
    let fields = all
        .fields()
        .iter()
        .filter(|field| names.contains(field.name().as_str()));
    let fields: Vec<FieldRef> = fields.cloned().collect();
    Arc::new(Schema::new_with_metadata(fields, all.metadata().clone()))
}

/// What the `text` option names, or else what a metric of wording compares.
fn shown_texts(spec: &Spec, tables: &Relations, are_embedded: bool) -> Result<TextNames> {
    let mut names = spec.texts.clone();
    let input = Relation::called(
        &tables.input.name,
        tables.input.frame.logical_plan().clone(),
    )?;
    if spec.metric.of_vectors().is_some() && !are_embedded {
        if !names.against.is_empty() || !names.roles.is_empty() {
            return Err(Error::invalid(message!(
                "{ROLE} and {AGAINST_TEXT} choose the text to compare, and this job compares vectors or pictures; \
                 leave them out, or compare {TEXT} instead, with {METRIC} jaccard"
            )));
        }
    } else if names.own.is_empty() {
        names.own = compared_names(spec, &input)?;
    }
    let own = TextNames {
        own: names.own.clone(),
        ..TextNames::default()
    };
    tables.input.texts_of([], &own, Holding::Anything)?;
    Ok(names)
}
