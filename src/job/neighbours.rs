//! Runs a job's tables and options as a search, for the calls that drop no rows.

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{Float64Type, Int64Type, UInt64Type};
use datafusion::common::ScalarValue;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::logical_expr::{LogicalPlan, lit};
use datafusion::prelude::{DataFrame, SessionContext};
use futures::TryStreamExt;
use sieve_dedup::{Pair, PairTest, Pairs, Side};
use sieve_engine::search::StopRule;
use sieve_runtime::{Resources, message};

use super::error::{Error, Result};
use super::options::{Options, Source};
use super::plan::{bind, own_session};
use super::prepare::Texts;
use super::relations::{NamedFrame, Relations};
use crate::physical_plan::{Compared, recall_under};
use crate::resources::task_resources;
use crate::spec::Spec;
use crate::udtf::relation::Relation;
use crate::udtf::vector_columns::{SessionSource, VectorColumns};
use crate::udtf::vector_search::{PositionPlans, PositionSearch};

/// Which matches of each row of the input are wanted.
#[derive(Clone, Copy)]
pub(super) enum Wanted {
    /// The best `k`, or with `None` all of them.
    Best(Option<usize>),
    /// All of them, but a pair need be found from only one of its rows.
    Pairs,
}

/// Two rows that match, by position.
#[derive(Clone, Copy)]
pub(super) struct Neighbour {
    pub query: usize,
    pub row: usize,
    /// The engine's score, which is higher for closer rows under every metric.
    pub score: f64,
}

impl Neighbour {
    pub fn of(pair: &Pair) -> Option<Self> {
        Some(Self {
            query: pair.query as usize,
            row: pair.row? as usize,
            score: pair.score,
        })
    }
}

/// A search of the reference tables for each row of the input, or else of the input itself.
pub(super) struct NeighbourSearch {
    ctx: SessionContext,
    plans: PositionPlans,
    pub resources: Resources,
}

impl NeighbourSearch {
    /// Plans the search, to run in this process, and embeds the texts if it is on texts.
    pub async fn new(
        ctx: &SessionContext,
        input: Source,
        options: Options,
        wanted: Wanted,
    ) -> Result<Self> {
        let mut spec = options.spec()?;
        let ctx = local_session(ctx, &spec, wanted)?;
        let mut tables = Relations::open(&ctx, input, &options.against, &options).await?;
        let texts = Texts::prepare(&ctx, &mut tables, &options, &mut spec).await?;
        // Planning checks the options, so it comes before the slow embedding as well as after it.
        let mut plans = plan(&ctx, &tables, &spec, wanted)?;
        if let Some(texts) = texts {
            texts
                .embed(&ctx, &mut tables, &options, &mut spec, None)
                .await?;
            plans = plan(&ctx, &tables, &spec, wanted)?;
        }
        Ok(Self {
            resources: task_resources(&ctx.task_ctx()),
            ctx,
            plans,
        })
    }

    /// Runs the search, and gives `receive` each batch of matches.
    pub async fn run(&self, mut receive: impl FnMut(Vec<Neighbour>) -> Result<()>) -> Result<()> {
        let mut batches = self.execute(&self.plans.matches).await?;
        while let Some(batch) = batches.try_next().await? {
            let queries = batch.column(0).as_primitive::<Int64Type>();
            let rows = batch.column(1).as_primitive::<UInt64Type>();
            let scores = batch.column(2).as_primitive::<Float64Type>();
            let neighbour = |at| Neighbour {
                query: queries.value(at) as usize,
                row: rows.value(at) as usize,
                score: scores.value(at),
            };
            receive((0..batch.num_rows()).map(neighbour).collect())?;
        }
        Ok(())
    }

    /// Reads the input again, for the position and the vector of each row.
    pub async fn vectors(&self) -> Result<SendableRecordBatchStream> {
        self.execute(&self.plans.query_vectors).await
    }

