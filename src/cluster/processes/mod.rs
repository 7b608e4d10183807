//! Ballista's scheduler and executor, set up with our codec, functions and settings.

mod executor;
mod scheduler;

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;

use ballista_core::extension::SessionConfigExt;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::SessionConfig;
use object_store::ObjectStore;
use url::Url;

pub use self::executor::Executor;
pub use self::scheduler::Scheduler;
use super::MAX_MESSAGE_BYTES;
use crate::config::Settings;
use crate::formats::stores;

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
const HEARTBEAT_SECONDS: u64 = 2;
/// An executor that is silent for this long is taken for dead, and its tasks go to the others.
pub(super) const SILENCE_SECONDS: u64 = 12;
pub(super) const NO_EXECUTOR: &str = "no executor is running; start one with: sieve executor";

/// What a client's settings are applied to.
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

/// The port that `address` stands for, held until the listener is dropped. Ballista can neither
/// pick one nor say which was taken.
fn free_port(address: SocketAddr) -> Result<(TcpListener, u16)> {
    let listener = TcpListener::bind(address).map_err(|error| {
        exec_datafusion_err!("cannot listen on {address}: {error}; give another --port or --bind")
    })?;
    let port = listener.local_addr()?.port();
    Ok((listener, port))
}

pub(super) fn runtime_builder() -> RuntimeEnvBuilder {
    RuntimeEnvBuilder::new().with_object_store_registry(Arc::new(StoresOnDemand::default()))
}

/// Makes a bucket's client from the environment when a plan first names it.
#[derive(Debug, Default)]
struct StoresOnDemand(DefaultObjectStoreRegistry);

impl ObjectStoreRegistry for StoresOnDemand {
    fn register_store(
        &self,
        url: &Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.0.register_store(url, store)
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        self.0.get_store(url).or_else(|_| {
            let store = stores::client(url, HashMap::new())?;
            self.0.register_store(url, Arc::clone(&store));
            Ok(store)
        })
    }
}
