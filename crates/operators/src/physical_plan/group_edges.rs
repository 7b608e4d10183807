//! The connected components of a list of edges.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{
    Array, ArrayRef, Int64Array, RecordBatch, UInt32Array, make_comparator,
};
use datafusion::arrow::compute::{SortOptions, take};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::EmitTo;
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use datafusion::physical_plan::execute_stream;
use futures::{StreamExt, TryStreamExt, stream};

use super::Batches;
use super::whole_input::{Job, Run};
use crate::resources::task_resources;
use sieve_dedup::UnionFind;
use sieve_engine::index::check_row_count;

#[derive(Debug)]
pub struct GroupEdges;

/// Numbers the distinct values of any type, from 0.
fn value_numbering(data_type: &DataType) -> Result<Box<dyn GroupValues>> {
    let schema = Schema::new(vec![Field::new("value", data_type.clone(), true)]);
    new_group_values(Arc::new(schema), &GroupOrdering::None)
}

#[async_trait]
impl Job for GroupEdges {
    fn name(&self) -> &'static str {
        "DuplicateGroupsExec"
    }

    fn keeps_row_count(&self) -> bool {
        true
    }

    async fn run(&self, run: Run) -> Result<Batches> {
        let edges = execute_stream(Arc::clone(&run.children[0]), Arc::clone(&run.context))?;
        Self::components(&run.context, edges, run.schema).await
    }
}

impl GroupEdges {
    /// The input's columns.
    pub const ENDS: [&str; 2] = ["edge_start", "edge_end"];

    /// Each id of `edges` with the least id and the size of its component, under `schema`.
    pub async fn components(
        context: &TaskContext,
        mut edges: SendableRecordBatchStream,
        schema: SchemaRef,
    ) -> Result<Batches> {
        let memory = task_resources(context)
            .memory
            .reservation("grouping duplicates");
        let mut numbering = value_numbering(schema.field(0).data_type())?;
        let mut sets = UnionFind::default();

        let mut starts = Vec::new();
        let mut ends = Vec::new();
        while let Some(batch) = edges.try_next().await? {
            let [start, end] = Self::ENDS.map(|name| &batch[name]);
            numbering.intern(std::slice::from_ref(start), &mut starts)?;
            numbering.intern(std::slice::from_ref(end), &mut ends)?;
            // The sets, and then each one's size and least id.
            memory.grow_to(numbering.size() + numbering.len() * 4 * size_of::<u32>())?;
            sets.grow_to(check_row_count(numbering.len())?);
            // NULL is no id, so it joins nothing.
            for row in (0..batch.num_rows()).filter(|&row| start.is_valid(row) && end.is_valid(row))
            {
                sets.join(starts[row] as u32, ends[row] as u32);
            }
        }
        if numbering.is_empty() {
            return Ok(stream::empty().boxed());
        }
        let ids = numbering.emit(EmitTo::All)?.remove(0);
        let (least, sizes) = least_and_size(&ids, &mut sets)?;
        let count = ids.len();
        let step = context.session_config().batch_size();
        let batch = move |start: usize| {
            let _charged = &memory;
            let members = (start..count.min(start + step)).filter(|&at| ids.is_valid(at));
            let members = UInt32Array::from_iter_values(members.map(|at| at as u32));
            let roots: Vec<usize> = members
                .values()
                .iter()
                .map(|&at| sets.find(at) as usize)
                .collect();
            let columns = vec![
                take(&ids, &members, None)?,
                take(
                    &ids,
                    &UInt32Array::from_iter_values(roots.iter().map(|&root| least[root])),
                    None,
                )?,
                Arc::new(Int64Array::from_iter_values(
                    roots.iter().map(|&root| sizes[root].into()),
                )),
            ];
            Ok(RecordBatch::try_new(Arc::clone(&schema), columns)?)
        };
        Ok(stream::iter((0..count).step_by(step)).map(batch).boxed())
    }
}

/// By each set's root: its member with the least id, and its size.
fn least_and_size(ids: &ArrayRef, sets: &mut UnionFind) -> Result<(Vec<u32>, Vec<u32>)> {
    let compare = make_comparator(ids, ids, SortOptions::default())?;
    let (mut least, mut sizes): (Vec<u32>, _) =
        ((0..ids.len() as u32).collect(), vec![0; ids.len()]);
    for member in 0..ids.len() {
        let root = sets.find(member as u32) as usize;
        sizes[root] += 1;
        if compare(member, least[root] as usize).is_lt() {
            least[root] = member as u32;
        }
    }
    Ok((least, sizes))
}
