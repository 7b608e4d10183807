//! Plans a self-join that is split by partitions, so that no executor holds the whole table.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::datatypes::{Schema, UInt32Type};
use datafusion::common::{DataFusionError, Result};
use datafusion::physical_expr::expressions::col;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::repartition::BatchPartitioner;
use sieve_dedup::PairTest;
use sieve_engine::similarity::TableSearch;
use sieve_runtime::Resources;

use super::stages::repartition;
use crate::cluster::task_exec::Work;
use crate::cluster::tasks::join_parts::{DealTask, JoinTask, PART_KEY, Parts, dealt_schema};
use crate::cluster::tasks::{SentRelation, Task, pairs};

/// `None` if the table is too small to have partitions, or the client has no memory to choose them.
pub(super) async fn plan(
    resources: &Resources,
    local: &TableSearch,
    test: &PairTest,
    (table, schema): (&SentRelation, &Schema),
    tasks: usize,
) -> Result<Option<Arc<dyn ExecutionPlan>>> {
    let keys = keys_for_each_task(tasks)?;
    let map = match local.join_map(resources, test, keys.len() as u32).await {
        Err(error) if matches!(error.find_root(), DataFusionError::ResourcesExhausted(_)) => {
            log::warn!(
                "each executor indexes the whole table, since the client has {}",
                error.message()
            );
            None
        }
        map => map?,
    };
    let Some(map) = map else {
        return Ok(None);
    };
    let parts = Parts { map, keys };
    let rows = local.tables.own.staged.stream_rows.clone();
    let deal = DealTask {
        parts: parts.clone(),
        table: table.clone(),
        rows,
    };
    let dealers = deal.rows.len();
    let dealt = Task::Deal(Box::new(deal)).times(dealers, &dealt_schema(schema), Vec::new())?;
    let join = Task::Join(Box::new(JoinTask {
        parts,
        tau: test.tau(),
    }));
    join.over(
        repartition(dealt, PART_KEY, tasks)?,
        &pairs::schema(),
        Vec::new(),
    )
    .map(Some)
}

/// Ballista shuffles only by hash. These keys each hash to another task, which spreads the parts evenly.
fn keys_for_each_task(tasks: usize) -> Result<Vec<u32>> {
    let candidates: ArrayRef = Arc::new(UInt32Array::from_iter_values(0..32 * tasks as u32));
    let candidates = RecordBatch::try_from_iter([(PART_KEY, candidates)])?;
    let key = col(PART_KEY, candidates.schema_ref())?;
    let mut keys = Vec::new();
    BatchPartitioner::new_hash_partitioner(vec![key], tasks, Default::default())?.partition(
        candidates,
        |_, own| {
            keys.extend(own.column(0).as_primitive::<UInt32Type>().values().first());
            Ok(())
        },
    )?;
    Ok(keys)
}
