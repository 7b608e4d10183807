//! What a query's pairs must reach in each of the two screens.

use super::packed::TILE_ROWS;
use super::sketch::{SketchRef, Sketcher};

/// No score is this high, so a query with this limit has no survivors.
pub(super) const STOPPED: i32 = i32::MAX;

/// What a pair must reach.
#[derive(Clone, Copy)]
pub(super) struct Limit {
    /// A pair whose score is below this is refused.
    pub score: i32,
    /// The greatest squared distance between fine sketches.
    pub distance: i32,
}

/// The farthest that rounding moved a sketch of the rows, in each of the two screens.
#[derive(Clone, Copy)]
pub(super) struct RowErrors {
    pub coarse: f32,
    pub fine: f32,
}

/// How far a match's sketch can be from a query's before that was rounded, in each of the two screens.
#[derive(Clone, Copy)]
struct Radii {
    similarity: f64,
    coarse: f64,
    fine: f64,
}

/// Each query's limit against some rows. Limits are worked out a tile at a time, by when the queries are cached.
pub(super) struct QueryLimits<'a, T> {
    sketcher: &'a Sketcher,
    queries: &'a [SketchRef<'a>],
    errors: RowErrors,
    /// Gives each query's threshold.
    tau: T,
    /// The radii of the last threshold, which is usually the next one too.
    last: Option<Radii>,
    each: Vec<Limit>,
}

impl<'a, T: Fn(usize) -> f64> QueryLimits<'a, T> {
    pub fn new(
        sketcher: &'a Sketcher,
        queries: &'a [SketchRef<'a>],
        errors: RowErrors,
        tau: T,
    ) -> Self {
        Self {
            sketcher,
            queries,
            errors,
            tau,
            last: None,
            each: Vec::with_capacity(queries.len().next_multiple_of(TILE_ROWS)),
        }
    }

    /// Works out the limits of the next tile. A place that it has no query for is stopped.
    #[inline(always)]
    pub fn add_tile(&mut self) {
        let first = self.each.len();
        let stopped = Limit {
            score: STOPPED,
            distance: 0,
        };
        self.each.extend([stopped; TILE_ROWS]);
        for query in first..self.queries.len().min(first + TILE_ROWS) {
            let similarity = (self.tau)(query);
            let radii = match self.last {
                Some(radii) if radii.similarity == similarity => radii,
                _ => self.radii(similarity),
            };
            self.last = Some(radii);
            self.each[query] = self.within(query, radii);
        }
    }

    /// The least scores of the queries from `first` on.
    #[inline(always)]
    pub fn of_tile(&self, first: usize) -> [i32; TILE_ROWS] {
        let own = &self.each[first..][..TILE_ROWS];
        std::array::from_fn(|q| own[q].score)
    }

    #[inline(always)]
    pub fn of(&self, query: usize) -> Limit {
        self.each[query]
    }

    /// From here on, the query wants only rows that may be at least this similar.
    pub fn raise(&mut self, query: usize, similarity: f64) {
        self.each[query] = self.within(query, self.radii(similarity));
    }

    pub fn stop(&mut self, query: usize) {
        self.each[query].score = STOPPED;
    }

    /// The query's fine sketch, which is empty if there is no second screen.
    #[inline(always)]
    pub fn fine_query(&self, query: usize) -> &'a [i8] {
        let (sketches, row) = self.queries[query];
        sketches.fine.as_ref().map_or(&[], |fine| fine.codes(row))
    }

    fn radii(&self, similarity: f64) -> Radii {
        let fine = self.sketcher.fine.as_ref();
        Radii {
            similarity,
            coarse: self.sketcher.radius(similarity) + f64::from(self.errors.coarse),
            fine: fine.map_or(0.0, |fine| fine.radius(similarity)) + f64::from(self.errors.fine),
        }
    }

    /// The casts round toward zero and saturate.
    #[inline(always)]
    fn within(&self, query: usize, radii: Radii) -> Limit {
        let (sketches, row) = self.queries[query];
        let measure = sketches.measures[row];
        let radius = radii.coarse + f64::from(measure.error);
        let score = (f64::from(measure.squared_length) - radius * radius) / 2.0;
        let fine_error = sketches.fine.as_ref().map_or(0.0, |fine| fine.max_error);
        let fine_radius = radii.fine + f64::from(fine_error);
        Limit {
            score: ((score - 1.0) as i32).max(i32::MIN + 1),
            distance: (fine_radius * fine_radius + 1.0) as i32,
        }
    }
}
