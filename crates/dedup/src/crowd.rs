//! The rows with too many matches to list, in blocks that the rules compare with each other.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use datafusion_common::Result;
use sieve_runtime::Resources;

use crate::condition::{Answers, MOST_PAIRS};
use crate::graph::Edge;
use crate::{Blocks, Crowd, PairTest, Row};

/// The most rows in a block.
pub(crate) const BLOCK_ROWS: usize = 2048;

/// A similarity's crowd, with the rank and the position of each member. The members are in order of rank.
pub(crate) struct RankedCrowd {
    pub crowd: Arc<dyn Crowd>,
    pub ranks: Vec<u32>,
    pub positions: Vec<u32>,
    pub answers: Answers,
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
        let blocks = crowd.blocks(resources, test, members.clone()).await?;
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

/// What a rule wants done with a pair that may match.
pub(crate) enum Interest {
    Test,
    Skip,
    /// It wants no more matches of this row in the other block.
    Stop,
}

/// A rule's part in comparing two blocks. `own` is a row of the one, and `row` is a row of the other.
pub(crate) trait Visitor {
    fn interest(&self, own: usize, row: usize) -> Interest;

    /// Takes a pair that matches. It breaks if it wants no more matches of `own` in the other block.
    fn matched(&mut self, own: usize, row: usize, edge: Edge) -> ControlFlow<()>;
}

impl Block {
    /// Cuts `rows` into pieces, so that comparing one with a block is a short task for a core.
    pub fn pieces<'a>(&self, rows: &'a [usize]) -> impl Iterator<Item = Vec<usize>> + use<'a> {
        /// A second condition can cost far more than a score, and no screen saves it.
        const ROWS_UNDER_CONDITION: usize = 32;
        let size = (self.test.condition()).map_or(BLOCK_ROWS, |_| ROWS_UNDER_CONDITION);
        rows.chunks(size).map(<[_]>::to_vec)
    }

    /// Gives `visitor` the matches of this block's `rows` in `other`. Those of each row come in order.
    pub fn compare(&self, rows: &[usize], other: &Self, visitor: &mut impl Visitor) -> Result<()> {
        let mut comparison = Comparison {
            block: self,
            other,
            visitor,
            waiting: Vec::new(),
            batch_size: 1,
            is_done: [false; BLOCK_ROWS],
        };
        let mut outcome = Ok(());
        let mut visit = |own: usize, row: usize| {
            if outcome.is_err() {
                return ControlFlow::Break(());
            }
            comparison.visit(own, row).unwrap_or_else(|error| {
                outcome = Err(error);
                ControlFlow::Break(())
            })
        };
        (self.blocks).candidates(self.number, rows, other.number, &mut visit);
        outcome?;
        comparison.settle_waiting()
    }

    /// Walks through those of the blocks `among` that may hold a match for some of `rows`, in order. `visit` is given a
    /// block's number and those rows, and returns the ones that are to go on to later blocks.
    pub fn walk(
        &self,
        rows: Vec<usize>,
        among: Range<usize>,
        mut visit: impl FnMut(usize, Vec<usize>) -> Result<Vec<usize>>,
    ) -> Result<()> {
        let mut queued: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
        let mut going_on = rows;
        let mut from = among.start;
        loop {
            for row in going_on {
                let next = self.blocks.next_block(self.number, row, from);
                if let Some(next) = next.filter(|next| among.contains(next)) {
                    queued.entry(next).or_default().push(row);
                }
            }
            let Some((number, mut rows)) = queued.pop_first() else {
                return Ok(());
            };
            rows.sort_unstable();
            going_on = visit(number, rows)?;
            from = number + 1;
        }
    }

    /// The tasks that compare `rows` with the blocks `among`. Each has a block's number and some of the rows.
    pub fn tasks(&self, rows: Vec<usize>, among: Range<usize>) -> Result<Vec<(usize, Vec<usize>)>> {
        let mut tasks = Vec::new();
        self.walk(rows, among, |number, rows| {
            tasks.extend(self.pieces(&rows).map(|piece| (number, piece)));
            Ok(rows)
        })?;
        Ok(tasks)
    }

    fn position(&self, row: usize) -> u32 {
        self.crowd.positions[self.members[row]]
    }
}

