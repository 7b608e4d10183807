//! A dataset that is added to, and may not exist yet.

use datafusion::catalog::Session;
use datafusion::common::{Result, exec_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use sieve_lance::{Dataset, OpenOptions, WriteTarget};

use crate::formats::stores;

/// The newest version.
pub async fn open_if_any(state: &dyn Session, uri: &str) -> Result<Option<Dataset>> {
    let options = OpenOptions {
        caches: super::caches(state.config(), state.runtime_env()),
        storage: stores::options_for(state.config(), uri),
        version: None,
    };
    match Dataset::open(uri, options).await {
        Ok(dataset) => Ok(Some(dataset)),
        Err(error) if error.is_not_found() => Ok(None),
        Err(error) => exec_err!("cannot open '{uri}': {error}"),
    }
}

/// [`sieve_lance::append_alone`], with the session's credentials.
pub async fn append_alone(
    context: &TaskContext,
    target: &WriteTarget,
    rows: SendableRecordBatchStream,
) -> Result<bool> {
    let storage = stores::options_for(context.session_config(), target.uri());
    sieve_lance::append_alone(target, storage, rows).await
}
