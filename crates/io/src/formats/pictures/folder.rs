//! Sorts the files of a folder into pictures, the files that belong to a picture, and the rest.

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

use super::metadata::Described;
use crate::formats::file::{DataFile, SharedFile};
use crate::formats::find::{FoundFile, LeftOut, SUCCESS_MARKER};

/// A file with a picture's name and one of these extensions says something about that picture, and is of no use without
/// it. A camera's raw file or a video may have the name too, but is an original of its own.
const SIDECARS: [&str; 12] = [
    "txt", "caption", "tags", "cls", "json", "xml", "xmp", "aae", "yaml", "yml", "npy", "npz",
];

/// These are the extensions of pictures that no decoder here reads.
const UNREAD_PICTURES: [&str; 14] = [
    "heic", "heif", "avif", "jxl", "jp2", "svg", "psd", "dng", "cr2", "cr3", "nef", "arw", "raf",
    "orf",
];

/// In an image folder of Hugging Face's, these have a row for each picture.
const METADATA: [&str; 3] = ["metadata.jsonl", "metadata.csv", "metadata.parquet"];

fn has_extension(name: &str, extensions: &[&str]) -> bool {
    let own = name.rsplit_once('.').unwrap_or_default().1;
    (extensions.iter()).any(|known| own.eq_ignore_ascii_case(known))
}

pub(in crate::formats) fn is_picture(name: &str) -> bool {
    has_extension(name, sieve_pictures::EXTENSIONS)
}

pub(super) fn is_sidecar(name: &str) -> bool {
    has_extension(name, &SIDECARS)
}

pub(super) fn is_metadata(file: &DataFile) -> bool {
    METADATA.contains(&file.base_name())
}

fn without_extension(name: &str) -> &str {
    name.rsplit_once('.').map_or(name, |(stem, _)| stem)
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::formats) struct Picture {
    pub file: SharedFile,
    /// The `.txt` file of the same name.
    pub caption: Option<SharedFile>,
    /// The position of the argument that led to it.
    pub argument: usize,
}

/// Every file that some paths lead to, when they are read as pictures.
#[derive(Debug, Default)]
pub(in crate::formats) struct PictureFolder {
    /// Each of these is one row of the table, in this order.
    pub pictures: Vec<Picture>,
    /// Each comes with the positions of its pictures, since `a.txt` may belong to both `a.jpg` and `a.png`.
    pub sidecars: Vec<(SharedFile, Vec<usize>)>,
    /// The tables that may have a row for each picture.
    pub metadata: Vec<SharedFile>,
    /// The columns that those give.
    pub described: Option<Described>,
    pub others: Vec<SharedFile>,
    /// The paths of the files and folders that were passed over for their names.
    pub hidden: Vec<String>,
    /// How many components of a file's name are above the table's folder.
    pub root_depth: usize,
    /// The stores and locations of files or folders that hold all the files.
    pub places: Vec<(String, String)>,
}

impl PictureFolder {
    /// The files of `beside` count only if they are the sidecars of some of `found`.
    pub(super) fn new(
        found: Vec<FoundFile>,
        beside: Vec<DataFile>,
        places: Vec<(String, String)>,
        hidden: Vec<String>,
    ) -> Self {
        let mut folder = Self {
            root_depth: found.first().map_or(0, |first| first.root_depth),
            places,
            hidden,
            ..Self::default()
        };
        let paths = sort_paths(found.iter().map(|found| &found.file).chain(&beside));
        let listed = (found.into_iter()).map(|found| (found.file, Some(found.argument)));
        let all = listed.chain(beside.into_iter().map(|file| (file, None)));
        let mut sidecars = Vec::new();
        let mut left_out = LeftOut::default();
        for ((mut file, argument), path) in all.zip(paths) {
            // An output is made of hard links to these files, and a new link changes that time.
            file.version.ignore_status_time();
            let file = SharedFile::new(file);
            match (path, argument) {
                (PathToFile::Repeated, Some(_)) if is_picture(&file.name) => {
                    left_out.add(&file, "it is already read");
                }
                (PathToFile::Repeated, _) => {}
                (PathToFile::LinkToAnother, Some(_)) if is_picture(&file.name) => {
                    left_out.add(&file, "a link to a picture that is already read");
                    folder.others.push(file);
                }
                (_, Some(argument)) if is_picture(&file.name) => folder.pictures.push(Picture {
                    file,
                    caption: None,
                    argument,
                }),
                _ if is_sidecar(&file.name) => sidecars.push((file, argument.is_some())),
                _ if is_metadata(&file) => folder.metadata.push(file),
                _ if is_marker(&file) => {}
                _ if has_extension(&file.name, &UNREAD_PICTURES) => {
                    left_out.add(&file, "not a JPEG, PNG, WebP, GIF, BMP or TIFF");
                    folder.others.push(file);
                }
                _ => {
                    left_out.add(&file, "not a picture");
                    folder.others.push(file);
                }
            }
        }
        folder.attach(sidecars, &mut left_out);
        if let Some(files) = left_out.summary() {
            log::warn!("read {} pictures, and {files}", folder.pictures.len());
        }
        folder
    }

