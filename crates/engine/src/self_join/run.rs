//! One task's share of a join: its triangles, the rest of its large leaves, and its rows' visits.

use std::ops::Range;
use std::sync::Arc;

use datafusion_common::Result;
use futures::{TryStreamExt, stream};
use tokio::sync::mpsc::Sender;

use super::comparison::{BLOCK_ROWS, Block, Comparison};
use super::rows::RowId;
use super::tally::Tally;
use super::{Found, MatchedPair, SelfJoin, cut};
use crate::search::{SearchMetrics, Slice};
use sieve_runtime::{Resources, Slab};

/// About how many pairs are screened at a time: milliseconds of work.
const TASK_PAIRS: usize = 1 << 23;

/// One task's share of a join.
pub(super) struct Run {
    join: Arc<SelfJoin>,
    tally: Tally,
    resources: Resources,
    metrics: SearchMetrics,
    output: Sender<Found>,
}

/// Some rows of a leaf, by their places in it.
#[derive(Clone)]
struct Stretch {
    leaf: usize,
    rows: Range<usize>,
}

/// A block, and what to compare it with.
struct Job {
    block: Stretch,
    with: Partners,
}

enum Partners {
    Itself,
    /// Some of the leaf's rows before it.
    Earlier(Range<usize>),
    /// Some of the rows that visit the leaf.
    Visitors(Arc<Vec<RowId>>, Range<usize>),
}

impl Run {
    pub fn new(
        join: Arc<SelfJoin>,
        resources: Resources,
        metrics: SearchMetrics,
        output: Sender<Found>,
    ) -> Result<Arc<Self>> {
        let tally = Tally::new(&resources, &join.rows, join.listed)?;
        Ok(Arc::new(Self {
            join,
            tally,
            resources,
            metrics,
            output,
        }))
    }

    fn blocks(&self, leaf: usize) -> impl Iterator<Item = Stretch> + use<> {
        cut(0..self.join.leaves.members[leaf].len(), BLOCK_ROWS)
            .map(move |rows| Stretch { leaf, rows })
    }

    fn members(&self, stretch: &Stretch) -> &[RowId] {
        &self.join.leaves.members[stretch.leaf][stretch.rows.clone()]
    }

    /// Finds the pairs of a slice of the rows: in their own leaves, and on their visits.
    pub async fn drive(self: Arc<Self>, slice: Slice) -> Result<()> {
        let rows = &self.join.rows;
        let leaves = &self.join.leaves;
        let blocks: Vec<Stretch> = (0..leaves.members.len())
            .flat_map(|leaf| self.blocks(leaf))
            .collect();
        // Neighbouring leaves visit the same others, so they are dealt together.
        let hand = (leaves.members.len() / slice.count / 8).max(1);
        let blocks: Vec<Stretch> = slice.of(blocks.chunks(hand)).flatten().cloned().collect();
        let count = |blocks: &[Stretch]| blocks.iter().map(|block| block.rows.len()).sum::<usize>();
        self.metrics.queries.add(count(&blocks));
        let visitors = self.join.borders.as_ref().map_or(0, |_| count(&blocks));
        (self.resources.progress).begin("searching", Some(2 * count(&blocks) + visitors));

        // Triangles come first, since they show cheaply which rows are crowded.
        let triangles = blocks.clone().into_iter().map(|block| Job {
            block,
            with: Partners::Itself,
        });
        self.compare(triangles).await?;
        let run = Arc::clone(&self);
        let earlier = blocks.clone().into_iter().flat_map(move |block| {
            let join = &run.join;
            let own = run.members(&block);
            run.resources.progress.advance(own.len());
            let first = join
                .rows
                .start_of_group(&join.leaves.members[block.leaf], own[0]);
            cut(first..block.rows.start, TASK_PAIRS / BLOCK_ROWS).map(move |before| Job {
                block: block.clone(),
                with: Partners::Earlier(before),
            })
        });
        self.compare(earlier).await?;
        if self.join.borders.is_some() {
            self.visit(&blocks).await?;
        }
        let crowded = rows.ids().filter(|&id| self.tally.is_crowded(id));
        let crowded = crowded.map(|id| rows.position(id)).collect();
        self.send(Found {
            pairs: Vec::new(),
            crowded,
        })
        .await;
        Ok(())
    }

