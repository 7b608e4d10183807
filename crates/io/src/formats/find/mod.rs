//! From paths to the files that may be data, each with its format. No rows are read here.

mod archive;
mod disk;
mod found;
mod hub;
mod lakehouse;
mod listing;
mod order;
mod splits;

use datafusion::common::{Result, plan_err};
use sieve_runtime::option_error;

pub(super) use self::found::{Constant, FoundFile, LeftOut, name_some};
pub(super) use self::hub::MAX_SIDE_FILE_BYTES;
pub(super) use self::lakehouse::refuse_logged_tables;
pub(super) use self::listing::{Hidden, Listing, PathKind};
pub(crate) use self::listing::{SUCCESS_MARKER, glob_matches};
pub(super) use self::listing::{components, is_denied, list, list_beside, local_path};
pub(super) use self::order::{in_reading_order, is_sorted_as_text, natural_key, without_digits};
pub(super) use self::splits::{choose_split_by_folder, split_of};
use super::file::DataFile;
use super::format::{InputFormat, extension, refusal};
use super::pictures::is_picture;
use super::storage::Storage;
use super::text::guess_format;

/// How to read files, where their names and contents do not settle it.
#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// The format of each file that is named, and of those to take from a folder.
    pub format: Option<InputFormat>,
    /// The one split to read.
    pub split: Option<String>,
    /// Whether pictures are looked for. A folder's picture files or tars are then read even if it has other data.
    pub pictures: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Candidate {
    pub found: FoundFile,
    pub format: InputFormat,
}

/// Files with these extensions are often kept beside data, and are never data themselves.
const NOT_DATA: [&str; 18] = [
    "md", "rst", "yaml", "yml", "toml", "ini", "cfg", "py", "ipynb", "sh", "log", "lock", "crc",
    "md5", "sha256", "html", "pdf", "svg",
];

/// Returns whether the name of `file` shows that it is no part of a table of rows.
fn is_side_file(file: &DataFile) -> bool {
    let upper = file.base_name().to_uppercase();
    let is_note =
        ["README", "LICENSE", "LICENCE", "NOTICE"].contains(&upper.trim_end_matches(".TXT"));
    // A shell's `folder/*` names hidden files too.
    is_note
        || NOT_DATA.contains(&extension(&file.name).as_str())
        || (InputFormat::of_name(&file.name).is_none() && Hidden::Usual.hides(file.base_name()))
}

/// Returns whether a file of no known extension is worth a look at its first bytes. A folder may hold millions of
/// sounds or videos, which are not worth a request each.
fn name_says_little(file: &DataFile) -> bool {
    let extension = extension(&file.name);
    matches!(
        extension.as_str(),
        "bin" | "dat" | "data" | "out" | "parq" | "vec"
    ) || !extension.starts_with(char::is_alphabetic)
        || file.base_name().contains("part-")
}

/// Returns whether `file` may hold a table, as far as its name shows. `is_named` is whether the user gave that name.
pub(super) fn may_be_data(file: &DataFile, is_named: bool) -> bool {
    file.size() > 0
        && !is_picture(&file.name)
        && !is_side_file(file)
        && (is_named || InputFormat::of_name(&file.name).is_some() || name_says_little(file))
}

/// Finds the format of each file that is not empty, and replaces archives by their members.
pub(super) fn candidates(
    storage: &Storage,
    mut files: Vec<FoundFile>,
    options: &ReadOptions,
    left_out: &mut LeftOut,
) -> Result<Vec<Candidate>> {
    files.retain(|found| found.file.size() > 0);
    if files.len() > 1 {
        hub::follow_side_files(storage, &mut files, left_out)?;
    }
    let is_picked_by_name = (files.iter())
        .any(|found| !found.is_named && InputFormat::of_name(&found.file.name) == options.format);
    let identifier = Identifier {
        storage,
        wanted: options.format,
        is_picked_by_name,
        is_alone: files.len() == 1,
    };
    let mut candidates = Vec::new();
    for found in files {
        match identifier.format_of(&found, left_out)? {
            Some(InputFormat::Zip) => identifier.unpack(&found, &mut candidates, left_out)?,
            Some(format) => candidates.push(Candidate { found, format }),
            None => {}
        }
    }
    if let Some(wanted) = &options.split {
        let all = splits::distinct(candidates.iter().map(|candidate| &candidate.found));
        let split = splits::resolve(wanted, &all)?;
        candidates.retain(|candidate| splits::split_of(&candidate.found).as_ref() == Some(split));
    }
    Ok(candidates)
}

