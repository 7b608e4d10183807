//! Learns from a sample which directions to sketch, and how many of them.

use std::cell::LazyCell;
use std::sync::{Arc, OnceLock};

use super::directions::{principal_directions, reproducible_directions};
use super::{Kernel, Next, PackedSketches, Sketcher, UnitRows};

/// Sketch widths to choose from, besides the full one.
const WIDTHS: [usize; 9] = [16, 24, 32, 48, 64, 96, 128, 192, 256];

/// Most searches need no more directions, and fewer are quicker to find.
const NARROW: usize = 64;

/// Enough to tell which rows are near each other, and one stretch of the screen.
const ROUTING_WIDTH: usize = 64;

/// What a survivor costs, in the screen's multiply-adds: a fixed part and a part for each dimension.
/// Measured at 256 dimensions, where an exact score takes about 240 ns, mostly in cache misses.
const EXACT_COST: (f64, f64) = (15_000.0, 120.0);
/// Likewise when the full-width sketches are compared first, at about 40 ns.
const REFINED_COST: (f64, f64) = (4_000.0, 16.0);
/// Likewise in [`GatheredSketches`](super::GatheredSketches), whose rows are in cache, at about 12 ns.
const GATHERED_COST: (f64, f64) = (1_000.0, 5.0);
/// The share of true matches that are charged for that. Most lie in clusters, where a query soon has
/// its k best and its limit rises. But where all pairs match, only the full width can use that limit.
const MATCHES_REFINED: f64 = 0.1;

/// The principal directions of one table, and its sketchers.
#[derive(Debug)]
pub struct SketchModel {
    /// The half of the sample that the directions were not learned from, and so do not flatter.
    sample: UnitRows,
    learning: UnitRows,
    /// For the narrow widths and for the others, each found on first use. Empty if that fails, and
    /// then the sketch has the full width.
    directions: [OnceLock<Vec<f32>>; 2],
    /// Narrowest first. The last has the full width.
    sketchers: Vec<(usize, OnceLock<Arc<Sketcher>>)>,
    fine: OnceLock<Arc<Sketcher>>,
    /// Each of the sketchers, followed by the fine one.
    refined: Vec<OnceLock<Arc<Sketcher>>>,
}

