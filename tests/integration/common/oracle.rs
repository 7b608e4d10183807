//! Brute force, sharing no code with the crate.

use datafusion::prelude::SessionContext;

use super::{Row, lines};

pub fn cosine(a: &Row, b: &Row) -> Option<f64> {
    let (mut ab, mut aa, mut bb) = (0.0, 0.0, 0.0);
    for (&a, &b) in a.as_ref()?.iter().zip(b.as_ref()?) {
        let (a, b) = (f64::from(a), f64::from(b));
        (ab, aa, bb) = (ab + a * b, aa + a * a, bb + b * b);
    }
    Some(ab / (aa * bb).sqrt()).filter(|cosine| cosine.is_finite())
}

#[derive(Clone, Copy, Debug)]
pub struct Found {
    pub query: usize,
    pub rank: usize,
    pub row: usize,
    pub similarity: f64,
}

impl PartialEq for Found {
    fn eq(&self, other: &Self) -> bool {
        (self.query, self.rank, self.row) == (other.query, other.rank, other.row)
            && (self.similarity - other.similarity).abs() < 1e-12
    }
}

/// By query and rank. With no `queries`, a self-search.
pub fn brute_force(table: &[Row], queries: Option<&[Row]>, tau: f64, k: usize) -> Vec<Found> {
    let mut all = Vec::new();
    for (query, vector) in queries.unwrap_or(table).iter().enumerate() {
        let others = table
            .iter()
            .enumerate()
            .filter(|(row, _)| queries.is_some() || *row != query);
        let mut matches: Vec<(f64, usize)> = others
            .filter_map(|(row, other)| Some((cosine(vector, other).filter(|s| *s >= tau)?, row)))
            .collect();
        matches.sort_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
        let ranked = (1..).zip(matches).take(k);
        all.extend(ranked.map(|(rank, (similarity, row))| Found {
            query,
            rank,
            row,
            similarity,
        }));
    }
    all
}

/// The rows of `vector_search(arguments)`, by query and rank.
pub async fn search(ctx: &SessionContext, arguments: &str) -> Vec<Found> {
    let sql = format!(
        "SELECT query_id, rank, match_id, similarity FROM vector_search({arguments}) ORDER BY 1, 2"
    );
    let parse = |line: String| {
        let cells: Vec<&str> = line.split(' ').collect();
        let [query, rank, row] = [0, 1, 2].map(|at| cells[at].parse().unwrap());
        Found {
            query,
            rank,
            row,
            similarity: cells[3].parse().unwrap(),
        }
    };
    lines(ctx, &sql).await.into_iter().map(parse).collect()
}

pub fn recall(found: &[Found], truth: &[Found]) -> f64 {
    let pairs: std::collections::HashSet<_> = found.iter().map(|f| (f.query, f.row)).collect();
    truth
        .iter()
        .filter(|f| pairs.contains(&(f.query, f.row)))
        .count() as f64
        / truth.len() as f64
}

/// Like `assert_eq!`, but shows only the first difference. An empty answer proves nothing.
#[track_caller]
pub fn assert_same<T: PartialEq + std::fmt::Debug>(found: &[T], expected: &[T], context: &str) {
    assert!(!expected.is_empty(), "{context}: nothing is expected");
    let at = (0..found.len().max(expected.len())).find(|&at| found.get(at) != expected.get(at));
    if let Some(at) = at {
        panic!(
            "{context}: row {at} is {:?}, not {:?}",
            found.get(at),
            expected.get(at)
        );
    }
}
