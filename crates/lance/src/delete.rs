//! Deletes rows, in one commit.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use futures::TryStreamExt;
use lance::dataset::CommitBuilder;
use lance::dataset::transaction::{Operation, Transaction};
use roaring::{RoaringBitmap, RoaringTreemap};

use crate::{Dataset, Pending};

impl Dataset {
    /// Deletes the rows at `positions` among the live rows of this version. Appends and new indexes
    /// since then are no obstacle. If any row of this version has changed, it fails.
    pub fn delete(&self, positions: RoaringTreemap) -> Pending<'_, ()> {
        Box::pin(async move {
            let mut offsets = self.offsets(&positions).await?;
            // Every fragment is named, changed or not, so that Lance finds a conflict with a change
            // to any. Else one writer could delete a row while we delete its duplicates.
            let (mut updated_fragments, mut deleted_fragment_ids) = (Vec::new(), Vec::new());
            for fragment in self.inner.get_fragments() {
                let id = fragment.id() as u64;
                let left = match offsets.remove(&id) {
                    Some(offsets) => fragment.extend_deletions(offsets).await?,
                    None => Some(fragment),
                };
                match left {
                    Some(fragment) => updated_fragments.push(fragment.metadata().clone()),
                    None => deleted_fragment_ids.push(id),
                }
            }
            // Lance compares version numbers, which start again when a dataset is written anew.
            let latest = self.latest().await?;
            if latest.version() <= self.version() && latest.fingerprint() != self.fingerprint() {
                return Err(self.conflict());
            }
            let operation = Operation::Delete {
                updated_fragments,
                deleted_fragment_ids,
                predicate: format!("{} rows chosen by a statement", positions.len()),
            };
            let transaction = Transaction::new(self.version(), operation, None);
            match CommitBuilder::new(Arc::clone(&self.inner))
                .execute(transaction)
                .await
            {
                Ok(_) => Ok(()),
                Err(
                    lance::Error::CommitConflict { .. }
                    | lance::Error::RetryableCommitConflict { .. }
                    | lance::Error::IncompatibleTransaction { .. },
                ) => Err(self.conflict()),
                Err(error) => Err(error.into()),
            }
        })
    }

    /// The offsets in each fragment, by its id, of the rows at `positions`.
    async fn offsets(&self, positions: &RoaringTreemap) -> Result<BTreeMap<u64, RoaringBitmap>> {
        let (mut offsets, mut wanted) = (
            BTreeMap::<_, RoaringBitmap>::new(),
            positions.iter().peekable(),
        );
        let (mut batches, mut first) = (self.row_ids()?, 0);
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

    fn conflict(&self) -> DataFusionError {
        exec_datafusion_err!(
            "another writer changed the rows of '{}' during the DELETE, so nothing was deleted; run it again",
            self.uri()
        )
    }
}
