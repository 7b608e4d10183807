//! Runs the searches that the keep rules need.

use std::sync::Arc;

use datafusion::common::Result;
use futures::TryStreamExt;

use super::{Deduplicate, Tables};
use crate::dedup::{Crowd, Edge, Graph, Keeper, Link, MAX_LISTED};
use crate::index::gather;
use crate::runtime::{Reservation, Resources};
use crate::search::{Keep, Queries, Search, SearchMetrics, SearchParams};
use crate::vectors::check_lengths;

pub(super) async fn build(
    job: &Deduplicate,
    resources: &Resources,
    tables: &Tables,
    metrics: &SearchMetrics,
    memory: &Reservation,
) -> Result<Graph> {
    let mut graph = Graph {
        rows: tables.staged.rows,
        references: Vec::new(),
        edges: Vec::new(),
        crowd: None,
    };
    if !job.against.is_empty() {
        graph.references = references(job.params, resources, tables, metrics).await?;
    }
    if job.self_match {
        let crowded = list_edges(
            job.params,
            resources,
            tables,
            metrics,
            memory,
            &mut graph.edges,
        )
        .await?;
        if !crowded.is_empty() {
            graph.crowd = Some(Arc::new(crowd(resources, tables, crowded).await?));
        }
    }
    Ok(graph)
}

async fn references(
    params: SearchParams,
    resources: &Resources,
    tables: &Tables,
    metrics: &SearchMetrics,
) -> Result<Vec<Option<Link>>> {
    for index in &tables.reference.indexes {
        check_lengths(
            ("the table", tables.staged.dimension),
            ("`against`", index.dimension),
        )?;
    }
    let groups = Arc::clone(&tables.groups);
    let filter = move |own, row| groups.own(own) == groups.reference(row);
    let params = SearchParams {
        keep: Keep::Best(1),
        ..params
    };
    let search = Search::new(
        resources,
        &tables.reference.indexes,
        params,
        metrics.clone(),
    )
    .await?;
    resources
        .progress
        .begin("searching the reference table", Some(tables.staged.usable));
    let mut links = vec![None; tables.staged.rows];
    let mut blocks =
        search.run(Queries::own_rows(resources, &tables.own, metrics).filtered(filter));
    while let Some(answers) = blocks.try_next().await? {
        for (query, &position) in answers.queries().rows.labels.iter().enumerate() {
            links[tables.ranking.rank_of[position as usize] as usize] =
                answers.take_matches(query).first().map(|best| Link {
                    keeper: Keeper::Reference(best.row),
                    similarity: best.similarity,
                });
        }
    }
    Ok(links)
}

/// Fills `edges`, and returns the ranks of the rows that have too many.
async fn list_edges(
    params: SearchParams,
    resources: &Resources,
    tables: &Tables,
    metrics: &SearchMetrics,
    memory: &Reservation,
    edges: &mut Vec<Edge>,
) -> Result<Vec<u32>> {
    let groups = Arc::clone(&tables.groups);
    let filter = move |own, row| own != row && groups.own(own) == groups.own(row);
    let params = SearchParams {
        keep: Keep::AtMost(MAX_LISTED),
        ..params
    };
    let search = Search::new(resources, &tables.own, params, metrics.clone()).await?;
    resources
        .progress
        .begin("searching", Some(tables.staged.usable));
    let (rank_of, mut crowded) = (&tables.ranking.rank_of, Vec::new());
    let mut blocks =
        search.run(Queries::own_rows(resources, &tables.own, metrics).filtered(filter));
    while let Some(answers) = blocks.try_next().await? {
        let before = edges.len();
        for (query, &position) in answers.queries().rows.labels.iter().enumerate() {
            let own = rank_of[position as usize];
            crowded.extend(answers.is_crowded(query).then_some(own));
            // Either end's search may have found the pair, so both are heard.
            edges.extend(answers.take_matches(query).iter().map(|found| Edge {
                ahead: own.min(rank_of[found.row as usize]),
                behind: own.max(rank_of[found.row as usize]),
                similarity: found.similarity,
            }));
        }
        memory.grow((edges.len() - before) * size_of::<Edge>())?;
    }
    edges.sort_unstable_by_key(|edge| (edge.ahead, edge.behind));
    edges.dedup_by_key(|edge| (edge.ahead, edge.behind));
    crowded.sort_unstable();
    Ok(crowded)
}

async fn crowd(resources: &Resources, tables: &Tables, ranks: Vec<u32>) -> Result<Crowd> {
    let positions: Vec<u32> = ranks
        .iter()
        .map(|&rank| tables.ranking.position_of[rank as usize])
        .collect();
    let groups = positions.iter().map(|&at| tables.groups.own(at)).collect();
    let (kernel, memory) = (
        resources.kernel,
        resources.memory.reservation("the rows of dense clusters"),
    );
    let vectors = gather(resources, &tables.own, &positions, &memory).await?;
    resources
        .workers
        .run(move || Ok(Crowd::new(kernel, ranks, vectors, groups, memory)))
        .await
}
