//! The rows that `deduplicate` and `deduplicate_profile` give.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, internal_datafusion_err};
use futures::{StreamExt, stream};
use sieve_engine::search::{Keep, SearchParams};

use super::sources::Sources;
use super::{Deduplicate, Matches, OpenTables};
use crate::physical_plan::Batches;
use crate::physical_plan::whole_input::{Job, Run};
use sieve_io::formats::columns_named;

impl Deduplicate {
    pub fn profile_schema() -> Schema {
        Schema::new(vec![
            Field::new("threshold", DataType::Float64, false),
            Field::new("kept", DataType::Int64, false),
            Field::new("dropped", DataType::Int64, false),
        ])
    }

    /// How many rows each of the thresholds keeps and drops.
    async fn profile(&self, run: Run, found: Matches) -> Result<Batches> {
        let mut kept = Vec::new();
        let mut dropped = Vec::new();
        for &tau in &self.thresholds {
            let score = self.spec.metric.oriented(tau);
            let keep = found
                .keep_mask(&run.resources, self.spec.rule, score)
                .await?;
            kept.push(keep.true_count() as i64);
            dropped.push(keep.false_count() as i64);
        }
        let columns: Vec<ArrayRef> = vec![
            Arc::new(Float64Array::from(self.thresholds.clone())),
            Arc::new(Int64Array::from(kept)),
            Arc::new(Int64Array::from(dropped)),
        ];
        let batch = RecordBatch::try_new(Arc::new(Self::profile_schema()), columns)?;
        Ok(stream::iter([Ok(batch)]).boxed())
    }

    /// Each row of the table, followed by what became of it.
    async fn annotate(&self, run: Run, tables: OpenTables, found: Matches) -> Result<Batches> {
        let Self { spec, columns, .. } = self;
        let resources = &run.resources;
        let tau = found.least_score();
        let verdicts = found.verdicts(resources, spec.rule, tau, columns.id.as_ref());
        let verdicts = (verdicts.await?).reporting(|score| spec.metric.oriented(score));
        let own = &tables.own;
        resources.progress.begin("writing rows", Some(own.rows));
        let progress = Arc::clone(&resources.progress);
        let sources = (columns.sources.as_ref()).map(|names| Sources::new(names, &tables));
        let schema = run.schema;
        Ok(own.map_batches(resources, move |first_row, batch| {
            progress.advance(batch.num_rows());
            let mut added = verdicts.columns(first_row, batch.num_rows())?.to_vec();
            let positions = first_row..first_row + batch.num_rows();
            added.extend(
                sources
                    .as_ref()
                    .map(|sources| sources.of(&verdicts, positions)),
            );
            let passed = &schema.fields()[..schema.fields().len() - added.len()];
            let mut columns = columns_named(&batch, passed)?;
            columns.extend(added);
            Ok(RecordBatch::try_new(Arc::clone(&schema), columns)?)
        }))
    }
}

#[async_trait]
impl Job for Deduplicate {
    fn name(&self) -> &'static str {
        "DeduplicateExec"
    }

    fn explain(&self) -> Vec<(&'static str, String)> {
        let spec = &self.spec;
        let params = SearchParams {
            tau: spec.least_score().unwrap_or(f64::NAN),
            // A deduplication has no k, and this is the one choice that shows none.
            keep: Keep::AtMost(0),
            window: spec.window,
            nprobe: spec.nprobe,
        };
        let mut items = vec![("rule", spec.rule.name().to_owned())];
        if let Some(metric) = spec.metric.of_vectors() {
            items.extend(metric.explain(params.tau, params.explain()));
        } else {
            items.push(("metric", spec.metric.name().to_owned()));
            items.extend(
                spec.metric
                    .ngram()
                    .map(|ngram| ("ngram", ngram.to_string())),
            );
            items.extend(
                params
                    .explain()
                    .into_iter()
                    .filter(|item| item.0 != "nprobe"),
            );
        }
        items.extend(spec.confirm.clone().map(|confirm| ("confirm", confirm)));
        if let Some(within) = &self.columns.within {
            items.push(("within", within.name().clone()));
        }
        if !self.against.is_empty() {
            let metric = spec.metric.of_vectors().unwrap_or_default();
            items.push(("against", self.against.describe(metric)));
            items.push(("self_match", spec.self_match.to_string()));
        }
        items.extend(self.executors.iter().flat_map(|own| own.explain()));
        items
    }

    fn keeps_row_count(&self) -> bool {
        self.thresholds.is_empty()
    }

    fn passed_columns(&self, schema: &Schema) -> usize {
        /// `keep`, `duplicate_of`, the score and `group_size`.
        const VERDICT_COLUMNS: usize = 4;
        if !self.thresholds.is_empty() {
            return 0;
        }
        schema.fields().len() - VERDICT_COLUMNS - usize::from(self.columns.sources.is_some())
    }

    async fn run(&self, run: Run) -> Result<Batches> {
        let least_score = (self.spec.least_score()).ok_or_else(|| {
            internal_datafusion_err!("a statement's deduplication has no threshold")
        })?;
        let tables = self.open(&run).await?;
        let found = self.search(&run, &tables, least_score, None).await?;
        if self.thresholds.is_empty() {
            self.annotate(run, tables, found).await
        } else {
            self.profile(run, found).await
        }
    }
}
