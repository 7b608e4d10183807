//! `CREATE INDEX`, `DROP INDEX` and `OPTIMIZE TABLE`.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::TableProvider;
use datafusion::common::{Result, TableReference, plan_datafusion_err, plan_err};
use datafusion::execution::TaskContext;
use datafusion::prelude::SessionContext;
use datafusion::sql::planner::{IdentNormalizer, object_name_to_table_reference};
use datafusion::sql::sqlparser::ast::{BinaryOperator, CreateIndex, Expr, IndexOption, ObjectName};
use sieve_lance::{BuiltSegment, Dataset};

use crate::config::{Settings, Split};
use crate::formats::{self, LanceTable};
use crate::lance_index::{
    IndexKind, IndexSpec, LanceColumns, Recipe, build_for_metric, build_segment, train,
    update_indexes,
};
use crate::metric::Metric;
use crate::resources::task_resources;

const USAGE: &str =
    "CREATE INDEX [name] ON table USING ivf_rq (column) WITH (bits = 7, partitions = n)";
const MAX_PARTITIONS: usize = 1 << 20;

/// Builds the segments of a new index in other processes, each of whole fragments.
#[async_trait]
pub(crate) trait SegmentBuilder: Send + Sync {
    async fn build(
        &self,
        context: &Arc<TaskContext>,
        dataset: &Dataset,
        recipe: &Recipe,
    ) -> Result<Vec<BuiltSegment>>;
}

/// The extension by which a session with a cluster has its indexes built there.
pub(crate) struct RemoteBuilder(pub Arc<dyn SegmentBuilder>);

pub(super) async fn create(ctx: &SessionContext, create: &CreateIndex) -> Result<()> {
    let dataset = writable(ctx, &create.table_name).await?;
    let (spec, metric) = spec(ctx, create, &dataset)?;
    match dataset.index_names().await?.contains(&spec.name) {
        true if create.if_not_exists => Ok(()),
        true => plan_err!(
            "the index '{}' already exists; DROP INDEX it first, or add new rows with OPTIMIZE TABLE",
            spec.name
        ),
        false => build(&ctx.task_ctx(), dataset, spec, metric).await,
    }
}

async fn build(
    context: &Arc<TaskContext>,
    dataset: Dataset,
    spec: IndexSpec,
    metric: Metric,
) -> Result<()> {
    let (resources, columns) = (
        task_resources(context),
        LanceColumns::new(dataset.clone()).await?,
    );
    if metric != Metric::Cosine {
        return build_for_metric(&resources, &columns, &spec, metric.in_lance()).await;
    }
    let recipe = train(&resources, &columns, spec).await?;
    let config = context.session_config();
    if let Some(remote) = config.get_extension::<RemoteBuilder>()
        && Settings::of(config.options()).split != Split::None
    {
        let segments = remote.0.build(context, &dataset, &recipe).await?;
        return recipe.commit(&dataset, segments).await;
    }
    let segment = build_segment(&resources, &columns, &recipe, &dataset.fragments()).await?;
    recipe.commit(&dataset, vec![segment]).await
}

pub(super) async fn optimize(ctx: &SessionContext, table: &ObjectName) -> Result<()> {
    update_indexes(
        &task_resources(&ctx.task_ctx()),
        writable(ctx, table).await?,
    )
    .await
}

pub(super) async fn drop(
    ctx: &SessionContext,
    names: &[ObjectName],
    table: Option<&ObjectName>,
    if_exists: bool,
) -> Result<()> {
    for name in names {
        let name = reference(ctx, name)?.table().to_owned();
        let candidates = match table {
            Some(table) => vec![writable(ctx, table).await?],
            None => registered_datasets(ctx).await?,
        };
        let (mut owners, mut others) = (Vec::new(), Vec::new());
        for dataset in candidates {
            let own = dataset.index_names().await?;
            owners.extend(own.contains(&name).then_some(dataset));
            others.extend(own);
        }
        match &owners[..] {
            [dataset] => dataset.drop_index(&name).await?,
            [] if if_exists => {}
            [] => {
                return plan_err!(
                    "no index '{name}' among [{}]; name its table with DROP INDEX name ON table",
                    others.join(", ")
                );
            }
            _ => {
                return plan_err!(
                    "several tables have an index '{name}'; write DROP INDEX {name} ON table"
                );
            }
        }
    }
    Ok(())
}

