//! What a statement runs with, under the session's settings.

use std::sync::Arc;

use datafusion::execution::TaskContext;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::SessionConfig;
use sieve_runtime::Resources;

use crate::config::Settings;

pub(crate) fn session_resources(config: &SessionConfig, runtime: &Arc<RuntimeEnv>) -> Resources {
    Settings::of(config.options()).apply(Resources::new(config, runtime))
}

pub(crate) fn task_resources(context: &TaskContext) -> Resources {
    session_resources(context.session_config(), &context.runtime_env())
}
