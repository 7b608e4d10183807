//! Spreads a scalar function's work, which cannot await, over the configured cores.

use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::common::{Result, exec_datafusion_err};
use sieve_runtime::Workers;
use tokio::runtime::{Handle, RuntimeFlavor};

/// Runs `wait`, while the runtime's other tasks move to another thread.
pub(super) fn blocking<T>(wait: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(wait),
        _ => wait(),
    }
}

/// Applies `work` to each item, in order. Callers that share `workers` share its cores.
///
/// This is not rayon, whose threads take more work while they wait for rten's, and so would
/// exceed the count.
pub(super) fn map_blocking<I: Sync, T: Send>(
    workers: &Workers,
    items: &[I],
    work: impl Fn(&I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    if let [only] = items {
        return Ok(vec![work(only)?]);
    }
    let next = AtomicUsize::new(0);
    let take_turns = || -> Result<Vec<(usize, T)>> {
        let mut done = Vec::new();
        loop {
            let _core = futures::executor::block_on(workers.core());
            let at = next.fetch_add(1, Ordering::Relaxed);
            match items.get(at) {
                Some(item) => done.push((at, work(item)?)),
                None => return Ok(done),
            }
        }
    };
    let mut done = Vec::new();
    blocking(|| {
        std::thread::scope(|scope| -> Result<()> {
            let count = workers.count().min(items.len());
            let start = |_| std::thread::Builder::new().spawn_scoped(scope, take_turns);
            for thread in (0..count).map(start).collect::<Vec<_>>() {
                let joined = thread?.join();
                done.extend(
                    joined.map_err(|_| exec_datafusion_err!("a thread of embed stopped"))??,
                );
            }
            Ok(())
        })
    })?;
    done.sort_unstable_by_key(|(at, _)| *at);
    Ok(done.into_iter().map(|(_, result)| result).collect())
}
