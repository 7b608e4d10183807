//! Lets queries in as memory allows, while earlier ones are still in flight.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion_common::{Result, internal_datafusion_err};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::block::{Probe, QueryBlock, first_ranks};
use super::matches::Found;
use super::{Keep, Match, QueryBatch, QueryStream, Search};
use crate::scheduler::StopLine;
use crate::vectors::RowSet;
use sieve_kernel::Sketcher;
use sieve_runtime::Reservation;

const MAX_BLOCK_QUERIES: usize = 2048;
/// More queries in flight than this for each partition no longer make microbatches cheaper.
const QUERIES_PER_PARTITION: usize = 256;
const MIN_IN_FLIGHT: usize = 64 * 1024;
const MAX_BUDGET_BYTES: usize = 2 << 30;
/// The budget is shared out in this many permits.
const PERMITS: usize = 1 << 16;
/// Memory for this many bytes of a query's matches is reserved at admission.
pub(super) const PREPAID_MATCH_BYTES: usize = 16 * size_of::<Match>();

/// A block's share of the budget, returned when its answers are dropped.
pub(super) struct Ticket {
    pub id: usize,
    pub memory: Reservation,
    /// Whether it is for one query, with no other in flight.
    pub is_alone: bool,
    _permit: OwnedSemaphorePermit,
}

pub(super) struct Admission {
    search: Arc<Search>,
    windows: Vec<u32>,
    permits: Arc<Semaphore>,
    budget: usize,
    /// What each query is expected to match. Starts at the worst case and follows what is seen.
    expected_matches: AtomicUsize,
    most_matches: usize,
    next_id: AtomicUsize,
}

impl Admission {
    pub fn new(search: &Arc<Search>, windows: Vec<u32>) -> Arc<Self> {
        let rows = search.shards.iter().map(|shard| shard.index.rows).sum();
        let most_matches = match search.params.keep {
            Keep::Best(most) | Keep::Tied(most) | Keep::AtMost(most) => most.min(rows),
            Keep::All => rows,
        };
        Arc::new(Self {
            budget: (search.resources.memory.free() / 2).clamp(PERMITS, MAX_BUDGET_BYTES),
            search: Arc::clone(search),
            windows,
            permits: Arc::new(Semaphore::new(PERMITS)),
            expected_matches: most_matches.into(),
            most_matches,
            next_id: AtomicUsize::new(0),
        })
    }

