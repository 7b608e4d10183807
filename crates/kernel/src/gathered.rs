//! Both screens, for a few rows that meet many queries whose thresholds never rise.
//!
//! The rows' fine sketches soon stay in cache, so a survivor costs little, and a narrow first screen
//! pays even where it lets a few pairs in a hundred through. The first screen leaves only a mask for
//! each query and block, and starts to fetch the fine sketches. The second follows once all the
//! queries have been through the first, by when those have arrived.

use super::codes::Codes;
use super::limits::{QueryLimits, RowErrors};
use super::packed::{BLOCK_ROWS, Lanes, TILE_ROWS, set_bits};
use super::screen::Sink;
use super::sketch::{SketchRef, Sketcher, Sketches};
use super::vector::prefetch;
use super::{Isa, Kernel, with_isa};

/// Rows picked from other sketches, and packed for the screen. Their fine sketches stay where they are.
pub struct GatheredSketches<'a> {
    codes: Codes,
    bias: Vec<Lanes>,
    errors: RowErrors,
    /// Each is empty if there is no second screen.
    fine: Vec<&'a [i8]>,
    /// For each block, a bit for each row whose fine sketch has been fetched.
    fetched: Vec<u64>,
}

/// The survivors of one query in one block.
struct Mask {
    query: u32,
    block: u32,
    rows: u64,
}

struct Masks<'a, T> {
    limits: QueryLimits<'a, T>,
    fine: &'a [&'a [i8]],
    fetched: &'a mut [u64],
    /// For each query of the tile. Its fine sketch is fetched at its first survivor.
    has_survivors: [bool; TILE_ROWS],
    found: Vec<Mask>,
}

impl<T: Fn(usize) -> f64> Sink for Masks<'_, T> {
    #[inline(always)]
    fn begin_tile(&mut self) {
        self.limits.add_tile();
        self.has_survivors = [false; TILE_ROWS];
    }

    #[inline(always)]
    fn tile_limits(&self, first: usize) -> [i32; TILE_ROWS] {
        self.limits.of_tile(first)
    }

    #[inline(always)]
    fn push(&mut self, query: usize, block: usize, mask: u64, _: &Lanes) {
        if !std::mem::replace(&mut self.has_survivors[query % TILE_ROWS], true) {
            prefetch(self.limits.fine_query(query));
        }
        for lane in set_bits(mask & !self.fetched[block]) {
            prefetch(self.fine[block * BLOCK_ROWS + lane]);
        }
        self.fetched[block] |= mask;
        self.found.push(Mask {
            query: query as u32,
            block: block as u32,
            rows: mask,
        });
    }
}

impl<'a> GatheredSketches<'a> {
    /// There must be at least one row.
    pub fn new(rows: &[SketchRef<'a>]) -> Self {
        let coarse = Sketches::gather(rows);
        let fine_codes = |&(own, row): &SketchRef<'a>| -> &'a [i8] {
            own.fine.as_ref().map_or(&[], |fine| fine.codes(row))
        };
        let fine_errors = (rows.iter()).filter_map(|row| Some(row.0.fine.as_ref()?.max_error));
        Self {
            codes: Codes::new(&coarse.words, coarse.stride),
            bias: coarse.bias(),
            errors: RowErrors {
                coarse: coarse.max_error,
                fine: fine_errors.fold(0.0, f32::max),
            },
            fine: rows.iter().map(fine_codes).collect(),
            fetched: vec![0; rows.len().div_ceil(BLOCK_ROWS)],
        }
    }

    /// Returns the pairs of a query and a row that pass both screens and that `wanted` takes, with the
    /// rows below `end` and maybe a few more. `tau` gives each query's threshold. The queries and the
    /// rows must all have been made by `sketcher`.
    pub fn candidates(
        &mut self,
        kernel: Kernel,
        sketcher: &Sketcher,
        queries: &[SketchRef],
        tau: impl Fn(usize) -> f64,
        end: usize,
        wanted: impl Fn(usize, usize) -> bool,
    ) -> Vec<(usize, usize)> {
        let mut masks = Masks {
            limits: QueryLimits::new(sketcher, queries, self.errors, tau),
            fine: &self.fine,
            fetched: &mut self.fetched,
            has_survivors: [false; TILE_ROWS],
            found: Vec::with_capacity(queries.len()),
        };
        let bias = &self.bias[..end.div_ceil(BLOCK_ROWS)];
        with_isa!(kernel, isa => {
            self.codes.find_all(isa, queries, bias, &mut masks);
            isa.vectorize(#[inline(always)] || masks.refine(isa, wanted))
        })
    }
}

impl<T: Fn(usize) -> f64> Masks<'_, T> {
    #[inline(always)]
    fn refine(&self, isa: impl Isa, wanted: impl Fn(usize, usize) -> bool) -> Vec<(usize, usize)> {
        let mut pairs = Vec::new();
        for mask in &self.found {
            let query = mask.query as usize;
            let codes = self.limits.fine_query(query);
            let most = self.limits.of(query).distance;
            for lane in set_bits(mask.rows) {
                let row = mask.block as usize * BLOCK_ROWS + lane;
                if wanted(query, row) && isa.squared_distance(codes, self.fine[row]) <= most {
                    pairs.push((query, row));
                }
            }
        }
        pairs
    }
}
