//! Centres of clusters of sketches. All that is asked of them is answered in integers.
//!
//! A sketch `x` *scores* `x·c - |c|²/2` for a centre `c`, so the nearest scores most.

use super::codes::{Codes, copy_query};
use super::limits::STOPPED;
use super::packed::{BLOCK_ROWS, Lanes, Survivors, TILE_ROWS, set_bits, tile_of};
use super::screen::Sink;
use super::select::{self, Key};
use super::sketch::{SketchRef, Sketches};
use super::{Isa, Kernel, with_isa};

/// Some sketches, packed to be scored against.
#[derive(Debug)]
pub struct Centres {
    codes: Codes,
    bias: Vec<Lanes>,
}

/// A centre, by its place, and a sketch's score for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scored {
    pub centre: u32,
    pub score: i32,
}

/// Rows that are scored for one set of centres after another. They are copied once into the form that the
/// kernel wants, and no set allocates, because most sets are small and meet only a few of the rows.
pub struct RowScorer {
    kernel: Kernel,
    codes: Vec<i32>,
    /// How many words a row has.
    words: usize,
    /// This holds one set's biases, or one row's scores for it.
    lanes: Vec<Lanes>,
    found: Box<Survivors>,
}

impl Centres {
    /// There must be at least one.
    pub fn new(sketches: &Sketches) -> Self {
        Self {
            codes: Codes::new(&sketches.words, sketches.stride),
            bias: sketches.bias(),
        }
    }

    pub fn len(&self) -> usize {
        self.codes.packed.len()
    }

    /// The `count` nearest centres of each row, nearest first, one row after another. Ties go to
    /// the earlier. `count` is at most the number of centres.
    pub fn nearest(&self, kernel: Kernel, rows: &[SketchRef], count: usize) -> Vec<Scored> {
        let (mut keys, mut nearest) = (Vec::new(), Vec::with_capacity(rows.len() * count));
        let scored = |key: Key| Scored {
            centre: key.index() as u32,
            score: key.score(),
        };
        let query = |at: usize| rows[at].0.row(rows[at].1);
        let one_by_one = count == 1 || count * self.bias.len() <= select::BLOCKS_ONE_BY_ONE;
        with_isa!(kernel, isa => isa.vectorize(#[inline(always)] || {
            self.codes.score_all(isa, rows.len(), query, &self.bias, #[inline(always)] |_, scores| {
                if one_by_one {
                    for _ in 0..count {
                        nearest.push(scored(select::take_best(isa, scores)));
                    }
                } else {
                    select::best(isa, scores, count, 0, &mut keys);
                    nearest.extend(keys[..count].iter().copied().map(scored));
                }
            });
        }));
        nearest
    }
}

impl RowScorer {
    /// There must be at least one row.
    pub fn new(kernel: Kernel, rows: &[SketchRef]) -> Self {
        let words = rows[0].0.stride;
        let mut codes = vec![0; rows.len() * words];
        // The rows may be scattered in memory. Copied in one short loop, their cache misses overlap.
        with_isa!(kernel, isa => {
            for (&(sketches, row), out) in rows.iter().zip(codes.chunks_exact_mut(words)) {
                copy_query(isa, sketches.row(row), out);
            }
        });
        Self {
            kernel,
            codes,
            words,
            lanes: Vec::new(),
            found: Box::new(Survivors::NONE),
        }
    }

    /// Returns the score of one row for each of `centres`.
    pub fn scores(&mut self, row: usize, centres: &Centres) -> &[i32] {
        let tile = tile_of(self.codes.chunks_exact(self.words).skip(row).take(1));
        let blocks = centres.bias.len();
        self.lanes.resize(blocks, Lanes::ZERO);
        with_isa!(self.kernel, isa => {
            isa.score::<1>(&tile, &centres.codes, &centres.bias, 0..blocks, &mut self.lanes);
        });
        &bytemuck::cast_slice(&self.lanes)[..centres.len()]
    }

    /// Calls `each(row, centre)` wherever the score of one of `some` rows, plus the centre's bonus, reaches
    /// that row's floor. `bonuses` may be empty.
    pub fn reaching(
        &mut self,
        some: &[usize],
        centres: &Centres,
        bonuses: &[i32],
        floor: impl Fn(usize) -> i32,
        mut each: impl FnMut(usize, Scored),
    ) {
        let Self {
            codes,
            words,
            lanes: bias,
            found,
            ..
        } = self;
        bias.clone_from(&centres.bias);
        with_isa!(self.kernel, isa => isa.vectorize(#[inline(always)] || {
            for (bias, bonus) in bytemuck::cast_slice_mut::<_, i32>(bias).iter_mut().zip(bonuses) {
                *bias += bonus;
            }
            for own in some.chunks(TILE_ROWS) {
                let tile = tile_of(own.iter().map(|&row| &codes[row * *words..][..*words]));
                let mut limits = [STOPPED; TILE_ROWS];
                for (limit, &row) in limits.iter_mut().zip(own) {
                    // Padding scores the very least.
                    *limit = floor(row).max(i32::MIN + 1);
                }
                let mut sink = Reaching { rows: own, limits, each: &mut each };
                centres.codes.find_in_blocks(isa, &tile, 0..own.len(), bias, found, &mut sink);
            }
        }));
    }
}

/// Hands on the survivors of one tile of [`RowScorer::reaching`].
struct Reaching<'a, E> {
    rows: &'a [usize],
    limits: [i32; TILE_ROWS],
    each: &'a mut E,
}

impl<E: FnMut(usize, Scored)> Sink for Reaching<'_, E> {
    #[inline(always)]
    fn tile_limits(&self, _: usize) -> [i32; TILE_ROWS] {
        self.limits
    }

    #[inline(always)]
    fn push(&mut self, query: usize, block: usize, mask: u64, scores: &Lanes) {
        for lane in set_bits(mask) {
            let centre = (block * BLOCK_ROWS + lane) as u32;
            let score = scores.0[lane];
            (self.each)(self.rows[query], Scored { centre, score });
        }
    }
}

impl Kernel {
    /// The score of `row` for `centre`, as [`Centres`] gives it.
    pub fn centre_score(self, row: SketchRef, centre: SketchRef) -> i32 {
        let (a, b) = (row.0.codes(row.1), centre.0.codes(centre.1));
        let product = self.vectorize(
            #[inline(always)]
            || {
                let products = a.iter().zip(b).map(|(&a, &b)| i32::from(a) * i32::from(b));
                products.fold(0, i32::wrapping_add)
            },
        );
        product - centre.0.measures[centre.1].squared_length / 2
    }
}
