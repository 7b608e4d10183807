//! Plans a job as a call of the SQL function `deduplicate`, so that the two cannot differ.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use datafusion::catalog::{
    CatalogProvider, MemoryCatalogProvider, MemoryCatalogProviderList, MemorySchemaProvider,
};
use datafusion::common::config::Dialect;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{TableReference, internal_datafusion_err};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::prelude::SessionContext;
use sieve_engine::vectors::is_vector;

use super::append::{AppendPlan, Corpus, Layout};
use super::error::{Error, Result};
use super::options::{Options, Source};
use super::prepare::{HIDDEN_PREFIX, Texts};
use super::relations::{Relations, find_column};
use super::text_summary::TextSummary;
use crate::metric::Metric;
use crate::physical_plan::PlannedDedup;

/// Where the search for `target_rows` starts.
pub(super) const FIRST_GUESS: f64 = 0.95;

/// A job whose options have been checked against its tables. No row has been searched yet.
pub(super) struct JobPlan {
    /// The caller's session, but with the job's tables in place of its own.
    pub ctx: SessionContext,
    pub options: Options,
    pub tables: Relations,
    pub search: PlannedDedup,
    /// Of the kept rows.
    pub schema: SchemaRef,
    /// The columns that the `text` option names, as the input spells them.
    pub text_columns: Vec<String>,
    /// The columns that the vectors are decoded from, such as one of base64.
    encoded_vectors: Vec<String>,
    /// Texts that are still to be embedded, and then what became of them.
    texts: Option<Texts>,
    pub text_summary: Option<TextSummary>,
    pub append: Option<AppendPlan>,
}

impl JobPlan {
    pub async fn new(ctx: &SessionContext, input: Source, mut options: Options) -> Result<Self> {
        options.check()?;
        let ctx = with_empty_catalog(ctx)?;
        let corpus = Corpus::open(&ctx, &mut options).await?;
        let mut tables = Relations::open(&ctx, input, &options).await?;
        let given = tables.input.frame.schema().fields().clone();
        let text_columns = (options.text.iter())
            .map(|name| text_column(&given, name))
            .collect::<Result<_>>()?;
        let texts = Texts::prepare(&ctx, &mut tables, &mut options).await?;
        let embedding = texts.as_ref().and_then(Texts::embedding);
        if let Some(corpus) = &corpus {
            corpus.set_reference(&mut tables, embedding.as_ref())?;
        }
        let Some(tau) = options.tau.or(options.target_rows.map(|_| FIRST_GUESS)) else {
            return Err(Error::invalid(
                "give a threshold with `tau`, such as 0.95, or give `target_rows`",
            ));
        };
        register_tables(&ctx, &tables)?;
        let logical = logical_plan(&ctx, &tables, &options, tau).await?;
        let search = physical_plan(&ctx, &logical).await?;
        let encoded_vectors = match texts {
            Some(_) => Vec::new(),
            None => columns_behind(&logical, &search.operator.columns.vector)?,
        };
        let is_visible = |field: &&FieldRef| {
            !field.name().starts_with(HIDDEN_PREFIX) || given.find(field.name()).is_some()
        };
        let all = search.schema();
        let visible: Fields = all.fields().iter().filter(is_visible).cloned().collect();
        let mut plan = Self {
            schema: Arc::new(Schema::new_with_metadata(visible, all.metadata().clone())),
            ctx,
            options,
            tables,
            search,
            text_columns,
            encoded_vectors,
            texts,
            text_summary: None,
            append: None,
        };
        if let Some(corpus) = corpus {
            let layout = Layout::new(&plan, &corpus, embedding.as_ref())?;
            plan.append = Some(AppendPlan { corpus, layout });
        }
        Ok(plan)
    }

    /// Embeds the texts, if the job is on texts. This is slow, so it comes after every check.
    pub async fn embed_texts(&mut self) -> Result<()> {
        let Some(texts) = self.texts.take() else {
            return Ok(());
        };
        let (ctx, tau) = (&self.ctx, self.searched_tau());
        self.text_summary = Some(
            texts
                .embed(ctx, &mut self.tables, &mut self.options)
                .await?,
        );
        register_tables(ctx, &self.tables)?;
        self.search = plan_search(ctx, &self.tables, &self.options, tau).await?;
        // The length of a caller's vectors is known only now, and `keep_vectors` shows it.
        let all = self.search.schema();
        let visible = self
            .schema
            .fields()
            .iter()
            .map(|field| all.index_of(field.name()));
        self.schema = Arc::new(all.project(&visible.collect::<Result<Vec<_>, _>>()?)?);
        Ok(())
    }

    /// The threshold of `search`. No looser one can be resolved from its matches.
    pub fn searched_tau(&self) -> f64 {
        self.metric()
            .oriented(self.search.operator.matching.params.tau)
    }

    pub fn metric(&self) -> Metric {
        self.search.operator.metric
    }

    pub async fn set_searched_tau(&mut self, tau: f64) -> Result<()> {
        match self.search.operator.finder {
            None => self.search.operator.matching.params.tau = tau,
            // A cluster's tasks were described while planning, with the threshold in them.
            Some(_) => {
                self.search = plan_search(&self.ctx, &self.tables, &self.options, tau).await?
            }
        }
        Ok(())
    }

    /// The name of the column that names a row, which may be a hidden one.
    pub fn id_column(&self) -> Option<&str> {
        Some(self.search.operator.columns.id.as_ref()?.name())
    }