    /// Every file that is not a row. These give captions and columns, or go into an output.
    pub fn files_beside_pictures(&self) -> impl Iterator<Item = &SharedFile> {
        let sidecars = self.sidecars.iter().map(|(file, _)| file);
        sidecars.chain(&self.metadata).chain(&self.others)
    }

    /// Finds the pictures of each of `files`, which come with whether the user's paths lead to them. Both `a.txt` and
    /// `a.jpg.txt` belong to `a.jpg`.
    fn attach(&mut self, files: Vec<(SharedFile, bool)>, left_out: &mut LeftOut) {
        let mut by_stem = HashMap::<&str, Vec<usize>>::new();
        for (at, (file, _)) in files.iter().enumerate() {
            let stem = without_extension(&file.name);
            by_stem.entry(stem).or_default().push(at);
        }
        let mut owners = vec![Vec::new(); files.len()];
        let mut is_shared = vec![false; files.len()];
        for (position, Picture { file, caption, .. }) in self.pictures.iter_mut().enumerate() {
            let stems = [without_extension(&file.name), file.name.as_str()];
            for &at in stems.iter().filter_map(|stem| by_stem.get(stem)).flatten() {
                owners[at].push(position);
                if has_extension(&files[at].0.name, &["txt"]) {
                    *caption = Some(files[at].0.clone());
                }
            }
        }
        // The edits in `a.xmp` may be those of `a.CR2`, which stays even if `a.jpg` goes.
        for other in &self.others {
            for &at in by_stem
                .get(without_extension(&other.name))
                .into_iter()
                .flatten()
            {
                is_shared[at] = true;
            }
        }
        for (((file, is_listed), owners), is_shared) in files.into_iter().zip(owners).zip(is_shared)
        {
            if is_shared && !owners.is_empty() {
                self.others.push(file);
            } else if !owners.is_empty() {
                self.sidecars.push((file, owners));
            } else if is_listed {
                left_out.add(&file, "not a picture");
                self.others.push(file);
            }
        }
    }
}

/// Whether `file` only marks a finished output, or a folder in an object store.
fn is_marker(file: &DataFile) -> bool {
    let name = file.base_name();
    name == SUCCESS_MARKER || (file.size() == 0 && !file.is_local() && !name.contains('.'))
}

#[derive(Clone, Copy)]
enum PathToFile {
    First,
    /// An earlier path leads to the same entry of the same folder.
    Repeated,
    /// It is a symbolic link to another of the files. If that one were dropped in its favour and then deleted, no copy
    /// would be left. Hard links have no such risk, so each is a picture of its own.
    LinkToAnother,
}

fn sort_paths<'a>(files: impl Iterator<Item = &'a DataFile> + Clone) -> Vec<PathToFile> {
    let mut seen = HashSet::<(&String, &String)>::new();
    let mut paths = Vec::new();
    for file in files.clone() {
        if seen.insert((&file.store, &file.location)) {
            paths.push(PathToFile::First);
        } else {
            paths.push(PathToFile::Repeated);
        }
    }
    for (file, path) in files.zip(&mut paths) {
        if let (Some(target), PathToFile::First) = (&file.link_target, *path)
            && is_picture(target)
            && seen.contains(&(&file.store, target))
        {
            *path = PathToFile::LinkToAnother;
        }
    }
    paths
}
