//! Lance datasets as tables and as destinations.

mod corpus;
mod format;
mod numbered;
pub(super) mod scan;
mod sink;
mod table;
mod vectorize;

use std::path::Path;
use std::sync::Arc;

use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::SessionConfig;
use sieve_lance::Caches;
use sieve_runtime::Resources;

pub use corpus::{append_alone, open_if_any};
pub use format::LanceFormatFactory;
pub use numbered::NumberedRows;
pub use sink::LanceSink;
pub use table::{LanceTable, LanceTableFactory};
pub use vectorize::{as_lance_stores, check_storable};

pub fn is_dataset(path: &str) -> bool {
    path.trim_end_matches('/').ends_with(".lance") || Path::new(path).join("_versions").is_dir()
}

/// Lance's caches, which lie outside the memory pool and so are sized from its limit. We keep
/// partitions ourselves, so they hold little more than metadata.
pub(super) fn caches(config: &SessionConfig, runtime: &Arc<RuntimeEnv>) -> Caches {
    let resources = Resources::new(config, runtime);
    let bytes = (resources.memory.limit() / 16).min(1 << 30);
    let (name, make) = ("Lance's caches".to_owned(), || Caches::new(bytes));
    Caches::clone(
        &resources
            .cache
            .get_or_insert(name, Some(bytes.to_string()), make),
    )
}
