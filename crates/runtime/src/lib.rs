//! What a statement of datafusion-sieve draws on: cores, memory, scratch disk, and what earlier statements loaded.
//! The small Arrow helpers that every other crate needs are here too.
//!
//! Its interfaces serve the `datafusion-sieve` crate, and may change in any release.

#![forbid(unsafe_code)]

mod batch_sizer;
mod batches;
mod cache;
mod cast;
mod collections;
mod columns;
mod held_rows;
pub mod list_types;
mod memory;
pub mod messages;
mod overflow;
mod positions;
mod progress;
mod read_ahead;
mod spill;
mod workers;

use std::sync::Arc;

use datafusion_common::config::ConfigOptions;
use datafusion_execution::TaskContext;
use datafusion_execution::config::SessionConfig;
use datafusion_execution::runtime_env::RuntimeEnv;

pub use batch_sizer::BatchSizer;
pub use batches::{batch_of, pieces, without_unused_bytes};
pub use cache::Cache;
pub use cast::{cast, has_fixed_size_list, unslice};
pub use collections::{SpillMap, SpillVec};
pub use columns::{BatchColumns, Columns, ShardedColumns, position_ranges};
pub use held_rows::{HeldRows, RowHolder};
pub use memory::{Memory, Reservation, array_bytes, is_short_of_memory, used_bytes};
pub use positions::{check_row_count, within_row_limit};
pub use progress::{Progress, Stage};
pub use sieve_kernel::Slab;
pub use spill::{SpillFile, SpilledBatch};
pub use workers::{Cores, Workers};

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

/// How the scheduler batches the visits of queries to partitions. The rows are the same under each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Policy {
    /// Releases every rank that the stopping rule has committed to, grouped by partition.
    #[default]
    Lookahead,
    /// Releases one rank at a time, grouped by partition.
    Continuous,
    /// Releases one rank at a time, and searches each on its own.
    Serial,
}

impl Policy {
    pub const ALL: [Self; 3] = [Self::Lookahead, Self::Continuous, Self::Serial];

    pub fn name(self) -> &'static str {
        match self {
            Self::Lookahead => "lookahead",
            Self::Continuous => "continuous",
            Self::Serial => "serial",
        }
    }
}

/// The cores, memory and cache of one statement, and the settings that choose how it uses them.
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
    /// The session's resources, with the fastest kernel and the default policy.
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
            memory: Memory::new(runtime, &cache),
            cache,
            progress: config.get_extension().unwrap_or_default(),
            runtime: Arc::clone(runtime),
        }
    }

    /// The resources of the session that runs a task, as [`Resources::new`] gives them.
    pub fn of_task(context: &TaskContext) -> Self {
        Self::new(context.session_config(), &context.runtime_env())
    }
}

/// Keeps whatever is planned under `options` off the cluster. It is for planning a part of a statement, since where
/// a part runs is decided with the whole.
pub fn keep_local(options: &mut ConfigOptions) {
    // The setting is missing only from a session without our functions, which has no cluster either.
    options.set("sieve.split", "none").ok();
}
