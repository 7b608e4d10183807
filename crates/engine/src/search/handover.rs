//! Moves a stream of queries from an index's codes to its table, once that is the cheaper way.

use std::sync::Arc;
use std::task::{Context, Poll};

use datafusion_common::Result;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::mpsc::Sender;

use super::{Answers, QueryStream, Search, driver};
use crate::scheduler::calibration::WindowHistogram;

/// Queries that can be taken back from whoever is reading them.
#[derive(Clone)]
pub(super) struct Lent(Arc<Mutex<Option<QueryStream>>>);

impl Lent {
    /// Ends early if the queries are taken back.
    pub fn stream(&self) -> QueryStream {
        let shared = Arc::clone(&self.0);
        let next = move |context: &mut Context| match shared.lock().as_mut() {
            Some(queries) => queries.poll_next_unpin(context),
            None => Poll::Ready(None),
        };
        stream::poll_fn(next).boxed()
    }

    /// Those not read yet.
    pub fn take_back(&self) -> QueryStream {
        stream::iter(self.0.lock().take()).flatten().boxed()
    }
}

/// Searches `queries` with a window for each route, and adds to `histograms` if there are any.
pub(super) async fn run(
    search: &Arc<Search>,
    mut queries: QueryStream,
    windows: Vec<u32>,
    mut histograms: Option<&mut [WindowHistogram]>,
    output: &Sender<Answers>,
) -> Result<()> {
    let mut search = Arc::clone(search);
    loop {
        while search.should_read_table() {
            search = search.successor().await?;
        }
        // Fused, since it may be read again after it has ended.
        let lent = Lent(Arc::new(Mutex::new(Some(queries.fuse().boxed()))));
        let windows = windows.clone();
        let histograms = histograms.as_deref_mut();
        match driver::run(&search, lent, windows, histograms, output).await? {
            Some(unanswered) => queries = unanswered,
            None => return Ok(()),
        }
    }
}