/// What a sketcher is chosen for: the arguments of [`SketchModel::choose`].
#[derive(Clone, Copy)]
struct Task {
    kernel: Kernel,
    tau: f64,
    screened_share: f64,
    refine: bool,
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
        widths.push(dimension);
        Self {
            sample: half(0),
            learning: half(1),
            directions: Default::default(),
            fine: OnceLock::new(),
            refined: vec![OnceLock::new(); widths.len()],
            sketchers: widths.into_iter().map(|w| (w, OnceLock::new())).collect(),
        }
    }

    fn sketcher(&self, kernel: Kernel, at: usize) -> &Arc<Sketcher> {
        let (dimension, (width, sketcher)) = (self.sample.dimension(), &self.sketchers[at]);
        sketcher.get_or_init(|| {
            let directions = match *width == dimension {
                true => None,
                false => self.directions(*width).get(..(width - 1) * dimension),
            };
            Arc::new(Sketcher::fit(
                kernel,
                &self.sample,
                directions.unwrap_or_default(),
            ))
        })
    }

    /// Enough for `width`, which is not the full one.
    fn directions(&self, width: usize) -> &[f32] {
        let widest = self.sketchers[self.sketchers.len() - 2].0;
        let count = if width > NARROW {
            widest
        } else {
            widest.min(NARROW)
        };
        self.directions[usize::from(width > NARROW)]
            .get_or_init(|| principal_directions(&self.learning, count).unwrap_or_default())
    }

    fn refined(&self, kernel: Kernel, at: usize) -> &Arc<Sketcher> {
        self.refined[at].get_or_init(|| self.with_second_screen(kernel, self.sketcher(kernel, at)))
    }

    pub fn with_second_screen(&self, kernel: Kernel, sketcher: &Sketcher) -> Arc<Sketcher> {
        let fine = (self.fine).get_or_init(|| Arc::new(Sketcher::fit_fine(kernel, &self.sample)));
        Arc::new(sketcher.refined_by(fine))
    }

    /// A narrow sketcher whose codes are the same on every processor, so that they may decide which
    /// rows are compared. The others' need only be lossless.
    pub fn router(&self, kernel: Kernel) -> Arc<Sketcher> {
        let directions = match self.sample.dimension() > ROUTING_WIDTH && self.learning.len() > 0 {
            true => reproducible_directions(kernel, &self.learning, ROUTING_WIDTH - 1),
            false => Vec::new(),
        };
        Arc::new(Sketcher::fit(kernel, &self.sample, &directions))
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
        let task = Task {
            kernel,
            tau,
            screened_share,
            refine,
        };
        let best = self.cheapest(task, None).unwrap_or(0);
        self.chosen(task, best)
    }

    /// Like [`SketchModel::choose`], for a caller that makes `narrow` sketches anyway and screens
    /// [`GatheredSketches`](super::GatheredSketches). `None` if no wider ones are worth making too.
    pub fn wider_than(
        &self,
        kernel: Kernel,
        narrow: &Sketcher,
        tau: f64,
        screened_share: f64,
        refine: bool,
    ) -> Option<Arc<Sketcher>> {
        let task = Task {
            kernel,
            tau,
            screened_share,
            refine,
        };
        Some(self.chosen(task, self.cheapest(task, Some(narrow))?))
    }

    fn chosen(&self, task: Task, at: usize) -> Arc<Sketcher> {
        Arc::clone(match task.refine && at < self.sketchers.len() - 1 {
            true => self.refined(task.kernel, at),
            false => self.sketcher(task.kernel, at),
        })
    }

    /// The place of the sketcher that costs least, among those that are wider and cheaper than `rival`.
    fn cheapest(&self, task: Task, rival: Option<&Sketcher>) -> Option<usize> {
        /// About what is left of a saving after a second sketch is made of every row.
        const WORTH_CHANGING: f64 = 0.7;
        let Task {
            kernel,
            tau,
            screened_share,
            refine,
        } = task;
        let (dimension, full) = (self.sample.dimension(), self.sketchers.len() - 1);
        let survivors = |sketcher: &Sketcher| {
            self.surviving_share(kernel, sketcher, tau)
                .min(screened_share)
        };
        let matches = LazyCell::new(|| survivors(self.sketcher(kernel, full)));
        let (fixed, each) = match (refine, rival) {
            (false, _) => EXACT_COST,
            (true, None) => REFINED_COST,
            (true, Some(_)) => GATHERED_COST,
        };
        let cost = |sketcher: &Sketcher| {
            let charged = match (refine, sketcher.width() >= dimension) {
                (true, true) => 0.0,
                (true, false) => survivors(sketcher) - (1.0 - MATCHES_REFINED) * *matches,
                (false, _) => survivors(sketcher),
            };
            screened_share * sketcher.width() as f64
                + charged.max(0.0) * (fixed + each * dimension as f64)
        };
        let (mut least, mut best) = (
            rival.map_or(f64::INFINITY, |rival| WORTH_CHANGING * cost(rival)),
            None,
        );
        let wider = (self.sketchers.iter().enumerate())
            .filter(|(_, own)| own.0 > rival.map_or(0, Sketcher::width));
        for (at, &(width, _)) in wider {
            // Only this rules out the wider ones: while nearly all pairs survive, cost rises with
            // width, and then it falls.
            if screened_share * width as f64 >= least {
                break;
            }
            let cost = cost(self.sketcher(kernel, at));
            if cost < least {
                (least, best) = (cost, Some(at));
            }
        }
        best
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
