//! Finds the kept rows that the corpus holds already but no search can find, such as those with no vector, so that a run
//! which is repeated adds none twice.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch, new_null_array};
use datafusion::arrow::compute::{filter, filter_record_batch};
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;
use sieve_corpus::conform_batch;
use sieve_dedup::Side;
use sieve_lance::{Dataset, GivenColumn, WriteMode, WriteTarget};
use sieve_runtime::Resources;
use xxhash_rust::xxh3::Xxh3;

use super::indexed_corpus;
use crate::formats::open_lance_if_any;
use crate::job::corpus::Layout;
use crate::job::decision::Decision;
use crate::job::searched::Searched;
use crate::lance_index::{LanceColumns, LanceCorpus};

/// A column that a table lacks is hashed as nulls, this many at a time.
const NULL_ROWS: usize = 1024;

/// For each row of the input, whether to add it.
pub(super) async fn new_rows(
    decision: &Decision,
    corpus: &Dataset,
    layout: &Layout,
    schema: &SchemaRef,
) -> Result<BooleanArray> {
    let mut is_new: Vec<bool> = decision.keep.values().iter().collect();
    let unmatchable = unmatchable_rows(decision, Side::Own)
        .await?
        .unwrap_or_default();
    let unmatchable = with_refused_rows(decision, Side::Own, unmatchable).await?;
    let kept = Vec::from_iter(unmatchable.into_iter().filter(|&at| is_new[at as usize]));
    if kept.is_empty() {
        return Ok(is_new.into());
    }
    let mut is_unusable = vec![false; is_new.len()];
    for &position in &kept {
        is_unusable[position as usize] = true;
    }
    let copies = unusable_copies(decision, corpus, layout, schema, &is_unusable).await?;
    for (position, is_copy) in kept.into_iter().zip(copies) {
        is_new[position as usize] = !is_copy;
    }
    Ok(is_new.into())
}

/// The input's rows that are `wanted`, as the corpus stores them.
pub(super) fn stored_rows(
    decision: &Decision,
    layout: &Layout,
    schema: &SchemaRef,
    wanted: BooleanArray,
) -> SendableRecordBatchStream {
    let layout = layout.clone();
    let target = Arc::clone(schema);
    let signatures = signatures(&decision.searched, Side::Own);
    let signatures = signatures.and_then(|given| Some((schema.index_of(&given.name).ok()?, given)));
    decision.pass(schema, move |first_row, batch: RecordBatch| {
        let wanted = wanted.slice(first_row, batch.num_rows());
        let rows = layout.conform(&filter_record_batch(&batch, &wanted)?, &target)?;
        let Some((at, given)) = &signatures else {
            return Ok(rows);
        };
        let all = (given.values)(first_row..first_row + batch.num_rows())?;
        let (schema, mut columns, _) = rows.into_parts();
        columns[*at] = filter(&all, &wanted)?;
        Ok(RecordBatch::try_new(schema, columns)?)
    })
}

/// The signatures of the rows of `side`, if the corpus is to store them.
pub(super) fn signatures(searched: &Searched, side: Side) -> Option<GivenColumn> {
    let column = searched.plan.append.as_ref()?.corpus.signatures.as_ref()?;
    if !searched.tables.signed.contains(&side) {
        return None;
    }
    let tables = searched.tables.clone();
    let values = move |positions| Ok(Arc::new(tables.signatures(side, positions)?) as ArrayRef);
    Some(GivenColumn {
        name: column.name().to_owned(),
        values: Arc::new(values),
    })
}

/// The kept rows, with the columns that go into the corpus and the types that they came with.
pub(super) fn arriving_rows(decision: &Decision, layout: &Layout) -> SendableRecordBatchStream {
    let own = layout.clone();
    let keep = decision.keep.clone();
    decision.pass(layout.schema(), move |first_row, batch: RecordBatch| {
        let keep = keep.slice(first_row, batch.num_rows());
        Ok(filter_record_batch(&own.pick(&batch)?, &keep)?)
    })
}

async fn unmatchable_rows(decision: &Decision, side: Side) -> Result<Option<Vec<u32>>> {
    let searched = &decision.searched;
    (searched.tables)
        .unmatchable_rows(side, searched.matches.least_score())
        .await
}

/// Adds to the ascending `positions` those of the rows whose own copy a second condition may have refused.
async fn with_refused_rows(
    decision: &Decision,
    side: Side,
    mut positions: Vec<u32>,
) -> Result<Vec<u32>> {
    positions.extend(decision.searched.matches.refused_rows(side).await?);
    positions.sort_unstable();
    positions.dedup();
    Ok(positions)
}

