//! Gathers what the HTML report shows.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};

use datafusion::common::DataFusionError;
use sieve_dedup::Duplicate;
use sieve_report::{Facts, Sample, Scale, TablePair};

use super::decision::Decision;
use super::error::Result;
use super::examples::{self, Detail};
use super::sources::RowSources;

const PAIRS_OF_TABLES: usize = 30;

pub(super) async fn render(decision: &Decision) -> Result<String> {
    let searched = &decision.searched;
    let spec = &searched.plan.spec;
    let low = spec.metric.oriented(decision.summary.tau);
    let scale = Scale {
        low,
        high: searched.tables.scale().highest.max(low),
        is_distance: spec.metric.is_distance(),
    };
    (searched.resources().progress).begin("making the report", None);
    let mut thresholds = vec![(low, decision.summary.dropped)];
    for &score in &scale.thresholds()[1..] {
        thresholds.push((score, searched.keep_mask(score).await?.false_count()));
        // Resolving does not wait for anything, and Ctrl-C needs a turn.
        tokio::task::yield_now().await;
    }
    let sources = RowSources::of(searched).await?;
    let dropped: Vec<Duplicate> = decision.verdicts.duplicates().collect();
    let sample = Sample::new(&dropped, scale);
    let rows = examples::read(decision, &sources, &sample.pairs(), Detail::Whole).await?;
    let facts = Facts {
        input: &searched.plan.tables.input.name,
        metric: spec.metric.title(),
        ngram: spec.metric.ngram(),
        is_containment: !spec.metric.is_symmetric(),
        is_identical: spec.metric.of_vectors().is_none() && spec.metric.ngram().is_none(),
        rule: spec.rule.name(),
        confirm: spec.confirm.as_deref(),
        summary: &decision.summary,
        thresholds,
        tables: by_table(&dropped, &sources),
    };
    let page = sieve_report::render(&facts, &sample, &rows);
    Ok(page.map_err(|error| DataFusionError::External(error.into()))?)
}

/// The dropped rows and their groups, counted for each table and that of the kept row.
fn by_table<'a>(dropped: &[Duplicate], sources: &'a RowSources) -> Vec<TablePair<'a>> {
    let mut counts: BTreeMap<_, (usize, HashSet<_>)> = BTreeMap::new();
    for row in dropped.iter().filter(|_| sources.are_several()) {
        let own = sources.inputs.locate(row.position).name;
        let tables = (own, sources.name_of(row.kept), row.kept.own().is_none());
        let (rows, groups) = counts.entry(tables).or_default();
        *rows += 1;
        groups.insert(row.kept);
    }
    let mut pairs = Vec::new();
    for ((dropped_from, kept_in, is_reference), (count, groups)) in counts {
        pairs.push(TablePair {
            dropped_from,
            kept_in,
            is_reference,
            count,
            groups: groups.len(),
        });
    }
    pairs.sort_by_key(|pair| Reverse(pair.count));
    pairs.truncate(PAIRS_OF_TABLES);
    pairs
}
