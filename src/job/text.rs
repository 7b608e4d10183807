//! A job on texts or pictures: gives its tables a hidden column of vectors.
//!
//! The tables are read twice. The first pass embeds each distinct text into a store, and the search
//! then looks each row's vector up. Before either, the job is planned on an empty store, so that a
//! mistake in an option is found before the slow part.

use std::sync::Arc;
use std::time::Instant;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{DataType, Float32Type};
use datafusion::functions::core::expr_fn::r#struct;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{DataFrame, Expr, SessionContext};
use futures::TryStreamExt;
use sieve_checkpoint::{Checkpoint, Fingerprint, VECTORS};
use sieve_embed::Medium;
use sieve_engine::vectors::vector_columns;
use sieve_io::text_forms::Holding;
use sieve_pictures::descriptor;
use sieve_runtime::messages::HIDDEN_PREFIX;
use sieve_runtime::{keep_local, message};

use super::corpus::Embedding;
use super::error::{Error, Result};
use super::input_rows::read_columns;
use super::options::Options;
use super::picture_summary::{PictureFailure, PictureSummary};
use super::pictures::{self, SIZE_COLUMN};
use super::prepare::Embedded;
use super::relations::{NamedFrame, Relations, find_column};
use super::text_summary::TextSummary;
use crate::config::{Settings, Split};
use crate::metric::Metric;
use crate::physical_plan::remote::Cluster;
use crate::physical_plan::{Run, SessionPlanner, plan_in_table_order};
use crate::resources::task_resources;
use crate::spec::Spec;
use crate::text::{TextColumn, TextCounts, TextModel, TextStore};
use crate::vector_forms::{ColumnPath, find_vectors};

/// The default threshold for texts, which is SemHash's too.
const DEFAULT_TAU: f64 = 0.9;
const VECTOR_COLUMN: &str = "__sieve_text_vector";
const GROUP_COLUMN: &str = "__sieve_text_group";

/// The texts or pictures of a job, before they are embedded.
pub(super) struct Texts {
    medium: Medium,
    model: TextModel,
    /// A store with no texts. It holds the loaded model, which is thus the same for the whole job.
    empty: Arc<TextStore>,
    /// The input, and then the reference tables, unless that is a corpus which stores its vectors.
    tables: Vec<TextTable>,
    keep_vectors: Option<String>,
}

struct TextTable {
    name: String,
    /// The table as it was given, without the hidden columns.
    frame: DataFrame,
    /// The names of the columns, which a corpus records. Pictures need none.
    names: Vec<String>,
    columns: Vec<Expr>,
}

impl Texts {
    /// `None` if the job is on vectors that the input holds. `ctx` is the job's own.
    pub async fn prepare(
        ctx: &SessionContext,
        tables: &mut Relations,
        options: &Options,
        spec: &mut Spec,
    ) -> Result<Option<Self>> {
        if options.image.is_some() {
            pictures::check_options(options, spec)?;
        } else if spec.metric.of_vectors().is_none()
            || !is_wanted(ctx, &tables.input.frame, options).await?
        {
            return Ok(None);
        }
        check_keep_vectors(&tables.input.frame, options)?;
        if options.append && matches!(options.model, Some(TextModel::Custom(_))) {
            return Err(Error::invalid(message!(
                "with {APPEND}, {MODEL} must be a name or a folder, which the corpus records; or embed the \
                 texts yourself, and give the vectors"
            )));
        }
        let (medium, text_tables) = match &options.image {
            Some(image) => {
                pictures::find(ctx, tables, image, options.append).await?;
                (Medium::Pictures, TextTable::of_pictures(tables, options))
            }
            None => (Medium::Texts, TextTable::all(tables, options, spec)?),
        };
        let model = (options.model.clone()).unwrap_or_else(|| medium.default_model().into());
        let empty = TextStore::open(&task_resources(&ctx.task_ctx()), medium, &model).await?;
        let texts = Self {
            medium,
            model,
            empty: Arc::new(empty),
            tables: text_tables,
            keep_vectors: options.keep_vectors.clone(),
        };
        texts.add_columns(&texts.empty, tables, options)?;
        spec.column = Some(VECTOR_COLUMN.to_owned());
        if options.target_rows.is_none() && spec.metric == Metric::Cosine.into() {
            spec.tau = spec.tau.or(texts.default_threshold());
        }
        if medium == Medium::Pictures {
            (spec.order_by).get_or_insert_with(|| format!("{SIZE_COLUMN} DESC"));
            spec.id = spec.id.take().or_else(|| pictures::default_id(tables));
        }
        Ok(Some(texts))
    }

