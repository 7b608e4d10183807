//! The screen: which rows of a partition can still match which queries, from sketches alone.
//!
//! Sketches `a` and `b` are within `r` when `a·b - |b|²/2 ≥ (|a|² - r²)/2`. The left side is a
//! row's *score*, one multiply-add chain that starts at the row's bias. The right side is the
//! query's *limit*.

use super::packed::{
    BLOCK_ROWS, Lanes, Packed, Survivors, TILE_ROWS, fill_tile, for_tile_rows, set_bits,
};
use super::sketch::{Measure, Sketcher, Sketches};
use super::{Isa, Kernel, with_isa};

/// What a query wants after it has seen a survivor.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Next {
    Continue,
    /// Only rows that may be at least this similar.
    Above(f64),
    Stop,
}

/// Receives the pairs that pass the screen, as a query's place in the list and a row.
pub(crate) trait Visitor {
    /// A query's rows come in order.
    fn visit(&mut self, query: usize, row: usize) -> Next;

    /// Called a little before the query's first visit, so that its vector can be on its way.
    fn expect_query(&self, _query: usize) {}

    /// Likewise, before each run of visits to the row.
    fn expect_row(&self, _row: usize) {}
}

impl<F: FnMut(usize, usize) -> Next> Visitor for F {
    fn visit(&mut self, query: usize, row: usize) -> Next {
        self(query, row)
    }
}

/// A partition's sketches, laid out for the dot-product instructions.
#[derive(Debug)]
pub(crate) struct PackedSketches {
    codes: Packed,
    bias: Vec<Lanes>,
    /// The bias when queries are offset by 128.
    unsigned_bias: Vec<Lanes>,
    max_error: f64,
}

/// No score is this high, so a query with this limit has no survivors.
const STOPPED: i32 = i32::MAX;

/// A block with more survivors is in a dense cluster, whose rows are soon all in cache.
const MAX_ANNOUNCED: usize = 24;

impl PackedSketches {
    pub fn new(sketches: &Sketches) -> Self {
        let codes = Packed::new(&sketches.words, sketches.stride);
        // Padding rows score below every limit.
        let mut bias = vec![Lanes([i32::MIN; BLOCK_ROWS]); codes.block_count()];
        let mut unsigned_bias = bias.clone();
        let mut max_error = 0.0_f32;
        for (row, measure) in sketches.measures.iter().enumerate() {
            let bytes: &[i8] = bytemuck::cast_slice(sketches.row(row));
            let sum: i32 = bytes.iter().map(|&code| i32::from(code)).sum();
            let (block, lane) = (row / BLOCK_ROWS, row % BLOCK_ROWS);
            bias[block].0[lane] = -(measure.squared_length / 2);
            unsigned_bias[block].0[lane] = bias[block].0[lane] - 128 * sum;
            max_error = max_error.max(measure.error);
        }
        Self {
            codes,
            bias,
            unsigned_bias,
            max_error: max_error.into(),
        }
    }

    /// The memory that `rows` sketches of `width` codes take.
    pub fn bytes_for(rows: usize, width: usize) -> usize {
        rows.next_multiple_of(BLOCK_ROWS) * (width + 2 * size_of::<i32>())
    }

    /// Visits each pair that may be at least `tau` similar. Each query is a row of some sketches
    /// made by `sketcher`, as these were.
    pub fn screen(
        &self,
        kernel: Kernel,
        sketcher: &Sketcher,
        queries: &[(&Sketches, usize)],
        tau: f64,
        visit: impl FnMut(usize, usize) -> Next,
    ) {
        self.screen_into(kernel, sketcher, queries, tau, &mut { visit });
    }

