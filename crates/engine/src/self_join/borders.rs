//! Which other leaves a row visits: those whose border with its own is near.
//!
//! The border of two leaves is the plane halfway between their centres. A row's *gap* to it is the
//! difference of its scores for them, over the distance between them. The gaps of two rows on
//! either side add up to no more than their own distance. A row looks for such leaves only in the
//! cells whose border with its leaf's cell is near too.

use std::sync::Arc;

use sieve_kernel::{Centres, Kernel, SketchRef, Sketches};

use super::rows::{RowId, Rows};
use super::tree::Tree;

/// A gap at each level of the tree, in codes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Gaps {
    pub cell: f64,
    pub leaf: f64,
}

pub(super) struct Borders {
    pub tree: Arc<Tree>,
    /// The greatest gaps at which a row visits.
    pub reach: Gaps,
}

pub(super) struct Visit {
    pub leaf: u32,
    pub row: RowId,
}

/// One row, and the border between two centres.
struct Crossing {
    /// How much more the row scores for its own centre than for the other.
    lead: i32,
    /// The same for its own centre.
    centre_lead: i32,
}

impl Crossing {
    fn new(kernel: Kernel, row: SketchRef, centres: &Sketches, own: usize, other: usize) -> Self {
        let lead = |of| {
            kernel.centre_score(of, (centres, own)) - kernel.centre_score(of, (centres, other))
        };
        Self {
            lead: lead(row),
            centre_lead: lead((centres, own)),
        }
    }

    fn of_cells(tree: &Tree, row: SketchRef, home: usize, other: usize) -> Self {
        Self::new(
            tree.kernel,
            row,
            &tree.cells,
            tree.cell_of(home),
            tree.cell_of(other),
        )
    }

    fn gap(&self) -> f64 {
        f64::from(self.lead) / f64::from(distance(self.centre_lead))
    }

    fn is_within(&self, reach: f64) -> bool {
        self.lead <= allowance(reach, self.centre_lead)
    }
}

/// Between two centres, from how much more one scores for itself than for the other.
#[inline]
fn distance(centre_lead: i32) -> f32 {
    (2.0 * centre_lead.max(1) as f32).sqrt()
}

/// The greatest lead at which a row is within `reach` of a border.
#[inline]
fn allowance(reach: f64, centre_lead: i32) -> i32 {
    /// More than any lead, and safe to add to a score.
    const MOST: f32 = 1e8;
    (reach as f32 * distance(centre_lead) + 1.0).min(MOST) as i32
}

impl Gaps {
    /// What takes `row`, which is in leaf `home`, to leaf `other`.
    pub fn between(tree: &Tree, row: SketchRef, home: usize, other: usize) -> Self {
        Self {
            cell: Crossing::of_cells(tree, row, home, other).gap(),
            leaf: Crossing::new(tree.kernel, row, &tree.leaves, home, other).gap(),
        }
    }
}

/// Rows that share a centre.
struct Members<'a> {
    kernel: Kernel,
    centre: SketchRef<'a>,
    rows: &'a [SketchRef<'a>],
    /// For the centre.
    scores: Vec<i32>,
}

impl<'a> Members<'a> {
    fn new(kernel: Kernel, centre: SketchRef<'a>, rows: &'a [SketchRef<'a>]) -> Self {
        let scores = rows
            .iter()
            .map(|&row| kernel.centre_score(row, centre))
            .collect();
        Self {
            kernel,
            centre,
            rows,
            scores,
        }
    }

    /// Calls `each(row, centre)` for those of `some` rows that are within `reach` of the border
    /// with one of `others`.
    fn near_borders(
        &self,
        some: &[usize],
        others: &Centres,
        reach: f64,
        mut each: impl FnMut(usize, usize),
    ) {
        let own_score = self.kernel.centre_score(self.centre, self.centre);
        let mut bonuses = others.scores(self.kernel, self.centre);
        bonuses
            .iter_mut()
            .for_each(|score| *score = allowance(reach, own_score - *score));
        let (rows, floors): (Vec<_>, Vec<_>) = some
            .iter()
            .map(|&row| (self.rows[row], self.scores[row]))
            .unzip();
        others.reaching(self.kernel, &rows, &floors, &bonuses, |at, found| {
            each(some[at], found.centre as usize)
        });
    }
}

impl Borders {
    /// Whether [`Borders::visits`] sends `row`, which is in leaf `home`, to leaf `other`.
    pub fn is_visit(&self, row: SketchRef, home: usize, other: usize) -> bool {
        let tree = &self.tree;
        Crossing::new(tree.kernel, row, &tree.leaves, home, other).is_within(self.reach.leaf)
            && Crossing::of_cells(tree, row, home, other).is_within(self.reach.cell)
    }

    /// Appends the visits that `members` of leaf `home` make to the `wanted` leaves. There must be one.
    pub fn visits(
        &self,
        rows: &Rows,
        home: usize,
        members: &[RowId],
        wanted: impl Fn(usize) -> bool,
        out: &mut Vec<Visit>,
    ) {
        let tree = &self.tree;
        let own = Sketches::gather(&rows.routes(members));
        let (own, all): (Vec<SketchRef>, Vec<usize>) = own.rows().zip(0..).unzip();
        let mut callers = vec![Vec::new(); tree.families.len()];
        let in_cell = Members::new(tree.kernel, (&tree.cells, tree.cell_of(home)), &own);
        in_cell.near_borders(&all, &tree.packed_cells, self.reach.cell, |row, cell| {
            callers[cell].push(row)
        });
        let in_leaf = Members::new(tree.kernel, (&tree.leaves, home), &own);
        for (family, callers) in tree.families.iter().zip(callers) {
            if !callers.is_empty() && family.numbers().any(&wanted) {
                in_leaf.near_borders(&callers, &family.centres, self.reach.leaf, |row, child| {
                    let leaf = family.first + child;
                    if leaf != home && wanted(leaf) {
                        out.push(Visit {
                            leaf: leaf as u32,
                            row: members[row],
                        });
                    }
                });
            }
        }
    }
}
