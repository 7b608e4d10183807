//! The one way from paths to a table.
//!
//! ```text
//! paths ─▶ list ─▶ formats, splits ─▶ survey each file ─▶ side files, joins ─▶ one schema
//!          └──────── find/ ────────┘  └─────────────── assemble/ ────────────────────────┘
//! ```
//!
//! A folder of pictures leaves that way after it is listed, for `pictures/`.

use std::collections::{HashMap, HashSet};
use std::future::ready;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{Result, plan_err};
use datafusion::execution::SessionState;
use datafusion::physical_plan::execute_stream;
use futures::{FutureExt, TryStreamExt};
use sieve_runtime::option_error;
use tokio::sync::OnceCell;
use url::Url;

use super::assemble::{self, TableShard};
use super::file::DataFile;
use super::find::{self, FoundFile, Hidden, LeftOut, PathKind, ReadOptions};
use super::format::InputFormat;
use super::identity::Identity;
use super::lance::{LanceTable, is_dataset};
use super::parts::Decoder;
use super::records::{RecordFormat, Records};
use super::shards::{FileRows, Places, Rowless, ShardTree};
use super::storage::Storage;
use super::table::FileTable;
use super::{pictures, stores, union};

/// The tables that some paths lead to.
pub struct Opened {
    /// The rows of all the paths.
    pub table: Arc<dyn TableProvider>,
    /// The same rows, cut by path and in the same order.
    pub inputs: Vec<OpenedInput>,
    /// Each file or dataset that is read, or a folder that holds many.
    pub urls: Vec<Url>,
    /// This is `None` if there is a Lance dataset among the paths.
    files: Option<FileTable>,
    places: OnceCell<Places>,
}

#[derive(Clone)]
pub struct OpenedInput {
    /// The path as it was given.
    pub name: String,
    pub table: Arc<dyn TableProvider>,
}

impl Opened {
    /// Makes every scan of the table give the same rows or fail. A file is always checked against the version that was
    /// listed, but a Lance dataset would otherwise be read at its latest version.
    pub fn pin_versions(&self) {
        let datasets = (self.inputs.iter()).filter_map(|input| input.table.downcast_ref());
        datasets.for_each(LanceTable::pin);
    }

    /// Gives the rows as the lines that were read, or `None` unless they are all text like
    /// `format`.
    pub fn records(&self, format: RecordFormat) -> Option<Records> {
        Records::of_table(self.files.as_ref()?, format)
    }

    /// Says which rows each file or dataset holds, in the order of the table.
    pub async fn file_rows(&self, state: &SessionState) -> Result<&[FileRows]> {
        Ok(&self.places(state).await?.files)
    }

    /// Returns whether the table starts with the columns `file` and `row`, which say where each
    /// row is because all are read from arrays.
    pub fn has_origin_columns(&self) -> bool {
        let is_arrays = |shard: &TableShard| {
            let first = shard.parts.iter().flat_map(|part| part.stretches()).next();
            first.is_some_and(|stretch| matches!(stretch.decoder, Decoder::Array(_)))
        };
        self.files.as_ref().is_some_and(|table| {
            let names = table.schema.fields().iter().map(|field| field.name());
            table.shards.iter().all(is_arrays) && names.take(2).eq(["file", "row"])
        })
    }

    /// Returns whether the table is a folder of pictures, with a row for each file.
    pub fn is_picture_folder(&self) -> bool {
        (self.files.as_ref()).is_some_and(|table| table.pictures.is_some())
    }

    /// Returns a table of only the rows at `positions`, if the table is a folder of pictures. It opens no other file.
    pub fn pictures_at(&self, positions: &[u32]) -> Result<Option<Arc<dyn TableProvider>>> {
        let Some(all) = &self.files else {
            return Ok(None);
        };
        let table = pictures::only(all, positions)?;
        Ok(table.map(|table| Arc::new(table) as Arc<dyn TableProvider>))
    }

    /// Returns the column that names a row, if the format has one: a picture's path, or the key of a tar's sample.
    pub fn naming_column(&self) -> Option<&'static str> {
        let parts = self.files.as_ref()?.shards.first()?.parts.first()?;
        match parts.stretches().next()?.decoder {
            Decoder::Pictures(_) => Some("path"),
            Decoder::Tar(_) => Some("key"),
            _ => None,
        }
    }

    /// Describes the files one by one, or fails if they cannot be written back as they are.
    pub async fn shards(&self, state: &SessionState) -> Result<ShardTree> {
        let Some(table) = &self.files else {
            return plan_err!(
                "a Lance dataset is not written back as a folder of shards; write one table, such as clean.lance"
            );
        };
        if let Some(folder) = &table.pictures {
            return ShardTree::of_pictures(state, folder).boxed().await;
        }
        ShardTree::new(state.runtime_env(), table, self.places(state).await?).await
    }

    async fn places(&self, state: &SessionState) -> Result<&Places> {
        let find = || Places::find(state, &self.inputs).boxed();
        self.places.get_or_try_init(find).await
    }
}

