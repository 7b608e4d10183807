//! Expands a path, folder or glob into data files, in the order a person would list them.

use std::fmt;
use std::path::{Path, PathBuf};

use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::execution::SessionState;
use futures::TryStreamExt;
use glob::{MatchOptions, Pattern};
use object_store::path::Path as StorePath;
use object_store::{ObjectMeta, ObjectStoreExt};
use url::Url;

use super::stores::remote_url;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Format {
    Parquet,
    Arrow,
    Csv,
    Json,
    Npy,
}

impl Format {
    /// By a file's name.
    pub fn of(name: &str) -> Option<(Self, FileCompressionType)> {
        let name = name.to_lowercase();
        let (stem, last) = name.rsplit_once('.')?;
        let (extension, compression) = match last {
            "gz" | "bz2" | "xz" | "zst" => (stem.rsplit_once('.')?.1, last.parse().ok()?),
            _ => (last, FileCompressionType::UNCOMPRESSED),
        };
        let format = match extension {
            "csv" | "tsv" => Self::Csv,
            "json" | "jsonl" | "ndjson" => Self::Json,
            _ if compression.is_compressed() => return None,
            "parquet" | "pq" => Self::Parquet,
            "arrow" | "arrows" | "feather" | "ipc" => Self::Arrow,
            "npy" => Self::Npy,
            _ => return None,
        };
        Some((format, compression))
    }
}

#[derive(Clone, Debug)]
pub(super) struct DataFile {
    pub format: Format,
    pub compression: FileCompressionType,
    pub object: ObjectMeta,
    pub url: Url,
    /// As the user would write it.
    pub name: String,
}

impl DataFile {
    /// `None` for a file of no known format.
    pub fn new(name: String, url: Url, object: ObjectMeta) -> Option<Self> {
        let (format, compression) = Format::of(&name)?;
        Some(Self {
            format,
            compression,
            object,
            url,
            name,
        })
    }

    pub fn local_path(&self) -> Option<PathBuf> {
        self.url
            .to_file_path()
            .ok()
            .filter(|_| self.url.scheme() == "file")
    }

    pub fn is_named_tsv(&self) -> bool {
        // The last part may be a compression's.
        let parts = self.name.rsplit('.');
        (parts.take(1 + usize::from(self.compression.is_compressed())))
            .any(|part| part.eq_ignore_ascii_case("tsv"))
    }

    pub fn table_url(&self) -> Result<ListingTableUrl> {
        ListingTableUrl::try_new(self.url.clone(), None)
    }

    /// Whether it lies in a folder such as `day=1` directly under `root`.
    pub fn is_in_hive_folder(&self, root: &str) -> bool {
        let inside = self
            .name
            .strip_prefix(root)
            .map(|rest| rest.trim_start_matches('/'));
        inside
            .and_then(|rest| rest.split_once('/'))
            .is_some_and(|(folder, _)| folder.contains('='))
    }
}

impl fmt::Display for DataFile {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.name)
    }
}

/// Sorts `2.npy` before `10.npy`: each run of digits is prefixed with its length.
pub(crate) fn natural_key(name: &str) -> Vec<u8> {
    let mut key = Vec::new();
    for run in name
        .as_bytes()
        .chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit())
    {
        let zeros = run.iter().take_while(|&&byte| byte == b'0').count();
        if run[0].is_ascii_digit() {
            key.extend([b'0', (run.len() - zeros).min(255) as u8]);
        }
        key.extend(&run[zeros..]);
    }
    // `01` and `1` are equal so far.
    key.push(0);
    key.extend(name.as_bytes());
    key
}

/// At least one file. Empty files are left out, and in a folder so are hidden ones and those of
/// other formats.
pub(super) async fn list(state: &SessionState, path: &str) -> Result<Vec<DataFile>> {
    let mut files = match remote_url(path) {
        Some(url) => {
            let listed = list_remote(state, path, url).await;
            listed.map_err(|error| error.context(format!("cannot open '{path}'")))?
        }
        None => list_local(path.strip_prefix("file://").unwrap_or(path))?,
    };
    let any_found = !files.is_empty();
    files.retain(|file| file.object.size > 0);
    files.sort_by_cached_key(|file| natural_key(&file.name));
    match (files.is_empty(), any_found) {
        (false, _) => Ok(files),
        (true, true) => plan_err!("'{path}' is empty: it has 0 bytes"),
        (true, false) => plan_err!(
            "'{path}' has no data file; the formats are .parquet, .lance, .arrow, .jsonl, .csv, .tsv and .npy"
        ),
    }
}

