//! datafusion-cli's flags for the shell's session.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use datafusion::common::exec_datafusion_err;
use datafusion::execution::memory_pool::{
    FairSpillPool, GreedyMemoryPool, MemoryPool, TrackConsumersPool,
};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion_cli::object_storage::instrumented::{
    InstrumentedObjectStoreMode, InstrumentedObjectStoreRegistry,
};
use datafusion_cli::pool_type::PoolType;

use crate::job::{Result, Session, SessionOptions, parse_size};

#[derive(Args)]
pub struct RuntimeArgs {
    /// Work in this folder, so that relative paths start there
    #[arg(short = 'p', long, value_name = "FOLDER")]
    data_path: Option<PathBuf>,
    /// The most rows in a batch [default: 8192]
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    batch_size: Option<u32>,
    /// How DataFusion's operators share the memory limit: greedy or fair
    #[arg(long, value_name = "TYPE", default_value = "greedy")]
    mem_pool_type: PoolType,
    /// How many of the largest users of memory to name when it runs out
    #[arg(long, value_name = "N", default_value_t = 0)]
    top_memory_consumers: usize,
    /// The most disk that sorts, joins and aggregates may spill to [default: 100G]
    #[arg(short, long, value_name = "SIZE", value_parser = parse_size)]
    disk_limit: Option<usize>,
    /// Report each statement's requests to object stores, other than Lance's: disabled, summary or trace
    #[arg(long, value_name = "MODE", default_value = "disabled")]
    object_store_profiling: InstrumentedObjectStoreMode,
}

impl RuntimeArgs {
    /// The session, and what records its requests to object stores.
    pub async fn open(
        &self,
        options: &SessionOptions,
    ) -> Result<(Session, Arc<InstrumentedObjectStoreRegistry>)> {
        if let Some(folder) = &self.data_path {
            std::env::set_current_dir(folder).map_err(|error| {
                exec_datafusion_err!("cannot enter --data-path {}: {error}", folder.display())
            })?;
        }
        let pool = match self.mem_pool_type {
            PoolType::Greedy => self.tracked(GreedyMemoryPool::new(options.memory_limit())),
            PoolType::Fair => self.tracked(FairSpillPool::new(options.memory_limit())),
        };
        let stores = InstrumentedObjectStoreRegistry::new();
        let stores = Arc::new(stores.with_profile_mode(self.object_store_profiling));
        let mut runtime = RuntimeEnvBuilder::new()
            .with_memory_pool(pool)
            .with_object_store_registry(Arc::clone(&stores) as _);
        if let Some(bytes) = self.disk_limit {
            runtime = runtime.with_max_temp_directory_size(bytes as u64);
        }
        let session = options.open_with(runtime).await?;
        if let Some(rows) = self.batch_size {
            let state = session.ctx.state_ref();
            state
                .write()
                .config_mut()
                .options_mut()
                .execution
                .batch_size = rows as usize;
        }
        Ok((session, stores))
    }

    fn tracked(&self, pool: impl MemoryPool + 'static) -> Arc<dyn MemoryPool> {
        match NonZeroUsize::new(self.top_memory_consumers) {
            Some(count) => Arc::new(TrackConsumersPool::new(pool, count)),
            None => Arc::new(pool),
        }
    }
}
