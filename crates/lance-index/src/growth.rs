//! Keeps the index of a table that grows every day about as good as one built at once.
//!
//! A search reads each partition from every segment, so segments must stay few. New rows are built
//! into a segment together with the newest ones, for as long as the next is not much larger than they
//! are. Once that takes in the oldest too, the whole index is being built anyway, and gets new centroids.

use datafusion::common::{Result, plan_err};
use sieve_engine::index::transient::partition_count;
use sieve_engine::metric::Metric;
use sieve_engine::vectors::fixed_length;
use sieve_lance::Dataset;
use sieve_runtime::Resources;

use super::build::{IndexKind, IndexSpec, build_segment, train};
use super::other_metrics::{MetricIndex, build_for_metric, in_lance};
use super::segments::{best_index, covered, indexes_of};
use super::upkeep::{SEGMENT_RATIO, absorb_small_segments, recipe_of};
use super::{LanceColumns, LiveRows};

/// With fewer rows than this, a search would visit most partitions anyway.
const MIN_ROWS: usize = 8192;
const BITS: u8 = 7;

#[derive(Clone, Copy, Debug)]
pub enum IndexChange {
    TooSmall,
    Created,
    Unchanged,
    Extended,
    Retrained,
}

impl IndexChange {
    pub fn name(self) -> &'static str {
        match self {
            Self::TooSmall => "none",
            Self::Created => "created",
            Self::Unchanged => "unchanged",
            Self::Extended => "extended",
            Self::Retrained => "retrained",
        }
    }
}

/// Brings the index that searches of `column` under `metric` use up to date, in one commit.
pub async fn grow_index(
    resources: &Resources,
    dataset: Dataset,
    column: &str,
    metric: Metric,
) -> Result<IndexChange> {
    if metric != Metric::Cosine {
        return rebuild_if_outgrown(resources, dataset, column, metric).await;
    }
    let (name, mut parts) = best_index(indexes_of(&dataset, column).await?);
    let columns = LanceColumns::new(dataset.clone()).await?;
    let mut fragments = dataset.fragments() - covered(&parts);
    let (recipe, change) = if parts.is_empty() {
        if columns.rows < MIN_ROWS {
            return Ok(IndexChange::TooSmall);
        }
        let spec = first_spec(&columns, name, column).await?;
        (
            train(resources, &columns, spec).await?,
            IndexChange::Created,
        )
    } else if fragments.is_empty() {
        return Ok(IndexChange::Unchanged);
    } else {
        let recipe = recipe_of(resources, name, column.to_owned(), &parts)?;
        let partitions = parts.iter().map(|part| part.partition_count()).max();
        let live = LiveRows::read(resources, &columns).await?;
        absorb_small_segments(&mut fragments, &mut parts, &live, 0);
        if parts.is_empty() {
            let spec = IndexSpec {
                partitions: partitions.max(Some(partition_count(columns.rows))),
                ..recipe.spec
            };
            (
                train(resources, &columns, spec).await?,
                IndexChange::Retrained,
            )
        } else {
            (recipe, IndexChange::Extended)
        }
    };
    // It replaces the segments whose fragments it covers.
    let segment = build_segment(resources, &columns, &recipe, &fragments).await?;
    recipe.commit(&dataset, vec![segment]).await?;
    Ok(change)
}

/// Only Lance builds an L2 or dot index. A search places the rows that it lacks, so it is built again only once the
/// rows that it was not trained on are a large part of the table.
async fn rebuild_if_outgrown(
    resources: &Resources,
    dataset: Dataset,
    column: &str,
    metric: Metric,
) -> Result<IndexChange> {
    let indexes = MetricIndex::among(&indexes_of(&dataset, column).await?);
    let index = (indexes.into_iter()).find(|index| index.metric() == in_lance(metric));
    let columns = LanceColumns::new(dataset).await?;
    let Some(index) = index else {
        if columns.rows < MIN_ROWS {
            return Ok(IndexChange::TooSmall);
        }
        let spec = first_spec(&columns, String::new(), column).await?;
        build_for_metric(resources, &columns, &spec, metric).await?;
        return Ok(IndexChange::Created);
    };
    let live = LiveRows::read(resources, &columns).await?;
    // The other segments hold rows that came after the centroids were trained.
    let sizes = (index.parts.iter()).map(|part| live.count_in(&part.fragments));
    let trained = sizes.max().unwrap_or(0);
    if trained > SEGMENT_RATIO * (columns.rows - trained) {
        return Ok(IndexChange::Unchanged);
    }
    let kind = match index.parts[0].quantizer() {
        Some(rq) => IndexKind::Rq { bits: rq.bits() },
        None if index.parts[0].is_flat() => IndexKind::Flat,
        None => {
            return plan_err!(
                "'{}' is not an IVF_RQ or IVF_FLAT index, so it is left as it is; use OPTIMIZE TABLE",
                index.name
            );
        }
    };
    let partitions = index.parts.iter().map(|part| part.partition_count()).max();
    let spec = IndexSpec {
        name: index.name,
        column: column.to_owned(),
        kind,
        partitions: partitions.max(Some(partition_count(columns.rows))),
    };
    build_for_metric(resources, &columns, &spec, metric).await?;
    Ok(IndexChange::Retrained)
}

/// What a plain CREATE INDEX makes. `name` is that of an index with no rows, or empty.
async fn first_spec(columns: &LanceColumns, mut name: String, column: &str) -> Result<IndexSpec> {
    if name.is_empty() {
        let taken = columns.dataset.index_names().await?;
        name = format!("{column}_idx");
        while taken.contains(&name) {
            name.push('_');
        }
    }
    let kind = match fixed_length(&columns.data_type(column)?) {
        Some(length) if length.is_multiple_of(8) => IndexKind::Rq { bits: BITS },
        _ => IndexKind::Flat,
    };
    Ok(IndexSpec {
        name,
        column: column.to_owned(),
        kind,
        partitions: None,
    })
}
