//! The HTML report: counts of the dropped rows, and a template that escapes the user's text.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};

use datafusion::common::DataFusionError;
use serde_json::{Value, json};
use sieve_dedup::Duplicate;
use sieve_engine::vectors::position_hash;

use super::decision::Decision;
use super::error::Result;
use super::examples;
use super::searched::decimals;
use super::sources::RowSources;
use crate::measure::Measure;

const THRESHOLD_STEPS: u32 = 10;
const HISTOGRAM_BINS: i32 = 20;
const BANDS: i32 = 5;
const PAIRS_PER_BAND: usize = 4;
const LARGEST_GROUPS: usize = 10;
const PAIRS_OF_TABLES: usize = 30;

/// Equal ranges of score, from the threshold to the highest. Bin -1 is below the threshold, which a row can be from its
/// kept row under the rules that follow chains.
#[derive(Clone, Copy)]
struct Bins {
    metric: Measure,
    low: f64,
    high: f64,
    count: i32,
}

impl Bins {
    fn width(self) -> f64 {
        (self.high - self.low) / f64::from(self.count)
    }

    fn score(self, row: &Duplicate) -> f64 {
        self.metric.oriented(row.similarity)
    }

    fn of(self, row: &Duplicate) -> i32 {
        let bin = ((self.score(row) - self.low) / self.width().max(f64::MIN_POSITIVE)).floor();
        (bin as i32).clamp(-1, self.count - 1)
    }

    /// The value of the metric for `score`. Adding zero keeps a distance from being shown as -0.
    fn value(self, score: f64) -> f64 {
        self.metric.oriented(score) + 0.0
    }

    /// The bin and its edges, with one more entry.
    fn describe(self, bin: i32, key: &str, value: Value) -> Value {
        let edge = |bin: i32| self.value(self.low + f64::from(bin) * self.width());
        json!({"bin": bin, "low": edge(bin), "high": edge(bin + 1), key: value})
    }
}

pub(super) async fn render(decision: &Decision) -> Result<String> {
    let searched = &decision.searched;
    let metric = searched.plan.spec.metric;
    let low = metric.oriented(decision.summary.tau);
    let high = searched.tables.scale().highest.max(low);
    let bands = Bins {
        metric,
        low,
        high,
        count: BANDS,
    };
    searched
        .resources()
        .progress
        .begin("making the report", None);
    let sources = RowSources::of(searched).await?;
    let thresholds: Vec<Value> = (searched.profile(low, high, THRESHOLD_STEPS).await?.iter())
        .map(|point| json!({"threshold": bands.value(point.score), "count": point.dropped}))
        .collect();
    let dropped: Vec<Duplicate> = decision.verdicts.duplicates().collect();
    let groups = one_of_each_group(&dropped);
    let pairs = sample(&dropped, bands);
    let largest = &groups[..groups.len().min(LARGEST_GROUPS)];
    let examples = examples::show(decision, &sources, &[&pairs, largest].concat()).await?;
    let (shown_pairs, shown_largest) = examples.split_at(pairs.len());
    let pairs: Vec<Value> = (pairs.iter().zip(shown_pairs))
        .map(|(row, example)| bands.describe(bands.of(row), "example", json!(example)))
        .collect();
    let largest: Vec<Value> = (largest.iter().zip(shown_largest))
        .map(|(row, example)| json!({"size": row.group_size, "kept": example.kept}))
        .collect();
    fill_template(json!({
        "input": searched.plan.tables.input.name,
        "rule": searched.plan.spec.rule.name(),
        "confirm": searched.plan.spec.confirm,
        "metric": {
            "title": metric.title(),
            "ngram": metric.ngram(),
            "is_distance": metric.is_distance(),
            "best": bands.value(high),
            "digits": decimals(low, high, 4),
        },
        "summary": decision.summary,
        "thresholds": thresholds,
        "histogram": histogram(&dropped, bands),
        "sizes": group_sizes(&groups),
        "tables": by_table(&dropped, &sources),
        "largest": largest,
        "pairs": pairs,
    }))
}

