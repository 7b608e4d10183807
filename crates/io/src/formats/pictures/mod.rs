//! A folder of pictures as a table with a row for each.
//!
//! There may be millions of files, so none is opened until a column needs it. A part of the table is a run of files.

mod folder;
mod metadata;
mod reader;

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::execution::SessionState;

pub(super) use self::folder::{PictureFolder, is_picture};
use self::folder::{is_metadata, is_sidecar};
use self::metadata::Described;
pub(super) use self::metadata::{MetadataTable, Positions};
pub(super) use self::reader::PictureDecoder;
use super::assemble::TableShard;
use super::file::DataFile;
use super::find::{self, FoundFile, Hidden, Listing, PathKind, ReadOptions};
use super::format::InputFormat;
use super::parts::{Decoder, Part, Stretch};
use super::schema::FileSchema;
use super::table::FileTable;

/// A part ends at this many pictures, or once they have this many bytes.
const PART_PICTURES: usize = 256;
const PART_BYTES: u64 = 64 << 20;

/// The listing of each path, with its position among the arguments.
type Listings = Vec<(usize, Listing)>;

/// Returns whether `listings`, which are those of `paths`, are to be read as pictures. If so, they gain the names that
/// start with an underscore. Among tables those are hidden, but cameras write such names as `_DSC0001.JPG`.
pub(super) async fn are_meant(
    state: &SessionState,
    paths: &[(usize, String)],
    listings: &mut Listings,
    options: &ReadOptions,
) -> Result<bool> {
    let has_data = |(_, listing): &(usize, Listing)| {
        let is_named = listing.kind == PathKind::File;
        (listing.files.iter()).any(|file| find::may_be_data(file, is_named))
    };
    if options.format.is_some() || (!options.pictures && listings.iter().any(has_data)) {
        return Ok(false);
    }
    let mut fuller = Vec::new();
    for ((_, path), (_, listing)) in paths.iter().zip(&*listings) {
        let mut again = None;
        if listing.hides_underscores() {
            again = Some(find::list(state.runtime_env(), path, Hidden::Dots).await?);
        }
        fuller.push(again);
    }
    let all = (fuller.iter().zip(&*listings))
        .flat_map(|(again, (_, first))| &again.as_ref().unwrap_or(first).files);
    if !are_mostly_pictures(all) {
        return Ok(false);
    }
    for (again, (_, listing)) in fuller.into_iter().zip(listings) {
        if let Some(again) = again {
            *listing = again;
        }
    }
    Ok(true)
}

/// A dataset that keeps its pictures in Parquet or in tars may have a figure beside its README.
fn are_mostly_pictures<'a>(files: impl Iterator<Item = &'a DataFile>) -> bool {
    let mut picture_bytes = None;
    let mut table_bytes = 0;
    for file in files {
        if is_picture(&file.name) {
            *picture_bytes.get_or_insert(0) += file.size();
        } else if InputFormat::of_name(&file.name).is_some_and(InputFormat::may_hold_pictures)
            && !is_metadata(file)
        {
            table_bytes += file.size();
        }
    }
    picture_bytes.is_some_and(|bytes| bytes >= table_bytes)
}

