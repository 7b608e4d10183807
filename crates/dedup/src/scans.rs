//! How each keep rule compares the blocks of the crowd.

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion_common::Result;
use futures::TryStreamExt;
use sieve_runtime::Resources;

use crate::crowd::{BLOCK_ROWS, Block, Interest, RankedCrowd, Visitor};
use crate::graph::Edge;
use crate::{PairTest, UnionFind};

/// The matches that the rows `kept` of `block` have behind them in `other`.
pub(crate) fn claims(block: &Block, kept: &[usize], other: &Block) -> Result<Vec<Edge>> {
    let mut claims = Claims {
        block,
        other,
        edges: Vec::new(),
    };
    block.compare(kept, other, &mut claims)?;
    Ok(claims.edges)
}

struct Claims<'a> {
    block: &'a Block,
    other: &'a Block,
    edges: Vec<Edge>,
}

impl Visitor for Claims<'_> {
    fn interest(&self, own: usize, row: usize) -> Interest {
        if self.other.ranks[row] > self.block.ranks[own] {
            Interest::Test
        } else {
            Interest::Skip
        }
    }

    fn matched(&mut self, _: usize, _: usize, edge: Edge) -> ControlFlow<()> {
        self.edges.push(edge);
        ControlFlow::Continue(())
    }
}

/// The first match ahead of each of `rows` of block `at` that has one.
pub(crate) fn first_ahead(blocks: &[Block], at: usize, rows: Vec<usize>) -> Result<Vec<Edge>> {
    let block = &blocks[at];
    let mut search = FirstAhead {
        block,
        other: block,
        found: vec![None; block.ranks.len()],
    };
    block.walk(rows, 0..at + 1, |other, mut rows| {
        search.other = &blocks[other];
        block.compare(&rows, &blocks[other], &mut search)?;
        rows.retain(|&row| search.found[row].is_none());
        Ok(rows)
    })?;
    Ok(search.found.into_iter().flatten().collect())
}

struct FirstAhead<'a> {
    block: &'a Block,
    other: &'a Block,
    found: Vec<Option<Edge>>,
}

impl Visitor for FirstAhead<'_> {
    fn interest(&self, own: usize, row: usize) -> Interest {
        if self.other.ranks[row] < self.block.ranks[own] {
            Interest::Test
        } else {
            Interest::Stop
        }
    }

    fn matched(&mut self, own: usize, _: usize, edge: Edge) -> ControlFlow<()> {
        self.found[own] = Some(edge);
        ControlFlow::Break(())
    }
}

/// Tests the crowd's pairs that are not yet connected. Blocks follow the components so far, so
/// that no pair inside a large one is even proposed.
pub(crate) async fn join_crowd(
    resources: &Resources,
    crowd: &Arc<RankedCrowd>,
    test: &PairTest,
    sets: &mut UnionFind,
) -> Result<()> {
    let (members, first_others) = blocks_by_component(crowd, sets);
    let blocks = crowd.blocks(resources, test, members).await?;
    (resources.progress).begin("joining dense clusters", Some(crowd.ranks.len()));
    for (at, first_other) in first_others.into_iter().enumerate() {
        let rows = blocks[at].ranks.len();
        let tasks = blocks[at].tasks((0..rows).collect(), first_other..blocks.len())?;
        let mut roots: HashMap<usize, Vec<u32>> = HashMap::new();
        for number in tasks.iter().map(|task| task.0).chain([at]) {
            let find_roots = || Vec::from_iter(blocks[number].ranks.iter().map(|&r| sets.find(r)));
            roots.entry(number).or_insert_with(find_roots);
        }
        let shared = Arc::clone(&blocks);
        let compare = move |(other, mut rows): (usize, Vec<usize>)| {
            let mut bridges = Bridges::new(&roots[&at], &roots[&other]);
            rows.retain(|&row| bridges.only_component != Some(bridges.roots[row]));
            shared[at].compare(&rows, &shared[other], &mut bridges)?;
            Ok(Vec::from_iter(bridges.joined))
        };
        for (a, b) in resources.workers.map(tasks, compare).try_concat().await? {
            sets.join(a, b);
        }
        resources.progress.advance(rows);
    }
    Ok(())
}

/// The members of each block, and for each block the first one that it is to be compared with.
fn blocks_by_component(crowd: &RankedCrowd, sets: &mut UnionFind) -> (Vec<Vec<usize>>, Vec<usize>) {
    /// A component of this size gets blocks of its own.
    const LARGE: usize = 256;
    let mut order: Vec<(u32, usize)> = (crowd.ranks.iter().enumerate())
        .map(|(member, &rank)| (sets.find(rank), member))
        .collect();
    order.sort_unstable();
    let mut members: Vec<Vec<usize>> = Vec::new();
    let mut first_others = Vec::new();
    let mut of_small_components = Vec::new();
    for component in order.chunk_by(|a, b| a.0 == b.0) {
        let rows: Vec<usize> = component.iter().map(|member| member.1).collect();
        if rows.len() >= LARGE {
            members.extend(rows.chunks(BLOCK_ROWS).map(<[_]>::to_vec));
            first_others.resize(members.len(), members.len());
        } else {
            of_small_components.extend(rows);
        }
    }
    members.extend(of_small_components.chunks(BLOCK_ROWS).map(<[_]>::to_vec));
    first_others.extend(first_others.len()..members.len());
    (members, first_others)
}

/// Finds the pairs of components that have a match between two blocks.
struct Bridges<'a> {
    /// The root of the component of each row.
    roots: &'a [u32],
    other_roots: &'a [u32],
    /// When the other block is all one component, one match with it is enough for a row.
    only_component: Option<u32>,
    joined: HashSet<(u32, u32)>,
}

impl<'a> Bridges<'a> {
    fn new(roots: &'a [u32], other_roots: &'a [u32]) -> Self {
        let is_one_component = other_roots.iter().all(|&root| root == other_roots[0]);
        Self {
            roots,
            other_roots,
            only_component: is_one_component.then(|| other_roots[0]),
            joined: HashSet::new(),
        }
    }
}

impl Visitor for Bridges<'_> {
    fn interest(&self, own: usize, row: usize) -> Interest {
        let pair = (self.roots[own], self.other_roots[row]);
        if pair.0 != pair.1 && !self.joined.contains(&pair) {
            Interest::Test
        } else if self.only_component.is_some() {
            Interest::Stop
        } else {
            Interest::Skip
        }
    }

    fn matched(&mut self, own: usize, row: usize, _: Edge) -> ControlFlow<()> {
        (self.joined).insert((self.roots[own], self.other_roots[row]));
        match self.only_component {
            Some(_) => ControlFlow::Break(()),
            None => ControlFlow::Continue(()),
        }
    }
}
