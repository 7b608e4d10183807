//! A table's usable rows as a join sees them: sketches at hand, and vectors where they were.

use std::ops::Range;
use std::sync::Arc;

use datafusion_common::{Result, internal_datafusion_err};
use futures::TryStreamExt;
use sieve_dedup::Row;
use sieve_kernel::{Kernel, SketchRef, Sketcher, Sketches};

use super::Sameness;
use crate::index::Index;
use crate::index::transient::FLAT_ROWS;
use crate::search::Scorer;
use crate::vectors::{MemoryRows, RowSet};
use sieve_runtime::{Reservation, Resources};

/// A partition of the flat index times [`FLAT_ROWS`], plus a row of it. Ids ascend with positions.
pub(super) type RowId = u32;

/// Rows sketched at a time: few enough that they are still cached when read again.
const SKETCH_ROWS: usize = 192;

/// What rows are clustered by.
pub(super) enum Routing {
    None,
    Learned,
}

pub(super) struct Rows {
    pub kernel: Kernel,
    pub sameness: Sameness,
    /// About the least cosine of a match.
    pub typical_cosine: f64,
    /// For the screen.
    pub sketcher: Arc<Sketcher>,
    /// Gives the codes of [`Rows::route`].
    pub router: Arc<Sketcher>,
    chunks: Vec<Chunk>,
    _memory: Arc<Reservation>,
}

struct Chunk {
    vectors: RowSet,
    screen: Sketches,
    /// What rows are clustered by, if that is not `screen`.
    route: Option<Sketches>,
}

impl Rows {
    /// `None` if no row is usable.
    pub async fn sketch(
        resources: &Resources,
        index: &Arc<Index>,
        sameness: Sameness,
        routing: Routing,
    ) -> Result<Option<Arc<Self>>> {
        let Some(model) = index.model.clone() else {
            return Ok(None);
        };
        let kernel = resources.kernel;
        let usable = index.rows - index.unusable_rows();
        let dimension = index.dimension.unwrap_or(0);
        let memory = resources.memory.clone();
        let refine = memory.has_ample(2 * usable * dimension);
        let tau = sameness.test.tau();
        let tau = (sameness.scorer.as_ref()).map_or(tau, |scorer| scorer.typical_cosine(tau));
        let choose = move || {
            let router = match routing {
                Routing::None => return Ok((model.choose(kernel, tau, 1.0, refine), None)),
                Routing::Learned => model.router(kernel),
            };
            let share = screened_share(usable, tau);
            let fits = |wider: &Arc<Sketcher>| {
                usable * (wider.row_bytes() + router.row_bytes()) <= memory.free() * 2 / 3
            };
            Ok(
                match model
                    .wider_than(kernel, &router, tau, share, refine)
                    .filter(fits)
                {
                    Some(wider) => (wider, Some(router)),
                    None if refine && router.width() < dimension => {
                        (model.with_second_screen(kernel, &router), None)
                    }
                    None => (router, None),
                },
            )
        };
        let (sketcher, router) = resources.workers.run(choose).await?;
        let memory = Arc::new(resources.memory.reservation("the table's sketches"));
        let holder = Arc::clone(&memory);
        resources.progress.begin("sketching rows", Some(usable));
        let table = Arc::clone(index);
        let own = Arc::clone(&sketcher);
        let progress = Arc::clone(&resources.progress);
        let routed_by = Arc::clone(router.as_ref().unwrap_or(&sketcher));
        let sketch = move |at: usize| {
            let vectors = (table.partitions[at].loaded())
                .ok_or_else(|| internal_datafusion_err!("a self-join needs a transient index"))?;
            progress.advance(vectors.len());
            Chunk::new(kernel, vectors.clone(), &own, router.as_deref(), &holder)
        };
        let chunks = resources.workers.map(0..index.partitions.len(), sketch);
        Ok(Some(Arc::new(Self {
            kernel,
            sameness,
            typical_cosine: tau,
            sketcher,
            router: routed_by,
            chunks: chunks.try_collect().await?,
            _memory: memory,
        })))
    }