/// Makes the table of the pictures in `listings`.
pub(super) async fn open(
    state: &SessionState,
    mut listings: Listings,
    options: &ReadOptions,
) -> Result<FileTable> {
    let beside = sidecars_beside(state, &listings).await;
    let mut places = Vec::new();
    let mut hidden = Vec::new();
    for (_, listing) in &mut listings {
        places.extend(places_of(listing));
        hidden.append(&mut listing.hidden);
    }
    let mut found = FoundFile::all(listings);
    find::choose_split_by_folder(&mut found, options.split.as_deref())?;
    let mut first_files = Vec::<FoundFile>::new();
    for file in &found {
        if (first_files.last()).is_none_or(|last| last.argument != file.argument) {
            first_files.push(file.clone());
        }
    }
    let mut folder = PictureFolder::new(found, beside, places, hidden);
    folder.described = Described::read(state, &folder, &reader::schema(true)).await?;
    if folder.described.is_none() && !folder.metadata.is_empty() {
        let file = &*folder.metadata[0];
        log::warn!("{file} gives no columns, since it does not have just one called file_name");
    }
    let has_captions = (folder.pictures.iter()).any(|picture| picture.caption.is_some());
    let mut fields = reader::schema(has_captions).fields().to_vec();
    if let Some(described) = &folder.described {
        fields.extend(described.schema.fields().iter().cloned());
    }
    let schema = Arc::new(Schema::new(fields));
    let cores = state.config().target_partitions();
    let mut first_files = first_files.into_iter();
    let mut shards = Vec::new();
    let mut start = 0;
    for pictures in folder.pictures.chunk_by(|a, b| a.argument == b.argument) {
        let Some(found) = first_files.find(|file| file.argument == pictures[0].argument) else {
            break;
        };
        let positions = Vec::from_iter(start..start + pictures.len());
        start += pictures.len();
        shards.push(TableShard {
            schema: FileSchema {
                file_name: pictures[0].file.name.clone(),
                schema: Arc::clone(&schema),
                blank_columns: Vec::new(),
            },
            found,
            position: shards.len(),
            parts: parts(&folder, &positions, PART_PICTURES, cores)?,
            parquet: None,
        });
    }
    Ok(FileTable {
        schema,
        shards: shards.into(),
        folder: None,
        rowless: Arc::default(),
        pictures: Some(Arc::new(folder)),
    })
}

/// Makes the parts that read the pictures at `positions`, each of at most `count`.
fn parts(
    folder: &PictureFolder,
    mut positions: &[usize],
    count: usize,
    cores: usize,
) -> Result<Vec<Arc<Part>>> {
    let pictures = Vec::from_iter(positions.iter().map(|&at| folder.pictures[at].clone()));
    let mut parts = Vec::new();
    for run in reader::runs(&pictures, count, PART_BYTES) {
        let (own, later) = positions.split_at(run.len());
        positions = later;
        let described = folder.described.as_ref().map(|all| all.encoded(own));
        let decoder = PictureDecoder::new(run.to_vec(), described.transpose()?, cores);
        parts.push(Arc::new(Part::of(Stretch {
            file: DataFile::clone(&run[0].file),
            decoder: Decoder::Pictures(decoder),
            constants: Vec::new(),
            counter: None,
        })));
    }
    Ok(parts)
}

/// Makes a table of the rows at `positions` of `table`, if that is a folder of pictures.
pub(super) fn only(table: &FileTable, positions: &[u32]) -> Result<Option<FileTable>> {
    /// There are few rows, so the parts are short, for several cores to share them.
    const PICTURES: usize = 16;
    let (Some(folder), Some(first)) = (&table.pictures, table.shards.first()) else {
        return Ok(None);
    };
    let positions = Vec::from_iter(positions.iter().map(|&at| at as usize));
    let shard = TableShard {
        parts: parts(folder, &positions, PICTURES, 1)?,
        ..first.clone()
    };
    Ok(Some(FileTable {
        shards: Arc::new([shard]),
        pictures: None,
        ..table.clone()
    }))
}

/// A glob such as `*.jpg` leaves out the captions, so this lists what may be sidecars in the folders of its pictures.
async fn sidecars_beside(state: &SessionState, listings: &Listings) -> Vec<DataFile> {
    let mut folders = HashSet::new();
    let mut sidecars = Vec::new();
    for (_, listing) in listings {
        if listing.kind == PathKind::Folder {
            continue;
        }
        for file in &listing.files {
            if !is_picture(&file.name) || !folders.insert(file.folder()) {
                continue;
            }
            match find::list_beside(state.runtime_env(), file, is_sidecar).await {
                Ok(files) => sidecars.extend(files),
                Err(error) => log::warn!("could not look for captions beside {file}: {error}"),
            }
        }
    }
    sidecars
}

/// Returns stores and locations that cover all the files of `listing`. A folder stands for the files in it, since an
/// output is checked against each place.
fn places_of(listing: &Listing) -> Vec<(String, String)> {
    let mut places = Vec::new();
    let mut seen = HashSet::new();
    for file in &listing.files {
        let own = match file.location.rsplit_once('/') {
            Some((folder, _)) if listing.kind == PathKind::Folder => folder,
            _ => &file.location,
        };
        for location in [own].into_iter().chain(file.link_target.as_deref()) {
            if seen.insert(location) {
                places.push((file.store.clone(), location.to_owned()));
            }
        }
    }
    places
}
