//! Names a file on a disk, in an object store or in a zip archive.

use std::fmt;
use std::ops::{Deref, Range};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use object_store::ObjectMeta;
use object_store::path::Path as StorePath;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::version::FileVersion;

pub(super) const LOCAL_STORE: &str = "file:///";

/// Where a file is, in terms that hold in any process.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct DataFile {
    /// The path, as the user would write it.
    pub name: String,
    /// The URL of the store, such as `s3://bucket`.
    pub store: String,
    pub location: String,
    /// The location that it leads to, if it is a symbolic link.
    pub link_target: Option<String>,
    pub stored_bytes: u64,
    /// The version that was listed. Reading any other is an error.
    pub version: FileVersion,
    /// This is set if `location` is a zip archive that holds the file.
    pub member: Option<ZipMember>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct ZipMember {
    pub archive_name: String,
    pub stored: Range<u64>,
    pub size: u64,
    pub deflated: bool,
    pub crc: u32,
}

/// A description that is cheap to copy, for files that come in millions.
#[derive(Clone, Debug)]
pub(super) struct SharedFile(Arc<DataFile>);

impl SharedFile {
    pub fn new(file: DataFile) -> Self {
        Self(Arc::new(file))
    }
}

impl Deref for SharedFile {
    type Target = DataFile;

    fn deref(&self) -> &DataFile {
        &self.0
    }
}

impl Serialize for SharedFile {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        DataFile::serialize(self, serializer)
    }
}

impl<'de> Deserialize<'de> for SharedFile {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        DataFile::deserialize(deserializer).map(Self::new)
    }
}

impl DataFile {
    /// Describes an object that `store` has listed.
    pub fn of_object(store: &str, object: &ObjectMeta) -> Self {
        let separator = if store.ends_with('/') { "" } else { "/" };
        Self {
            name: format!("{store}{separator}{}", object.location),
            store: store.to_owned(),
            location: object.location.to_string(),
            link_target: None,
            stored_bytes: object.size,
            version: FileVersion::of_object(object),
            member: None,
        }
    }

    pub fn is_local(&self) -> bool {
        self.store == LOCAL_STORE
    }

    pub fn local_path(&self) -> PathBuf {
        Path::new("/").join(&self.location)
    }

    pub fn size(&self) -> u64 {
        (self.member.as_ref()).map_or(self.stored_bytes, |member| member.size)
    }

    /// Returns the name without its folders.
    pub fn base_name(&self) -> &str {
        self.name.rsplit('/').next().unwrap_or_default()
    }

    /// Returns the name up to and including its last slash.
    pub fn folder(&self) -> &str {
        &self.name[..self.name.len() - self.base_name().len()]
    }

    pub fn store_path(&self) -> Result<StorePath> {
        Ok(StorePath::parse(&self.location)?)
    }

    pub fn unreadable(&self, error: impl fmt::Display) -> DataFusionError {
        exec_datafusion_err!("cannot read {self}: {error}")
    }

    pub fn damaged(&self, error: impl fmt::Display) -> DataFusionError {
        exec_datafusion_err!("{self} is damaged or cut short: {error}")
    }

    /// Runs `decode` and turns a panic into an error, since Arrow's and Parquet's decoders panic on
    /// some damaged files.
    pub fn guard<T>(&self, decode: impl FnOnce() -> Result<T>) -> Result<T> {
        catch_unwind(AssertUnwindSafe(decode))
            .unwrap_or_else(|_| Err(self.damaged("its decoder gave up")))
    }
}

impl fmt::Display for DataFile {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.name)
    }
}