/// A dropped row of each group, the largest group first.
fn one_of_each_group(dropped: &[Duplicate]) -> Vec<Duplicate> {
    let mut groups = dropped.to_vec();
    groups.sort_by_key(|row| (Reverse(row.group_size), row.kept));
    groups.dedup_by_key(|row| row.kept);
    groups
}

/// A few rows of each band, drawn by hash, the least similar first.
fn sample(dropped: &[Duplicate], bands: Bins) -> Vec<Duplicate> {
    let mut drawn: BTreeMap<i32, Vec<Duplicate>> = BTreeMap::new();
    for row in dropped {
        let band = drawn.entry(bands.of(row)).or_default();
        band.push(*row);
        band.sort_by_key(|row| position_hash(row.position));
        band.truncate(PAIRS_PER_BAND);
    }
    let mut rows: Vec<Duplicate> = drawn.into_values().flatten().collect();
    rows.sort_by(|a, b| bands.score(a).total_cmp(&bands.score(b)));
    rows
}

fn histogram(dropped: &[Duplicate], bands: Bins) -> Vec<Value> {
    let bins = Bins {
        count: HISTOGRAM_BINS,
        ..bands
    };
    let mut counts: BTreeMap<i32, usize> = (0..bins.count).map(|bin| (bin, 0)).collect();
    (dropped.iter()).for_each(|row| *counts.entry(bins.of(row)).or_default() += 1);
    let describe = |(bin, count)| bins.describe(bin, "count", json!(count));
    counts.into_iter().map(describe).collect()
}

/// How many of `groups`, which are the largest first, are of size 2, 3 to 4, 5 to 8, and so on.
fn group_sizes(groups: &[Duplicate]) -> Vec<Value> {
    let class = |row: &Duplicate| (row.group_size - 1).ilog2();
    let describe = |class: &[Duplicate]| {
        let high = class[0].group_size;
        let low = class[class.len() - 1].group_size;
        json!({"low": low, "high": high, "count": class.len()})
    };
    groups
        .chunk_by(|a, b| class(a) == class(b))
        .rev()
        .map(describe)
        .collect()
}

/// The dropped rows and their groups, counted for each table and that of the kept row.
fn by_table(dropped: &[Duplicate], sources: &RowSources) -> Vec<Value> {
    let mut counts: BTreeMap<_, (usize, HashSet<_>)> = BTreeMap::new();
    for row in dropped.iter().filter(|_| sources.are_several()) {
        let own = sources.inputs.locate(row.position).name;
        let tables = (own, sources.name_of(row.kept), row.kept.own().is_none());
        let (rows, groups) = counts.entry(tables).or_default();
        *rows += 1;
        groups.insert(row.kept);
    }
    let mut counts: Vec<_> = counts.into_iter().collect();
    counts.sort_by_key(|(_, (rows, _))| Reverse(*rows));
    (counts.into_iter().take(PAIRS_OF_TABLES))
        .map(|((own, kept, is_reference), (rows, groups))| {
            json!({"source": own, "duplicate_source": kept, "is_reference": is_reference, "count": rows, "groups": groups.len()})
        })
        .collect()
}

fn fill_template(data: Value) -> Result<String> {
    let mut templates = minijinja::Environment::new();
    templates.add_filter("count", with_commas);
    templates.add_filter("fixed", |value: f64, digits: usize| {
        format!("{value:.digits$}")
    });
    // The name's extension turns escaping on.
    let page = templates.render_named_str("report.html", include_str!("report.html"), data);
    Ok(page.map_err(|error| DataFusionError::External(error.into()))?)
}

fn with_commas(count: u64) -> String {
    match count {
        0..1000 => count.to_string(),
        _ => format!("{},{:03}", with_commas(count / 1000), count % 1000),
    }
}
