//! Makes sure that every read of a file sees the contents that were listed.
//!
//! A file is read several times: for its types, for a search, and for the output. Rows are matched
//! up by position, so a change in between would drop the wrong ones.

use std::fs::Metadata;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use datafusion::common::{Result, exec_err};
use object_store::{
    GetOptions, OBJECT_STORE_COALESCE_DEFAULT, ObjectMeta, ObjectStore, ObjectStoreExt,
    coalesce_ranges,
};
use serde::{Deserialize, Serialize};

use super::file::DataFile;

/// What a disk or a store says of a file that changes whenever its contents do.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(super) struct FileVersion {
    /// The time of the last write, in seconds and nanoseconds.
    modified: (i64, i64),
    entity_tag: Option<String>,
    /// This is not sent to executors, since each machine may number a shared mount in its own way.
    #[serde(skip)]
    inode: Option<Inode>,
}

#[derive(Clone, Copy, Debug, Hash)]
struct Inode {
    device: u64,
    number: u64,
    /// Unlike the time of the last write, this is one that `cp -p` and `rsync` cannot set back.
    changed: Option<(i64, i64)>,
}

impl FileVersion {
    pub fn of_local(metadata: &Metadata) -> Self {
        Self {
            modified: (metadata.mtime(), metadata.mtime_nsec()),
            entity_tag: None,
            inode: Some(Inode {
                device: metadata.dev(),
                number: metadata.ino(),
                changed: Some((metadata.ctime(), metadata.ctime_nsec())),
            }),
        }
    }

    pub fn of_object(object: &ObjectMeta) -> Self {
        // A store may quote a tag in one reply and not in another.
        let unquoted = |tag: &str| tag.trim_start_matches("W/").trim_matches('"').to_owned();
        let nanoseconds = object.last_modified.timestamp_subsec_nanos();
        Self {
            modified: (object.last_modified.timestamp(), nanoseconds.into()),
            entity_tag: object.e_tag.as_deref().map(unquoted),
            inode: None,
        }
    }

    /// Lets the file gain and lose hard links, which change the time of its last change of status.
    pub fn ignore_status_time(&mut self) {
        if let Some(inode) = &mut self.inode {
            inode.changed = None;
        }
    }

    /// The device and the inode number of a local file, which all the paths to it share.
    pub fn inode(&self) -> Option<(u64, u64)> {
        self.inode.map(|inode| (inode.device, inode.number))
    }
}

impl DataFile {
    /// A text that differs for any other file or version. It has no inode number, which a disk may change when it is
    /// mounted again.
    pub fn fingerprint(&self) -> String {
        let version = &self.version;
        let changed = version.inode.map(|inode| inode.changed);
        let facts = (
            self.stored_bytes,
            version.modified,
            &version.entity_tag,
            changed,
        );
        format!("{} {} {} {facts:?}", self.name, self.store, self.location)
    }

    /// Describes the file to DataFusion.
    ///
    /// DataFusion caches Parquet footers by size and time alone, and S3 gives times in whole
    /// seconds. So the fraction of the second is replaced by a hash of the whole version.
    pub fn object_meta(&self) -> Result<ObjectMeta> {
        let mut hasher = DefaultHasher::new();
        self.version.hash(&mut hasher);
        let seconds = u32::try_from(self.version.modified.0).unwrap_or(0);
        let time = Duration::new(seconds.into(), (hasher.finish() % 1_000_000_000) as u32);
        Ok(ObjectMeta {
            location: self.store_path()?,
            last_modified: (SystemTime::UNIX_EPOCH + time).into(),
            size: self.stored_bytes,
            e_tag: None,
            version: None,
        })
    }

    /// Reads `ranges` of the stored bytes, and fails if the file has changed since it was listed.
    pub async fn fetch(
        &self,
        store: &dyn ObjectStore,
        ranges: &[Range<u64>],
    ) -> Result<Vec<Bytes>> {
        let path = self.store_path()?;
        if self.is_local() {
            let bytes = store.get_ranges(&path, ranges).await;
            self.check_unchanged(store).await?;
            return bytes.map_err(|error| self.unreadable(error));
        }
        // Each reply says which version it is from. Some stores ignore `If-Match`.
        let fetch_range = |range: Range<u64>| async {
            let options = GetOptions::new().with_range(Some(range));
            match store.get_opts(&path, options).await {
                Ok(reply) => {
                    self.check_object(&reply.meta)?;
                    reply.bytes().await.map_err(|error| self.unreadable(error))
                }
                Err(error) => Err(self.unreadable(error)),
            }
        };
        coalesce_ranges(ranges, fetch_range, OBJECT_STORE_COALESCE_DEFAULT).await
    }

    /// Fails if the file has changed since it was listed.
    pub async fn check_unchanged(&self, store: &dyn ObjectStore) -> Result<()> {
        if self.is_local() {
            let metadata = self.local_path().metadata();
            return self.check_local(&metadata.map_err(|error| self.unreadable(error))?);
        }
        let object = store.head(&self.store_path()?).await;
        self.check_object(&object.map_err(|error| self.unreadable(error))?)
    }

    pub(super) fn check_local(&self, metadata: &Metadata) -> Result<()> {
        let now = FileVersion::of_local(metadata);
        let is_same_inode = self.version.inode.is_none_or(|listed| {
            // Removing a file that is open changes its inode's time, but not its contents.
            let is_removed = metadata.nlink() == 0;
            let changed = (metadata.ctime(), metadata.ctime_nsec());
            listed.number == metadata.ino()
                && (is_removed || listed.changed.is_none_or(|listed| listed == changed))
        });
        let is_same_time = now.modified == self.version.modified;
        self.require_same(metadata.len(), is_same_inode && is_same_time)
    }

    fn check_object(&self, object: &ObjectMeta) -> Result<()> {
        let now = FileVersion::of_object(object);
        let is_same = match (&self.version.entity_tag, &now.entity_tag) {
            (Some(listed), Some(tag)) => listed == tag,
            // A listing may give a fraction of a second, which an HTTP header cannot.
            _ => self.version.modified.0 == now.modified.0,
        };
        self.require_same(object.size, is_same)
    }

    fn require_same(&self, size: u64, is_same_version: bool) -> Result<()> {
        if size == self.stored_bytes && is_same_version {
            return Ok(());
        }
        exec_err!(
            "{self} has changed since it was opened; open it again, or run the job again, once nothing writes to it"
        )
    }
}