/// One comparison of two blocks.
///
/// The second condition is cheap only for many pairs at once, but a rule may want just the first match of a row. So pairs
/// wait for it in a batch that doubles while the rule wants more, and starts again from one when it has had enough.
struct Comparison<'a, V> {
    block: &'a Block,
    other: &'a Block,
    visitor: &'a mut V,
    /// The pairs that reach the threshold, with their scores.
    waiting: Vec<(usize, usize, f64)>,
    batch_size: usize,
    is_done: [bool; BLOCK_ROWS],
}

impl<V: Visitor> Comparison<'_, V> {
    fn visit(&mut self, own: usize, row: usize) -> Result<ControlFlow<()>> {
        let Self { block, other, .. } = *self;
        if self.is_done[own] {
            return Ok(ControlFlow::Break(()));
        }
        match self.visitor.interest(own, row) {
            Interest::Test => {}
            Interest::Skip => return Ok(ControlFlow::Continue(())),
            Interest::Stop => return Ok(ControlFlow::Break(())),
        }
        if (block.test).allows(block.position(own), Row::Own(other.position(row))) {
            let score = (block.crowd.crowd).score(block.members[own], other.members[row])?;
            if block.test.is_reached_by(score) {
                self.offer(own, row, score)?;
            }
        }
        if self.is_done[own] {
            return Ok(ControlFlow::Break(()));
        }
        Ok(ControlFlow::Continue(()))
    }

    fn offer(&mut self, own: usize, row: usize, score: f64) -> Result<()> {
        if self.block.test.condition().is_none() {
            self.report(own, row, score);
            return Ok(());
        }
        self.waiting.push((own, row, score));
        if self.waiting.len() >= self.batch_size {
            self.batch_size = MOST_PAIRS.min(2 * self.batch_size);
            self.settle_waiting()?;
        }
        Ok(())
    }

    fn settle_waiting(&mut self) -> Result<()> {
        let Self { block, other, .. } = *self;
        let waiting = std::mem::take(&mut self.waiting);
        let Some(condition) = block.test.condition().filter(|_| !waiting.is_empty()) else {
            return Ok(());
        };
        let by_rank = |&(own, row, _): &(usize, usize, f64)| {
            if block.ranks[own] < other.ranks[row] {
                (block.position(own), other.position(row))
            } else {
                (other.position(row), block.position(own))
            }
        };
        let answers = &block.crowd.answers;
        let members =
            |&(own, row, _): &(usize, usize, f64)| (block.members[own], other.members[row]);
        let mut holds = Vec::from_iter(waiting.iter().map(|pair| answers.get(members(pair))));
        let open = Vec::from_iter((0..waiting.len()).filter(|&at| holds[at].is_none()));
        if !open.is_empty() {
            let pairs = open.iter().map(|&at| by_rank(&waiting[at]));
            let (ahead, behind): (Vec<u32>, Vec<u32>) = pairs.unzip();
            for (at, answer) in open.into_iter().zip(condition.holds(&ahead, &behind)?) {
                answers.remember(members(&waiting[at]), answer);
                holds[at] = Some(answer);
            }
        }
        for ((own, row, score), holds) in waiting.into_iter().zip(holds) {
            if holds == Some(true) && !self.is_done[own] {
                self.report(own, row, score);
            }
        }
        Ok(())
    }

    fn report(&mut self, own: usize, row: usize, score: f64) {
        let edge = Edge::between(self.block.ranks[own], self.other.ranks[row], score);
        if self.visitor.matched(own, row, edge).is_break() {
            self.is_done[own] = true;
            self.batch_size = 1;
        }
    }
}
