//! All the files that a table is written back as.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use datafusion::common::{Result, plan_err};
use datafusion::execution::runtime_env::RuntimeEnv;
use indexmap::IndexMap;
use sieve_runtime::option_error;

use super::names::relative_names;
use super::{Contents, Places, Shard};
use crate::formats::assemble::TableShard;
use crate::formats::file::DataFile;
use crate::formats::find::{FoundFile, MAX_SIDE_FILE_BYTES, split_of};
use crate::formats::format::InputFormat;
use crate::formats::parts::{Decoder, Stretch};
use crate::formats::records::Records;
use crate::formats::storage::Storage;
use crate::formats::table::FileTable;

/// The files that belong to a table and give it no rows.
#[derive(Debug, Default)]
pub(in crate::formats) struct Rowless {
    /// These files have no rows, but they do have columns.
    pub tables: Vec<TableShard>,
    /// These have no bytes, or only arrays of no rows.
    pub files: Vec<FoundFile>,
    /// These may describe a Hugging Face dataset.
    pub descriptions: Vec<FoundFile>,
}

impl Rowless {
    /// Picks from a listing the files that are empty, and those that may describe a dataset.
    pub fn among(listed: &[FoundFile]) -> Self {
        let is_empty = |found: &&FoundFile| {
            found.file.size() == 0 && InputFormat::of_name(&found.file.name).is_some()
        };
        let may_describe = |found: &&FoundFile| match found.file.base_name() {
            _ if found.file.size() == 0 => false,
            "state.json" | "dataset_info.json" | "dataset_dict.json" => true,
            "README.md" => found.inner_path().len() == 1,
            _ => false,
        };
        Self {
            tables: Vec::new(),
            files: listed.iter().filter(is_empty).cloned().collect(),
            descriptions: listed.iter().filter(may_describe).cloned().collect(),
        }
    }
}

/// The files of a table, each with its name below the table's folder.
#[derive(Debug)]
pub struct ShardTree {
    pub shards: Vec<Shard>,
    /// The names and the text of the files beside the shards that may describe a Hugging Face dataset.
    pub(crate) descriptions: Vec<(String, String)>,
    /// The hidden files and folders among pictures, which are not written.
    pub(super) hidden: Vec<String>,
}

impl ShardTree {
    pub(in crate::formats) async fn new(
        runtime: &Arc<RuntimeEnv>,
        table: &FileTable,
        places: &Places,
    ) -> Result<Self> {
        let mut by_file = IndexMap::<String, Shard>::new();
        for (stretch, rows) in &places.stretches {
            add_stretch(&mut by_file, stretch, rows.clone())?;
        }
        for empty in &table.rowless.tables {
            for stretch in empty.parts.iter().flat_map(|part| part.stretches()) {
                add_stretch(&mut by_file, stretch, 0..0)?;
            }
        }
        for TableShard { found, .. } in table.shards.iter().chain(&table.rowless.tables) {
            // Only a Parquet file with no row groups has no stretch.
            let no_groups = || Shard::new(&found.file, 0..0, Contents::Parquet(Vec::new()));
            let shard = by_file.entry(found.file.name.clone());
            shard.or_insert_with(no_groups).split = split_of(found);
        }
        let splits: HashSet<_> = by_file.values().map(|shard| shard.split.clone()).collect();
        for found in &table.rowless.files {
            let split = split_of(found);
            if split.is_none() || splits.contains(&split) {
                let shard = Shard::new(&found.file, 0..0, Contents::Nothing);
                (by_file.entry(found.file.name.clone())).or_insert(Shard { split, ..shard });
            }
        }
        let mut shards = with_archives(by_file.into_values());

        let is_shard = |file: &DataFile| shards.iter().any(|shard| shard.file.name == file.name);
        let described = (table.rowless.descriptions.iter().map(|found| &found.file))
            .filter(|file| file.size() <= MAX_SIDE_FILE_BYTES && !is_shard(file));
        let described: Vec<DataFile> = described.cloned().collect();
        let files: Vec<&DataFile> = (shards.iter().map(|shard| &shard.file))
            .chain(&described)
            .collect();
        let root_depth = (table.shards.first()).map_or(0, |shard| shard.found.root_depth);
        let mut names = relative_names(&files, root_depth)?;
        let description_names = names.split_off(shards.len());
        for (shard, name) in shards.iter_mut().zip(names) {
            shard.name = name;
        }
        let read = move |storage: &Storage| {
            let mut descriptions = Vec::new();
            for (name, file) in description_names.into_iter().zip(&described) {
                let text = String::from_utf8(storage.bytes_at(file, 0, MAX_SIDE_FILE_BYTES)?);
                descriptions.extend(text.map(|text| (name, text)));
            }
            Ok(descriptions)
        };
        let descriptions = Storage::run(Arc::clone(runtime), read).await?;
        Ok(Self {
            shards,
            descriptions,
            hidden: Vec::new(),
        })
    }

