//! Lists a table's versions with what each did, and removes old ones.

use std::time::{Duration, SystemTime};

use datafusion::common::{Result, exec_err};
use futures::{StreamExt, TryStreamExt, stream};
use lance::dataset::cleanup::CleanupPolicy;
use lance::dataset::transaction::Operation;
use lance_table::format::Fragment;

use crate::errors::pending;
use crate::write::exclusive_key;
use crate::{Dataset, Pending};

/// How many manifests are read at once.
const READERS: usize = 16;

/// What a commit did to the table's rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// It left them as they were, as an index or a compaction does.
    Nothing,
    /// It added some, in any way but that of [`Effect::AddedAlone`].
    Added,
    /// It added this many, by [`WriteMode::AppendAlone`](crate::WriteMode::AppendAlone).
    AddedAlone(usize),
    /// It made the table, or replaced its rows, with this many.
    Replaced(usize),
    /// It may have deleted or changed some. A commit that cannot be understood counts as this.
    Changed,
}

#[derive(Clone, Copy, Debug)]
pub struct Version {
    pub number: u64,
    /// The time of the commit, in nanoseconds since 1970.
    pub written_at: u128,
    pub effect: Effect,
}

/// What a cleanup removed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Removed {
    pub versions: u64,
    pub bytes: u64,
}

impl Effect {
    fn of(operation: &Operation) -> Self {
        let rows = |fragments: &[Fragment]| fragments.iter().filter_map(Fragment::num_rows).sum();
        match operation {
            Operation::Update {
                removed_fragment_ids,
                updated_fragments,
                new_fragments,
                inserted_rows_filter,
                ..
            } if removed_fragment_ids.is_empty() && updated_fragments.is_empty() => {
                if *inserted_rows_filter == Some(exclusive_key()) {
                    Self::AddedAlone(rows(new_fragments))
                } else {
                    Self::Added
                }
            }
            Operation::Append { .. } => Self::Added,
            Operation::Overwrite { fragments, .. } => Self::Replaced(rows(fragments)),
            Operation::CreateIndex { .. }
            | Operation::ReserveFragments { .. }
            | Operation::Rewrite { .. }
            | Operation::UpdateConfig { .. } => Self::Nothing,
            _ => Self::Changed,
        }
    }
}

impl Dataset {
    /// Returns the versions from number `first` on that no cleanup has removed, the oldest first. Some may be later
    /// than this one.
    pub fn versions_from(&self, first: u64) -> Pending<'_, Vec<Version>> {
        pending(async move {
            let listed = self.inner.version_refs().await?;
            let numbers = listed.iter().map(|listed| listed.version);
            let numbers: Vec<u64> = numbers.filter(|&number| number >= first).collect();
            let versions = stream::iter(numbers).map(|number| self.read_version(number));
            let versions: Vec<_> = versions.buffered(READERS).try_collect().await?;
            Ok(versions.into_iter().flatten().collect())
        })
    }

    /// Returns `None` if a cleanup has just removed the version.
    async fn read_version(&self, number: u64) -> Result<Option<Version>> {
        let read = match self.inner.read_version_transaction(number).await {
            Ok(read) => read,
            Err(lance::Error::DatasetNotFound { .. } | lance::Error::NotFound { .. }) => {
                return Ok(None);
            }
            Err(error) => return Err(error.into()),
        };
        let effect = read.transaction.map(|own| Effect::of(&own.operation));
        Ok(Some(Version {
            number,
            written_at: read.timestamp.timestamp_nanos_opt().unwrap_or(0) as u128,
            effect: effect.unwrap_or(Effect::Changed),
        }))
    }

    /// Removes the versions that were replaced more than `age` ago, unless they are tagged, and the files that only
    /// they use. So the table can still be read as it was at any time since.
    pub fn remove_old_versions(&self, age: Duration) -> Pending<'_, Removed> {
        pending(async move {
            let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            let limit = now.saturating_sub(age).as_nanos();
            let versions = self.versions_from(0).await?;
            let old = versions.iter().take_while(|own| own.written_at <= limit);
            let Some(oldest_kept) = old.last() else {
                return Ok(Removed::default());
            };
            let policy = CleanupPolicy {
                before_version: Some(oldest_kept.number),
                error_if_tagged_old_versions: false,
                ..CleanupPolicy::default()
            };
            let removed = self.inner.cleanup_with_policy(policy).await?;
            if removed.failed_deletes > 0 {
                return exec_err!(
                    "{} old file(s) of '{}' could not be deleted; check the permissions, and run it again",
                    removed.failed_deletes,
                    self.uri()
                );
            }
            Ok(Removed {
                versions: removed.old_versions,
                bytes: removed.bytes_removed,
            })
        })
    }
}