/// Opens files, folders, globs and Lance datasets as one table.
pub async fn open_all(
    state: &SessionState,
    paths: &[String],
    options: &ReadOptions,
) -> Result<Opened> {
    let paths = find::in_reading_order(paths);
    let mut inputs = Vec::new();
    let mut urls = Vec::new();
    let mut others = Vec::new();
    let mut dataset_paths = HashMap::new();
    for (argument, path) in paths.iter().enumerate() {
        stores::ensure(state, path)?;
        if is_dataset(path) {
            let table = Arc::new(LanceTable::open(state, path, None).await?);
            let identity = Identity::of_dataset(&table.last_seen());
            if let Some(first) = dataset_paths.get(&identity) {
                log::warn!("left out {path} (it is already read as {first})");
                continue;
            }
            dataset_paths.insert(identity, path);
            inputs.push((argument, table as Arc<dyn TableProvider>));
            urls.extend(dataset_url(path));
        } else {
            others.push((argument, path.clone()));
        }
    }
    let has_datasets = !inputs.is_empty();
    let files = match open_files(state, &others, options).await? {
        Ok(table) if has_datasets && table.pictures.is_some() && !options.pictures => {
            let names = Vec::from_iter(others.iter().map(|(_, path)| path.as_str()));
            log::warn!(
                "left out '{}' (pictures beside other data)",
                names.join("', '")
            );
            None
        }
        Ok(table) => Some(table),
        Err(NoData { reason, .. }) if has_datasets && options.split.is_none() => {
            if !others.is_empty() {
                log::warn!("{reason}");
            }
            None
        }
        Err(_) if has_datasets => {
            return Err(option_error!(
                "a Lance dataset has no splits; leave out {SPLIT}"
            ));
        }
        Err(NoData { reason, .. }) => return plan_err!("{reason}"),
    };
    if let Some(all) = &files {
        for shards in all
            .shards
            .chunk_by(|a, b| a.found.argument == b.found.argument)
        {
            let own = FileTable {
                shards: shards.into(),
                ..all.clone()
            };
            inputs.push((shards[0].found.argument, Arc::new(own)));
        }
        if let Some(folder) = &all.pictures {
            let places = folder.places.iter();
            urls.extend(places.filter_map(|(store, location)| url_of(store, location)));
        } else {
            let files = all.shards.iter().flat_map(files_of);
            urls.extend(files.filter_map(|file| url_of(&file.store, &file.location)));
        }
        urls.dedup();
    }
    if has_datasets {
        inputs.sort_by_key(|(argument, _)| *argument);
    }
    let inputs: Vec<OpenedInput> = (inputs.into_iter())
        .map(|(argument, table)| OpenedInput {
            name: paths[argument].clone(),
            table,
        })
        .collect();
    let files = files.filter(|_| !has_datasets);
    let table: Arc<dyn TableProvider> = match (&files, &inputs[..]) {
        (Some(files), _) => Arc::new(files.clone()),
        (None, [only]) => Arc::clone(&only.table),
        (None, all) => union::by_name(all.iter().map(|input| (input.name.as_str(), &input.table)))?,
    };
    Ok(Opened {
        table,
        inputs,
        urls,
        files,
        places: OnceCell::new(),
    })
}

/// Says that some paths lead to no rows and no columns.
pub(super) struct NoData {
    pub reason: String,
    /// Whether there is nothing at the paths that might be data of another kind.
    is_empty: bool,
}

/// Whether `paths` lead only to files with no rows and to empty folders. It is false if one cannot
/// be read.
pub async fn has_no_rows(state: &SessionState, paths: &[String], options: &ReadOptions) -> bool {
    if paths.iter().any(|path| is_dataset(path)) {
        return false;
    }
    let paths = Vec::from_iter(paths.iter().cloned().enumerate());
    let table = match open_files(state, &paths, options).await {
        Ok(Ok(table)) => table,
        Ok(Err(no_data)) => return no_data.is_empty,
        Err(_) => return false,
    };
    let first_row = async {
        let scan = table.scan(state, None, &[], Some(1)).await?;
        let batches = execute_stream(scan, state.task_ctx())?;
        batches.try_any(|batch| ready(batch.num_rows() > 0)).await
    };
    matches!(first_row.await, Ok(false))
}

