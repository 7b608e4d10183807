//! The rows with too many matches to list, in blocks that the rules compare with each other.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion_common::Result;
use sieve_runtime::Resources;

use crate::{Blocks, Crowd, PairTest, Row};

/// The most rows in a block. Comparing two blocks is one piece of work for a core.
pub(crate) const BLOCK_ROWS: usize = 2048;

/// A similarity's crowd, with the rank and the position of each member.
pub(crate) struct RankedCrowd {
    pub crowd: Arc<dyn Crowd>,
    /// These ascend.
    pub ranks: Vec<u32>,
    pub positions: Vec<u32>,
}

impl RankedCrowd {
    /// Makes a block of each list of members.
    pub async fn blocks(
        self: &Arc<Self>,
        resources: &Resources,
        test: &PairTest,
        members: Vec<Vec<usize>>,
    ) -> Result<Arc<[Block]>> {
        let crowd = Arc::clone(&self.crowd);
        let blocks = crowd.blocks(resources, test.tau(), members.clone()).await?;
        let block = |(number, members): (usize, Vec<usize>)| Block {
            ranks: members.iter().map(|&member| self.ranks[member]).collect(),
            number,
            members,
            crowd: Arc::clone(self),
            blocks: Arc::clone(&blocks),
            test: test.clone(),
        };
        Ok(members.into_iter().enumerate().map(block).collect())
    }

    /// Cuts the crowd into blocks in order of rank.
    pub async fn blocks_by_rank(
        self: &Arc<Self>,
        resources: &Resources,
        test: &PairTest,
    ) -> Result<Arc<[Block]>> {
        let all: Vec<usize> = (0..self.ranks.len()).collect();
        let members = all.chunks(BLOCK_ROWS).map(<[_]>::to_vec).collect();
        self.blocks(resources, test, members).await
    }
}

/// Some rows of the crowd, each known by its place in the block.
pub(crate) struct Block {
    pub ranks: Vec<u32>,
    number: usize,
    members: Vec<usize>,
    crowd: Arc<RankedCrowd>,
    blocks: Arc<dyn Blocks>,
    test: PairTest,
}

impl Block {
    /// Calls `visit` for the pairs of this block's `rows` and `other`'s rows that may match, as
    /// [`Blocks::candidates`] does. The first error ends the visits.
    pub fn candidates(
        &self,
        rows: &[usize],
        other: &Self,
        mut visit: impl FnMut(usize, usize) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut outcome = Ok(());
        let mut visit_allowed = |own: usize, row: usize| {
            if outcome.is_err() {
                return ControlFlow::Break(());
            }
            if !(self.test).allows(self.position(own), Row::Own(other.position(row))) {
                return ControlFlow::Continue(());
            }
            visit(own, row).unwrap_or_else(|error| {
                outcome = Err(error);
                ControlFlow::Break(())
            })
        };
        (self.blocks).candidates(self.number, rows, other.number, &mut visit_allowed);
        outcome
    }

    /// The score of a candidate pair, if it is a match.
    pub fn verify(&self, own: usize, other: &Self, row: usize) -> Result<Option<f64>> {
        let score = (self.crowd.crowd).score(self.members[own], other.members[row])?;
        Ok(self.test.is_reached_by(score).then_some(score))
    }

    fn position(&self, row: usize) -> u32 {
        self.crowd.positions[self.members[row]]
    }
}
