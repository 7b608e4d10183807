//! A folder of pictures as shards. Each shard is some hundreds of files, which are written as they are or not at all.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::Result;
use datafusion::execution::SessionState;
use futures::FutureExt;
use serde::{Deserialize, Serialize};

use super::names::relative_names;
use super::{Contents, Places, Shard, ShardTree};
use crate::formats::file::{DataFile, SharedFile};
use crate::formats::find::name_some;
use crate::formats::open::OpenedInput;
use crate::formats::pictures::{MetadataTable, PictureFolder, Positions, is_picture};

/// A shard ends at this many files, or once they have this many bytes.
const SHARD_FILES: usize = 512;
const SHARD_BYTES: u64 = 256 << 20;

/// A file that is written whole.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct WholeFile {
    /// Its path below the table's folder.
    pub name: String,
    pub(in crate::formats) file: SharedFile,
    /// The positions in the table of the pictures that it belongs to.
    rows: Vec<usize>,
}

impl WholeFile {
    /// A file is written if any of its pictures is kept, or if it belongs to none. `keep` starts at `first_row`.
    pub fn is_kept(&self, keep: &BooleanBuffer, first_row: usize) -> bool {
        self.rows.is_empty() || self.rows.iter().any(|row| keep.value(row - first_row))
    }

    /// Describes the file as a shard with no rows, which is copied as it is.
    pub fn as_shard(&self) -> Shard {
        Shard::new(&self.file, 0..0, Contents::Nothing)
    }
}

/// A table beside the pictures, which has a row for each.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PictureList {
    pub table: Shard,
    /// For each of its rows, the position of the picture that it names, if that is one of the table's.
    pictures: Vec<Option<usize>>,
}

impl PictureList {
    /// Returns which of its rows are kept, given which pictures are, from `first_row` on.
    pub fn keep(&self, keep: &BooleanBuffer, first_row: usize) -> BooleanBuffer {
        let is_kept = |row: &Option<usize>| row.is_none_or(|row| keep.value(row - first_row));
        self.pictures.iter().map(is_kept).collect()
    }
}

fn covering(rows: impl Iterator<Item = usize> + Clone) -> Range<usize> {
    let ends = rows.clone().min().zip(rows.max());
    ends.map_or(0..0, |(first, last)| first..last + 1)
}

impl ShardTree {
    pub(in crate::formats) async fn of_pictures(
        state: &SessionState,
        folder: &PictureFolder,
    ) -> Result<Self> {
        let pictures = folder.pictures.iter().enumerate();
        let pictures = pictures.map(|(position, picture)| (picture.file.clone(), vec![position]));
        let unowned = folder.others.iter().chain(&folder.metadata);
        let all = Vec::from_iter(
            (pictures.chain(folder.sidecars.iter().cloned()))
                .chain(unowned.map(|file| (file.clone(), Vec::new()))),
        );
        let stored = Vec::from_iter(all.iter().map(|(file, _)| &**file));
        let names = relative_names(&stored, folder.root_depth)?;
        let whole = |((file, rows), name)| WholeFile { name, file, rows };
        let mut files = Vec::from_iter(all.into_iter().zip(names).map(whole));

        let metadata = files.split_off(files.len() - folder.metadata.len());
        let mut shards = Vec::new();
        if !metadata.is_empty() {
            let positions = Positions::new(&folder.pictures);
            for file in metadata {
                match list_of_pictures(state, &file, &positions).boxed().await? {
                    Some(shard) => shards.push(shard),
                    None => files.push(file),
                }
            }
        }

        let mut files = files.into_iter().peekable();
        while let Some(first) = files.next() {
            let mut bytes = first.file.size();
            let mut own = vec![first];
            while let Some(file) = files.next_if(|_| own.len() < SHARD_FILES && bytes < SHARD_BYTES)
            {
                bytes += file.file.size();
                own.push(file);
            }
            shards.push(Shard {
                name: own[0].name.clone(),
                rows: covering(own.iter().flat_map(|file| &file.rows).copied()),
                split: None,
                file: DataFile::clone(&own[0].file),
                contents: Contents::Files(own),
            });
        }
        Ok(Self {
            shards,
            descriptions: Vec::new(),
            hidden: folder.hidden.clone(),
        })
    }

    /// Gives the files that are written whole or not at all, each with whether it is. `keep` is for the whole table.
    fn whole_files(&self, keep: &BooleanBuffer) -> impl Iterator<Item = (&WholeFile, bool)> {
        let files = self.shards.iter().flat_map(Shard::whole_files);
        files.map(move |file| (file, file.is_kept(keep, 0)))
    }

    /// Returns the names of the files that are not written at all, given which rows are kept.
    pub(crate) fn names_dropped(&self, keep: &BooleanBuffer) -> Vec<String> {
        let dropped = self.whole_files(keep).filter(|(_, is_kept)| !is_kept);
        dropped.map(|(file, _)| file.name.clone()).collect()
    }

    /// Says what became of the files beside the pictures, in the output called `output`.
    pub(crate) fn warn_of_other_files(&self, keep: &BooleanBuffer, output: &str) {
        let mut dropped = Vec::new();
        let mut copied = Vec::new();
        for (file, is_kept) in self.whole_files(keep) {
            if file.rows.is_empty() {
                copied.push(file.name.as_str());
            } else if !is_kept && !is_picture(&file.name) {
                dropped.push(file.name.as_str());
            }
        }
        if let Some(names) = name_some(&dropped) {
            log::warn!("'{output}' lacks the sidecar files of the dropped pictures: {names}");
        }
        if let Some(names) = name_some(&copied) {
            log::warn!(
                "'{output}' has the other files unchanged, even where they name a dropped picture: {names}"
            );
        }
        // macOS leaves these wherever it has been.
        let is_litter = |name: &str| name == ".DS_Store" || name.starts_with("._");
        let hidden = self.hidden.iter().map(String::as_str);
        let hidden = hidden.filter(|path| !path.rsplit('/').next().is_some_and(is_litter));
        if let Some(names) = name_some(&Vec::from_iter(hidden)) {
            log::warn!("'{output}' lacks the hidden files and folders: {names}");
        }
    }
}

/// Describes `file` as a shard that loses the rows of dropped pictures, unless its rows do not each name one picture.
async fn list_of_pictures(
    state: &SessionState,
    file: &WholeFile,
    positions: &Positions,
) -> Result<Option<Shard>> {
    let Some(metadata) = MetadataTable::open(state, std::slice::from_ref(&file.file)).await? else {
        return Ok(None);
    };
    let mut pictures = Vec::new();
    for (_, named) in metadata.read(state, &[], positions).await? {
        pictures.extend(named);
    }
    let table = metadata.table;
    let input = OpenedInput {
        name: file.name.clone(),
        table: Arc::new(table.clone()),
    };
    let places = Places::find(state, &[input]).await?;
    let mut tree = ShardTree::new(state.runtime_env(), &table, &places).await?;
    Ok(tree.shards.pop().map(|table| Shard {
        name: file.name.clone(),
        rows: covering(pictures.iter().flatten().copied()),
        split: None,
        file: table.file.clone(),
        contents: Contents::List(Box::new(PictureList { table, pictures })),
    }))
}
