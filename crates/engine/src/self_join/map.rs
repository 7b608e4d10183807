//! A clustered join in a form that travels, so that each process joins only a part of the table.
//!
//! A part is some cells. It needs the rows that are at home in them, and those that visit them.
//! Leaves and visits follow from the map in integers, so every process finds the same ones.

use std::ops::Range;
use std::sync::Arc;

use datafusion_common::Result;
use futures::TryStreamExt;
use futures::stream::{self, BoxStream};
use serde::{Deserialize, Serialize};
use sieve_kernel::{SentSketcher, Sketcher, Sketches};

use super::borders::{Borders, Reach};
use super::rows::{Routing, Rows};
use super::run::Scope;
use super::tree::{self, Tree};
use super::{Found, Sameness, SelfJoin, cut};
use crate::index::Index;
use crate::search::SearchMetrics;
use sieve_runtime::Resources;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JoinMap {
    router: SentSketcher,
    /// The codes of the centres, end to end.
    cells: Vec<i8>,
    /// Likewise, for each cell's leaves.
    families: Vec<Vec<i8>>,
    reach: Reach,
    /// By cell.
    parts: Vec<u32>,
}

impl SelfJoin {
    /// Cut into at most `parts` parts. `None` if the rows are not clustered.
    pub fn map(&self, parts: u32) -> Option<JoinMap> {
        let Borders { tree, reach } = self.borders.as_ref()?;
        let codes = |centres: &Sketches, own: Range<usize>| {
            own.flat_map(|at| centres.codes(at))
                .copied()
                .collect::<Vec<i8>>()
        };
        let size = |leaf: usize| self.leaves.members[leaf].len();
        let sizes = tree
            .families
            .iter()
            .map(|family| family.numbers().map(size).sum());
        let mut cells = Vec::from_iter(sizes.enumerate());
        let mut owners = vec![0; tree.cells.len()];
        divide(tree, &mut cells, 0..parts, &mut owners);
        Some(JoinMap {
            router: self.rows.router.send(),
            cells: codes(&tree.cells, 0..tree.cells.len()),
            families: (tree.families.iter())
                .map(|family| codes(&tree.leaves, family.numbers()))
                .collect(),
            reach: *reach,
            parts: owners,
        })
    }
}

/// Gives each of `parts` about as many rows, in cells that lie together, so that few rows visit
/// another part. `cells` has each one's number and rows.
fn divide(tree: &Tree, cells: &mut [(usize, usize)], parts: Range<u32>, owners: &mut [u32]) {
    if parts.len() <= 1 || cells.len() <= 1 {
        return cells.iter().for_each(|cell| owners[cell.0] = parts.start);
    }
    let score = |cell: usize, other: usize| {
        tree.kernel
            .centre_score((&tree.cells, cell), (&tree.cells, other))
    };
    let farthest = |from: usize| {
        (cells.iter().map(|cell| cell.0))
            .min_by_key(|&cell| score(from, cell))
            .unwrap_or(from)
    };
    let one_end = farthest(cells[0].0);
    let other_end = farthest(one_end);
    cells.sort_by_cached_key(|cell| score(cell.0, other_end) - score(cell.0, one_end));
    let rows: usize = cells.iter().map(|cell| cell.1).sum();
    let half = parts.len() / 2;
    let mut before = 0;
    let is_early = |cell: &&(usize, usize)| {
        before += cell.1;
        before - cell.1 / 2 < rows * half / parts.len()
    };
    let count = cells.iter().take_while(is_early).count();
    let (early, late) = cells.split_at_mut(count.clamp(1, cells.len() - 1));
    let middle = parts.start + half as u32;
    divide(tree, early, parts.start..middle, owners);
    divide(tree, late, middle..parts.end, owners);
}

impl JoinMap {
    /// Each usable row's position with every part that needs it, in order.
    pub async fn deal(&self, resources: &Resources, index: &Arc<Index>) -> Result<Vec<(u32, u32)>> {
        const LEAVES_A_TASK: usize = 64;
        let unused = Sameness::by_cosine(1.0);
        let Some(join) = self
            .place(resources, index, unused, Routing::Alone, 0)
            .await?
        else {
            return Ok(Vec::new());
        };
        let parts = self.parts.clone();
        let leaves = cut(0..join.leaves.members.len(), LEAVES_A_TASK);
        let deal = move |leaves: Range<usize>| {
            let mut dealt = Vec::new();
            let mut visits = Vec::new();
            for (leaf, borders) in leaves.zip(join.borders.iter().cycle()) {
                let members = &join.leaves.members[leaf];
                let part = |leaf| parts[borders.tree.cell_of(leaf)];
                if !members.is_empty() {
                    borders.visits(
                        &join.rows,
                        leaf,
                        members,
                        |other| part(other) != part(leaf),
                        &mut visits,
                    );
                }
                let away = visits
                    .drain(..)
                    .map(|visit| (visit.row, part(visit.leaf as usize)));
                let all = members.iter().map(|&id| (id, part(leaf))).chain(away);
                dealt.extend(all.map(|(id, part)| (join.rows.position(id), part)));
            }
            dealt.sort_unstable();
            dealt.dedup();
            Ok(dealt)
        };
        let mut dealt = resources.workers.map(leaves, deal).try_concat().await?;
        dealt.sort();
        Ok(dealt)
    }

    /// The pairs of the parts that `is_own` takes. `index` must have, once each, the rows dealt to them.
    pub async fn join(
        &self,
        resources: &Resources,
        index: &Arc<Index>,
        sameness: Sameness,
        listed: usize,
        is_own: impl Fn(u32) -> bool,
        metrics: &SearchMetrics,
    ) -> Result<BoxStream<'static, Result<Found>>> {
        let timer = metrics.index_time.timer();
        let Some(join) = self
            .place(resources, index, sameness, Routing::BesideScreen, listed)
            .await?
        else {
            return Ok(Box::pin(stream::empty()));
        };
        timer.done();
        let width = join.rows.router.width();
        let of_cell = |(family, &part): (&Vec<i8>, _)| {
            std::iter::repeat_n(is_own(part), family.len() / width)
        };
        let leaves = self.families.iter().zip(&self.parts).flat_map(of_cell);
        Ok(join.start(resources, Scope::Leaves(leaves.collect()), metrics))
    }

    /// Puts the rows of `index` in their leaves. `None` if none is usable.
    async fn place(
        &self,
        resources: &Resources,
        index: &Arc<Index>,
        sameness: Sameness,
        routing: fn(Arc<Sketcher>) -> Routing,
        listed: usize,
    ) -> Result<Option<Arc<SelfJoin>>> {
        let router = Arc::new(self.router.receive());
        let centres = |codes: &Vec<i8>| Sketches::of_codes(codes, router.width());
        let families: Vec<Sketches> = self.families.iter().map(centres).collect();
        let tree = Arc::new(Tree::new(resources.kernel, centres(&self.cells), &families));
        let Some(rows) = Rows::sketch(resources, index, sameness, routing(router)).await? else {
            return Ok(None);
        };
        Ok(Some(Arc::new(SelfJoin {
            leaves: tree::fill(resources, &rows, &tree).await?,
            borders: Some(Borders {
                tree,
                reach: self.reach,
            }),
            rows,
            listed,
        })))
    }
}
