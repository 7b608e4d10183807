//! Which other leaves a row visits: those whose border with its own is near.
//!
//! The border of two leaves is the plane halfway between their centres. A row's *gap* to it is the
//! difference of its scores for them, over the distance between them. The gaps of two rows on
//! either side add up to no more than their own distance. A row looks for such leaves only in the
//! cells whose border with its leaf's cell is near too.
//!
//! A row that is far from its own centre is near many borders, and seldom has a match. So such rows make
//! most of the visits and find few of the pairs, and a *handicap* shortens their reach among the leaves.

use std::sync::Arc;

use sieve_kernel::{Centres, Kernel, RowScorer, SketchRef, Sketches, set_bits};

use super::rows::{RowId, Rows};
use super::tree::Tree;

/// A gap at each level of the tree, in codes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Gaps {
    pub cell: f64,
    pub leaf: f64,
}

/// What is added to a row's gaps among the leaves, by its distance from its own leaf's centre.
#[derive(Clone, Copy, Debug)]
pub(super) struct Handicap {
    pub slope: f32,
    pub most: f32,
}

impl Handicap {
    pub const NONE: Self = Self {
        slope: 0.0,
        most: 0.0,
    };

    #[inline]
    pub fn at(self, distance: f32) -> f32 {
        (self.slope * distance).min(self.most)
    }
}

/// The greatest gaps at which a row visits.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reach {
    pub cell: f64,
    /// This limits a gap plus the row's handicap.
    pub leaf: f64,
    pub handicap: Handicap,
}

pub(super) struct Borders {
    pub tree: Arc<Tree>,
    pub reach: Reach,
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

    fn is_within(&self, reach: f64, handicap: f32) -> bool {
        let between = distance(self.centre_lead);
        self.lead + penalty(handicap, between) <= allowance(reach, between)
    }
}

/// Between two points, from how much more one scores for itself than for the other.
#[inline]
fn distance(lead: i32) -> f32 {
    (2.0 * lead.max(1) as f32).sqrt()
}

/// Returns the distance of `row` from a centre for which it has this `score`.
#[inline]
fn distance_from((sketches, row): SketchRef, score: i32) -> f32 {
    distance(sketches.squared_length(row) / 2 - score)
}

/// Returns the distance of `row` from the centre of leaf `home`.
pub(super) fn distance_from_home(tree: &Tree, row: SketchRef, home: usize) -> f32 {
    distance_from(row, tree.kernel.centre_score(row, (&tree.leaves, home)))
}

/// The greatest lead at which a row is within `reach` of the border of two centres that are `between` apart.
#[inline]
fn allowance(reach: f64, between: f32) -> i32 {
    /// More than any lead, and safe to add to a score.
    const MOST: f32 = 1e8;
    (reach as f32 * between + 1.0).min(MOST) as i32
}

/// What a handicap adds to a lead at such a border. It never falls as `between` rises.
#[inline]
fn penalty(handicap: f32, between: f32) -> i32 {
    (handicap * between) as i32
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
struct Members {
    /// The place of the centre, which is scored as one more row.
    centre: usize,
    /// Each row's score for the centre.
    scores: Vec<i32>,
    handicaps: Vec<f32>,
    /// How far each of the other centres is from this one. It is kept only to spare an allocation, as is `bonuses`.
    between: Vec<f32>,
    bonuses: Vec<i32>,
}

impl Members {
    fn new(kernel: Kernel, rows: &[SketchRef], centre: usize, handicap: Handicap) -> Self {
        let scores = Vec::from_iter(
            rows.iter()
                .map(|&row| kernel.centre_score(row, rows[centre])),
        );
        let handicap_of =
            |(&row, &score): (&SketchRef, &i32)| handicap.at(distance_from(row, score));
        Self {
            centre,
            handicaps: rows.iter().zip(&scores).map(handicap_of).collect(),
            scores,
            between: Vec::new(),
            bonuses: Vec::new(),
        }
    }

    /// Calls `each(row, centre)` for those of `some` rows that are within `reach` of the border
    /// with one of `others`. `scorer` must have the rows that these were made from.
    fn near_borders(
        &mut self,
        scorer: &mut RowScorer,
        some: &[usize],
        others: &Centres,
        reach: f64,
        mut each: impl FnMut(usize, usize),
    ) {
        let own_score = self.scores[self.centre];
        let scores = scorer.scores(self.centre, others);
        // The kernel takes one floor for each row, so it is given the lowest, and the rest are applied here.
        let nearest = distance(own_score - scores.iter().copied().fold(i32::MIN, i32::max));
        self.between.clear();
        (self.between).extend(scores.iter().map(|score| distance(own_score - score)));
        self.bonuses.clear();
        (self.bonuses).extend(self.between.iter().map(|&own| allowance(reach, own)));
        let floor = |row: usize, between| self.scores[row] + penalty(self.handicaps[row], between);
        let lowest = |row| floor(row, nearest);
        scorer.reaching(some, others, &self.bonuses, lowest, |row, found| {
            let centre = found.centre as usize;
            if found.score >= floor(row, self.between[centre]) {
                each(row, centre);
            }
        });
    }
}

impl Borders {
    /// Whether [`Borders::visits`] sends `row`, which is in leaf `home`, to leaf `other`.
    pub fn is_visit(&self, row: SketchRef, home: usize, other: usize) -> bool {
        let tree = &self.tree;
        let handicap = self.reach.handicap.at(distance_from_home(tree, row, home));
        Crossing::new(tree.kernel, row, &tree.leaves, home, other)
            .is_within(self.reach.leaf, handicap)
            && Crossing::of_cells(tree, row, home, other).is_within(self.reach.cell, 0.0)
    }

    /// Appends the visits that `members` of leaf `home` make to the `wanted` leaves. There must be a member.
    /// Returns how many times a row looked in a cell.
    pub fn visits(
        &self,
        rows: &Rows,
        home: usize,
        members: &[RowId],
        wanted: impl Fn(usize) -> bool,
        out: &mut Vec<Visit>,
    ) -> usize {
        let tree = &self.tree;
        let count = members.len();
        let mut own = rows.routes(members);
        own.extend([(&tree.cells, tree.cell_of(home)), (&tree.leaves, home)]);
        let mut scorer = RowScorer::new(tree.kernel, &own);
        let mut some = Vec::from_iter(0..count);
        // For each cell, a bit for each row that looks in it.
        let words = count.div_ceil(64);
        let mut callers = vec![0_u64; words * tree.families.len()];
        let mut in_cell = Members::new(tree.kernel, &own, count, Handicap::NONE);
        in_cell.near_borders(
            &mut scorer,
            &some,
            &tree.packed_cells,
            self.reach.cell,
            |row, cell| {
                callers[cell * words + row / 64] |= 1 << (row % 64);
            },
        );
        let mut in_leaf = Members::new(tree.kernel, &own, count + 1, self.reach.handicap);
        let mut looks = 0;
        for (family, callers) in tree.families.iter().zip(callers.chunks_exact(words)) {
            some.clear();
            for (&word, first) in callers.iter().zip((0..).step_by(64)) {
                some.extend(set_bits(word).map(|bit| first + bit));
            }
            if some.is_empty() || !family.numbers().any(&wanted) {
                continue;
            }
            looks += some.len();
            in_leaf.near_borders(
                &mut scorer,
                &some,
                &family.centres,
                self.reach.leaf,
                |row, child| {
                    let leaf = family.first + child;
                    if leaf != home && wanted(leaf) {
                        out.push(Visit {
                            leaf: leaf as u32,
                            row: members[row],
                        });
                    }
                },
            );
        }
        looks
    }
}
