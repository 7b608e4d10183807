//! Lance datasets as tables and as destinations.

mod format;
pub(super) mod scan;
mod sink;
mod table;
mod vectorize;

use std::path::Path;
use std::sync::Arc;

use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::SessionConfig;
use lance::session::Session;

pub(crate) use format::LanceFormatFactory;
pub(crate) use table::{LanceTable, LanceTableFactory};

use crate::runtime::Resources;

pub(super) fn is_dataset(path: &str) -> bool {
    path.trim_end_matches('/').ends_with(".lance") || Path::new(path).join("_versions").is_dir()
}

/// Lance's caches, which lie outside the memory pool and so are sized from its limit. We keep
/// partitions ourselves, so they hold little more than metadata.
pub(super) fn session(config: &SessionConfig, runtime: &Arc<RuntimeEnv>) -> Arc<Session> {
    let resources = Resources::new(config, runtime);
    let bytes = (resources.memory.limit() / 16).min(1 << 30);
    let make = || Session::new(bytes, bytes, Default::default());
    resources
        .cache
        .get_or_insert("Lance's caches".to_owned(), Some(bytes.to_string()), make)
}
