//! Writes a stream of rows, in one commit.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::execution::SendableRecordBatchStream;
use lance::dataset::{InsertBuilder, WriteDestination, WriteParams};
use lance_io::object_store::{ObjectStoreParams, StorageOptionsAccessor};

use crate::{Dataset, Pending};

#[derive(Clone, Copy, Debug)]
pub enum WriteMode {
    /// Fails if there is a dataset already.
    Create,
    Append,
    /// Adds a version that has only the new rows.
    Overwrite,
}

#[derive(Clone, Debug)]
pub enum WriteTarget {
    Uri(String),
    Table(Dataset),
}

impl WriteTarget {
    pub fn uri(&self) -> &str {
        match self {
            Self::Uri(uri) => uri,
            Self::Table(dataset) => dataset.uri(),
        }
    }

    pub(crate) fn destination(&self) -> WriteDestination<'_> {
        match self {
            Self::Uri(uri) => WriteDestination::from(uri.as_str()),
            Self::Table(dataset) => WriteDestination::from(Arc::clone(&dataset.inner)),
        }
    }
}

/// `storage` holds the object store's options.
pub fn write(
    target: &WriteTarget,
    mode: WriteMode,
    storage: HashMap<String, String>,
    rows: SendableRecordBatchStream,
) -> Pending<'_, ()> {
    let params = write_params(mode, storage);
    Box::pin(async move {
        let insert = InsertBuilder::new(target.destination()).with_params(&params);
        insert.execute_stream(rows).await?;
        Ok(())
    })
}

pub(crate) fn write_params(mode: WriteMode, storage: HashMap<String, String>) -> WriteParams {
    WriteParams {
        mode: match mode {
            WriteMode::Create => lance::dataset::WriteMode::Create,
            WriteMode::Append => lance::dataset::WriteMode::Append,
            WriteMode::Overwrite => lance::dataset::WriteMode::Overwrite,
        },
        store_params: (!storage.is_empty()).then(|| ObjectStoreParams {
            storage_options_accessor: Some(Arc::new(StorageOptionsAccessor::with_static_options(
                storage,
            ))),
            ..Default::default()
        }),
        ..Default::default()
    }
}
