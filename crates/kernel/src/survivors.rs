//! Takes the screen's survivors through the fine sketches, if there are any, to their visitor.
//!
//! A survivor's fine sketch and its vectors are nearly always cache misses. So survivors move in
//! groups, and what a group needs next is fetched while the one before it is worked on.

use super::packed::TILE_ROWS;
use super::screen::Sink;
use super::sketch::{SketchRef, Sketcher, Sketches};
use super::vector::prefetch;
use super::{Isa, Kernel, with_isa};

/// What a query wants after it has seen a survivor.
#[derive(Clone, Copy, Debug)]
pub enum Next {
    Continue,
    /// Only rows that may be at least this similar.
    Above(f64),
    Stop,
}

/// Receives the pairs that pass the screen, as a query's place in the list and a row.
pub trait Visitor {
    /// A query's rows come in order.
    fn visit(&mut self, query: usize, row: usize) -> Next;
    /// Called a little before a run of the query's visits, so that its vector can be on its way.
    fn expect_query(&self, _query: usize) {}
    /// Likewise.
    fn expect_row(&self, _row: usize) {}
}

impl<F: FnMut(usize, usize) -> Next> Visitor for F {
    fn visit(&mut self, query: usize, row: usize) -> Next {
        self(query, row)
    }
}

/// No score is this high, so a query with this limit has no survivors.
pub(super) const STOPPED: i32 = i32::MAX;
/// Enough for the cache misses to overlap, and few enough that a raised limit soon takes effect.
const GROUP: usize = 32;

/// What a pair must reach.
#[derive(Clone, Copy)]
struct Limit {
    /// The least score.
    score: i32,
    /// The greatest squared distance between fine sketches.
    distance: i32,
}

/// How far apart the sketches of a match can be, before rounding, in each of the two screens.
#[derive(Clone, Copy)]
struct Radii {
    coarse: f64,
    fine: f64,
}

/// Each query's limit against one partition.
pub(super) struct QueryLimits<'a> {
    sketcher: &'a Sketcher,
    queries: &'a [SketchRef<'a>],
    row_error: f32,
    fine_rows: Option<&'a Sketches>,
    each: Vec<Limit>,
}

impl<'a> QueryLimits<'a> {
    pub fn new(
        sketcher: &'a Sketcher,
        queries: &'a [SketchRef<'a>],
        row_error: f32,
        fine_rows: Option<&'a Sketches>,
        tau: impl Fn(usize) -> f64,
    ) -> Self {
        let mut limits = Self {
            sketcher,
            queries,
            row_error,
            fine_rows,
            each: Vec::new(),
        };
        let mut radii = remembering(|tau| limits.radii(tau));
        let each = (0..queries.len())
            .map(|query| limits.within(query, radii(tau(query))))
            .collect();
        drop(radii);
        limits.each = each;
        limits
    }

    /// The least scores of the queries from `first` on.
    #[inline(always)]
    pub fn of_tile(&self, first: usize) -> [i32; TILE_ROWS] {
        std::array::from_fn(|q| {
            self.each
                .get(first + q)
                .map_or(STOPPED, |limit| limit.score)
        })
    }

    fn radii(&self, similarity: f64) -> Radii {
        let fine = self
            .sketcher
            .fine
            .as_ref()
            .map_or(0.0, |fine| fine.radius(similarity));
        Radii {
            coarse: self.sketcher.radius(similarity),
            fine,
        }
    }

    /// The casts round toward zero and saturate.
    #[inline(always)]
    fn within(&self, query: usize, radii: Radii) -> Limit {
        let (sketches, row) = self.queries[query];
        let measure = sketches.measures[row];
        let radius = radii.coarse + f64::from(measure.error) + f64::from(self.row_error);
        let score = (f64::from(measure.squared_length) - radius * radius) / 2.0;
        let errors = |(own, rows): (&Sketches, &Sketches)| {
            f64::from(own.max_error) + f64::from(rows.max_error)
        };
        let fine_radius = radii.fine
            + sketches
                .fine
                .as_deref()
                .zip(self.fine_rows)
                .map_or(0.0, errors);
        Limit {
            score: ((score - 1.0) as i32).max(i32::MIN + 1),
            distance: (fine_radius * fine_radius + 1.0) as i32,
        }
    }

    #[inline(always)]
    fn admits(&self, pair: Survivor) -> bool {
        let limit = self.each[pair.query as usize];
        pair.score >= limit.score && pair.distance <= limit.distance
    }

    #[inline(always)]
    fn fine_query(&self, query: u32) -> Option<&'a [i32]> {
        let (sketches, row) = self.queries[query as usize];
        Some(sketches.fine.as_ref()?.row(row))
    }
}

#[derive(Clone, Copy)]
struct Survivor {
    query: u32,
    row: u32,
    score: i32,
    /// Zero until the fine sketches have been compared.
    distance: i32,
}

pub(super) struct Pipeline<'a, I, V> {
    isa: I,
    limits: QueryLimits<'a>,
    visitor: &'a mut V,
    /// Fresh from the screen, then waiting for their fine sketches, then for their vectors.
    fresh: Vec<Survivor>,
    to_refine: Vec<Survivor>,
    to_visit: Vec<Survivor>,
}

