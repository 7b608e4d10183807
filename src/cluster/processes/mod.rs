//! Ballista's scheduler and executor, set up with our codec, functions and settings.

mod engine;
mod executor;
mod scheduler;

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};

use ballista_core::extension::SessionConfigExt;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::prelude::SessionConfig;

pub use self::executor::Executor;
pub use self::scheduler::Scheduler;
use super::MAX_MESSAGE_BYTES;
use crate::config::Settings;

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
const HEARTBEAT_SECONDS: u64 = 2;

/// Makes the configuration to which a client's settings are applied.
fn session_config() -> SessionConfig {
    SessionConfig::new_with_ballista()
        .with_option_extension(Settings::default())
        .with_ballista_grpc_client_max_message_size(MAX_MESSAGE_BYTES)
}

fn host_of(ip: IpAddr) -> String {
    match ip {
        IpAddr::V4(ip) => ip.to_string(),
        IpAddr::V6(ip) => format!("[{ip}]"),
    }
}

/// Takes the port that `address` stands for, until the listener is dropped. Ballista can neither
/// pick one nor say which was taken.
fn free_port(address: SocketAddr) -> Result<(TcpListener, u16)> {
    let listener = TcpListener::bind(address).map_err(|error| {
        exec_datafusion_err!("cannot listen on {address}: {error}; give another --port or --bind")
    })?;
    let port = listener.local_addr()?.port();
    Ok((listener, port))
}