    /// Vision models have none, since their scores for unrelated pictures differ too widely.
    fn default_threshold(&self) -> Option<f64> {
        match self.medium {
            Medium::Texts => Some(DEFAULT_TAU),
            Medium::Pictures => (self.empty.model_hash() == Some(descriptor::NAME))
                .then_some(descriptor::DEFAULT_THRESHOLD),
        }
    }

    /// What progress calls the embedding.
    pub fn stage(&self) -> &'static str {
        self.empty.stage()
    }

    /// What a corpus records of these vectors, or `None` for a model with no name.
    pub fn embedding(&self) -> Option<Embedding> {
        Some(Embedding {
            // The same folder may be named from another working directory tomorrow.
            model: self.empty.portable_name(),
            model_hash: self.empty.model_hash()?.to_owned(),
            columns: self.tables[0].names.clone(),
            kept_as: self.keep_vectors.clone(),
        })
    }

    /// Puts in `fingerprint` what tells the model from any other.
    pub async fn identify_model(
        &self,
        ctx: &SessionContext,
        fingerprint: &mut Fingerprint,
    ) -> Result<()> {
        const PROBED_ROWS: usize = 4;
        if let Some(hash) = self.empty.model_hash() {
            fingerprint.model = hash.to_owned();
            return Ok(());
        }
        let table = &self.tables[0];
        let text = table.columns[0].clone();
        let usable = table.frame.clone().filter(text.clone().is_not_null())?;
        let first = (usable.select([text.alias("text")])?).limit(0, Some(PROBED_ROWS))?;
        let mut batches = read_columns(
            ctx.state(),
            first.into_unoptimized_plan(),
            vec!["text".to_owned()],
        );
        while let Some(batch) = batches.try_next().await? {
            let vectors = crate::text::embed(ctx, Arc::clone(batch.column(0)), &self.model).await?;
            let values = vectors.values().as_primitive::<Float32Type>().values();
            // JSON has no other numbers.
            (fingerprint.probe).extend(values.iter().filter(|value| value.is_finite()));
        }
        Ok(())
    }

    /// How many texts there are to embed, with their copies, if the tables have these numbers of rows.
    pub fn cells(&self, rows: &[Option<usize>]) -> Option<usize> {
        let cells =
            |(table, rows): (&TextTable, &Option<usize>)| Some((*rows)? * table.columns.len());
        self.tables.iter().zip(rows).map(cells).sum()
    }

    /// Embeds the texts. The tables then have new columns, which `spec` names.
    pub async fn embed(
        self,
        ctx: &SessionContext,
        tables: &mut Relations,
        options: &Options,
        spec: &mut Spec,
        checkpoint: Option<&Checkpoint>,
    ) -> Result<Embedded> {
        let started = Instant::now();
        let mut plans = Vec::new();
        for table in &self.tables {
            let name = |(at, input): (usize, &Expr)| input.clone().alias(format!("input_{at}"));
            let named = table.columns.iter().enumerate().map(name);
            plans.push((table.frame.clone().select(named)?).into_unoptimized_plan());
        }
        let resources = task_resources(&ctx.task_ctx());
        let mut rows = None;
        let (store, counts) = match self.embed_on_cluster(ctx, &plans, checkpoint).await? {
            Some(counts) => (self.empty.elsewhere(&resources), counts),
            None => {
                // Vectors that are made here cannot be sent to a cluster.
                keep_local(ctx.state_ref().write().config_mut().options_mut());
                let read = |(table, plan): (&TextTable, LogicalPlan)| {
                    let names = plan.schema().fields().iter().map(|own| own.name().clone());
                    let names = names.collect();
                    (
                        Some(table.name.clone()),
                        read_columns(ctx.state(), plan, names),
                    )
                };
                let texts = self.tables.iter().zip(plans).map(read).collect();
                let log = checkpoint.map(|own| own.log(VECTORS)).transpose()?;
                let store = self.empty.with_texts(&resources, texts, log).await?;
                let counts = store.counts();
                rows = Some(store.rows());
                (store, counts)
            }
        };
        if checkpoint.is_some_and(|checkpoint| !checkpoint.has_vectors()) {
            message!("the executors do not have the folder of {CHECKPOINT}, so it keeps no embeddings; put it on storage that all machines share").warn();
        }
        store.warn_of(&counts);
        let store = Arc::new(store);
        self.add_columns(&store, tables, options)?;
        // A corpus has no groups. There, the stand-in vectors alone keep such texts apart.
        // They do so for pictures too, unless the metric heeds the lengths of a model's vectors.
        let needs_groups = self.medium == Medium::Texts || spec.metric != Metric::Cosine.into();
        if counts.unknown > 0 && needs_groups && !options.append {
            self.add_groups(&store, tables, spec)?;
        }
        Ok(self.summary(counts, rows, started.elapsed().as_secs_f64()))
    }

    fn summary(&self, counts: TextCounts, rows: Option<usize>, seconds: f64) -> Embedded {
        let model = self.model.to_string();
        let mut embedded = Embedded {
            texts: None,
            pictures: None,
            rows,
        };
        if self.medium == Medium::Pictures {
            let failure = |(name, reason)| PictureFailure { name, reason };
            embedded.pictures = Some(PictureSummary {
                model,
                indistinct: counts.unknown,
                undecodable: counts.undecodable,
                failures: counts.failures.into_iter().map(failure).collect(),
                seconds,
            });
            return embedded;
        }
        let summary = TextSummary {
            model,
            embedded: counts.distinct,
            cut: counts.cut,
            unknown: counts.unknown,
            long_text_bytes: counts.long_text_bytes,
            seconds,
        };
        summary.warn_if_much_is_unknown();
        embedded.texts = Some(summary);
        embedded
    }

    /// Has the session's cluster embed the columns of `plans`. It gives `None` if there is none, or it cannot.
    async fn embed_on_cluster(
        &self,
        ctx: &SessionContext,
        plans: &[LogicalPlan],
        checkpoint: Option<&Checkpoint>,
    ) -> Result<Option<TextCounts>> {
        let state = ctx.state();
        let split = Settings::of(state.config_options()).split;
        let cluster = state.config().get_extension::<Cluster>();
        let Some(cluster) = cluster.filter(|_| split != Split::None) else {
            return Ok(None);
        };
        let Some(model) = self.empty.planned_model(checkpoint.map(Checkpoint::folder)) else {
            log::warn!(
                "the search runs here and not on the cluster, since executors cannot call your own encoder; \
                 to use the cluster, name a model, or save the vectors to shared storage"
            );
            return Ok(None);
        };
        let mut tables = Vec::new();
        for plan in plans {
            let plan = state.optimize(plan)?;
            tables.push(plan_in_table_order(&SessionPlanner, &state, &plan).await?);
        }
        let run = Run::alone(tables, &state)?;
        let Some((counts, with_vectors)) = cluster.0.embed(model, &run).await? else {
            return Ok(None);
        };
        let shared = ctx.state_ref();
        (shared.write().config_mut()).set_extension(Arc::new(with_vectors));
        Ok(Some(counts))
    }

    fn add_columns(
        &self,
        store: &Arc<TextStore>,
        tables: &mut Relations,
        options: &Options,
    ) -> Result<()> {
        for (target, table) in every(tables).zip(&self.tables) {
            let vector = TextColumn::SearchVector.of(store, &table.columns);
            target.frame = table.frame.clone().with_column(VECTOR_COLUMN, vector)?;
        }
        if self.medium == Medium::Pictures && options.order_by.is_none() {
            let size = pictures::size_of(&self.tables[0].columns[0]);
            tables.input.frame = tables.input.frame.clone().with_column(SIZE_COLUMN, size)?;
        }
        if let Some(name) = &options.keep_vectors {
            let vector = TextColumn::Vector.of(store, &self.tables[0].columns);
            tables.input.frame = tables.input.frame.clone().with_column(name, vector)?;
        }
        Ok(())
    }

    /// Confines each text that the model cannot read to its exact copies.
    fn add_groups(
        &self,
        store: &Arc<TextStore>,
        tables: &mut Relations,
        spec: &mut Spec,
    ) -> Result<()> {
        let within = spec.within.replace(GROUP_COLUMN.to_owned());
        for (target, table) in every(tables).zip(&self.tables) {
            let mut group = TextColumn::Group.of(store, &table.columns);
            if let Some(within) = &within {
                let within = ColumnPath::resolve(table.frame.schema(), within)?;
                group = r#struct(vec![within.expr, group]);
            }
            target.frame = target.frame.clone().with_column(GROUP_COLUMN, group)?;
        }
        Ok(())
    }
}