    /// Whether `field` holds nothing but vectors, in whatever form.
    pub fn holds_vectors(&self, field: &Field) -> bool {
        let is_struct = matches!(field.data_type(), DataType::Struct(_));
        is_vector(field.data_type()) || (!is_struct && self.encoded_vectors.contains(field.name()))
    }

    /// Whether rows are best named by their `file` and `row`, as those of `.npy` files are.
    pub fn names_rows_by_origin(&self) -> bool {
        let mut names = self
            .schema
            .fields()
            .iter()
            .map(|field| field.name().as_str());
        self.id_column().is_none() && [names.next(), names.next()] == [Some("file"), Some("row")]
    }
}

fn text_column(fields: &Fields, name: &str) -> Result<String> {
    let found = find_column(fields, name).map(|field| field.name().clone());
    found.ok_or_else(|| {
        let names: Vec<&str> = fields.iter().map(|field| field.name().as_str()).collect();
        let names = names.join(", ");
        Error::invalid(format!(
            "`text` names no column: '{name}'; the columns are {names}"
        ))
    })
}

fn register_tables(ctx: &SessionContext, tables: &Relations) -> Result<()> {
    for table in std::iter::once(&tables.input).chain(&tables.references) {
        let name = TableReference::bare(table.name.as_str());
        ctx.deregister_table(name.clone())?;
        ctx.register_table(name, table.frame.clone().into_view())?;
    }
    Ok(())
}

pub(super) fn with_empty_catalog(ctx: &SessionContext) -> Result<SessionContext> {
    let state = ctx.state();
    let names = state.config_options().catalog.clone();
    let own = SessionContext::new_with_state(state);
    let catalog = MemoryCatalogProvider::new();
    catalog.register_schema(&names.default_schema, Arc::new(MemorySchemaProvider::new()))?;
    own.register_catalog_list(Arc::new(MemoryCatalogProviderList::new()));
    own.register_catalog(names.default_catalog, Arc::new(catalog));
    crate::register(&own)?;
    Ok(own)
}

async fn plan_search(
    ctx: &SessionContext,
    tables: &Relations,
    options: &Options,
    tau: f64,
) -> Result<PlannedDedup> {
    physical_plan(ctx, &logical_plan(ctx, tables, options, tau).await?).await
}

async fn logical_plan(
    ctx: &SessionContext,
    tables: &Relations,
    options: &Options,
    tau: f64,
) -> Result<LogicalPlan> {
    let state = ctx.state();
    let statement = state.sql_to_statement(&sql(tables, options, tau), &Dialect::Generic)?;
    Ok(state.statement_to_plan(statement).await?)
}

/// The columns from which `deduplicate` computes its input's column `name`. None if it is stored.
fn columns_behind(plan: &LogicalPlan, name: &str) -> Result<Vec<String>> {
    let mut columns = Vec::new();
    plan.apply(|node| {
        let computed = node.expressions().into_iter().find_map(|expr| match expr {
            Expr::Alias(alias) if alias.name == name => Some(alias.expr),
            _ => None,
        });
        columns.extend(computed.iter().flat_map(|expr| expr.column_refs()).map(|column| column.name.clone()));
        // Below the input's name is the caller's own plan.
        let is_input = matches!(node, LogicalPlan::SubqueryAlias(alias) if alias.alias.table() != "deduplicate");
        Ok(match computed.is_some() || is_input || node.inputs().is_empty() {
            true => TreeNodeRecursion::Stop,
            false => TreeNodeRecursion::Continue,
        })
    })?;
    Ok(columns)
}

async fn physical_plan(ctx: &SessionContext, logical: &LogicalPlan) -> Result<PlannedDedup> {
    let state = ctx.state();
    let physical = state.create_physical_plan(logical).await?;
    let found = PlannedDedup::find(&physical, &state.task_ctx());
    Ok(found.ok_or_else(|| internal_datafusion_err!("the job's plan has no deduplication"))?)
}

fn sql(tables: &Relations, options: &Options, tau: f64) -> String {
    let identifier = |name: &str| format!("\"{}\"", name.replace('"', "\"\""));
    let literal = |text: &str| format!("'{}'", text.replace('\'', "''"));
    let references: Vec<String> = tables
        .references
        .iter()
        .map(|table| identifier(&table.name))
        .collect();
    let named = [
        ("column", options.column.as_deref().map(literal)),
        ("encoding", options.encoding.as_deref().map(literal)),
        ("tau", Some(format!("{tau:?}"))),
        ("metric", options.metric.as_deref().map(literal)),
        ("id", options.id.as_deref().map(literal)),
        ("rule", options.rule.as_deref().map(literal)),
        ("order_by", options.order_by.as_deref().map(literal)),
        ("within", options.within.as_deref().map(literal)),
        (
            "against",
            (!references.is_empty()).then(|| format!("[{}]", references.join(", "))),
        ),
        ("self_match", Some(options.self_match.to_string())),
        ("window", options.window.as_deref().map(literal)),
        ("nprobe", options.nprobe.map(|nprobe| nprobe.to_string())),
        ("loss", options.loss.map(|loss| format!("{loss:?}"))),
        ("prefix", Some(literal(HIDDEN_PREFIX))),
    ];
    let named: String = (named.into_iter())
        .filter_map(|(name, value)| Some(format!(", {name} => {}", value?)))
        .collect();
    format!(
        "SELECT * FROM deduplicate({}{named})",
        identifier(&tables.input.name)
    )
}
