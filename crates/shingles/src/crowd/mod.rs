//! The rows that have too many matches to list, in blocks for the keep rules. No pair among them is missed.

mod cells;

use std::iter::repeat_n;
use std::ops::ControlFlow;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion_common::Result;
use parking_lot::Mutex;
use sieve_dedup::{Blocks, Crowd, PairTest};
use sieve_runtime::{Reservation, Resources, Slab};

use self::cells::Cells;
use crate::sets::{Comparer, Sets};
use crate::texts::Texts;

const PURPOSE: &str = "the blocks of dense clusters";

pub(crate) struct TextCrowd {
    sets: Arc<Sets>,
    positions: Vec<u32>,
    /// The cells at the last threshold. Those of a lower one would be right too, but would propose many more pairs.
    cells: Mutex<Option<Arc<Cells>>>,
    /// The comparers that no thread is using.
    idle: Mutex<Vec<Comparer>>,
}

impl TextCrowd {
    pub fn new(sets: Arc<Sets>, positions: Vec<u32>) -> Self {
        Self {
            sets,
            positions,
            cells: Mutex::default(),
            idle: Mutex::default(),
        }
    }

    async fn cells(&self, resources: &Resources, test: &PairTest) -> Result<Arc<Cells>> {
        let last = self.cells.lock().take();
        let cells = match last.filter(|cells| cells.tau == test.tau()) {
            Some(cells) => cells,
            None => {
                let texts = Texts::fold(resources, &self.sets, test, self.positions.clone(), None);
                Arc::new(Cells::new(resources, texts.await?, test.tau()).await?)
            }
        };
        *self.cells.lock() = Some(Arc::clone(&cells));
        Ok(cells)
    }
}

#[async_trait]
impl Crowd for TextCrowd {
    async fn blocks(
        self: Arc<Self>,
        resources: &Resources,
        test: &PairTest,
        members: Vec<Vec<usize>>,
    ) -> Result<Arc<dyn Blocks>> {
        let cells = self.cells(resources, test).await?;
        let memory = resources.memory.reservation(PURPOSE);
        let arrange = move || CellBlocks::new(cells, &self.positions, &members, memory);
        Ok(Arc::new(resources.workers.run(arrange).await?))
    }

    fn score(&self, a: usize, b: usize) -> Result<f64> {
        let query = self.positions[a];
        let mut comparer = {
            let mut idle = self.idle.lock();
            let ready = idle
                .iter()
                .position(|comparer| comparer.is_ready_for(query));
            // The one that has been idle longest is the least likely to be wanted by another thread.
            let chosen = ready.or((!idle.is_empty()).then_some(0));
            chosen.map(|at| idle.remove(at)).unwrap_or_default()
        };
        let score = comparer.score(&self.sets, query, self.positions[b], 0.0);
        self.idle.lock().push(comparer);
        score
    }
}

struct CellBlocks {
    cells: Arc<Cells>,
    /// The text of each row of each block.
    blocks: Vec<Slab<u32>>,
    /// The block and the place of every row, cell after cell, and in order within a cell.
    places: Slab<(u32, u32)>,
    cell_starts: Slab<u32>,
    _memory: Reservation,
}

impl CellBlocks {
    fn new(
        cells: Arc<Cells>,
        positions: &[u32],
        members: &[Vec<usize>],
        memory: Reservation,
    ) -> Result<Self> {
        let texts = &cells.texts;
        let rows_of = |text: u32| texts.rows(text).iter().map(move |&row| (row, text));
        let rows = texts.queries.clone().flat_map(rows_of);
        let mut by_position = memory.memory().collect(PURPOSE, rows)?;
        by_position.sort_unstable();
        let text_of = |&member: &usize| {
            by_position[by_position.partition_point(|row| row.0 < positions[member])].1
        };
        let blocks: Vec<Slab<u32>> = members
            .iter()
            .map(|block| memory.collect(block.iter().map(text_of)))
            .collect::<Result<_>>()?;
        let cell = |text: u32| cells.cell_of[text as usize] as usize;
        let mut cell_starts = memory.collect(repeat_n(0, texts.len() + 1))?;
        for &text in blocks.iter().flat_map(|block| block.iter()) {
            cell_starts[cell(text)] += 1;
        }
        for at in 0..texts.len() {
            cell_starts[at + 1] += cell_starts[at];
        }
        // Each cell is filled from its end, which leaves its start behind.
        let mut places = memory.collect(repeat_n((0, 0), cell_starts[texts.len()] as usize))?;
        for (number, block) in blocks.iter().enumerate().rev() {
            for (place, &text) in block.iter().enumerate().rev() {
                cell_starts[cell(text)] -= 1;
                places[cell_starts[cell(text)] as usize] = (number as u32, place as u32);
            }
        }
        Ok(Self {
            cells,
            blocks,
            places,
            cell_starts,
            _memory: memory,
        })
    }

    /// The rows of `cell` in block `from` and later ones.
    fn places_from(&self, cell: u32, from: usize) -> &[(u32, u32)] {
        let cell = cell as usize;
        let places =
            &self.places[self.cell_starts[cell] as usize..self.cell_starts[cell + 1] as usize];
        &places[places.partition_point(|place| (place.0 as usize) < from)..]
    }

    fn may_match(&self, a: u32, b: u32) -> bool {
        let Cells { texts, screen, .. } = &*self.cells;
        texts.bound(screen.most_shared(texts, a, b), a, b) >= self.cells.tau
    }
}

impl Blocks for CellBlocks {
    fn candidates(
        &self,
        own: usize,
        rows: &[usize],
        other: usize,
        visit: &mut dyn FnMut(usize, usize) -> ControlFlow<()>,
    ) {
        // The rows of a cell have the same candidates, so those are gathered once for a run of them.
        let mut gathered_for = None;
        let mut near: Vec<u32> = Vec::new();
        for &row in rows {
            let text = self.blocks[own][row];
            let cell = Some(self.cells.cell_of[text as usize]);
            if gathered_for != cell {
                gathered_for = cell;
                near.clear();
                for cell in self.cells.near(text) {
                    let places = self.places_from(cell, other).iter();
                    near.extend(
                        places
                            .take_while(|place| place.0 as usize == other)
                            .map(|place| place.1),
                    );
                }
                // A stable sort merges the sorted runs.
                near.sort();
            }
            for place in near.iter().map(|&place| place as usize) {
                if self.may_match(text, self.blocks[other][place]) && visit(row, place).is_break() {
                    break;
                }
            }
        }
    }

    fn next_block(&self, own: usize, row: usize, from: usize) -> Option<usize> {
        let first_block = |cell| Some(self.places_from(cell, from).first()?.0 as usize);
        self.cells
            .near(self.blocks[own][row])
            .filter_map(first_block)
            .min()
    }
}