impl TextTable {
    /// As [`Self::all`], for the pictures that have been found.
    fn of_pictures(tables: &Relations, options: &Options) -> Vec<Self> {
        let references = tables.references.iter().filter(|_| !options.append);
        let own = |table: &NamedFrame| Self {
            name: table.name.clone(),
            frame: table.frame.clone(),
            names: Vec::new(),
            columns: vec![tables.pictures[&table.name].clone()],
        };
        std::iter::once(&tables.input)
            .chain(references)
            .map(own)
            .collect()
    }

    /// The tables whose texts are embedded. A corpus that is appended to has its vectors already.
    fn all(tables: &Relations, options: &Options, spec: &Spec) -> Result<Vec<Self>> {
        if options.append && !spec.texts.against.is_empty() {
            return Err(Error::invalid(message!(
                "with {APPEND} the corpus has the input's columns, so leave out {AGAINST_TEXT}"
            )));
        }
        let references = || tables.references.iter().filter(|_| !options.append);
        let found = (tables.input).texts_of(references(), &spec.texts, Holding::Text)?;
        let mut all = Vec::new();
        for (table, paths) in std::iter::once(&tables.input)
            .chain(references())
            .zip(found)
        {
            if paths.len() != spec.texts.own.len() {
                return Err(Error::invalid(message!(
                    "a model compares texts column by column, and {AGAINST_TEXT} names {} of '{}' for the {} of {TEXT}",
                    paths.len(),
                    table.name,
                    spec.texts.own.len()
                )));
            }
            all.push(Self {
                name: table.name.clone(),
                frame: table.frame.clone(),
                names: paths.iter().map(|path| path.name.clone()).collect(),
                columns: paths.into_iter().map(|path| path.expr).collect(),
            });
        }
        Ok(all)
    }
}

