//! What a statement draws on: cores, memory, scratch disk, and what earlier statements loaded.

mod batches;
mod cache;
mod cast;
mod explain;
mod memory;
mod progress;
mod spill;
mod workers;

use std::sync::Arc;

use datafusion::execution::TaskContext;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::SessionConfig;

pub(crate) use batches::{batch_of, pieces};
pub(crate) use cache::Cache;
pub(crate) use cast::{cast, has_fixed_size_list, unslice};
pub(crate) use explain::explain;
pub(crate) use memory::{Memory, Reservation, used_bytes};
pub use progress::{Progress, Stage};
pub(crate) use spill::{SpillFile, SpilledBatch};
pub(crate) use workers::{Cores, Workers};

use crate::config::Settings;
use crate::kernel::Kernel;
use crate::scheduler::Policy;

#[derive(Clone, Debug)]
pub(crate) struct Resources {
    pub kernel: Kernel,
    pub policy: Policy,
    pub workers: Workers,
    pub memory: Memory,
    pub cache: Arc<Cache>,
    pub progress: Arc<Progress>,
    pub runtime: Arc<RuntimeEnv>,
}

impl Resources {
    pub fn new(config: &SessionConfig, runtime: &Arc<RuntimeEnv>) -> Self {
        let cache: Arc<Cache> = config.get_extension().unwrap_or_default();
        let settings = Settings::of(config.options());
        Self {
            kernel: settings.kernel(),
            policy: settings.scheduler,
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

    pub fn with_settings(self, settings: &Settings) -> Self {
        Self {
            kernel: settings.kernel(),
            policy: settings.scheduler,
            ..self
        }
    }

    pub fn of(context: &TaskContext) -> Self {
        Self::new(context.session_config(), &context.runtime_env())
    }
}
