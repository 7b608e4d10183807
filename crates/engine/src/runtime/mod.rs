//! What a statement draws on: cores, memory, scratch disk, and what earlier statements loaded.

mod batches;
mod cache;
mod cast;
mod memory;
mod progress;
mod spill;
mod workers;

use std::sync::Arc;

use datafusion_execution::config::SessionConfig;
use datafusion_execution::runtime_env::RuntimeEnv;

pub use batches::{batch_of, pieces};
pub use cache::Cache;
pub use cast::{cast, has_fixed_size_list, unslice};
pub use memory::{Memory, Reservation, used_bytes};
pub use progress::{Progress, Stage};
pub use spill::{SpillFile, SpilledBatch};
pub use workers::{Cores, Workers};

use crate::scheduler::Policy;
use sieve_kernel::Kernel;

/// How a search reads a table that has a stored index. The rows are the same every way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ReadFrom {
    /// Whichever costs less.
    #[default]
    Auto,
    /// The index's codes where they can be used, and then only the rows that they cannot refuse.
    Index,
    /// The vectors of whole partitions.
    Table,
}

#[derive(Clone, Debug)]
pub struct Resources {
    pub kernel: Kernel,
    pub policy: Policy,
    pub read_from: ReadFrom,
    pub workers: Workers,
    pub memory: Memory,
    pub cache: Arc<Cache>,
    pub progress: Arc<Progress>,
    pub runtime: Arc<RuntimeEnv>,
}

impl Resources {
    /// With the fastest kernel and the default policy.
    pub fn new(config: &SessionConfig, runtime: &Arc<RuntimeEnv>) -> Self {
        let cache: Arc<Cache> = config.get_extension().unwrap_or_default();
        Self {
            kernel: Kernel::fastest(),
            policy: Policy::default(),
            read_from: ReadFrom::default(),
            workers: Workers::new(
                config
                    .get_extension::<Cores>()
                    .map_or(config.target_partitions(), |cores| cores.0),
            ),
            memory: Memory::new(&runtime.memory_pool, &cache),
            cache,
            progress: config.get_extension().unwrap_or_default(),
            runtime: Arc::clone(runtime),
        }
    }
}
