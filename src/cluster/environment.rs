//! What every process of a cluster is set up with.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use object_store::ObjectStore;
use url::Url;

use crate::formats::stores;
use crate::optimizer::repaired_aggregates;
use crate::session::scalar_functions;

/// An executor that is silent for this long is taken for dead, and its tasks go to the others.
pub(super) const SILENCE_SECONDS: u64 = 12;
/// A task's error starts with this when the client should run the job again.
pub(super) const EXECUTOR_LOST: &str = "the output of an executor is out of reach";
/// The scheduler refuses a job with this error, which a client recognises.
pub(super) const NO_EXECUTOR: &str = "no executor is running; start one with: sieve executor";

/// Starts a session with the functions that every executor has.
pub(super) fn stock_state() -> SessionStateBuilder {
    let mut builder = SessionStateBuilder::new().with_default_features();
    builder
        .scalar_functions()
        .get_or_insert_default()
        .extend(scalar_functions().map(Arc::new));
    #[cfg(feature = "embed")]
    (builder.scalar_functions().get_or_insert_default())
        .extend(crate::text::TextLookup::for_executors(None).map(Arc::new));
    builder
        .aggregate_functions()
        .get_or_insert_default()
        .extend(repaired_aggregates().map(Arc::new));
    builder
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
