//! The session that every command runs in.

use std::num::NonZeroUsize;
use std::sync::Arc;

use clap::Args;
use datafusion::common::Result;
use datafusion::execution::memory_pool::GreedyMemoryPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_cli::functions::ParquetMetadataFunc;
use datafusion_sieve::Progress;

#[derive(Args)]
pub struct Limits {
    /// The most memory for data, such as 512M or 4G [default: 70% of the machine's or its cgroup's]
    #[arg(short, long, global = true, value_name = "SIZE", value_parser = parse_size)]
    memory_limit: Option<usize>,
    /// How many cores to use [default: all]
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
}

impl Limits {
    pub fn threads(&self) -> usize {
        let cores = || std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        self.threads.map_or_else(cores, usize::from)
    }

    pub fn memory(&self) -> usize {
        self.memory_limit.unwrap_or_else(|| {
            let mut system = sysinfo::System::new();
            system.refresh_memory();
            let cgroup = system
                .cgroup_limits()
                .map_or(u64::MAX, |limits| limits.total_memory);
            // The rest is for read buffers, the allocator's slack and other programs.
            (system.total_memory().min(cgroup) / 10 * 7) as usize
        })
    }
}

fn parse_size(text: &str) -> Result<usize, String> {
    let lower = text.trim().to_lowercase();
    let (number, unit) = lower.split_at(lower.find(char::is_alphabetic).unwrap_or(lower.len()));
    let power = ["", "k", "m", "g", "t"]
        .iter()
        .position(|name| *name == unit.trim_end_matches(['b', 'i']));
    match (number.trim().parse::<f64>(), power) {
        (Ok(number), Some(power)) if number > 0.0 => {
            Ok((number * 1024_f64.powi(power as i32)) as usize)
        }
        _ => Err("write a size such as 512M or 4G".to_owned()),
    }
}

pub struct Session {
    pub ctx: SessionContext,
    pub progress: Arc<Progress>,
}

impl Session {
    pub fn new(limits: &Limits) -> Result<Self> {
        let progress = Arc::new(Progress::default());
        let config = SessionConfig::from_env()?
            .with_target_partitions(limits.threads())
            .with_information_schema(true)
            .with_extension(Arc::clone(&progress));
        let pool = Arc::new(GreedyMemoryPool::new(limits.memory()));
        let runtime = RuntimeEnvBuilder::new()
            .with_memory_pool(pool)
            .build_arc()?;
        let ctx = SessionContext::new_with_config_rt(config, runtime);
        datafusion_sieve::register(&ctx)?;
        datafusion_sieve::enable_path_tables(&ctx);
        ctx.register_udtf("parquet_metadata", Arc::new(ParquetMetadataFunc {}));
        Ok(Self { ctx, progress })
    }
}
