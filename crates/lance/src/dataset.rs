//! Opens a dataset, and says what it is.

use std::collections::HashMap;
use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::common::{Result, plan_datafusion_err};
use futures::FutureExt;
use futures::future::BoxFuture;
use lance::datafusion::LanceTableProvider;
use lance::dataset::builder::DatasetBuilder;
use lance::session::Session;
use lance_file::version::ConcreteFileVersion;
use lance_io::object_store::{ObjectStore, ObjectStoreParams, StorageOptionsAccessor};
use parking_lot::Mutex;
use roaring::RoaringBitmap;

use crate::Pending;
use crate::errors::{pending, without_source_locations};
use crate::schema::as_read;

/// Lance's caches of metadata and indexes, which datasets may share.
#[derive(Clone)]
pub struct Caches(Arc<Session>);

impl Caches {
    /// Each of the two caches may hold `bytes`.
    pub fn new(bytes: usize) -> Self {
        Self(Arc::new(Session::new(bytes, bytes, Default::default())))
    }
}

pub struct OpenOptions {
    pub caches: Caches,
    /// The object store's options, such as its credentials.
    pub storage: HashMap<String, String>,
    /// The version is a number or a tag. `None` opens the newest.
    pub version: Option<String>,
}

/// The reason that a dataset did not open.
#[derive(Debug)]
pub struct OpenError(lance::Error);

impl OpenError {
    pub fn is_not_found(&self) -> bool {
        matches!(self.0, lance::Error::DatasetNotFound { .. })
    }
}

impl fmt::Display for OpenError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&without_source_locations(&self.0.to_string()))
    }
}

/// Returns the names of the files and folders beside the dataset at `uri`, which need not exist.
pub fn neighbours(uri: &str, storage: HashMap<String, String>) -> Pending<'_, Vec<String>> {
    pending(async move {
        let options = store_params(storage).unwrap_or_default();
        let (store, base) = ObjectStore::from_uri_and_params(Arc::default(), uri, &options).await?;
        Ok(store.read_dir(base.parent().unwrap_or_default()).await?)
    })
}

/// Returns `None` if `storage` has no options.
pub(crate) fn store_params(storage: HashMap<String, String>) -> Option<ObjectStoreParams> {
    (!storage.is_empty()).then(|| ObjectStoreParams {
        storage_options_accessor: Some(Arc::new(StorageOptionsAccessor::with_static_options(
            storage,
        ))),
        ..Default::default()
    })
}

/// One version of a dataset. Clones share it.
#[derive(Clone)]
pub struct Dataset {
    pub(crate) inner: Arc<lance::Dataset>,
    schema: SchemaRef,
    /// The bytes a row of each column that has been sampled.
    pub(crate) sampled_widths: Arc<Mutex<HashMap<String, usize>>>,
}

// Lance's own output includes the store's credentials.
impl fmt::Debug for Dataset {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Dataset({}, version {})", self.uri(), self.version())
    }
}

impl Dataset {
    pub(crate) fn new(inner: Arc<lance::Dataset>) -> Self {
        Self {
            schema: Arc::new(as_read(inner.schema())),
            inner,
            sampled_widths: Arc::default(),
        }
    }

    pub fn open(uri: &str, options: OpenOptions) -> BoxFuture<'static, Result<Self, OpenError>> {
        let mut builder = DatasetBuilder::from_uri(uri).with_session(options.caches.0);
        if !options.storage.is_empty() {
            builder = builder.with_storage_options(options.storage);
        }
        builder = match options.version.as_deref().map(|text| (text.parse(), text)) {
            Some((Ok(number), _)) => builder.with_version(number),
            Some((Err(_), tag)) => builder.with_tag(tag),
            None => builder,
        };
        Box::pin(async move {
            // Lance trusts the lengths in a manifest, and panics if one is too great.
            let loaded = AssertUnwindSafe(builder.load()).catch_unwind().await;
            let damaged = |_| {
                let source = "its manifest in _versions is damaged".into();
                Err(lance::Error::External { source })
            };
            let dataset = loaded.unwrap_or_else(damaged).map_err(OpenError)?;
            Ok(Self::new(Arc::new(dataset)))
        })
    }

    /// Returns the dataset behind Lance's own table provider, unless that adds columns such as
    /// `_rowid`, which only its own scan can give.
    pub fn of_stock_provider(provider: &dyn TableProvider) -> Option<Self> {
        let dataset = provider.downcast_ref::<LanceTableProvider>()?.dataset();
        (dataset.schema().fields.len() == provider.schema().fields().len())
            .then(|| Self::new(dataset))
    }

    /// Opens the newest version of the same dataset.
    pub fn latest(&self) -> Pending<'_, Self> {
        pending(async move {
            let mut latest = lance::Dataset::clone(&self.inner);
            latest.checkout_latest().await?;
            Ok(Self::new(Arc::new(latest)))
        })
    }

    pub fn uri(&self) -> &str {
        self.inner.uri()
    }

    pub fn version(&self) -> u64 {
        self.inner.manifest().version
    }

    /// Returns when this version was committed, in nanoseconds since 1970.
    pub fn written_at(&self) -> u128 {
        self.inner.manifest().timestamp_nanos
    }

    /// Returns a text that differs between any two versions at one path. The number alone does not:
    /// a dataset that was deleted and written again counts from 1 again.
    pub fn fingerprint(&self) -> String {
        let transaction = &self.inner.manifest().transaction_file;
        format!("{} {} {transaction:?}", self.version(), self.written_at())
    }

    /// Returns the columns as they are read: JSON as text, and blobs as bytes.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    pub fn count_rows(&self) -> Pending<'_, usize> {
        pending(async move { Ok(self.inner.count_rows(None).await?) })
    }

    /// Returns the ids of this version's fragments.
    pub fn fragments(&self) -> RoaringBitmap {
        self.inner.fragments().iter().map(|f| f.id as u32).collect()
    }

    /// Whether its files are of Lance's first format, which cannot hold most nulls.
    pub fn is_legacy(&self) -> bool {
        self.inner
            .manifest()
            .data_storage_format
            .lance_file_format()
            == ConcreteFileVersion::V1
    }

    /// Whether a row keeps its id when it moves. Otherwise a row's id is its address.
    pub fn has_stable_row_ids(&self) -> bool {
        self.inner.manifest().uses_stable_row_ids()
    }

    /// Whether some cells were changed in place, which leaves an index with their old codes.
    pub fn has_overlays(&self) -> bool {
        (self.inner.fragments().iter()).any(|fragment| !fragment.overlays.is_empty())
    }

    /// Whether it is in an object store, where each read takes long.
    pub fn is_remote(&self) -> Pending<'_, bool> {
        pending(async move { Ok(self.inner.object_store(None).await?.is_cloud()) })
    }

    /// Finds a column by its exact name. Lance's own look-up reads dots as paths.
    pub(crate) fn field(&self, column: &str) -> Result<&lance::datatypes::Field> {
        let fields = &self.inner.schema().fields;
        (fields.iter().find(|field| field.name == column))
            .ok_or_else(|| plan_datafusion_err!("{} has no column '{column}'", self.uri()))
    }
}