/// Puts the splits of a Hugging Face folder in the order of `datasets`, with `train` first.
pub(super) fn order_splits(candidates: &mut [Candidate]) {
    let rank = |found: &FoundFile| {
        if splits::is_from_hub(found) {
            splits::rank(splits::split_of(found).as_deref())
        } else {
            splits::rank(None)
        }
    };
    candidates.sort_by_cached_key(|candidate| rank(&candidate.found));
}

/// Says so if the files read are of several splits, unless the user has named each.
pub(super) fn warn_of_splits(files: &[&FoundFile]) {
    let is_chosen = |found: &&FoundFile| found.is_named && !splits::is_from_hub(found);
    if !files.iter().all(is_chosen) {
        splits::warn_of_several(&splits::distinct(files.iter().copied()));
    }
}

struct Identifier<'a> {
    storage: &'a Storage,
    wanted: Option<InputFormat>,
    /// Whether a folder has files whose names say that they are of the wanted format.
    is_picked_by_name: bool,
    is_alone: bool,
}

impl Identifier<'_> {
    /// Returns the format of a file, or `None` if the file is left out.
    fn format_of(&self, found: &FoundFile, left_out: &mut LeftOut) -> Result<Option<InputFormat>> {
        let file = &found.file;
        let named = InputFormat::of_name(&file.name);
        let reason = match &file.member {
            None if is_picture(&file.name) => Some("a picture beside other data"),
            Some(_) if is_picture(&file.name) || named == Some(InputFormat::Tar) => {
                Some("not read inside an archive; unpack it first")
            }
            _ => is_side_file(file).then_some("not data"),
        };
        if let Some(reason) = reason.filter(|_| !(found.is_named && self.is_alone)) {
            left_out.add(file, reason);
            return Ok(None);
        }
        match (self.wanted, named) {
            (Some(wanted), _)
                if !found.is_named && self.is_picked_by_name && named != Some(wanted) =>
            {
                left_out.add(file, "of another format");
                return Ok(None);
            }
            (Some(format), _) | (None, Some(format)) => return Ok(Some(format)),
            (None, None) => {}
        }
        let start = if found.is_named || name_says_little(file) || self.is_alone {
            self.storage.bytes_at(file, 0, 16)?
        } else {
            Vec::new()
        };
        let refused = refusal(&file.name, &start);
        let mut format = InputFormat::of_first_bytes(&start).filter(|_| refused.is_none());
        if format.is_none() && refused.is_none() && !start.is_empty() {
            format = guess_format(self.storage, file);
        }
        match (format, refused) {
            (Some(_), _) => {}
            (None, Some(what)) if found.is_named || self.is_alone => {
                return plan_err!("{file} is {what}");
            }
            (None, None) if found.is_named => {
                return Err(option_error!(
                    "the format of {file} is unknown; name it .parquet, .arrow, .jsonl, .csv or .npy, or give dedup's {INPUT_FORMAT}"
                ));
            }
            (None, what) => left_out.add(file, what.unwrap_or("of no known format")),
        }
        Ok(format)
    }

    fn unpack(
        &self,
        archive: &FoundFile,
        candidates: &mut Vec<Candidate>,
        left_out: &mut LeftOut,
    ) -> Result<()> {
        let mut members = archive::members(self.storage, &archive.file)?;
        members.retain(|member| member.size() > 0);
        let inside = Identifier {
            wanted: None,
            is_alone: self.is_alone && members.len() == 1,
            ..*self
        };
        for file in members {
            let found = FoundFile {
                file,
                is_named: false,
                ..archive.clone()
            };
            match inside.format_of(&found, left_out)? {
                Some(InputFormat::Parquet | InputFormat::Arrow | InputFormat::Zip) => {
                    return plan_err!(
                        "{} is not read inside an archive; unpack it first",
                        found.file
                    );
                }
                Some(format) => candidates.push(Candidate { found, format }),
                None => {}
            }
        }
        Ok(())
    }
}
