//! Learns from a sample which directions to sketch, and how many of them.

use std::cell::LazyCell;
use std::sync::{Arc, OnceLock};

use nalgebra::DMatrix;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::unit::UNIT;
use super::{Kernel, Next, PackedSketches, Sketcher, UnitRows};

/// Sketch widths to choose from, besides the full one.
const WIDTHS: [usize; 9] = [16, 24, 32, 48, 64, 96, 128, 192, 256];

/// Rounds of subspace iteration. A rough basis is as safe as a perfect one, and nearly as tight.
const ROUNDS: usize = 3;

/// What a survivor costs, in the screen's multiply-adds: a fixed part and a part for each dimension.
/// Measured at 256 dimensions, where an exact score takes about 240 ns, mostly in cache misses.
const EXACT_COST: (f64, f64) = (15_000.0, 120.0);
/// Likewise when the full-width sketches are compared first, at about 40 ns.
const REFINED_COST: (f64, f64) = (4_000.0, 16.0);
/// The share of true matches that are charged for that. Most lie in clusters, where a query soon has
/// its k best and its limit rises. But where all pairs match, only the full width can use that limit.
const MATCHES_REFINED: f64 = 0.1;

/// The principal directions of one table, and its sketchers.
#[derive(Debug)]
pub struct SketchModel {
    /// The half of the sample that the directions were not learned from, and so do not flatter.
    sample: UnitRows,
    directions: Vec<f32>,
    /// Narrowest first. The last has the full width.
    sketchers: Vec<(usize, OnceLock<Arc<Sketcher>>)>,
    /// Each of those, followed by the last.
    refined: Vec<OnceLock<Arc<Sketcher>>>,
}

impl SketchModel {
    /// How many distinct rows to fit on.
    pub fn sample_size(dimension: usize) -> usize {
        ((4 << 20) / dimension).clamp(1024, 5120)
    }

    pub fn fit(sample: UnitRows) -> Self {
        let dimension = sample.dimension();
        let half = |first: usize| {
            UnitRows::from_rounded(
                dimension,
                (first..sample.len()).step_by(2).map(|row| sample.row(row)),
            )
        };
        // A width must save enough to pay for its projection, and have rows to be learned from.
        let worthwhile = |&width: &usize| width * 4 <= dimension * 3 && width * 8 <= sample.len();
        let mut widths: Vec<usize> = WIDTHS.into_iter().filter(worthwhile).collect();
        let directions = widths
            .last()
            .and_then(|&widest| principal_directions(&half(1), widest));
        if directions.is_none() {
            widths.clear();
        }
        widths.push(dimension);
        Self {
            sample: half(0),
            directions: directions.unwrap_or_default(),
            refined: vec![OnceLock::new(); widths.len()],
            sketchers: widths.into_iter().map(|w| (w, OnceLock::new())).collect(),
        }
    }

    fn sketcher(&self, kernel: Kernel, at: usize) -> &Arc<Sketcher> {
        let (dimension, (width, sketcher)) = (self.sample.dimension(), &self.sketchers[at]);
        let count = if *width == dimension { 0 } else { width - 1 };
        sketcher.get_or_init(|| {
            Arc::new(Sketcher::fit(
                kernel,
                &self.sample,
                &self.directions[..count * dimension],
            ))
        })
    }

    fn refined(&self, kernel: Kernel, at: usize) -> &Arc<Sketcher> {
        let full = self.sketcher(kernel, self.sketchers.len() - 1);
        self.refined[at].get_or_init(|| Arc::new(self.sketcher(kernel, at).refined_by(full)))
    }

    /// Every sketcher that can be chosen.
    #[cfg(test)]
    pub(super) fn sketchers(&self, kernel: Kernel) -> impl Iterator<Item = &Arc<Sketcher>> {
        (0..self.sketchers.len())
            .flat_map(move |at| [self.sketcher(kernel, at), self.refined(kernel, at)])
    }

