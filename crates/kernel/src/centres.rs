//! Centres of clusters of sketches. All that is asked of them is answered in integers.
//!
//! A sketch `x` *scores* `x·c - |c|²/2` for a centre `c`, so the nearest scores most.

use super::codes::Codes;
use super::limits::STOPPED;
use super::packed::{BLOCK_ROWS, Lanes, TILE_ROWS, set_bits};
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

struct Floors<'a, F> {
    floors: &'a [i32],
    each: F,
}

impl<F: FnMut(usize, Scored)> Sink for Floors<'_, F> {
    #[inline(always)]
    fn tile_limits(&self, first: usize) -> [i32; TILE_ROWS] {
        // Padding scores the very least.
        std::array::from_fn(|q| {
            self.floors
                .get(first + q)
                .map_or(STOPPED, |floor| (*floor).max(i32::MIN + 1))
        })
    }

    #[inline(always)]
    fn push(&mut self, row: usize, block: usize, mask: u64, scores: &Lanes) {
        for lane in set_bits(mask) {
            let scored = Scored {
                centre: (block * BLOCK_ROWS + lane) as u32,
                score: scores.0[lane],
            };
            (self.each)(row, scored);
        }
    }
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

    /// The score of `row` for each centre.
    pub fn scores(&self, kernel: Kernel, row: SketchRef) -> Vec<i32> {
        let mut all = Vec::new();
        with_isa!(kernel, isa => self.score_all(isa, &[row], &self.bias, #[inline(always)] |_, scores| {
            all.extend_from_slice(&bytemuck::cast_slice(scores)[..self.len()]);
        }));
        all
    }

    /// The `count` nearest centres of each row, nearest first, one row after another. Ties go to
    /// the earlier. `count` is at most the number of centres.
    pub fn nearest(&self, kernel: Kernel, rows: &[SketchRef], count: usize) -> Vec<Scored> {
        let (mut keys, mut nearest) = (Vec::new(), Vec::with_capacity(rows.len() * count));
        let scored = |key: Key| Scored {
            centre: key.index() as u32,
            score: key.score(),
        };
        with_isa!(kernel, isa => self.score_all(isa, rows, &self.bias, #[inline(always)] |_, scores| {
            match count {
                ..=select::ONE_BY_ONE => for _ in 0..count {
                    nearest.push(scored(select::take_best(isa, scores)));
                },
                _ => {
                    select::best(isa, scores, count, 0, &mut keys);
                    nearest.extend(keys[..count].iter().copied().map(scored));
                }
            }
        }));
        nearest
    }

    /// Calls `each(row, centre)` wherever a row's score plus the centre's bonus reaches
    /// the row's floor. `bonuses` may be empty.
    pub fn reaching(
        &self,
        kernel: Kernel,
        rows: &[SketchRef],
        floors: &[i32],
        bonuses: &[i32],
        each: impl FnMut(usize, Scored),
    ) {
        let mut bias = self.bias.clone();
        for (bias, bonus) in bytemuck::cast_slice_mut::<_, i32>(&mut bias)
            .iter_mut()
            .zip(bonuses)
        {
            *bias += bonus;
        }
        let mut sink = Floors { floors, each };
        with_isa!(kernel, isa => self.codes.find_all(isa, rows, &bias, &mut sink));
    }

    #[inline(always)]
    fn score_all<I: Isa>(
        &self,
        isa: I,
        rows: &[SketchRef],
        bias: &[Lanes],
        each: impl FnMut(usize, &mut [Lanes]),
    ) {
        let query = |at: usize| rows[at].0.row(rows[at].1);
        isa.vectorize(
            #[inline(always)]
            || self.codes.score_all(isa, rows.len(), query, bias, each),
        );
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
