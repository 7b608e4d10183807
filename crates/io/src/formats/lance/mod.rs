//! Lance datasets as tables and as destinations.

mod fit;
mod format;
mod numbered;
pub(super) mod scan;
mod sink;
mod table;
mod vectorize;

use std::path::Path;
use std::sync::Arc;

use datafusion::common::{Result, exec_err};
use datafusion::execution::TaskContext;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::SessionConfig;
use sieve_lance::{Caches, Dataset, OpenOptions};
use sieve_runtime::Resources;

use crate::formats::stores;

pub use fit::with_wide_keys;
pub use format::LanceFormatFactory;
pub use numbered::NumberedRows;
pub use sink::LanceSink;
pub use table::{LanceTable, LanceTableFactory};
pub use vectorize::{as_lance_stores, check_storable};

/// Whether `path` names a dataset, or a branch of one, which Lance keeps under `tree/`.
pub fn is_dataset(path: &str) -> bool {
    path.trim_end_matches('/').ends_with(".lance")
        || (path.contains(".lance/tree/") && stores::remote_url(path).is_some())
        || Path::new(path).join("_versions").is_dir()
}

/// Opens the newest version of a dataset that may not exist yet.
pub async fn open_if_any(context: &TaskContext, uri: &str) -> Result<Option<Dataset>> {
    open_at(context, uri, None).await
}

/// Opens a version of a dataset, unless a cleanup has removed it.
pub async fn open_version(
    context: &TaskContext,
    uri: &str,
    version: u64,
) -> Result<Option<Dataset>> {
    open_at(context, uri, Some(version)).await
}

async fn open_at(
    context: &TaskContext,
    uri: &str,
    version: Option<u64>,
) -> Result<Option<Dataset>> {
    let options = OpenOptions {
        caches: caches(context.session_config(), &context.runtime_env()),
        storage: stores::options_for(context.session_config(), uri),
        version: version.map(|number| number.to_string()),
    };
    match Dataset::open(uri, options).await {
        Ok(dataset) => Ok(Some(dataset)),
        Err(error) if error.is_not_found() => Ok(None),
        Err(error) => exec_err!("cannot open '{uri}': {error}"),
    }
}

/// Lance's caches, which lie outside the memory pool and so are sized from its limit. We keep
/// partitions ourselves, so they hold little more than metadata.
pub(super) fn caches(config: &SessionConfig, runtime: &Arc<RuntimeEnv>) -> Caches {
    let resources = Resources::new(config, runtime);
    let bytes = (resources.memory.limit() / 16).min(1 << 30);
    let name = "Lance's caches".to_owned();
    let make = || Caches::new(bytes);
    Caches::clone(
        &resources
            .cache
            .get_or_insert(name, Some(bytes.to_string()), make),
    )
}