    /// Sends the rows of `blocks` to the leaves that they visit, in as many waves as memory needs.
    async fn visit(self: &Arc<Self>, blocks: &[Stretch]) -> Result<()> {
        const BLOCKS_A_TASK: usize = 8;
        const LEAST_WAVE_BYTES: usize = 1 << 20;
        let run = Arc::clone(self);
        let leaves = &self.join.leaves;
        let all_crowded = |own: &Slab<RowId>| own.iter().all(|&id| self.tally.is_crowded(id));
        let is_settled: Vec<bool> = leaves.members.iter().map(all_crowded).collect();
        let find = move |blocks: Vec<Stretch>| {
            let _timer = run.metrics.rank_time.timer();
            let mut visits = Vec::new();
            for (block, borders) in blocks.iter().zip(run.join.borders.iter().cycle()) {
                let wanted = |leaf: usize| !(is_settled[block.leaf] && is_settled[leaf]);
                borders.visits(
                    &run.join.rows,
                    block.leaf,
                    run.members(block),
                    wanted,
                    &mut visits,
                );
                run.resources.progress.advance(block.rows.len());
            }
            Ok(visits)
        };
        let mut found =
            (self.resources.workers).map(blocks.chunks(BLOCKS_A_TASK).map(<[_]>::to_vec), find);
        let mut has_ended = false;
        while !has_ended {
            let memory = self
                .resources
                .memory
                .reservation("the rows' visits to other partitions");
            let room = (self.resources.memory.free() / 4).max(LEAST_WAVE_BYTES);
            let mut visitors = vec![Vec::new(); leaves.members.len()];
            let mut bytes = 0;
            while bytes < room && !has_ended {
                let visits = found.try_next().await?;
                has_ended = visits.is_none();
                let visits = visits.unwrap_or_default();
                self.metrics.partitions_visited.add(visits.len());
                // A growing list may have twice the room that it uses.
                bytes += 2 * size_of::<RowId>() * visits.len();
                // The last visits of a wave are there already, so a refusal only ends the wave.
                if memory.grow_to(bytes).is_err() {
                    bytes = room;
                }
                visits
                    .into_iter()
                    .for_each(|visit| visitors[visit.leaf as usize].push(visit.row));
            }
            let run = Arc::clone(self);
            let jobs = visitors
                .into_iter()
                .enumerate()
                .flat_map(move |(leaf, visitors)| {
                    let visitors = Arc::new(visitors);
                    run.blocks(leaf).flat_map(move |block| {
                        let visitors = Arc::clone(&visitors);
                        cut(0..visitors.len(), TASK_PAIRS / BLOCK_ROWS).map(move |some| Job {
                            block: block.clone(),
                            with: Partners::Visitors(Arc::clone(&visitors), some),
                        })
                    })
                });
            self.compare(jobs).await?;
        }
        Ok(())
    }

    /// Runs `jobs`, several to a task.
    async fn compare(
        self: &Arc<Self>,
        mut jobs: impl Iterator<Item = Job> + Send + 'static,
    ) -> Result<()> {
        let tasks = std::iter::from_fn(move || {
            let mut task = Vec::new();
            let mut pairs = 0;
            while pairs < TASK_PAIRS
                && let Some(job) = jobs.next()
            {
                pairs += job.pairs();
                task.push(job);
            }
            (!task.is_empty()).then_some(Ok(task))
        });
        let run = Arc::clone(self);
        let mut found =
            (self.resources.workers).map_stream(stream::iter(tasks), move |task| run.work(task));
        while let Some(pairs) = found.try_next().await? {
            self.send(Found {
                pairs,
                crowded: Vec::new(),
            })
            .await;
        }
        Ok(())
    }

    fn work(&self, jobs: Vec<Job>) -> Result<Vec<MatchedPair>> {
        let rows = &self.join.rows;
        let leaves = &self.join.leaves;
        // When both rows visit, the pair belongs to the one from the earlier leaf.
        let is_own = |visitor: RowId, row: RowId| {
            self.join.borders.as_ref().is_none_or(|borders| {
                let from = leaves.home(visitor);
                let to = leaves.home(row);
                from <= to || !borders.is_visit(rows.route(row), to, from)
            })
        };
        let mut comparison = Comparison::new(rows, &self.tally, &self.metrics, &is_own);
        for Job { block, with } in jobs {
            let members = &leaves.members[block.leaf];
            let mut block = Block::new(self.members(&block));
            match with {
                Partners::Itself => {
                    comparison.within(&mut block)?;
                    self.resources.progress.advance(block.len());
                }
                Partners::Earlier(before) => comparison.across(&mut block, &members[before])?,
                Partners::Visitors(visitors, some) => {
                    comparison.across(&mut block, &visitors[some])?
                }
            }
        }
        let by_position = |pair: MatchedPair| MatchedPair {
            a: rows.position(pair.a),
            b: rows.position(pair.b),
            ..pair
        };
        Ok(comparison.finish()?.into_iter().map(by_position).collect())
    }

    /// The receiver goes only with this task, which is then cancelled.
    async fn send(&self, found: Found) {
        self.output.send(found).await.ok();
    }
}

impl Job {
    fn pairs(&self) -> usize {
        let partners = match &self.with {
            Partners::Itself => self.block.rows.len(),
            Partners::Earlier(rows) | Partners::Visitors(_, rows) => rows.len(),
        };
        // Packing a row costs about as much as screening it this often.
        self.block.rows.len() * (partners + 64)
    }
}