/// For each row that `is_unusable` in turn, whether the corpus has one that is equal in every column. Each row of the
/// corpus answers for one of the input, and the list may end early.
async fn unusable_copies(
    decision: &Decision,
    corpus: &Dataset,
    layout: &Layout,
    schema: &SchemaRef,
    is_unusable: &[bool],
) -> Result<Vec<bool>> {
    let resources = decision.searched.resources();
    let positions = match unmatchable_rows(decision, Side::Reference).await? {
        Some(positions) => positions,
        None => {
            let rows = stored_rows(decision, layout, schema, is_unusable.to_vec().into());
            let column = layout.vector_column().unwrap_or_default();
            let vectors = match indexed_corpus(&decision.searched) {
                Some(indexed) => Arc::clone(indexed),
                None => LanceCorpus::open(resources, corpus.clone(), column).await?,
            };
            vectors.unusable_rows(resources, rows).await?
        }
    };
    let positions = with_refused_rows(decision, Side::Reference, positions).await?;
    if positions.is_empty() {
        return Ok(Vec::new());
    }
    let bytes =
        (positions.len() + is_unusable.iter().filter(|own| **own).count()) * 4 * size_of::<u128>();
    let _memory = resources
        .memory
        .reserve("comparing the unusable rows", bytes)?;
    let mut counts: HashMap<u128, usize> = HashMap::new();
    let corpus = LanceColumns::new(corpus.clone()).await?;
    for hash in row_hashes(resources, &corpus, schema, &positions).await? {
        *counts.entry(hash).or_default() += 1;
    }
    // Lance changes the form of some values, such as JSON, so the rows are compared as it stores them.
    let scratch = resources.scratch_folder()?;
    let uri = scratch
        .path()
        .join("unusable.lance")
        .to_string_lossy()
        .into_owned();
    let rows = stored_rows(decision, layout, schema, is_unusable.to_vec().into());
    sieve_lance::write(
        &WriteTarget::Uri(uri.clone()),
        WriteMode::Create,
        HashMap::new(),
        rows,
    )
    .await?;
    let stored = open_lance_if_any(&decision.searched.plan.ctx.task_ctx(), &uri).await?;
    let stored =
        LanceColumns::new(stored.ok_or_else(|| internal_datafusion_err!("{uri} is gone"))?).await?;
    let hashes = row_hashes(
        resources,
        &stored,
        schema,
        &Vec::from_iter(0..stored.rows as u32),
    )
    .await?;
    let claim = |hash: u128| {
        let left = counts.get_mut(&hash).filter(|left| **left > 0);
        left.map(|left| *left -= 1).is_some()
    };
    Ok(hashes.into_iter().map(claim).collect())
}

/// A hash of each whole row at `positions`, which ascend, as it would be if the table had the columns of `schema`.
async fn row_hashes(
    resources: &Resources,
    table: &LanceColumns,
    schema: &Schema,
    positions: &[u32],
) -> Result<Vec<u128>> {
    let mut hashes = vec![0; positions.len()];
    for field in schema.fields() {
        if table.dataset.schema().fields().find(field.name()).is_none() {
            for hashes in hashes.chunks_mut(NULL_ROWS) {
                add_column(hashes, &new_null_array(field.data_type(), hashes.len()))?;
            }
            continue;
        }
        let alone = Arc::new(Schema::new([Arc::clone(field)]));
        let mut pieces = table.read(resources, field.name(), positions.to_vec());
        let mut first = 0;
        while let Some((_, batch)) = pieces.try_next().await? {
            let batch = conform_batch(&batch, &alone)?;
            add_column(&mut hashes[first..][..batch.num_rows()], batch.column(0))?;
            first += batch.num_rows();
        }
    }
    Ok(hashes)
}

fn add_column(hashes: &mut [u128], column: &ArrayRef) -> Result<()> {
    let mut hasher = Xxh3::new();
    let mut add = |hash: &mut u128, value: &[u8]| {
        hasher.reset();
        hasher.update(&hash.to_le_bytes());
        hasher.update(value);
        *hash = hasher.digest128();
    };
    let fields = vec![SortField::new(column.data_type().clone())];
    if RowConverter::supports_fields(&fields) {
        let rows = RowConverter::new(fields)?.convert_columns(&[Arc::clone(column)])?;
        (hashes.iter_mut().zip(&rows)).for_each(|(hash, row)| add(hash, row.data()));
        return Ok(());
    }
    // The row format does not take every type, so the others, such as maps, are hashed as text.
    let options = FormatOptions::new().with_null("\0");
    let formatter = ArrayFormatter::try_new(column, &options)?;
    for (row, hash) in hashes.iter_mut().enumerate() {
        add(hash, formatter.value(row).try_to_string()?.as_bytes());
    }
    Ok(())
}
