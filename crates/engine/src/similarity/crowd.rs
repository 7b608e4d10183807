//! The vectors of the rows that have too many matches to list, and a screen for comparing them with each other.

use std::ops::ControlFlow;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion_common::Result;
use futures::TryStreamExt;
use sieve_dedup::{Blocks, Crowd, PairTest};
use sieve_kernel::{Kernel, Next, PackedSketches, SketchModel, Sketcher, Sketches};
use sieve_runtime::{Reservation, Resources};

use super::Tables;
use crate::index::gather;
use crate::search::Scorer;
use crate::vectors::{MemoryRows, sample_positions};

pub(super) struct VectorCrowd {
    kernel: Kernel,
    positions: Vec<u32>,
    vectors: MemoryRows,
    /// It is fitted to the crowd alone, which may fill a tiny part of the table's space.
    model: SketchModel,
    scorer: Option<Arc<dyn Scorer>>,
    _memory: Reservation,
}

impl VectorCrowd {
    /// Brings the table's vectors at `positions` together.
    pub async fn gather(
        resources: &Resources,
        tables: &Tables,
        positions: Vec<u32>,
    ) -> Result<Self> {
        let kernel = resources.kernel;
        let scorer = tables.scorer();
        let memory = resources.memory.reservation("the rows of dense clusters");
        let vectors = gather(resources, &tables.own.indexes, &positions, &memory).await?;
        let fit = move || {
            // One core fits the model, so a small crowd gets a small sample.
            let most = SketchModel::sample_size(vectors.dimension());
            let size = most.min((positions.len() / 32).max(1024));
            let sample = sample_positions(positions.len(), size).into_iter();
            Ok(Self {
                model: SketchModel::fit(vectors.unit_rows(kernel, sample.map(|at| at as usize))),
                kernel,
                positions,
                vectors,
                scorer,
                _memory: memory,
            })
        };
        resources.workers.run(fit).await
    }
}

#[async_trait]
impl Crowd for VectorCrowd {
    async fn blocks(
        self: Arc<Self>,
        resources: &Resources,
        test: &PairTest,
        members: Vec<Vec<usize>>,
    ) -> Result<Arc<dyn Blocks>> {
        let kernel = self.kernel;
        let tau = test.tau();

        let least_cosine = self.scorer.as_ref().map_or(tau, |scorer| {
            let each = (self.positions.iter()).map(|&at| scorer.least_cosine(at, tau));
            each.fold(1.0, f64::min)
        });
        let crowd = Arc::clone(&self);
        let choose = move || Ok(crowd.model.choose(kernel, least_cosine, 1.0, false));
        let sketcher = resources.workers.run(choose).await?;
        let memory = Arc::new(
            resources
                .memory
                .reservation("the sketches of dense clusters"),
        );
        let holder = Arc::clone(&memory);
        let shared = Arc::clone(&sketcher);
        let sketch = move |members: Vec<usize>| {
            let mut sketches = shared.empty(members.len());
            let units = self.vectors.unit_rows(kernel, members.into_iter());
            shared.sketch(kernel, &units, &mut sketches);
            let mut packed = PackedSketches::new(sketches.clone());
            holder.hold_all(packed.slabs())?;
            holder.hold_all(sketches.slabs())?;
            Ok(SketchedBlock { sketches, packed })
        };
        Ok(Arc::new(SketchedBlocks {
            blocks: resources.workers.map(members, sketch).try_collect().await?,
            kernel,
            sketcher,
            least_cosine,
            _memory: memory,
        }))
    }

    fn score(&self, a: usize, b: usize) -> Result<f64> {
        match &self.scorer {
            Some(scorer) => scorer.score(self.positions[a], self.positions[b]),
            None => Ok(self.kernel.cosine(self.vectors.get(a), self.vectors.get(b))),
        }
    }
}

struct SketchedBlocks {
    blocks: Vec<SketchedBlock>,
    kernel: Kernel,
    sketcher: Arc<Sketcher>,
    least_cosine: f64,
    _memory: Arc<Reservation>,
}

/// A block's sketches in both layouts, since its rows are screened and are screened against.
struct SketchedBlock {
    sketches: Sketches,
    packed: PackedSketches,
}

impl Blocks for SketchedBlocks {
    fn candidates(
        &self,
        own: usize,
        rows: &[usize],
        other: usize,
        visit: &mut dyn FnMut(usize, usize) -> ControlFlow<()>,
    ) {
        let sketches = &self.blocks[own].sketches;
        let queries: Vec<_> = rows.iter().map(|&row| (sketches, row)).collect();
        let visit = |query: usize, row| match visit(rows[query], row) {
            ControlFlow::Continue(()) => Next::Continue,
            ControlFlow::Break(()) => Next::Stop,
        };
        let packed = &self.blocks[other].packed;
        packed.screen(
            self.kernel,
            &self.sketcher,
            &queries,
            self.least_cosine,
            visit,
        );
    }
}