impl<'a, I: Isa, V: Visitor> Pipeline<'a, I, V> {
    pub fn new(isa: I, limits: QueryLimits<'a>, visitor: &'a mut V) -> Self {
        Self {
            isa,
            limits,
            visitor,
            fresh: Vec::new(),
            to_refine: Vec::new(),
            to_visit: Vec::new(),
        }
    }

    pub fn finish(mut self) {
        (0..3).for_each(|_| self.step());
    }

    fn step(&mut self) {
        for pair in self.to_visit.drain(..) {
            // The limit may have risen since the pair was found.
            if self.limits.admits(pair) {
                let query = pair.query as usize;
                match self.visitor.visit(query, pair.row as usize) {
                    Next::Continue => {}
                    Next::Above(floor) => {
                        self.limits.each[query] =
                            self.limits.within(query, self.limits.radii(floor))
                    }
                    Next::Stop => self.limits.each[query].score = STOPPED,
                }
            }
        }
        let (limits, to_refine, to_visit) = (&self.limits, &mut self.to_refine, &mut self.to_visit);
        let isa = self.isa;
        isa.vectorize(
            #[inline(always)]
            || {
                for mut pair in to_refine.drain(..).filter(|&pair| limits.admits(pair)) {
                    if let Some((query, rows)) = limits.fine_query(pair.query).zip(limits.fine_rows)
                    {
                        pair.distance = isa.squared_distance(
                            bytemuck::cast_slice(query),
                            bytemuck::cast_slice(rows.row(pair.row as usize)),
                        );
                    }
                    if limits.admits(pair) {
                        to_visit.push(pair);
                    }
                }
            },
        );
        let mut last_query = None;
        for pair in self.to_visit.iter().take(GROUP) {
            if last_query.replace(pair.query) != Some(pair.query) {
                self.visitor.expect_query(pair.query as usize);
            }
            self.visitor.expect_row(pair.row as usize);
        }
        std::mem::swap(&mut self.fresh, &mut self.to_refine);
    }
}

impl<I: Isa, V: Visitor> Sink for Pipeline<'_, I, V> {
    #[inline(always)]
    fn tile_limits(&self, first: usize) -> [i32; TILE_ROWS] {
        self.limits.of_tile(first)
    }

    #[inline(always)]
    fn push(&mut self, query: usize, row: usize, score: i32) {
        let pair = Survivor {
            query: query as u32,
            row: row as u32,
            score,
            distance: 0,
        };
        // A longer group is in a dense cluster, whose rows are soon all in cache.
        if let Some(rows) = self
            .limits
            .fine_rows
            .filter(|_| self.fresh.len() < 2 * GROUP)
        {
            prefetch(bytemuck::cast_slice(rows.row(row)));
            if self
                .fresh
                .last()
                .is_none_or(|last| last.query != pair.query)
            {
                prefetch(bytemuck::cast_slice(
                    self.limits.fine_query(pair.query).unwrap_or_default(),
                ));
            }
        }
        self.fresh.push(pair);
    }

    /// Moves every group on, if a new one is ready.
    #[inline(always)]
    fn advance(&mut self) {
        if self.fresh.len() >= GROUP {
            self.step();
        }
    }
}

/// `of`, worked out again only when the threshold changes, which is seldom.
#[inline(always)]
fn remembering<T: Copy>(of: impl Fn(f64) -> T) -> impl FnMut(f64) -> T {
    let mut last = None;
    move |tau| match last {
        Some((seen, value)) if seen == tau => value,
        _ => last.insert((tau, of(tau))).1,
    }
}

impl Sketcher {
    /// Leaves in `pairs` those that pass the second screen at their `tau`, if there is one.
    pub fn refine<'a, T: Copy>(
        &self,
        kernel: Kernel,
        pairs: &mut Vec<T>,
        ends: impl Fn(T) -> [SketchRef<'a>; 2],
        tau: impl Fn(T) -> f64,
    ) {
        /// How many pairs ahead their sketches are fetched.
        const AHEAD: usize = 8;
        let Some(mut radius) = self
            .fine
            .as_ref()
            .map(|fine| remembering(|tau| fine.radius(tau)))
        else {
            return;
        };
        let fine = |pair: T| ends(pair).map(|(own, row)| (own.fine.as_deref().unwrap_or(own), row));
        let mut kept = 0;
        with_isa!(kernel, isa => isa.vectorize(#[inline(always)] || {
            for at in 0..pairs.len() {
                for (sketches, row) in pairs.get(at + AHEAD).into_iter().flat_map(|&pair| fine(pair)) {
                    prefetch(bytemuck::cast_slice(sketches.row(row)));
                }
                let [(a, a_row), (b, b_row)] = fine(pairs[at]);
                let radius = radius(tau(pairs[at])) + f64::from(a.max_error) + f64::from(b.max_error);
                let distance = isa.squared_distance(a.codes(a_row), b.codes(b_row));
                pairs[kept] = pairs[at];
                kept += usize::from(f64::from(distance) <= radius * radius + 1.0);
            }
        }));
        pairs.truncate(kept);
    }
}
