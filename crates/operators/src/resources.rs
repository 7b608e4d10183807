//! What a statement runs with, under the session's settings.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::SessionConfig;
use sieve_runtime::Resources;
use tokio::sync::OnceCell;

use crate::config::Settings;

pub fn session_resources(config: &SessionConfig, runtime: &Arc<RuntimeEnv>) -> Resources {
    Settings::of(config.options()).apply(Resources::new(config, runtime))
}

pub fn task_resources(context: &TaskContext) -> Resources {
    session_resources(context.session_config(), &context.runtime_env())
}

/// What `open` gives, made once on this executor for all the tasks that ask for the same `name`.
/// The cache keeps it while the handle is held, and for a short while after.
pub async fn shared<T: Clone + Send + Sync + 'static>(
    resources: &Resources,
    name: String,
    open: impl Future<Output = Result<T>>,
) -> Result<(T, Arc<OnceCell<T>>)> {
    let cell = resources.cache.get_or_insert(name, None, OnceCell::new);
    let value = cell.get_or_try_init(|| open).await?.clone();
    Ok((value, cell))
}
