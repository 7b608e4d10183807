//! A column's L2 and dot indexes. A search under that metric takes its partitions from one.

use datafusion::common::{Result, exec_err};
use sieve_engine::index::transient::{Grouping, partition_count};
use sieve_engine::metric::Metric;
use sieve_lance::{IndexMetric, IndexSegment, StockIndex};
use sieve_runtime::Resources;

use super::build::indexable;
use super::segments::{NamedIndex, covered};
use super::{IndexKind, IndexSpec, LanceColumns, LiveRows};

/// The ids of this many partitions are read in one call.
const SPAN: usize = 64;

pub(crate) fn in_lance(metric: Metric) -> IndexMetric {
    match metric {
        Metric::Cosine => IndexMetric::Cosine,
        Metric::L2 => IndexMetric::L2,
        Metric::Dot => IndexMetric::Dot,
    }
}

#[derive(Debug)]
pub struct MetricIndex {
    pub(crate) name: String,
    /// There is at least one.
    pub(crate) parts: Vec<IndexSegment>,
}

impl MetricIndex {
    /// Those among a column's indexes, the fullest first.
    pub(crate) fn among(indexes: &[NamedIndex]) -> Vec<Self> {
        let is_other = |(_, parts): &&NamedIndex| {
            parts
                .first()
                .is_some_and(|part| part.metric() != IndexMetric::Cosine)
        };
        let others = indexes.iter().filter(is_other).cloned();
        let mut all: Vec<Self> = others.map(|(name, parts)| Self { name, parts }).collect();
        all.sort_by_key(|index| std::cmp::Reverse(covered(&index.parts).len()));
        all
    }

    pub fn metric(&self) -> IndexMetric {
        self.parts[0].metric()
    }

    pub fn description(&self) -> String {
        let kind = self.parts[0].kind();
        let metric = self.metric();
        format!(
            "Lance {kind} '{}' ({metric}; its partitions, and vectors from the table)",
            self.name
        )
    }

    /// Segments that share centroids share partitions.
    pub async fn grouping(
        &self,
        resources: &Resources,
        columns: &LanceColumns,
    ) -> Result<Grouping> {
        let live = LiveRows::read(resources, columns).await?;
        let mut grouping = Grouping {
            partitions: vec![None; columns.rows],
            count: 0,
        };
        let mut firsts: Vec<usize> = Vec::new();
        for part in &self.parts {
            let mut earlier = self.parts.iter().zip(&firsts);
            let same = earlier.find(|(other, _)| {
                part.centroids().is_some() && other.centroids() == part.centroids()
            });
            let first = same.map_or(grouping.count, |(_, &first)| first);
            let count = part.partition_count();
            firsts.push(first);
            grouping.count = grouping.count.max(first + count);
            for start in (0..count).step_by(SPAN) {
                let partitions = part.row_ids(start..count.min(start + SPAN)).await?;
                for (number, ids) in (first + start..).zip(partitions) {
                    for position in live.positions(&ids, &part.fragments).flatten() {
                        grouping.partitions[position as usize] = Some(number as u32);
                    }
                }
            }
        }
        Ok(grouping)
    }
}

/// Has Lance train and build the index, since our own builder knows only unit vectors.
pub async fn build_for_metric(
    resources: &Resources,
    columns: &LanceColumns,
    spec: &IndexSpec,
    metric: Metric,
) -> Result<()> {
    indexable(columns, spec)?;
    if columns.rows == 0 {
        return exec_err!("'{}' has no vectors to index; load rows first", spec.column);
    }
    resources.progress.begin("building the index", None);
    let partitions = spec
        .partitions
        .unwrap_or_else(|| partition_count(columns.rows));
    let index = StockIndex {
        name: &spec.name,
        column: &spec.column,
        metric: in_lance(metric),
        partitions: partitions.min(columns.rows),
        bits: match spec.kind {
            IndexKind::Flat => None,
            IndexKind::Rq { bits } => Some(bits),
        },
    };
    let segment = columns.dataset.build_stock_segment(index).await?;
    (columns.dataset)
        .commit_segments(&spec.name, &spec.column, vec![segment])
        .await
}
