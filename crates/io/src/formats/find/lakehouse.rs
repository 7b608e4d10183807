//! Refuses the files of a table format that keeps a log. Its folder also holds the rows that were
//! deleted or replaced, and only the log tells them from the live ones.

use std::collections::BTreeMap;

use datafusion::common::{Result, plan_err};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use object_store::ObjectStore;
use object_store::path::Path as StorePath;

use super::listing::has_no_listings;
use crate::formats::file::DataFile;

struct TableFormat {
    name: &'static str,
    log_folder: &'static str,
    /// One of these is in the name of a file of the log.
    marks: &'static [&'static str],
    export: &'static str,
}

const FORMATS: [TableFormat; 3] = [
    TableFormat {
        name: "a Delta table",
        log_folder: "_delta_log",
        marks: &[""],
        export: "deltalake's DeltaTable(path).to_pyarrow_dataset()",
    },
    TableFormat {
        name: "an Iceberg table",
        log_folder: "metadata",
        marks: &[".metadata.json", "version-hint.text", "-m0.avro"],
        export: "PyIceberg's table.scan().to_arrow()",
    },
    TableFormat {
        name: "a Hudi table",
        log_folder: ".hoodie",
        marks: &[""],
        export: "Spark",
    },
];

/// This many files of a log's folder are enough to find one of its marks.
const FILES_LOOKED_AT: usize = 200;

pub(in crate::formats) async fn refuse_logged_tables(
    runtime: &RuntimeEnv,
    parquet_files: &[&DataFile],
) -> Result<()> {
    let mut roots = BTreeMap::new();
    for &file in parquet_files {
        for root in possible_roots(&file.location) {
            roots.entry((file.store.as_str(), root)).or_insert(file);
        }
    }
    let checks: Vec<_> = (roots.into_iter())
        .map(|((_, root), file)| check(runtime, root, file).boxed())
        .collect();
    stream::iter(checks).buffered(16).try_collect().await
}

/// Returns the folders above a data file in which a log of it could be.
fn possible_roots(location: &str) -> Vec<String> {
    let mut folders: Vec<&str> = location.split('/').collect();
    folders.pop();
    while folders.pop_if(|name| name.contains('=')).is_some() {}
    // Iceberg puts its files under `data`. Delta may use a random prefix of two characters.
    let is_inner = |at: usize| {
        matches!(folders[at], "data" | "_change_data")
            || (at + 1 == folders.len() && folders[at].len() == 2)
    };
    let ends = (0..folders.len()).filter(|&at| is_inner(at));
    (ends.chain([folders.len()]))
        .map(|end| folders[..end].join("/"))
        .collect()
}

async fn check(runtime: &RuntimeEnv, root: String, file: &DataFile) -> Result<()> {
    let store = runtime.object_store(ObjectStoreUrl::parse(&file.store)?)?;
    for format in &FORMATS {
        let log = StorePath::parse(format!("{root}/{}", format.log_folder))?;
        let mut entries = store.list(Some(&log)).take(FILES_LOOKED_AT);
        while let Some(entry) = entries.next().await {
            let entry = match entry {
                Ok(entry) => entry,
                Err(object_store::Error::NotFound { .. }) => break,
                Err(error) => return unknown_log(store.as_ref(), &root, file, format, error).await,
            };
            let name = entry.location.filename().unwrap_or_default();
            if format.marks.iter().any(|mark| name.contains(mark)) {
                return plan_err!(
                    "{file} is part of {}, whose log is not read, and its Parquet files also hold deleted rows; \
                     export the table to plain Parquet first, as with {}",
                    format.name,
                    format.export
                );
            }
        }
    }
    Ok(())
}

/// Fails because a log could not be looked for. But a user may be allowed to read some files and
/// not to list the folder `root` above them at all, and most web servers list nothing. Those get a warning.
async fn unknown_log(
    store: &dyn ObjectStore,
    root: &str,
    file: &DataFile,
    format: &TableFormat,
    error: object_store::Error,
) -> Result<()> {
    let doubt = format!(
        "cannot tell whether {file} is part of {}, whose Parquet files also hold deleted rows, since /{root}/{} cannot be listed",
        format.name, format.log_folder
    );
    let mut entries = store.list(Some(&StorePath::parse(root)?));
    let is_unlisted = is_forbidden(&error)
        && matches!(entries.next().await, Some(Err(own)) if is_forbidden(&own));
    if is_unlisted || has_no_listings(&error) {
        log::warn!("{doubt}");
        return Ok(());
    }
    plan_err!("{doubt}: {error}")
}

/// `object_store` gives a denied listing no variant of its own.
fn is_forbidden(error: &object_store::Error) -> bool {
    matches!(error, object_store::Error::PermissionDenied { .. })
        || error.to_string().contains("403 Forbidden")
}
