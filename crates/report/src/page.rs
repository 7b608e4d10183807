//! Fills in the template, which escapes all that it is given.

use std::collections::HashMap;

use serde::Serialize;
use serde_json::{Value, json};
use sieve_dedup::{Duplicate, Row};

use crate::comparison::{differences, shared_passages};
use crate::excerpt::{excerpts, opening};
use crate::sample::{Band, Group};
use crate::{MOST_CHARACTERS, Sample, ShownRow};

/// What a report says of the job as a whole.
#[derive(Debug, Serialize)]
pub struct Facts<'a, S> {
    pub input: &'a str,
    /// What the metric is called.
    pub metric: &'a str,
    /// The words in a shingle, if the metric compares those.
    pub ngram: Option<usize>,
    /// Whether a score is the share of the kept row's shingles that the dropped one has.
    pub is_containment: bool,
    /// Whether rows match only if they are equal, so that there is no threshold to choose.
    pub is_identical: bool,
    pub rule: &'a str,
    pub confirm: Option<&'a str>,
    /// The job's counts, as the command prints them in JSON.
    pub summary: S,
    /// Each of [`Scale::thresholds`](crate::Scale::thresholds), with the number of rows that it would drop.
    #[serde(skip)]
    pub thresholds: Vec<(f64, usize)>,
    pub tables: Vec<TablePair<'a>>,
}

/// The rows of one table that were dropped for rows of another, or of the same.
#[derive(Debug, Serialize)]
pub struct TablePair<'a> {
    pub dropped_from: &'a str,
    pub kept_in: &'a str,
    pub is_reference: bool,
    pub count: usize,
    pub groups: usize,
}

/// Makes the page. `rows` has both rows of each of [`Sample::pairs`].
pub fn render<S: Serialize>(
    facts: &Facts<S>,
    sample: &Sample,
    rows: &HashMap<Row, ShownRow>,
) -> Result<String, minijinja::Error> {
    let scale = sample.scale;
    let shower = Shower {
        rows,
        leaked_ngram: facts.ngram.filter(|_| facts.is_containment),
    };
    let thresholds = (facts.thresholds.iter())
        .map(|&(score, count)| json!({"threshold": scale.turned(score), "count": count}));
    let histogram =
        (sample.histogram.iter()).map(|(label, count)| json!({"label": label, "count": count}));
    let sizes = (sample.sizes.iter())
        .map(|(low, high, count)| json!({"low": low, "high": high, "count": count}));
    let data = json!({
        "job": facts,
        "summary": facts.summary,
        "is_distance": scale.is_distance,
        "best": scale.turned(scale.high),
        "digits": scale.digits(),
        "has_pictures": rows.values().any(|row| row.picture.is_some()),
        "has_texts": rows.values().any(|row| !row.text.is_empty()),
        "thresholds": Value::from_iter(thresholds),
        "histogram": Value::from_iter(histogram),
        "sizes": Value::from_iter(sizes),
        "bands": Value::from_iter(sample.bands.iter().map(|band| shower.band(band))),
        "groups": Value::from_iter(sample.groups.iter().map(|group| shower.group(group))),
    });
    let mut templates = minijinja::Environment::new();
    templates.add_filter("count", with_commas);
    templates.add_filter("bytes", in_units);
    templates.add_filter("fixed", |value: f64, digits: usize| {
        format!("{value:.digits$}")
    });
    // The name's extension turns escaping on.
    templates.render_named_str("report.html", include_str!("report.html"), data)
}

struct Shower<'a> {
    rows: &'a HashMap<Row, ShownRow>,
    /// This is set if what two rows share is marked, and not where they differ.
    leaked_ngram: Option<usize>,
}

impl Shower<'_> {
    fn text(&self, row: Row) -> &str {
        self.rows.get(&row).map_or("", |shown| shown.text.as_str())
    }

    fn pair(&self, pair: &Duplicate) -> Value {
        let dropped = Row::Own(pair.position);
        let texts = [self.text(dropped), self.text(pair.kept)];
        let mut comparison = match self.leaked_ngram {
            Some(ngram) => shared_passages(texts, ngram),
            None => differences(texts),
        };
        if (texts.iter()).any(|text| text.chars().count() >= MOST_CHARACTERS) {
            let most = with_commas(MOST_CHARACTERS as u64);
            comparison.note += &format!(" That is in their first {most} characters.");
        }
        let [dropped_text, kept_text] = excerpts(texts, &comparison);
        json!({
            // A distance may be infinite, which JSON's values cannot be.
            "similarity": pair.similarity.clamp(f64::MIN, f64::MAX),
            "note": comparison.note,
            "dropped": {"row": self.rows.get(&dropped), "pieces": dropped_text},
            "kept": {"row": self.rows.get(&pair.kept), "pieces": kept_text},
        })
    }

    fn pairs(&self, pairs: &[Duplicate]) -> Value {
        pairs.iter().map(|pair| self.pair(pair)).collect()
    }

    fn band(&self, band: &Band) -> Value {
        json!({
            "label": band.label,
            "count": band.count,
            "first": self.pairs(&band.first),
            "more": self.pairs(&band.more),
        })
    }

    fn group(&self, group: &Group) -> Value {
        json!({
            "size": group.size,
            "kept": {"row": self.rows.get(&group.kept), "pieces": opening(self.text(group.kept))},
            "members": self.pairs(&group.members),
        })
    }
}

pub(crate) fn with_commas(count: u64) -> String {
    match count {
        0..1000 => count.to_string(),
        _ => format!("{},{:03}", with_commas(count / 1000), count % 1000),
    }
}

fn in_units(bytes: u64) -> String {
    match bytes {
        0..1000 => format!("{bytes} bytes"),
        1000..1_000_000 => format!("{:.1} kB", bytes as f64 / 1e3),
        _ => format!("{:.1} MB", bytes as f64 / 1e6),
    }
}
