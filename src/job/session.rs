//! The session that the command and the Python package run in.

use std::num::NonZeroUsize;
use std::sync::Arc;

use datafusion::execution::memory_pool::GreedyMemoryPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use futures::future::BoxFuture;
use sieve_runtime::message;

use super::error::{Error, Result};
use crate::Progress;

const MAX_THREADS: usize = 1024;

/// How much of the machine a [`Session`] may use.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SessionOptions {
    /// How many cores to use. By default, all.
    pub threads: Option<usize>,
    /// The most bytes of memory for data. By default, 70% of the machine's or its cgroup's.
    pub memory_limit: Option<usize>,
    /// The scheduler of a cluster to run on, such as `df://localhost:50050`.
    pub cluster: Option<String>,
}

/// A context with the functions, paths as tables, a memory limit and a progress report.
#[derive(Clone)]
#[non_exhaustive]
pub struct Session {
    /// For SQL and for jobs.
    pub ctx: SessionContext,
    /// What the context is doing.
    pub progress: Arc<Progress>,
}

impl SessionOptions {
    /// The number of cores, with the default applied.
    pub fn threads(&self) -> usize {
        let cores = || std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        self.threads.unwrap_or_else(|| cores().min(MAX_THREADS))
    }

    /// The memory limit in bytes, with the default applied.
    pub fn memory_limit(&self) -> usize {
        self.memory_limit.unwrap_or_else(|| {
            let mut system = sysinfo::System::new();
            system.refresh_memory();
            let cgroup = (system.cgroup_limits()).map_or(u64::MAX, |limits| limits.total_memory);
            // The rest is for read buffers, the allocator's slack and other programs.
            (system.total_memory().min(cgroup) / 10 * 7) as usize
        })
    }

    /// Makes the session, and connects it to the cluster if there is one. `DATAFUSION_*` environment
    /// variables give its other settings.
    pub fn open(&self) -> BoxFuture<'static, Result<Session>> {
        let pool = Arc::new(GreedyMemoryPool::new(self.memory_limit()));
        self.open_with(RuntimeEnvBuilder::new().with_memory_pool(pool))
    }

    /// Likewise, with the memory pool and the rest of `runtime`.
    pub(crate) fn open_with(
        &self,
        runtime: RuntimeEnvBuilder,
    ) -> BoxFuture<'static, Result<Session>> {
        let options = self.clone();
        Box::pin(async move {
            let session = options.open_locally(runtime)?;
            match &options.cluster {
                None => {}
                #[cfg(feature = "ballista")]
                Some(url) => crate::cluster::connect(&session.ctx, url).await?,
                #[cfg(not(feature = "ballista"))]
                Some(_) => {
                    return Err(Error::invalid(message!(
                        "{CLUSTER} needs the feature ballista"
                    )));
                }
            }
            Ok(session)
        })
    }

    fn open_locally(&self, runtime: RuntimeEnvBuilder) -> Result<Session> {
        let threads = self.threads();
        if !(1..=MAX_THREADS).contains(&threads) {
            let fault = message!("{THREADS} must be from 1 to {MAX_THREADS}, not {threads}");
            return Err(Error::invalid(fault));
        }
        let progress = Arc::new(Progress::default());
        let config = SessionConfig::from_env()?
            .with_target_partitions(threads)
            .with_information_schema(true)
            .with_extension(Arc::clone(&progress));
        let ctx = SessionContext::new_with_config_rt(config, runtime.build_arc()?);
        crate::register(&ctx)?;
        crate::enable_path_tables(&ctx);
        #[cfg(feature = "cli")]
        ctx.register_udtf(
            "parquet_metadata",
            Arc::new(datafusion_cli::functions::ParquetMetadataFunc {}),
        );
        Ok(Session { ctx, progress })
    }
}

/// The bytes in a size such as `512M` or `1.5 GiB`. Each unit is 1,024 of the one before.
pub fn parse_size(text: &str) -> Result<usize> {
    let lower = text.trim().to_lowercase();
    let (number, unit) = lower.split_at(lower.find(char::is_alphabetic).unwrap_or(lower.len()));
    let power = (["", "k", "m", "g", "t"].iter())
        .position(|name| *name == unit.trim_end_matches(['b', 'i']));
    match (number.trim().parse::<f64>(), power) {
        (Ok(number), Some(power)) if number > 0.0 => {
            Ok((number * 1024_f64.powi(power as i32)) as usize)
        }
        _ => Err(Error::invalid("write a size such as 512M or 4G")),
    }
}
