//! Files as tables, and Lance as a destination.

mod files;
mod lance;
mod npy;
#[cfg(feature = "ballista")]
pub(crate) mod origin;
mod path_tables;
pub(crate) mod stores;
mod streamed;
mod text;

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{Result, plan_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::arrow::ArrowFormat;
use datafusion::datasource::file_format::csv::CsvFormat;
use datafusion::datasource::file_format::json::JsonFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::{
    ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl,
};
use datafusion::execution::SessionState;

pub(crate) use self::files::natural_key;
use self::files::{DataFile, Format};
pub(crate) use self::lance::{LanceFormatFactory, LanceTable, LanceTableFactory};
pub(crate) use self::lance::{LanceSink, check_storable as check_lance_storable};
pub(crate) use self::path_tables::PathTables;
pub(crate) use self::streamed::ScanExec;

/// Whether `name` is meant as a path and not as the name of a table.
pub(crate) fn is_path(name: &str) -> bool {
    name.contains(['/', '*']) || name.ends_with(".lance") || Format::of(name).is_some()
}

/// The table at a path or URL: a dataset, a file, a folder or a glob. `None` if `path` is not
/// meant as one.
pub(crate) async fn open(
    state: &SessionState,
    path: &str,
) -> Result<Option<Arc<dyn TableProvider>>> {
    if !is_path(path) && !std::path::Path::new(path).is_dir() {
        return Ok(None);
    }
    stores::ensure(state, path)?;
    if lance::is_dataset(path) {
        return Ok(Some(Arc::new(LanceTable::open(state, path, None).await?)));
    }
    let files = files::list(state, path).await?;
    let (format, is_local) = (files[0].format, files[0].local_path().is_some());
    if files.iter().any(|file| file.format == Format::Npy) {
        return Ok(Some(Arc::new(npy::open(state.runtime_env(), files).await?)));
    }
    if let Some(other) = files.iter().find(|file| file.format != format) {
        return plan_err!(
            "'{path}' holds files of several formats, such as {} and {other}; pick one with a glob, as in '{}/*.parquet'",
            files[0],
            path.trim_end_matches('/')
        );
    }
    let stock: Arc<dyn FileFormat> = match format {
        Format::Csv | Format::Json if is_local => return text::open(files).await.map(Some),
        Format::Csv => Arc::new(
            CsvFormat::default()
                .with_file_compression_type(files[0].compression)
                .with_delimiter(if files[0].is_named_tsv() { b'\t' } else { b',' })
                // Or a large file would be split at any line break, even inside quotes.
                .with_newlines_in_values(true),
        ),
        Format::Json => {
            Arc::new(JsonFormat::default().with_file_compression_type(files[0].compression))
        }
        Format::Arrow => Arc::new(ArrowFormat),
        Format::Parquet | Format::Npy => {
            // The schema is left as it is stored. Several files' metadata may conflict.
            let parquet = ParquetFormat::new().with_options(state.default_table_options().parquet);
            Arc::new(
                parquet
                    .with_force_view_types(false)
                    .with_skip_metadata(files.len() > 1),
            )
        }
    };
    let table = listing_table(state, path, &files, stock).await;
    table
        .map(Some)
        .map_err(|error| error.context(format!("reading '{path}'")))
}

async fn listing_table(
    state: &SessionState,
    path: &str,
    files: &[DataFile],
    format: Arc<dyn FileFormat>,
) -> Result<Arc<dyn TableProvider>> {
    let options =
        ListingOptions::new(Arc::clone(&format)).with_session_config_options(state.config());
    let store = state.runtime_env().object_store(files[0].table_url()?)?;
    let objects: Vec<_> = files.iter().map(|file| file.object.clone()).collect();
    let schema = match format.infer_schema(state, &store, &objects).await {
        Ok(schema) => schema,
        Err(error) => {
            // The error does not say which file is at fault.
            for file in files {
                let alone = format
                    .infer_schema(state, &store, std::slice::from_ref(&file.object))
                    .await;
                alone.map_err(|error| error.context(format!("{file} is damaged or cut short")))?;
            }
            return Err(error);
        }
    };
    let config = match files[0].is_in_hive_folder(path) {
        true => {
            let extension = files[0].object.location.extension().unwrap_or_default();
            let config = ListingTableConfig::new(ListingTableUrl::parse(format!(
                "{}/",
                path.trim_end_matches('/')
            ))?);
            config
                .with_listing_options(options.with_file_extension(extension))
                .infer_partitions_from_path(state)
                .await?
        }
        false => {
            let urls = files
                .iter()
                .map(DataFile::table_url)
                .collect::<Result<_>>()?;
            ListingTableConfig::new_with_multi_paths(urls)
                .with_listing_options(options.with_file_extension(""))
        }
    };
    Ok(Arc::new(ListingTable::try_new(config.with_schema(schema))?))
}
