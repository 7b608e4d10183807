//! Adds rows only if nobody else has, since the version that they were checked against.

use std::collections::HashMap;

use datafusion::common::internal_err;
use datafusion::execution::SendableRecordBatchStream;
use lance::dataset::transaction::Operation;
use lance::dataset::{CommitBuilder, InsertBuilder};
use lance_table::format::key_existence::{FilterType, KeyExistenceFilter};

use crate::write::write_params;
use crate::{Pending, WriteMode, WriteTarget};

/// Appends to a table, or creates a dataset at a URI, in one commit. Returns `false`, with no
/// version added, if another writer has added or rewritten rows since that table's version, or has
/// created the dataset.
pub fn append_alone(
    target: &WriteTarget,
    storage: HashMap<String, String>,
    rows: SendableRecordBatchStream,
) -> Pending<'_, bool> {
    Box::pin(async move {
        let is_new = matches!(target, WriteTarget::Uri(_));
        let mode = if is_new {
            WriteMode::Create
        } else {
            WriteMode::Append
        };
        let params = write_params(mode, storage);
        let insert = InsertBuilder::new(target.destination()).with_params(&params);
        let mut transaction = match insert.execute_uncommitted_stream(rows).await {
            Err(lance::Error::DatasetAlreadyExists { .. }) => return Ok(false),
            written => written?,
        };
        let mut commit = CommitBuilder::new(target.destination());
        if let Some(store) = params.store_params.clone() {
            commit = commit.with_store_params(store);
        }
        match transaction.operation {
            // Lance lets appends pass each other. An insert of keys is refused after any append,
            // and after any insert that shares a key, so all of ours claim the same one.
            Operation::Append { fragments } => {
                transaction.operation = Operation::Update {
                    new_fragments: fragments,
                    inserted_rows_filter: Some(KeyExistenceFilter {
                        field_ids: Vec::new(),
                        filter: FilterType::ExactSet([0].into()),
                    }),
                    removed_fragment_ids: Vec::new(),
                    updated_fragments: Vec::new(),
                    fields_modified: Vec::new(),
                    compacted_sstables: Vec::new(),
                    fields_for_preserving_frag_bitmap: Vec::new(),
                    update_mode: None,
                    updated_fragment_offsets: None,
                }
            }
            // With retries, creating would overwrite a dataset that had appeared meanwhile.
            Operation::Overwrite { .. } if is_new => commit = commit.with_max_retries(0),
            _ => return internal_err!("Lance planned an append as something else"),
        }
        match commit.execute(transaction).await {
            Ok(_) => Ok(true),
            Err(
                lance::Error::RetryableCommitConflict { .. }
                | lance::Error::IncompatibleTransaction { .. }
                | lance::Error::CommitConflict { .. }
                | lance::Error::DatasetAlreadyExists { .. },
            ) => Ok(false),
            // Such a strict commit looks for the version that it read, which is none.
            Err(
                lance::Error::DatasetNotFound { .. }
                | lance::Error::VersionNotFound { .. }
                | lance::Error::NotFound { .. },
            ) if is_new => Ok(false),
            Err(error) => Err(error.into()),
        }
    })
}