    async fn execute(&self, plan: &LogicalPlan) -> Result<SendableRecordBatchStream> {
        let frame = DataFrame::new(self.ctx.state(), plan.clone());
        Ok(frame.execute_stream().await?)
    }
}

/// Checks what a search cannot do, and makes a copy of `ctx` that sends nothing to a cluster.
fn local_session(ctx: &SessionContext, spec: &Spec, wanted: Wanted) -> Result<SessionContext> {
    if matches!(wanted, Wanted::Best(Some(0))) {
        return Err(Error::invalid("`k` must be at least 1"));
    }
    if spec.confirm.is_some() {
        return Err(Error::invalid(message!(
            "{CONFIRM} is for a deduplication; leave it out, and filter the matches"
        )));
    }
    let ctx = own_session(ctx)?;
    sieve_runtime::keep_local(ctx.state_ref().write().config_mut().options_mut());
    Ok(ctx)
}

/// The matches under a metric of wording. The tables are read as for a deduplication, so the same options name their texts.
pub(super) async fn wording_matches(
    ctx: &SessionContext,
    input: Source,
    options: &Options,
    wanted: Wanted,
) -> Result<(Resources, Pairs)> {
    let spec = options.spec()?;
    let ctx = local_session(ctx, &spec, wanted)?;
    let tables = Relations::open(&ctx, input, &options.against, options).await?;
    let (binding, inputs) = bind(&ctx, &spec, &tables)?;
    let (operator, run) = binding
        .plan_alone(spec.clone(), &inputs, &[], None, &ctx.state())
        .await?;
    let tables = operator.open(&run).await?;
    let (Compared::Wording(texts), Some(tau)) = (&tables.compared, spec.tau) else {
        return Err(Error::invalid(message!(
            "give a threshold with {TAU}, such as 0.8"
        )));
    };
    let within = binding.columns.within.as_ref();
    let test = PairTest::new(tau)
        .within(&run.resources, &tables.keys, within)
        .await?;
    let side = if options.against.is_empty() {
        Side::Own
    } else {
        Side::Reference
    };
    let count = match wanted {
        Wanted::Best(Some(k)) => k,
        Wanted::Best(None) | Wanted::Pairs => usize::MAX,
    };
    let pairs = texts
        .best_matches(
            &run.resources,
            recall_under(spec.window),
            side,
            &test,
            count,
        )
        .await?;
    Ok((run.resources, pairs))
}

fn plan(
    ctx: &SessionContext,
    tables: &Relations,
    spec: &Spec,
    wanted: Wanted,
) -> Result<PositionPlans> {
    let Some(tau) = spec.tau else {
        return Err(Error::invalid(message!(
            "give a threshold with {TAU}, such as 0.95"
        )));
    };
    let k = match wanted {
        Wanted::Best(k) => k.map(|k| k as u64),
        Wanted::Pairs => None,
    };
    let mut constants = vec![
        ("tau", lit(tau)),
        ("k", lit(ScalarValue::UInt64(k))),
        ("window", lit(spec.window.to_string())),
        ("nprobe", lit(spec.nprobe)),
    ];
    if let StopRule::Auto { loss } = spec.window {
        constants.push(("loss", lit(loss)));
    }
    let relation =
        |table: &NamedFrame| Relation::called(&table.name, table.frame.logical_plan().clone());
    let references = tables.references.iter().map(relation);
    let search = PositionSearch {
        queries: relation(&tables.input)?,
        references: references.collect::<Result<_, _>>()?,
        column: spec.column.clone(),
        within: spec.within.clone(),
        // With a window, a pair that one row's search misses may be found by the other's.
        only_later_rows: matches!(wanted, Wanted::Pairs) && spec.window == StopRule::Exact,
        metric: spec.metric.name().parse()?,
        constants,
    };
    let vectors = VectorColumns {
        session: SessionSource::State(&ctx.state()),
        encoding: spec.encoding,
        keeps_stored: true,
    };
    Ok(search.plan(&vectors)?)
}