async fn is_wanted(ctx: &SessionContext, input: &DataFrame, options: &Options) -> Result<bool> {
    let fields = input.schema().fields();
    let is_open = options.column.is_none() && options.model.is_none() && !options.text.is_empty();
    let mut is_wanted = options.model.is_some();
    if is_open {
        let mut vectors = vector_columns(fields).join("' or '");
        if vectors.is_empty()
            && let Some(found) = find_vectors(&ctx.state(), input.logical_plan()).await?
        {
            vectors = found.name;
        }
        is_wanted = vectors.is_empty();
        // What passes for vectors may be a list of labels or a pair of coordinates, which always gets the warning.
        let is_plain =
            (fields.find(&vectors)).is_some_and(|(_, field)| is_embedding(field.data_type()));
        let is_expected = is_plain && options.is_quiet_report;
        if !is_wanted && !is_expected {
            message!(
                "the input's own vectors, in '{vectors}', are compared and its text is not; to compare \
                 {TEXT} instead, give {MODEL} or {METRIC} jaccard, or name the vectors with {COLUMN}"
            ).warn();
        }
    }
    let fault = match options.keep_vectors.as_deref() {
        _ if is_wanted && options.text.is_empty() => {
            message!("{MODEL} needs {TEXT}, the column to embed, or {IMAGE}")
        }
        _ if is_wanted && options.column.is_some() => {
            message!(
                "give {COLUMN} to use the input's vectors, or {MODEL} to embed its text, not both"
            )
        }
        Some(_) if !is_wanted => {
            message!("{KEEP_VECTORS} is for texts that are embedded; give {TEXT} and {MODEL}")
        }
        _ => return Ok(is_wanted),
    };
    Err(Error::invalid(fault))
}

fn check_keep_vectors(input: &DataFrame, options: &Options) -> Result<()> {
    let is_unfit = |name: &str| {
        name.is_empty()
            || name.starts_with(HIDDEN_PREFIX)
            || find_column(input.schema().fields(), name).is_some()
    };
    if options.keep_vectors.as_deref().is_some_and(is_unfit) {
        return Err(Error::invalid(message!(
            "{KEEP_VECTORS} must name a new column"
        )));
    }
    Ok(())
}

/// Whether a column of this type is hardly anything but embeddings.
fn is_embedding(data_type: &DataType) -> bool {
    matches!(data_type, DataType::FixedSizeList(item, 16..) if item.data_type().is_floating())
}

fn every(tables: &mut Relations) -> impl Iterator<Item = &mut NamedFrame> {
    std::iter::once(&mut tables.input).chain(&mut tables.references)
}
