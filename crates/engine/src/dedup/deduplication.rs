//! One search of a table, from which the rows to keep follow at its threshold or any higher one.

use std::sync::Arc;

use arrow::compute::SortOptions;
use datafusion_common::Result;
use futures::future::BoxFuture;

use super::keys::Ranking;
use super::{Graph, IdColumn, Matching, Pairs, Rule, Side, Tables, Verdicts, graph};
use crate::runtime::{Reservation, Resources};

/// Memory for a row's rank and its link to the reference table, and again for its verdict.
const BYTES_PER_ROW: usize = 32;

/// The tables and the matches found in them.
pub struct Deduplication {
    pub tables: Tables,
    ranking: Arc<Ranking>,
    graph: Graph,
    searched_tau: f64,
    _memory: Reservation,
}

impl Deduplication {
    /// Rows are preferred by `order`, and then by position. `find` runs [`Tables::search`], here or elsewhere.
    pub async fn search<'a>(
        resources: &Resources,
        tables: &'a Tables,
        order: &[(String, SortOptions)],
        matching: Matching,
        find: impl Fn(Side) -> BoxFuture<'a, Result<Pairs>>,
    ) -> Result<Self> {
        let staged = &tables.own.staged;
        let ranking = Arc::new(Ranking::new(resources, staged, order).await?);
        let memory = reserve(resources, staged.rows)?;
        let mut found = Graph {
            rows: staged.rows,
            references: Vec::new(),
            edges: Vec::new(),
            crowd: None,
        };
        let begin = |stage| resources.progress.begin(stage, Some(staged.usable));
        if !tables.reference.indexes.is_empty() {
            begin("searching the reference table");
            let pairs = find(Side::Reference).await?;
            found.references = graph::references(pairs, &ranking).await?;
        }
        if matching.self_match {
            begin("searching");
            let (mut edges, mut crowded) =
                graph::edges(resources, find(Side::Own).await?, &ranking, &memory).await?;
            if matching.is_joined() {
                graph::settle_crowd(staged.rows, &mut edges, &mut crowded);
            }
            found.edges = edges;
            found.crowd = graph::crowd(resources, tables, &ranking, crowded).await?;
        }
        Ok(Self {
            tables: tables.clone(),
            ranking,
            graph: found,
            searched_tau: matching.params.tau,
            _memory: memory,
        })
    }

    /// How many rows `rule` drops at `tau`, which must be no lower than the search's.
    pub async fn dropped(&self, resources: &Resources, rule: Rule, tau: f64) -> Result<usize> {
        let links = self.graph.resolve(resources, rule, tau).await?;
        Ok(links.iter().flatten().count())
    }

    /// What `rule` decides at `tau`, which must be no lower than the search's. With no `id`, rows are
    /// named by position.
    pub async fn verdicts(
        &self,
        resources: &Resources,
        rule: Rule,
        tau: f64,
        id: Option<&IdColumn>,
    ) -> Result<Verdicts> {
        let memory = reserve(resources, self.graph.rows)?;
        let links =
            if rule == Rule::Earlier && tau > self.searched_tau && self.graph.crowd.is_some() {
                let edge_memory = resources.memory.reservation("deciding which rows to keep");
                let graph = self.graph.relisted(resources, tau, &edge_memory).await?;
                graph.resolve(resources, rule, tau).await?
            } else {
                self.graph.resolve(resources, rule, tau).await?
            };
        let ranking = Arc::clone(&self.ranking);
        Verdicts::new(resources, &self.tables, ranking, id, links, memory).await
    }
}

fn reserve(resources: &Resources, rows: usize) -> Result<Reservation> {
    (resources.memory).reserve("deciding which rows to keep", rows * BYTES_PER_ROW)
}