    pub fn screen_into(
        &self,
        kernel: Kernel,
        sketcher: &Sketcher,
        queries: &[(&Sketches, usize)],
        tau: f64,
        visitor: &mut impl Visitor,
    ) {
        let (stride, radius) = (self.codes.words(), sketcher.radius(tau));
        // Gathered first, so that the cache misses of scattered queries overlap.
        let mut words = Vec::with_capacity(queries.len() * stride);
        let mut measures = Vec::with_capacity(queries.len());
        for &(sketches, row) in queries {
            words.extend_from_slice(sketches.row(row));
            measures.push(sketches.measures[row]);
        }
        let mut pass = Pass {
            rows: self,
            sketcher,
            tile: vec![[0; TILE_ROWS]; stride],
            first_query: 0,
            measures: &[],
            limits: [STOPPED; TILE_ROWS],
        };
        let found = &mut [Survivors::NONE, Survivors::NONE];
        for (words, measures) in words
            .chunks(TILE_ROWS * stride)
            .zip(measures.chunks(TILE_ROWS))
        {
            pass.measures = measures;
            pass.limits = std::array::from_fn(|q| {
                measures.get(q).map_or(STOPPED, |&m| self.limit(m, radius))
            });
            with_isa!(kernel, isa => pass.run(isa, words, found, visitor));
            pass.first_query += TILE_ROWS;
        }
    }

    fn limit(&self, query: Measure, radius: f64) -> i32 {
        let radius = radius + f64::from(query.error) + self.max_error;
        let limit = (f64::from(query.squared_length) - radius * radius) / 2.0;
        // The cast rounds toward zero and saturates.
        ((limit - 1.0) as i32).max(i32::MIN + 1)
    }
}

/// One tile of queries against all of a partition.
struct Pass<'a> {
    rows: &'a PackedSketches,
    sketcher: &'a Sketcher,
    tile: Vec<[i32; TILE_ROWS]>,
    first_query: usize,
    measures: &'a [Measure],
    limits: [i32; TILE_ROWS],
}

impl Pass<'_> {
    /// A survivor's vector is nearly always a cache miss. So a block's survivors are announced at
    /// once, and visited only when the next such block has been found.
    fn run<I: Isa>(
        &mut self,
        isa: I,
        words: &[i32],
        [found, waiting]: &mut [Survivors; 2],
        visitor: &mut impl Visitor,
    ) {
        let (bias, flip) = match I::UNSIGNED_QUERIES {
            true => (&self.rows.unsigned_bias, i32::from_ne_bytes([0x80; 4])),
            false => (&self.rows.bias, 0),
        };
        let codes = &self.rows.codes;
        fill_tile(&mut self.tile, words.chunks_exact(codes.words()), flip);
        let (mut found, mut waiting) = (found, waiting);
        let (mut waiting_block, mut announced) = (None::<usize>, [false; TILE_ROWS]);
        while self.limits != [STOPPED; TILE_ROWS] {
            let next = waiting_block.map_or(0, |block| block + 1);
            let block = for_tile_rows!(
                self.measures.len(),
                isa.find_survivors(&self.tile, &self.limits, codes, bias, next, found)
            );
            if let Some(block) = block {
                let masks = &found.masks[..self.measures.len()];
                for (q, _) in masks.iter().enumerate().filter(|(_, mask)| **mask != 0) {
                    if !std::mem::replace(&mut announced[q], true) {
                        visitor.expect_query(self.first_query + q);
                    }
                }
                let rows = masks.iter().fold(0, |rows, mask| rows | mask);
                set_bits(rows)
                    .take(MAX_ANNOUNCED)
                    .for_each(|lane| visitor.expect_row(block * BLOCK_ROWS + lane));
            }
            if let Some(block) = waiting_block {
                self.visit(block, waiting, visitor);
            }
            if block.is_none() {
                break;
            }
            std::mem::swap(&mut found, &mut waiting);
            waiting_block = block;
        }
    }

    fn visit(&mut self, block: usize, found: &Survivors, visitor: &mut impl Visitor) {
        for (q, (&measure, limit)) in self.measures.iter().zip(&mut self.limits).enumerate() {
            for lane in set_bits(found.masks[q]) {
                // The limit may have risen since the block was multiplied.
                if found.scores[q].0[lane] >= *limit {
                    *limit = match visitor.visit(self.first_query + q, block * BLOCK_ROWS + lane) {
                        Next::Continue => *limit,
                        Next::Above(floor) => self.rows.limit(measure, self.sketcher.radius(floor)),
                        Next::Stop => STOPPED,
                    };
                }
            }
        }
    }
}
