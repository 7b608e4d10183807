//! `sieve scheduler` and `sieve executor`.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use clap::Args;
use datafusion::common::Result;

use crate::cluster::{Executor, Scheduler};
use crate::job::SessionOptions;

#[derive(Args)]
struct NetworkArgs {
    /// The address to listen on. Anyone who can reach it can read and write what executors can
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    bind: IpAddr,
    /// The name by which other machines reach this one [default: the address]
    #[arg(long, value_name = "HOST")]
    advertise: Option<String>,
}

#[derive(Args)]
pub struct SchedulerArgs {
    #[command(flatten)]
    network: NetworkArgs,
    /// The port to listen on
    #[arg(long, default_value_t = Scheduler::DEFAULT_PORT)]
    port: u16,
}

#[derive(Args)]
pub struct ExecutorArgs {
    /// The scheduler to work for
    #[arg(long, value_name = "URL", default_value = "df://127.0.0.1:50050")]
    scheduler: String,
    #[command(flatten)]
    network: NetworkArgs,
    /// Listen on this port and the next [default: any two that are free]
    #[arg(long)]
    port: Option<u16>,
    /// The folder for results and spilled data [default: TMPDIR]
    #[arg(long, value_name = "FOLDER")]
    work_dir: Option<PathBuf>,
}

pub async fn scheduler(args: SchedulerArgs) -> Result<()> {
    let scheduler = Scheduler {
        address: SocketAddr::new(args.network.bind, args.port),
        advertise: args.network.advertise,
    };
    scheduler.run().await
}

pub async fn executor(args: ExecutorArgs, limits: &SessionOptions) -> Result<()> {
    let mut executor = Executor::new(args.scheduler);
    executor.address = SocketAddr::new(args.network.bind, args.port.unwrap_or(0));
    executor.advertise = args.network.advertise;
    executor.threads = limits.threads();
    executor.memory_limit = Some(limits.memory_limit());
    executor.work_dir = args.work_dir.unwrap_or(executor.work_dir);
    executor.run().await
}
