//! `CREATE INDEX`, `DROP INDEX` and `OPTIMIZE TABLE`.

use std::collections::HashSet;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::TableProvider;
use datafusion::common::{Result, TableReference, plan_datafusion_err, plan_err};
use datafusion::execution::TaskContext;
use datafusion::prelude::SessionContext;
use datafusion::sql::planner::{IdentNormalizer, object_name_to_table_reference};
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, CreateIndex, Expr, IndexOption, ObjectName, ObjectType, Statement,
};
use sieve_lance::{BuiltSegment, Dataset};

use crate::config::{Settings, Split};
use crate::formats::{self, LanceTable};
use crate::lance_index::{
    IndexKind, IndexSpec, LanceColumns, Recipe, build_for_metric, build_segment, optimize_table,
    train,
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

/// Runs `statement` if it is one of these. No pattern here has `..`, so that a clause which a later
/// parser adds is not accepted and then ignored.
pub(super) async fn run(ctx: &SessionContext, statement: &Statement) -> Option<Result<()>> {
    Some(match statement {
        Statement::CreateIndex(index) => create(ctx, index).await,
        // Nothing can depend on an index, so CASCADE and RESTRICT both hold.
        Statement::Drop {
            object_type: ObjectType::Index,
            if_exists,
            names,
            cascade: _,
            restrict: _,
            purge,
            temporary,
            table,
        } => {
            if *purge || *temporary {
                plan_err!("DROP INDEX takes neither PURGE nor TEMPORARY")
            } else {
                drop(ctx, names, table.as_ref(), *if_exists).await
            }
        }
        Statement::OptimizeTable {
            name,
            has_table_keyword: _,
            on_cluster: None,
            partition: None,
            include_final: false,
            deduplicate: None,
            predicate: None,
            zorder: None,
        } => optimize(ctx, name).await,
        Statement::OptimizeTable { name, .. } => {
            plan_err!("OPTIMIZE takes no other clause; write OPTIMIZE TABLE {name}")
        }
        _ => return None,
    })
}

async fn create(ctx: &SessionContext, create: &CreateIndex) -> Result<()> {
    let dataset = writable(ctx, &create.table_name).await?;
    let (spec, metric) = spec(ctx, create, &dataset)?;
    if !dataset.index_names().await?.contains(&spec.name) {
        return build(&ctx.task_ctx(), dataset, spec, metric).await;
    }
    if create.if_not_exists {
        return Ok(());
    }
    plan_err!(
        "the index '{}' already exists; DROP INDEX it first, or add new rows with OPTIMIZE TABLE",
        spec.name
    )
}

async fn build(
    context: &Arc<TaskContext>,
    dataset: Dataset,
    spec: IndexSpec,
    metric: Metric,
) -> Result<()> {
    let resources = task_resources(context);
    let columns = LanceColumns::new(dataset.clone()).await?;
    if metric != Metric::Cosine {
        return build_for_metric(&resources, &columns, &spec, metric).await;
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

async fn optimize(ctx: &SessionContext, table: &ObjectName) -> Result<()> {
    optimize_table(
        &task_resources(&ctx.task_ctx()),
        writable(ctx, table).await?,
    )
    .await
}

async fn drop(
    ctx: &SessionContext,
    names: &[ObjectName],
    table: Option<&ObjectName>,
    if_exists: bool,
) -> Result<()> {
    // Every name is looked up first, so that a wrong one drops nothing.
    let mut found = Vec::new();
    for name in names {
        let name = index_name(ctx, name)?;
        let candidates = match table {
            Some(table) => vec![writable(ctx, table).await?],
            None => registered_datasets(ctx).await?,
        };
        let mut owners = Vec::new();
        let mut others = Vec::new();
        for dataset in candidates {
            let own = dataset.index_names().await?;
            owners.extend(own.contains(&name).then_some(dataset));
            others.extend(own);
        }
        match &owners[..] {
            [dataset] => found.push((dataset.clone(), name)),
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
    for (dataset, name) in found {
        dataset.latest().await?.drop_index(&name).await?;
    }
    Ok(())
}

fn spec(
    ctx: &SessionContext,
    create: &CreateIndex,
    dataset: &Dataset,
) -> Result<(IndexSpec, Metric)> {
    // A build never blocks other writers, so CONCURRENTLY always holds.
    let CreateIndex {
        name,
        table_name: _,
        using,
        columns,
        unique,
        concurrently: _,
        if_not_exists: _,
        include,
        nulls_distinct,
        with,
        predicate,
        index_options,
        alter_options,
    } = create;
    let mut methods: Vec<String> = using.iter().map(ToString::to_string).collect();
    let mut plain = !unique
        && include.is_empty()
        && nulls_distinct.is_none()
        && predicate.is_none()
        && alter_options.is_empty();
    for option in index_options {
        match option {
            IndexOption::Using(method) => methods.push(method.to_string()),
            IndexOption::Comment(_) => plain = false,
        }
    }
    let column = match &columns[..] {
        // An order or an operator class would show in the text.
        [only]
            if plain && methods.len() <= 1 && only.to_string() == only.column.expr.to_string() =>
        {
            &only.column.expr
        }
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
        name: match name {
            Some(name) => index_name(ctx, name)?,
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
    let mut given = HashSet::new();
    for option in with {
        let name = apply(option, &mut spec, &mut metric)?;
        if let Some(name) = given.replace(name) {
            return plan_err!("the option '{name}' is given twice");
        }
    }
    Ok((spec, metric))
}

/// Applies one option of the WITH clause, and returns its name.
fn apply(option: &Expr, spec: &mut IndexSpec, metric: &mut Metric) -> Result<String> {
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
                "unknown option '{name}'; an index takes partitions and metric, and ivf_rq takes bits too"
            );
        }
    }
    Ok(name)
}

fn index_name(ctx: &SessionContext, name: &ObjectName) -> Result<String> {
    match reference(ctx, name)? {
        TableReference::Bare { table } => Ok(table.to_string()),
        _ => plan_err!(
            "an index belongs to a table and not to a schema, so it cannot be named {name}"
        ),
    }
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

pub(super) async fn writable(ctx: &SessionContext, name: &ObjectName) -> Result<Dataset> {
    let name = reference(ctx, name)?;
    let provider: Arc<dyn TableProvider> = match ctx.table_provider(name.clone()).await {
        Ok(provider) => provider,
        Err(error) if name.schema().is_some() => return Err(error),
        Err(error) => formats::open(&ctx.state(), name.table())
            .await?
            .ok_or(error)?,
    };
    match provider.downcast_ref::<LanceTable>() {
        Some(table) => table.writable().await,
        None => plan_err!(
            "'{}' is not a Lance table, so it has no indexes or versions; first COPY it TO 'name.lance'",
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
