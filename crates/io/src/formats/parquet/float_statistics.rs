//! Keeps Parquet's statistics from hiding NaN.
//!
//! A float column's minimum and maximum leave out NaN, which SQL sorts beyond every number.
//! DataFusion 54 takes them for the whole truth: it skips rows that a filter would pass, answers
//! `max` wrongly, and replaces a column of 0.9 and NaN by 0.9
//! (<https://github.com/apache/datafusion/issues/15812>).

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::config::ConfigOptions;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, Statistics};
use datafusion::datasource::physical_plan::{
    FileGroup, FileScanConfig, FileScanConfigBuilder, FileSource, ParquetSource,
};
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExpr, conjunction, split_conjunction};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;

type PhysicalRule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;

/// Adds our rule to `rules`. It runs before any other can use the statistics, and again when
/// filters have reached the scans.
pub fn with_parquet_rules(rules: &[PhysicalRule]) -> Vec<PhysicalRule> {
    let ours: [PhysicalRule; 1] = [Arc::new(DistrustFloatStatistics)];
    [&ours[..], rules, &ours[..]].concat()
}

pub(super) fn is_float(field: &Field) -> bool {
    match field.data_type() {
        DataType::Dictionary(_, values) => values.is_floating(),
        other => other.is_floating(),
    }
}

#[derive(Debug)]
struct DistrustFloatStatistics;

impl PhysicalOptimizerRule for DistrustFloatStatistics {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let rewrite = |plan: Arc<dyn ExecutionPlan>| {
            let source = plan.downcast_ref::<DataSourceExec>();
            let config = source.and_then(|exec| exec.data_source().downcast_ref());
            Ok(match config.and_then(distrust) {
                Some(config) => Transformed::yes(DataSourceExec::from_data_source(config) as _),
                None => Transformed::no(plan),
            })
        };
        Ok(plan.transform_up(rewrite)?.data)
    }

    fn name(&self) -> &str {
        "sieve_float_statistics"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Returns the scan without the bounds of its floats, or `None` if it is right as it is.
fn distrust(config: &FileScanConfig) -> Option<FileScanConfig> {
    let source = config.file_source().downcast_ref::<ParquetSource>()?;
    let schema = source.table_schema().table_schema();
    let unpruned = without_float_pruning(source, schema);
    let mut files = config.file_groups.iter().flat_map(FileGroup::iter);
    let has_bounds = files.any(|file| {
        (file.statistics.as_deref()).is_some_and(|known| without_bounds(known, schema) != *known)
    });
    if unpruned.is_none() && !has_bounds {
        return None;
    }
    let mut builder = FileScanConfigBuilder::from(config.clone());
    if let Some(source) = unpruned {
        builder = builder.with_source(Arc::new(source));
    }
    if has_bounds {
        let scrub = |known: &Statistics| Arc::new(without_bounds(known, schema));
        let groups = config.file_groups.iter().map(|group| {
            let mut files = group.files().to_vec();
            (files.iter_mut())
                .for_each(|file| file.statistics = file.statistics.as_deref().map(scrub));
            match group.file_statistics(None) {
                Some(known) => FileGroup::new(files).with_statistics(scrub(known)),
                None => FileGroup::new(files),
            }
        });
        builder = (builder.with_file_groups(groups.collect()))
            .with_statistics(without_bounds(&config.statistics(), schema));
    }
    Some(builder.build())
}

fn without_bounds(known: &Statistics, schema: &Schema) -> Statistics {
    let mut known = known.clone();
    for (column, field) in known.column_statistics.iter_mut().zip(schema.fields()) {
        if is_float(field) {
            column.min_value = Precision::Absent;
            column.max_value = Precision::Absent;
        }
    }
    known
}

fn without_float_pruning(source: &ParquetSource, schema: &Schema) -> Option<ParquetSource> {
    let predicate = source.filter()?;
    let reads_floats = |term: &Arc<dyn PhysicalExpr>| {
        (collect_columns(term).iter())
            .any(|column| schema.field_with_name(column.name()).is_ok_and(is_float))
    };
    if !reads_floats(&predicate) {
        return None;
    }
    let mut options = source.table_parquet_options().clone();
    if options.global.pushdown_filters {
        // No operator above the scan applies the filter again, so it must stay whole.
        options.global.pruning = false;
        options.global.enable_page_index = false;
        return Some(source.clone().with_table_parquet_options(options));
    }
    let terms = split_conjunction(&predicate).into_iter();
    let others = terms.filter(|term| !reads_floats(term)).cloned();
    Some(source.with_predicate(conjunction(others)))
}