    /// The sketcher that costs least at `tau` when a query screens `screened_share` of the table.
    /// Survivors lie near their query, so nearly all of them are in that share. Only with `refine`
    /// may it add full-width sketches, which take a quarter of the memory of the vectors.
    pub fn choose(
        &self,
        kernel: Kernel,
        tau: f64,
        screened_share: f64,
        refine: bool,
    ) -> Arc<Sketcher> {
        let dimension = self.sample.dimension();
        let survivors = |at| {
            self.surviving_share(kernel, self.sketcher(kernel, at), tau)
                .min(screened_share)
        };
        let (fixed, each) = if refine { REFINED_COST } else { EXACT_COST };
        let full = self.sketchers.len() - 1;
        let matches = LazyCell::new(|| survivors(full));
        let (mut least, mut best) = (f64::INFINITY, 0);
        for (at, &(width, _)) in self.sketchers.iter().enumerate() {
            let screen_cost = screened_share * width as f64;
            // Only this rules out the wider ones: while nearly all pairs survive, cost rises with
            // width, and then it falls.
            if screen_cost >= least {
                break;
            }
            let charged = match (refine, at == full) {
                (true, true) => 0.0,
                (true, false) => survivors(at) - (1.0 - MATCHES_REFINED) * *matches,
                (false, _) => survivors(at),
            };
            let cost = screen_cost + charged.max(0.0) * (fixed + each * dimension as f64);
            if cost < least {
                (least, best) = (cost, at);
            }
        }
        Arc::clone(match refine && best < full {
            true => self.refined(kernel, best),
            false => self.sketcher(kernel, best),
        })
    }

    fn surviving_share(&self, kernel: Kernel, sketcher: &Sketcher, tau: f64) -> f64 {
        /// At a low threshold nearly all pairs survive, and counting on would only take time.
        const ENOUGH: usize = 20_000;
        let mut sketches = sketcher.empty(self.sample.len());
        sketcher.sketch(kernel, &self.sample, &mut sketches);
        let rows = 0..sketches.len();
        let queries: Vec<_> = rows.map(|row| (&sketches, row)).collect();
        let (packed, mut survivors, mut pairs) =
            (PackedSketches::new(sketches.clone()), 0_usize, 0);
        for queries in queries.chunks(96) {
            packed.screen(kernel, sketcher, queries, tau, |query, row| {
                survivors += usize::from(queries[query].1 != row);
                Next::Continue
            });
            pairs += queries.len() * sketches.len();
            if survivors >= ENOUGH {
                break;
            }
        }
        survivors as f64 / pairs.max(1) as f64
    }
}

/// The `count` orthonormal directions in which `sample` is longest, one after another.
fn principal_directions(sample: &UnitRows, count: usize) -> Option<Vec<f32>> {
    let dimension = sample.dimension();
    let columns = DMatrix::from_fn(dimension, sample.len(), |at, row| {
        f32::from(sample.row(row)[at]) / UNIT as f32
    });
    let rows = columns.transpose();
    let mut random = ChaCha8Rng::seed_from_u64(0);
    let mut basis = DMatrix::from_fn(dimension, count, |_, _| random.random_range(-1.0..1.0));
    for _ in 0..ROUNDS {
        basis = (&columns * (&rows * basis)).qr().q();
    }
    let coordinates = &rows * &basis;
    let spread = (coordinates.transpose() * coordinates).try_symmetric_eigen(1e-6, 100 * count)?;
    let mut order: Vec<usize> = (0..count).collect();
    order.sort_by(|&a, &b| spread.eigenvalues[b].total_cmp(&spread.eigenvalues[a]));
    let directions = basis * spread.eigenvectors.select_columns(&order);
    // A degenerate sample can break the factorisations, and 16 bits hold only unit directions.
    let sound = (directions.column_iter()).all(|direction| (direction.norm() - 1.0).abs() < 0.01);
    sound.then(|| directions.as_slice().to_vec())
}
