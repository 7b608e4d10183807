//! Finds the kept rows that the corpus holds already, so that a run which is repeated adds none twice.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, BooleanArray};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::{Result, internal_datafusion_err};
use futures::TryStreamExt;
use sieve_engine::dedup::{Share, Side};
use sieve_engine::index::{Index, Partition};
use sieve_engine::runtime::Resources;
use sieve_engine::scheduler::calibration::MIN_QUERIES;
use sieve_engine::search::{SearchMetrics, StopRule};
use sieve_engine::vectors::RowSet;
use sieve_lance::{WriteMode, WriteTarget};
use xxhash_rust::xxh3::Xxh3;

use super::{Layout, stored_rows};
use crate::formats::open_lance_if_any;
use crate::job::decision::Decision;
use crate::lance_index::{LanceColumns, LanceCorpus};

/// A stored row's partition is among this many of its nearest, however near ties were settled.
const OWN_PARTITIONS: u32 = 4;
/// A run that drops this many times the rows that it keeps may be one that was made before.
const REPEAT_RATIO: usize = 10;

/// For each row of the input, whether to add it.
pub(super) async fn new_rows(
    decision: &Decision,
    corpus: &LanceCorpus,
    layout: &Layout,
    schema: &SchemaRef,
) -> Result<BooleanArray> {
    let mut is_new: Vec<bool> = decision.keep.values().iter().collect();
    for position in missed_rows(decision).await? {
        is_new[position as usize] = false;
    }
    let mut is_unusable = vec![true; is_new.len()];
    for &position in usable_sets(decision).flat_map(|set| set.labels.iter()) {
        is_unusable[position as usize] = false;
    }
    let copies = unusable_copies(decision, corpus, layout, schema, &is_unusable).await?;
    let positions = (0..is_new.len()).filter(|&at| is_unusable[at]);
    for (position, is_copy) in positions.zip(copies) {
        is_new[position] = !is_copy;
    }
    Ok(is_new.into())
}

fn usable_sets(decision: &Decision) -> impl Iterator<Item = &RowSet> {
    let index = &decision.searched.matches.tables.own.indexes[0];
    index.partitions.iter().filter_map(Partition::loaded)
}

/// Kept rows whose match in the corpus the search missed.
///
/// When nearly every row finds itself at once, `auto` chooses the narrowest window. That can pass over
/// a row's own copy, and over the row that it was dropped for the first time.
async fn missed_rows(decision: &Decision) -> Result<Vec<u32>> {
    let (searched, summary) = (&decision.searched, &decision.summary);
    let (mut params, kept) = (
        searched.plan.search.operator.matching.params,
        summary.kept - summary.unusable,
    );
    let (window, least) = match params.window {
        StopRule::Full | StopRule::Exact => return Ok(Vec::new()),
        _ if kept == 0 => return Ok(Vec::new()),
        _ if kept * REPEAT_RATIO <= summary.dropped => (StopRule::Full, summary.tau),
        StopRule::Fixed(OWN_PARTITIONS..) => return Ok(Vec::new()),
        StopRule::Auto { .. } if summary.rows < MIN_QUERIES => return Ok(Vec::new()),
        _ => (StopRule::Fixed(OWN_PARTITIONS), 1.0),
    };
    (params.window, params.nprobe) = (window, params.nprobe.max(OWN_PARTITIONS));
    let mut tables = searched.matches.tables.clone();
    let mut queries = Index::empty(summary.rows, searched.rows().dimension);
    let kept_of = |set: &RowSet| {
        set.select((0..set.len()).filter(|&row| decision.keep.value(set.labels[row] as usize)))
    };
    queries.push_segment(
        None,
        usable_sets(decision).map(kept_of).map(Partition::from),
        None,
    );
    tables.own.indexes = [Arc::new(queries)];
    let (resources, metrics) = (searched.resources(), SearchMetrics::default());
    resources
        .progress
        .begin("checking the kept rows", Some(kept));
    let search = tables.search(resources, params, Side::Reference, Share::WHOLE, &metrics);
    let pairs = search.await?.try_concat().await?.into_iter();
    Ok(pairs
        .filter(|pair| pair.similarity >= least)
        .map(|pair| pair.query)
        .collect())
}

/// For each unusable row in turn, whether the corpus has one that is equal in every column. No search
/// finds those. Each row of the corpus answers for one of the input, and the list may end early.
async fn unusable_copies(
    decision: &Decision,
    corpus: &LanceCorpus,
    layout: &Layout,
    schema: &SchemaRef,
    is_unusable: &[bool],
) -> Result<Vec<bool>> {
    let resources = decision.searched.resources();
    let positions = match decision.summary.unusable {
        0 => Vec::new(),
        _ => {
            let rows = stored_rows(decision, layout, schema, is_unusable.to_vec().into());
            corpus.unusable_rows(resources, rows).await?
        }
    };
    if positions.is_empty() {
        return Ok(Vec::new());
    }
    let bytes = (positions.len() + decision.summary.unusable) * 4 * size_of::<u128>();
    let _memory = resources
        .memory
        .reserve("comparing the unusable rows", bytes)?;
    let mut counts: HashMap<u128, usize> = HashMap::new();
    for hash in row_hashes(resources, &corpus.columns, &positions).await? {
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
    let hashes = row_hashes(resources, &stored, &Vec::from_iter(0..stored.rows as u32)).await?;
    let claim = |hash: u128| {
        let left = counts.get_mut(&hash).filter(|left| **left > 0);
        left.map(|left| *left -= 1).is_some()
    };
    Ok(hashes.into_iter().map(claim).collect())
}

/// Of the whole rows at ascending `positions`.
async fn row_hashes(
    resources: &Resources,
    table: &LanceColumns,
    positions: &[u32],
) -> Result<Vec<u128>> {
    let mut hashes = vec![0; positions.len()];
    for field in table.dataset.schema().fields() {
        let (mut pieces, mut first) = (table.read(resources, field.name(), positions.to_vec()), 0);
        while let Some((_, batch)) = pieces.try_next().await? {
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
    // Such as a map.
    let options = FormatOptions::new().with_null("\0");
    let formatter = ArrayFormatter::try_new(column, &options)?;
    for (row, hash) in hashes.iter_mut().enumerate() {
        add(hash, formatter.value(row).try_to_string()?.as_bytes());
    }
    Ok(())
}