fn is_hidden(name: &str) -> bool {
    name.starts_with(['.', '_']) && !name.contains('=')
}

fn list_local(path: &str) -> Result<Vec<DataFile>> {
    let mut pending = vec![PathBuf::from(path)];
    if !pending[0].exists() {
        let options = MatchOptions {
            require_literal_leading_dot: true,
            ..MatchOptions::new()
        };
        pending = glob::glob_with(path, options)
            .into_iter()
            .flatten()
            .flatten()
            .collect();
    }
    if pending.is_empty() {
        return plan_err!("'{path}' not found: no such file or folder");
    }
    let mut files = Vec::new();
    while let Some(next) = pending.pop() {
        visit_local(&next, &mut pending, &mut files)
            .map_err(|error| plan_datafusion_err!("cannot read {}: {error}", next.display()))?;
    }
    Ok(files)
}

fn visit_local(
    path: &Path,
    pending: &mut Vec<PathBuf>,
    files: &mut Vec<DataFile>,
) -> std::io::Result<()> {
    let metadata = path.metadata()?;
    if metadata.is_dir() {
        if super::lance::is_dataset(&path.to_string_lossy()) {
            return Err(std::io::Error::other(
                "it is a Lance dataset among other files; list datasets one by one",
            ));
        }
        for entry in path.read_dir()? {
            let entry = entry?;
            pending
                .extend((!is_hidden(&entry.file_name().to_string_lossy())).then(|| entry.path()));
        }
    } else if let (Some(folder), Some(name)) =
        (std::path::absolute(path)?.parent(), path.file_name())
    {
        // The file's own name is kept, since a link's target may have no extension.
        let absolute = folder.canonicalize()?.join(name);
        let url = Url::from_file_path(&absolute)
            .map_err(|()| std::io::Error::other("not a valid path"))?;
        let object = ObjectMeta {
            location: StorePath::from_absolute_path(&absolute).map_err(std::io::Error::other)?,
            last_modified: metadata.modified()?.into(),
            size: metadata.len(),
            e_tag: None,
            version: None,
        };
        files.extend(DataFile::new(
            path.to_string_lossy().into_owned(),
            url,
            object,
        ));
    }
    Ok(())
}

async fn list_remote(state: &SessionState, path: &str, url: Url) -> Result<Vec<DataFile>> {
    let store = state.runtime_env().object_store_registry.get_store(&url)?;
    let key = StorePath::from_url_path(url.path())?;
    let file = |object: ObjectMeta| {
        let mut own = url.clone();
        own.path_segments_mut()
            .ok()?
            .clear()
            .extend(object.location.as_ref().split('/'));
        DataFile::new(own.to_string(), own, object)
    };
    let fixed: StorePath = key
        .parts()
        .take_while(|part| !part.as_ref().contains('*'))
        .collect();
    if fixed == key && Format::of(path).is_some() {
        return Ok(file(store.head(&key).await?).into_iter().collect());
    }
    let pattern = Pattern::new(key.as_ref()).ok().filter(|_| fixed != key);
    let options = MatchOptions {
        require_literal_separator: true,
        ..MatchOptions::new()
    };
    let wanted = |object: &ObjectMeta| {
        let mut inside = object.location.prefix_match(&fixed).into_iter().flatten();
        !inside.any(|part| is_hidden(part.as_ref()))
            && pattern
                .as_ref()
                .is_none_or(|p| p.matches_with(object.location.as_ref(), options))
    };
    let objects: Vec<ObjectMeta> = store.list(Some(&fixed)).try_collect().await?;
    Ok(objects
        .into_iter()
        .filter(wanted)
        .filter_map(file)
        .collect())
}