fn spec(
    ctx: &SessionContext,
    create: &CreateIndex,
    dataset: &Dataset,
) -> Result<(IndexSpec, Metric)> {
    let mut methods: Vec<String> = create.using.iter().map(ToString::to_string).collect();
    let mut plain = !create.unique
        && create.include.is_empty()
        && create.predicate.is_none()
        && create.alter_options.is_empty();
    for option in &create.index_options {
        match option {
            IndexOption::Using(method) => methods.push(method.to_string()),
            IndexOption::Comment(_) => plain = false,
        }
    }
    let column = match &create.columns[..] {
        [only] if plain && only.operator_class.is_none() && methods.len() <= 1 => &only.column.expr,
        _ => return plan_err!("an index takes one column and no other clause; write {USAGE}"),
    };
    let Expr::Identifier(column) = column else {
        return plan_err!("only a column can be indexed, not {column}");
    };
    let column = IdentNormalizer::new(normalizes(ctx)).normalize(column.clone());
    let columns: Vec<&str> = dataset
        .schema()
        .fields()
        .iter()
        .map(|field| field.name().as_str())
        .collect();
    if !columns.contains(&column.as_str()) {
        return plan_err!(
            "the table has no column '{column}'; its columns are {}",
            columns.join(", ")
        );
    }
    let mut spec = IndexSpec {
        name: match &create.name {
            Some(name) => reference(ctx, name)?.table().to_owned(),
            None => format!("{column}_idx"),
        },
        kind: match methods
            .first()
            .map(|method| method.to_lowercase())
            .as_deref()
        {
            None | Some("ivf_rq") => IndexKind::Rq { bits: 7 },
            Some("ivf_flat") => IndexKind::Flat,
            Some(other) => {
                return plan_err!("unknown index type '{other}'; use ivf_rq or ivf_flat");
            }
        },
        column,
        partitions: None,
    };
    let mut metric = Metric::Cosine;
    for option in &create.with {
        apply(option, &mut spec, &mut metric)?;
    }
    Ok((spec, metric))
}

fn apply(option: &Expr, spec: &mut IndexSpec, metric: &mut Metric) -> Result<()> {
    let Expr::BinaryOp {
        left,
        op: BinaryOperator::Eq,
        right,
    } = option
    else {
        return plan_err!("cannot read the option `{option}`; write {USAGE}");
    };
    let name = left.to_string().to_lowercase();
    let number = |most: usize| {
        let number = right
            .to_string()
            .parse()
            .ok()
            .filter(|number| (1..=most).contains(number));
        number.ok_or_else(|| {
            plan_datafusion_err!("{name} must be a whole number from 1 to {most}, not {right}")
        })
    };
    match (name.as_str(), &mut spec.kind) {
        ("metric", _) => *metric = right.to_string().trim_matches('\'').parse()?,
        ("partitions", _) => spec.partitions = Some(number(MAX_PARTITIONS)?),
        ("bits", IndexKind::Rq { bits }) => *bits = number(9)? as u8,
        _ => {
            return plan_err!(
                "unknown option '{name}'; ivf_rq takes bits and partitions, and ivf_flat takes partitions"
            );
        }
    }
    Ok(())
}

fn normalizes(ctx: &SessionContext) -> bool {
    ctx.copied_config()
        .options()
        .sql_parser
        .enable_ident_normalization
}

fn reference(ctx: &SessionContext, name: &ObjectName) -> Result<TableReference> {
    object_name_to_table_reference(name.clone(), normalizes(ctx))
}

async fn writable(ctx: &SessionContext, name: &ObjectName) -> Result<Dataset> {
    let name = reference(ctx, name)?;
    let provider: Arc<dyn TableProvider> = match ctx.table_provider(name.clone()).await {
        Ok(provider) => provider,
        Err(error) => formats::open(&ctx.state(), name.table())
            .await?
            .ok_or(error)?,
    };
    match provider.downcast_ref::<LanceTable>() {
        Some(table) => table.writable().await,
        None => plan_err!(
            "'{}' is not a Lance table, so it cannot store an index; first COPY it TO 'name.lance'",
            name.table()
        ),
    }
}

/// The distinct writable datasets among the tables of the default schema.
async fn registered_datasets(ctx: &SessionContext) -> Result<Vec<Dataset>> {
    let schema = ctx.state().schema_for_ref(TableReference::bare(""))?;
    let mut datasets: Vec<Dataset> = Vec::new();
    for name in schema.table_names() {
        if let Some(provider) = schema.table(&name).await?
            && let Some(table) = provider.downcast_ref::<LanceTable>()
            && let Ok(dataset) = table.writable().await
            && datasets.iter().all(|other| other.uri() != dataset.uri())
        {
            datasets.push(dataset);
        }
    }
    Ok(datasets)
}