    /// Fails unless each row is in some file that can take more columns.
    pub fn check_markable(&self) -> Result<()> {
        let files = self.shards.iter().flat_map(|shard| match &shard.contents {
            Contents::Archive(members) => &members[..],
            _ => std::slice::from_ref(shard),
        });
        let mut marked = Vec::new();
        let mut arrays = Vec::new();
        for shard in files {
            match &shard.contents {
                Contents::Text(stretches) if !Records::of_file(stretches).have_columns() => {
                    return Err(no_place_for_marks(shard));
                }
                Contents::Tar | Contents::Files(_) => return Err(no_place_for_marks(shard)),
                Contents::Arrays(_) => arrays.push(shard),
                _ => marked.push(&shard.rows),
            }
        }
        // Arrays have their marks in the table that is joined to them.
        let is_marked = |shard: &&Shard| marked.iter().any(|rows| rows.contains(&shard.rows.start));
        match arrays.into_iter().find(|shard| !is_marked(shard)) {
            Some(shard) => Err(no_place_for_marks(shard)),
            None => Ok(()),
        }
    }
}

fn no_place_for_marks(shard: &Shard) -> datafusion::common::DataFusionError {
    option_error!(
        "{} has no place for the columns of {MARK}; write the rows to one file, such as marked.parquet",
        shard.file
    )
}

impl Shard {
    pub(super) fn new(file: &DataFile, rows: Range<usize>, contents: Contents) -> Self {
        Self {
            name: String::new(),
            rows,
            split: None,
            file: file.clone(),
            contents,
        }
    }

    fn cover(&mut self, rows: &Range<usize>) {
        if self.rows.is_empty() {
            self.rows = rows.clone();
        } else if !rows.is_empty() {
            self.rows = self.rows.start.min(rows.start)..self.rows.end.max(rows.end);
        }
    }
}

fn add_stretch(
    by_file: &mut IndexMap<String, Shard>,
    stretch: &Stretch,
    rows: Range<usize>,
) -> Result<()> {
    let file = &stretch.file;
    if matches!(&stretch.decoder, Decoder::Json(json) if json.is_document() && rows.len() > 1) {
        return plan_err!(
            "{file} is a whole table in one JSON object, which is not written back; write the rows to one file, such as clean.jsonl"
        );
    }
    // A link's target may be dropped, or may lie outside the tar.
    if let Decoder::Tar(tar) = &stretch.decoder
        && let Some(link) = &tar.link
    {
        return plan_err!(
            "{file} holds a link, {link}, so it is not written back; make the tar with --dereference and --hard-dereference"
        );
    }
    let new = || Shard::new(file, 0..0, Contents::starting_with(&stretch.decoder));
    let shard = by_file.entry(file.name.clone()).or_insert_with(new);
    shard.cover(&rows);
    match (&mut shard.contents, &stretch.decoder) {
        (Contents::Arrays(arrays), Decoder::Array(decoder)) => {
            arrays.push((decoder.array.clone(), rows.start));
        }
        (Contents::Text(own) | Contents::Parquet(own) | Contents::Arrow(own), _) => {
            own.push(stretch.clone());
        }
        _ => {}
    }
    Ok(())
}

/// Makes one shard of the members of each archive, in the order in which it stores them.
fn with_archives(files: impl Iterator<Item = Shard>) -> Vec<Shard> {
    let mut shards = IndexMap::<String, Shard>::new();
    for mut shard in files {
        let Some(member) = shard.file.member.clone() else {
            shards.insert(shard.file.name.clone(), shard);
            continue;
        };
        let whole = DataFile {
            name: member.archive_name.clone(),
            member: None,
            ..shard.file.clone()
        };
        let new = || Shard::new(&whole, 0..0, Contents::Archive(Vec::new()));
        let archive = shards.entry(whole.name.clone()).or_insert_with(new);
        archive.cover(&shard.rows);
        shard.name = shard.file.name[whole.name.len() + 1..].to_owned();
        if let Contents::Archive(members) = &mut archive.contents {
            let start = |shard: &Shard| shard.file.member.as_ref().map(|own| own.stored.start);
            let at = members.partition_point(|other| start(other) < start(&shard));
            members.insert(at, shard);
        }
    }
    shards.into_values().collect()
}
