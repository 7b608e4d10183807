//! Deletes rows, in one commit.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::common::{Result, exec_err};
use futures::{FutureExt, TryStreamExt};
use lance::dataset::CommitBuilder;
use lance::dataset::transaction::{Operation, Transaction};
use lance_table::io::deletion::deletion_file_path;
use roaring::{RoaringBitmap, RoaringTreemap};

use crate::commit::Change;
use crate::errors::pending;
use crate::{Dataset, Pending};

impl Dataset {
    /// Deletes the rows at `positions` among the live rows of this version. Appends and new indexes
    /// since then are no obstacle. If any row of this version has changed, it fails.
    pub fn delete(&self, positions: RoaringTreemap) -> Pending<'_, ()> {
        pending(async move {
            let mut offsets = self.offsets(&positions).await?;
            // Every fragment is named, changed or not, so that Lance finds a conflict with a change
            // to any. Else one writer could delete a row while we delete its duplicates.
            let mut updated_fragments = Vec::new();
            let mut deleted_fragment_ids = Vec::new();
            let mut new_files = Vec::new();
            let base = self.inner.branch_location().path;
            for fragment in self.inner.get_fragments() {
                let id = fragment.id() as u64;
                let Some(offsets) = offsets.remove(&id) else {
                    updated_fragments.push(fragment.metadata().clone());
                    continue;
                };
                let Some(left) = fragment.extend_deletions(offsets).await? else {
                    deleted_fragment_ids.push(id);
                    continue;
                };
                let deletions = left.metadata().deletion_file.iter();
                new_files.extend(deletions.map(|file| deletion_file_path(&base, id, file)));
                updated_fragments.push(left.metadata().clone());
            }
            let operation = Operation::Delete {
                updated_fragments,
                deleted_fragment_ids,
                predicate: format!("{} rows chosen by a statement", positions.len()),
            };
            let transaction = Transaction::new(self.version(), operation, None);
            let change = Change {
                new_files: &new_files,
                verb: "deleted",
                needs_rows: false,
            };
            let commit = |read| {
                CommitBuilder::new(Arc::new(read))
                    .execute(transaction)
                    .boxed()
            };
            self.commit(change, commit).await.map(drop)
        })
    }

    /// Returns the offsets in each fragment, by its id, of the rows at `positions`.
    async fn offsets(&self, positions: &RoaringTreemap) -> Result<BTreeMap<u64, RoaringBitmap>> {
        let mut offsets = BTreeMap::<_, RoaringBitmap>::new();
        let mut wanted = positions.iter().peekable();
        let mut batches = self.row_ids()?;
        let mut first = 0;
        while let Some(rows) = batches.try_next().await? {
            let end = first + rows.addresses.len() as u64;
            while let Some(position) = wanted.next_if(|&position| position < end) {
                let address = rows.addresses[(position - first) as usize];
                offsets
                    .entry(address >> 32)
                    .or_default()
                    .insert(address as u32);
            }
            first = end;
        }
        match wanted.next() {
            Some(_) => exec_err!("{} is damaged: rows are missing", self.uri()),
            None => Ok(offsets),
        }
    }
}