    /// Cuts `queries` into blocks, and prepares those in parallel.
    pub fn admit(self: &Arc<Self>, queries: QueryStream) -> BoxStream<'static, Result<QueryBlock>> {
        self.blocks(queries, MAX_BLOCK_QUERIES)
    }

    /// Cuts a block whose matches outgrew memory into smaller ones.
    pub fn readmit(
        self: &Arc<Self>,
        overflowed: &QueryBlock,
    ) -> BoxStream<'static, Result<QueryBlock>> {
        self.expected_matches
            .store(self.most_matches, Ordering::Relaxed);
        self.blocks(
            stream::iter([Ok(overflowed.batch.clone())]).boxed(),
            overflowed.len() / 8,
        )
    }

    /// Cuts `queries` into blocks of up to `most`. With 0, each query is searched alone.
    fn blocks(
        self: &Arc<Self>,
        queries: QueryStream,
        most: usize,
    ) -> BoxStream<'static, Result<QueryBlock>> {
        let start = (Arc::clone(self), queries, None::<(QueryBatch, usize)>);
        let tickets = stream::try_unfold(start, move |(admission, mut queries, rest)| async move {
            let (mut batch, start) = match rest {
                Some(rest) => rest,
                None => match queries.try_next().await? {
                    Some(batch) => (batch, 0),
                    None => return Ok(None),
                },
            };
            let (count, ticket) = admission.ticket(&batch, batch.len() - start, most).await?;
            let mut part = batch.with_rows(batch.rows.select(start..start + count));
            part.unusable = std::mem::take(&mut batch.unusable);
            let rest = (start + count < batch.len()).then_some((batch, start + count));
            Ok(Some(((part, ticket), (admission, queries, rest))))
        });
        let admission = Arc::clone(self);
        let prepare = move |(batch, ticket)| {
            QueryBlock::new(&admission.search, &admission.windows, batch, ticket)
        };
        (self.search.resources.workers).map_rows(tickets.boxed(), |(batch, _)| batch.len(), prepare)
    }

    pub fn observe(&self, finished: &QueryBlock) {
        if self.most_matches * size_of::<Match>() > PREPAID_MATCH_BYTES && finished.len() > 0 {
            let matches: usize = finished.found.iter().map(|found| found.lock().len()).sum();
            // Rises at once and falls by steps, since one sparse block says little about the next.
            let before = self.expected_matches.load(Ordering::Relaxed);
            let expected = (2 * matches / finished.len()).max(before / 16);
            self.expected_matches
                .store(expected.min(self.most_matches), Ordering::Relaxed);
        }
    }

    /// Waits until some of the `waiting` queries of `batch` fit, and says how many.
    async fn ticket(
        &self,
        batch: &QueryBatch,
        waiting: usize,
        most: usize,
    ) -> Result<(usize, Ticket)> {
        let bytes = self.bytes_per_query(batch);
        let in_flight = (self.search.route_of.len() * QUERIES_PER_PARTITION).max(MIN_IN_FLIGHT);
        let match_bytes = self.expected_matches.load(Ordering::Relaxed) * size_of::<Match>();
        let weight = (bytes + 2 * match_bytes).max(self.budget / in_flight);
        let mut count = (self.budget / 4 / weight)
            .clamp(1, most.max(1))
            .min(waiting);
        let share = (count * weight)
            .div_ceil(self.budget / PERMITS)
            .clamp(if most == 0 { PERMITS } else { 16 }, PERMITS);
        let mut permit = self.acquire(share).await?;
        let memory = self
            .search
            .resources
            .memory
            .reservation("the queries in flight");
        if memory.grow(count * bytes).is_err() {
            // Matches or another operator took what was free, so wait until nothing is in flight.
            // The share is given back first, or two streams would each wait for the other's.
            drop(permit);
            permit = self.acquire(PERMITS).await?;
            while let Err(error) = memory.grow(count * bytes) {
                if count <= 1 {
                    return Err(error);
                }
                count /= 2;
            }
            drop(permit.split(PERMITS - share));
        }
        let ticket = Ticket {
            id: self.next_id.fetch_add(1, Ordering::Relaxed),
            is_alone: most == 0,
            memory,
            _permit: permit,
        };
        Ok((count, ticket))
    }

    async fn acquire(&self, permits: usize) -> Result<OwnedSemaphorePermit> {
        let permit = Arc::clone(&self.permits)
            .acquire_many_owned(permits as u32)
            .await;
        permit.map_err(|closed| internal_datafusion_err!("{closed}"))
    }

    fn bytes_per_query(&self, batch: &QueryBatch) -> usize {
        let routes = self
            .search
            .routes
            .iter()
            .zip(&self.windows)
            .map(|(route, &window)| {
                // A queue may be half empty.
                let probes = 2 * window as usize * size_of::<Probe>();
                let ranks = (first_ranks(route, window) + 6) * size_of::<u32>();
                let rotated = self
                    .search
                    .codes(route)
                    .map(|codes| codes.costs.shape.dimension);
                probes + size_of::<StopLine>() + ranks + rotated.unwrap_or(0) * size_of::<f32>()
            });
        let sketches = self.search.sketchers().map(Sketcher::row_bytes);
        let vector = batch.bytes_per_row + batch.rows.load_bytes_per_row() + RowSet::BYTES_PER_ROW;
        routes.chain(sketches).sum::<usize>() + vector + size_of::<Found>() + PREPAID_MATCH_BYTES
    }
}
