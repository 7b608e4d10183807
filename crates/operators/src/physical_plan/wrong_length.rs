//! Finds the row whose vector has another length than the rest.
//!
//! A table is read in parallel, so the read that meets such a row does not know its position. The
//! table is read again for that, in order, once the first read has failed.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result};
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::union::UnionExec;
use futures::{StreamExt, TryStreamExt, stream};
use sieve_engine::vectors::{LENGTHS_DIFFER, Vectors};
use sieve_kernel::Kernel;

use super::table_order::{file_scan, partitions_in_order};
use sieve_io::formats::ScanExec;
use sieve_io::vector_forms::can_be_read_twice;

type Plan = Arc<dyn ExecutionPlan>;

/// `error`, with the row and the file if it says that the vectors in `column` of `plan` differ in
/// length.
pub(super) async fn with_row(
    error: DataFusionError,
    plan: &Plan,
    column: usize,
    context: &Arc<TaskContext>,
) -> DataFusionError {
    let DataFusionError::Execution(message) = error.find_root() else {
        return error;
    };
    if !message.starts_with(LENGTHS_DIFFER) || !can_be_read_twice(plan) {
        return error;
    }
    match first_odd_row(plan, column, context).await {
        Ok(Some(place)) => DataFusionError::Execution(format!("{message}. {place}")),
        Ok(None) | Err(_) => error,
    }
}

/// The rows that have one length.
struct RowsOfLength {
    count: usize,
    first_position: usize,
    first_place: String,
}

async fn first_odd_row(
    plan: &Plan,
    column: usize,
    context: &Arc<TaskContext>,
) -> Result<Option<String>> {
    let mut lengths: BTreeMap<usize, RowsOfLength> = BTreeMap::new();
    let mut position = 0;
    let mut file_start = 0;
    let mut last_file = None;
    for (file, rows) in by_file(&reset_plan_states(Arc::clone(plan))?)? {
        if file != last_file {
            (file_start, last_file) = (position, file.clone());
        }
        let mut batches = stream::iter(partitions_in_order(&rows, context))
            .flatten()
            .boxed();
        while let Some(batch) = batches.try_next().await? {
            let vectors = Vectors::new(Kernel::fastest(), batch.column(column))?;
            for length in (0..vectors.len()).map(|row| vectors.length(row)) {
                let first = || RowsOfLength {
                    count: 0,
                    first_position: position,
                    first_place: match &file {
                        Some(file) => format!("Row {} of {file}", position - file_start),
                        None => format!("Row {position} of the table"),
                    },
                };
                if let Some(length) = length {
                    lengths.entry(length).or_insert_with(first).count += 1;
                }
                position += 1;
            }
        }
    }
    let mut lengths = Vec::from_iter(lengths);
    lengths.sort_by_key(|(_, rows)| (usize::MAX - rows.count, rows.first_position));
    let odd = lengths
        .iter()
        .skip(1)
        .min_by_key(|(_, rows)| rows.first_position);
    Ok(odd.map(|(length, rows)| {
        let place = &rows.first_place;
        let usual = lengths[0].0;
        format!("{place}, counting from 0, has length {length} where most have {usual}")
    }))
}

/// Plans that give the rows of `plan` in turn, each with its file if it gives that file's rows.
fn by_file(plan: &Plan) -> Result<Vec<(Option<String>, Plan)>> {
    if let Some(scan) = file_scan(&**plan)
        && scan.limit.is_none()
        && scan.file_source().filter().is_none()
    {
        let files = scan.file_groups.iter().flat_map(FileGroup::iter);
        let alone = files.map(|file| {
            let group = vec![FileGroup::new(vec![file.clone()])];
            let scan = FileScanConfigBuilder::from(scan.clone()).with_file_groups(group);
            let scan: Plan = DataSourceExec::from_data_source(scan.build());
            (Some(file.path().to_string()), scan)
        });
        return Ok(alone.collect());
    }
    let files = plan.downcast_ref::<ScanExec>().map(ScanExec::by_file);
    if let Some(files) = files.filter(|files| !files.is_empty()) {
        return Ok(files);
    }
    if !(plan.is::<UnionExec>() || plan.is::<ProjectionExec>() || plan.is::<CooperativeExec>()) {
        return Ok(vec![(None, Arc::clone(plan))]);
    }
    let mut all = Vec::new();
    for child in plan.children() {
        for (file, rows) in by_file(child)? {
            all.push(if plan.is::<UnionExec>() {
                (file, rows)
            } else {
                (file, Arc::clone(plan).with_new_children(vec![rows])?)
            });
        }
    }
    Ok(all)
}