/// Opens files, folders and globs as one table. Each path comes with its position among the
/// arguments.
pub(super) async fn open_files(
    state: &SessionState,
    paths: &[(usize, String)],
    options: &ReadOptions,
) -> Result<Result<FileTable, NoData>> {
    let Some((_, first)) = paths.first() else {
        return Ok(Err(NoData {
            reason: "no input was given".to_owned(),
            is_empty: false,
        }));
    };
    let runtime = state.runtime_env();
    let mut listings = Vec::new();
    for (argument, path) in paths {
        listings.push((*argument, find::list(runtime, path, Hidden::Usual).await?));
    }
    if pictures::are_meant(state, paths, &mut listings, options).await? {
        return pictures::open(state, listings, options).await.map(Ok);
    }
    let folder = matches!(&listings[..], [(_, only)] if only.kind == PathKind::Folder)
        .then(|| first.clone());
    let mut folders = Vec::new();
    for ((_, path), (_, listing)) in paths.iter().zip(&listings) {
        if listing.kind != PathKind::File {
            folders.push((
                path,
                Vec::from_iter(listing.files.iter().map(|file| file.location.clone())),
            ));
        }
    }
    let found = FoundFile::all(listings);
    let has_files = !found.is_empty();
    let mut rowless = Rowless::among(&found);

    let own_options = options.clone();
    let identify = move |storage: &Storage| {
        let mut left_out = LeftOut::default();
        let candidates = find::candidates(storage, found, &own_options, &mut left_out)?;
        Ok((candidates, left_out))
    };
    let (mut candidates, mut left_out) = Storage::run(Arc::clone(runtime), identify).await?;
    let given: Vec<String> = paths.iter().map(|(_, path)| path.clone()).collect();
    if find::is_sorted_as_text(&given) {
        find::order_splits(&mut candidates);
    }
    // One file that is asked for by name is not taken for its table.
    if !matches!(&candidates[..], [only] if only.found.is_named) {
        let parquet = candidates
            .iter()
            .filter(|file| file.format == InputFormat::Parquet);
        let parquet: Vec<&DataFile> = parquet.map(|file| &file.found.file).collect();
        find::refuse_logged_tables(runtime, &parquet).await?;
    }
    let candidates = assemble::tars_or_tables(state, candidates, options, &mut left_out).await?;
    let (surveyed, unreadable) = assemble::survey_all(state, candidates).await?;
    let assemble = move |storage: &Storage| {
        let shards = assemble::shards(storage, surveyed, unreadable, &mut left_out, &mut rowless)?;
        Ok((shards, left_out.summary(), rowless))
    };
    let (shards, left_out, rowless) = Storage::run(Arc::clone(runtime), assemble).await?;
    let schema = Arc::new(assemble::table_schema(&shards)?);
    if schema.fields().is_empty() {
        let names = given.join("', '");
        let is_empty = left_out.is_none();
        let reason = match left_out {
            None if has_files => format!("'{names}' is empty: it has no rows"),
            left_out => format!(
                "'{names}' has no data file, such as .parquet, .arrow, .jsonl, .csv or .npy{}",
                left_out
                    .map(|files| format!("; {files}"))
                    .unwrap_or_default()
            ),
        };
        return Ok(Err(NoData { reason, is_empty }));
    }
    if let Some(files) = left_out {
        log::warn!("{files}");
    }
    if options.split.is_none() {
        warn_of_unread_folders(&folders, &shards);
    }
    find::warn_of_splits(&shards.iter().map(|shard| &shard.found).collect::<Vec<_>>());
    Ok(Ok(FileTable {
        schema,
        shards: shards.into(),
        folder,
        rowless: Arc::new(rowless),
        pictures: None,
    }))
}

/// Names the folders and globs from which no file is read. Each comes with the locations of its
/// files.
fn warn_of_unread_folders(folders: &[(&String, Vec<String>)], shards: &[TableShard]) {
    let files = shards.iter().flat_map(files_of);
    let read: HashSet<&String> = files.map(|file| &file.location).collect();
    let mut unread = Vec::new();
    for (path, locations) in folders {
        if !locations.iter().any(|location| read.contains(location)) {
            unread.push(path.as_str());
        }
    }
    if !unread.is_empty() {
        log::warn!("read no rows from '{}'", unread.join("', '"));
    }
}

fn files_of(shard: &TableShard) -> impl Iterator<Item = &DataFile> {
    let stretches = shard.parts.iter().flat_map(|part| part.stretches());
    std::iter::once(&shard.found.file).chain(stretches.map(|stretch| &stretch.file))
}

fn url_of(store: &str, location: &str) -> Option<Url> {
    let mut url = Url::parse(store).ok()?;
    (url.path_segments_mut().ok()?.clear()).extend(location.split('/'));
    Some(url)
}

fn dataset_url(path: &str) -> Option<Url> {
    let local = || Url::from_file_path(std::fs::canonicalize(find::local_path(path)).ok()?).ok();
    stores::remote_url(path).or_else(local)
}
