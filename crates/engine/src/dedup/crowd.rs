//! The rows with too many matches to list, in blocks that can be compared with each other.

use std::sync::Arc;

use datafusion_common::Result;
use futures::TryStreamExt;

use crate::runtime::{Reservation, Resources};
use crate::search::Scorer;
use crate::vectors::{MemoryRows, sample_positions};
use sieve_kernel::{Kernel, Next, PackedSketches, SketchModel, Sketcher, Sketches};

pub(super) const BLOCK_ROWS: usize = 2048;

/// What scores some rows in place of the cosine, and their positions.
type Scored = Option<(Arc<dyn Scorer>, Vec<u32>)>;

pub struct Crowd {
    /// Ascending.
    pub(super) ranks: Vec<u32>,
    vectors: MemoryRows,
    /// Rows match only within a group.
    groups: Vec<u32>,
    /// Fitted to the crowd alone, which may fill a tiny part of the table's space.
    model: SketchModel,
    pub(super) scored: Scored,
    _memory: Reservation,
}

impl Crowd {
    pub fn new(
        kernel: Kernel,
        ranks: Vec<u32>,
        vectors: MemoryRows,
        groups: Vec<u32>,
        memory: Reservation,
    ) -> Self {
        let sample = sample_positions(ranks.len(), SketchModel::sample_size(vectors.dimension()));
        let model =
            SketchModel::fit(vectors.unit_rows(kernel, sample.iter().map(|&at| at as usize)));
        Self {
            ranks,
            vectors,
            groups,
            model,
            scored: None,
            _memory: memory,
        }
    }

    /// A block for each list of members, which are indexes into the ranks.
    pub(super) async fn blocks(
        self: &Arc<Self>,
        resources: &Resources,
        tau: f64,
        members: Vec<Vec<usize>>,
    ) -> Result<Arc<[CrowdBlock]>> {
        let (kernel, crowd) = (resources.kernel, Arc::clone(self));
        let least_cosine = self.scored.as_ref().map_or(tau, |(scorer, positions)| {
            let each = positions.iter().map(|&at| scorer.least_cosine(at, tau));
            each.fold(1.0, f64::min)
        });
        let sketcher = resources
            .workers
            .run(move || Ok(crowd.model.choose(kernel, least_cosine, 1.0, false)))
            .await?;
        let bytes =
            2 * (PackedSketches::bytes_for(self.ranks.len(), &sketcher) + 16 * self.ranks.len());
        let memory = Arc::new(
            resources
                .memory
                .reserve("the sketches of dense clusters", bytes)?,
        );
        let crowd = Arc::clone(self);
        let build = move |members: Vec<usize>| {
            let mut sketches = sketcher.empty(members.len());
            sketcher.sketch(
                kernel,
                &crowd.vectors.unit_rows(kernel, members.iter().copied()),
                &mut sketches,
            );
            Ok(CrowdBlock {
                kernel,
                tau,
                least_cosine,
                scored: crowd.scored.as_ref().map(|(scorer, positions)| {
                    let own = members.iter().map(|&at| positions[at]);
                    (Arc::clone(scorer), own.collect())
                }),
                ranks: members.iter().map(|&at| crowd.ranks[at]).collect(),
                groups: members.iter().map(|&at| crowd.groups[at]).collect(),
                vectors: crowd.vectors.select(members.iter().copied()),
                packed: PackedSketches::new(sketches.clone()),
                sketcher: Arc::clone(&sketcher),
                sketches,
                _memory: Arc::clone(&memory),
            })
        };
        let blocks: Vec<CrowdBlock> = resources.workers.map(members, build).try_collect().await?;
        Ok(blocks.into())
    }

    pub(super) async fn blocks_by_rank(
        self: &Arc<Self>,
        resources: &Resources,
        tau: f64,
    ) -> Result<Arc<[CrowdBlock]>> {
        let members: Vec<usize> = (0..self.ranks.len()).collect();
        self.blocks(
            resources,
            tau,
            members.chunks(BLOCK_ROWS).map(<[_]>::to_vec).collect(),
        )
        .await
    }
}

pub(super) struct CrowdBlock {
    pub ranks: Vec<u32>,
    groups: Vec<u32>,
    vectors: MemoryRows,
    sketches: Sketches,
    packed: PackedSketches,
    sketcher: Arc<Sketcher>,
    kernel: Kernel,
    tau: f64,
    least_cosine: f64,
    scored: Scored,
    _memory: Arc<Reservation>,
}

impl CrowdBlock {
    /// Calls `visit(own row, other's row)` for each pair that may match, of this block's rows `own`
    /// and all of `other`'s, those in order.
    pub fn candidates(
        &self,
        own: &[usize],
        other: &Self,
        mut visit: impl FnMut(usize, usize) -> Next,
    ) {
        let queries: Vec<_> = own.iter().map(|&row| (&self.sketches, row)).collect();
        other.packed.screen(
            self.kernel,
            &self.sketcher,
            &queries,
            self.least_cosine,
            |query, row| match self.groups[own[query]] == other.groups[row] {
                true => visit(own[query], row),
                false => Next::Continue,
            },
        );
    }

    /// The similarity of a candidate pair, if they match.
    pub fn verify(&self, own: usize, other: &Self, row: usize) -> Option<f64> {
        let similarity = match (&self.scored, &other.scored) {
            (Some((scorer, ours)), Some((_, theirs))) => scorer.score(ours[own], theirs[row]),
            _ => (self.kernel).cosine(self.vectors.get(own), other.vectors.get(row)),
        };
        Some(similarity).filter(|s| *s >= self.tau)
    }
}