    pub fn len(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.vectors.len()).sum()
    }

    /// Every id is below this.
    pub fn id_limit(&self) -> usize {
        self.id_ranges().last().map_or(0, |ids| ids.end as usize)
    }

    /// All the ids, in ranges that each suit a task.
    pub fn id_ranges(&self) -> impl Iterator<Item = Range<RowId>> {
        (self.chunks.iter().zip((0..).step_by(FLAT_ROWS))).map(|(chunk, first): (_, usize)| {
            first as RowId..(first + chunk.vectors.len()) as RowId
        })
    }

    pub fn ids(&self) -> impl Iterator<Item = RowId> {
        self.id_ranges().flatten()
    }

    #[inline]
    fn locate(&self, id: RowId) -> (&Chunk, usize) {
        (
            &self.chunks[id as usize / FLAT_ROWS],
            id as usize % FLAT_ROWS,
        )
    }

    #[inline]
    pub fn position(&self, id: RowId) -> u32 {
        let (chunk, row) = self.locate(id);
        chunk.vectors.labels[row]
    }

    #[inline]
    pub fn screen(&self, id: RowId) -> SketchRef<'_> {
        let (chunk, row) = self.locate(id);
        (&chunk.screen, row)
    }

    #[inline]
    pub fn route(&self, id: RowId) -> SketchRef<'_> {
        let (chunk, row) = self.locate(id);
        (chunk.route.as_ref().unwrap_or(&chunk.screen), row)
    }

    pub fn routes(&self, ids: &[RowId]) -> Vec<SketchRef<'_>> {
        ids.iter().map(|&id| self.route(id)).collect()
    }

    #[inline]
    pub fn group(&self, id: RowId) -> u32 {
        match self.sameness.test.groups() {
            [] => 0,
            groups => groups[self.position(id) as usize],
        }
    }

    /// Whether the two rows may match, if their score is high enough.
    #[inline]
    pub fn allows(&self, a: RowId, b: RowId) -> bool {
        (self.sameness.test).allows(self.position(a), Row::Own(self.position(b)))
    }

    /// No match of `id` has a lower cosine with it.
    #[inline]
    pub fn least_cosine(&self, id: RowId) -> f64 {
        let Sameness { test, scorer } = &self.sameness;
        let least = |scorer: &Arc<dyn Scorer>| scorer.least_cosine(self.position(id), test.tau());
        scorer.as_ref().map_or(test.tau(), least)
    }

    /// Puts `ids`, which ascend, in order of group and then of id.
    pub fn sort_by_group(&self, ids: &mut [RowId]) {
        if !self.sameness.test.groups().is_empty() {
            ids.sort_unstable_by_key(|&id| (self.group(id), id));
        }
    }

    /// Where the group of `row` starts in `ids`, which are in order of group.
    pub fn start_of_group(&self, ids: &[RowId], row: RowId) -> usize {
        ids.partition_point(|&id| self.group(id) < self.group(row))
    }

    /// The memory that [`Rows::vectors`] takes for each row: none unless the table is on disk.
    pub fn load_bytes_per_row(&self) -> usize {
        self.chunks[0].vectors.load_bytes_per_row()
    }

    /// The vectors of `ids`. From disk each is read once, in the file's order.
    pub fn vectors(&self, ids: &[RowId]) -> Result<MemoryRows> {
        let pick = |ids: &[RowId]| {
            let picks = ids.iter().map(|&id| self.locate(id));
            self.chunks[0]
                .vectors
                .pick(picks.map(|(chunk, row)| (&chunk.vectors, row)))
        };
        if self.load_bytes_per_row() == 0 {
            return pick(ids).load();
        }
        let mut distinct = ids.to_vec();
        distinct.sort_unstable();
        distinct.dedup();
        let wanted = pick(&distinct);
        wanted.read_ahead();
        let places = ids
            .iter()
            .map(|id| distinct.partition_point(|other| other < id));
        Ok(wanted.load()?.select(places))
    }
}

impl Chunk {
    fn new(
        kernel: Kernel,
        vectors: RowSet,
        sketcher: &Sketcher,
        router: Option<&Sketcher>,
        memory: &Reservation,
    ) -> Result<Self> {
        let mut screen = sketcher.empty(vectors.len());
        let mut route = router.map(|router| router.empty(vectors.len()));
        for some in cut(0..vectors.len(), SKETCH_ROWS) {
            let loaded = vectors.select(some).load()?;
            let units = loaded.unit_rows(kernel, 0..loaded.len());
            sketcher.sketch(kernel, &units, &mut screen);
            if let Some((router, route)) = router.zip(route.as_mut()) {
                router.sketch(kernel, &units, route);
            }
        }
        for sketches in route.iter_mut().chain([&mut screen]) {
            memory.hold_all(sketches.slabs())?;
        }
        Ok(Self {
            vectors,
            screen,
            route,
        })
    }
}

/// About what share of a table's rows a clustered join screens each row with. Near a threshold of 1 that is
/// a few leaves, whatever the table's size. Lower down, ever more borders are within a row's reach.
fn screened_share(rows: usize, tau: f64) -> f64 {
    const NEAREST_ROWS: f64 = 1500.0;
    (NEAREST_ROWS / rows as f64 + 0.75 * (1.0 - tau).powi(2)).min(1.0)
}

/// Cuts `all` into ranges of at most `step`.
pub(super) fn cut(all: Range<usize>, step: usize) -> impl Iterator<Item = Range<usize>> + Send {
    (all.clone().step_by(step)).map(move |start| start..all.end.min(start + step))
}
