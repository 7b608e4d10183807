//! Tells a table's files from those that are only beside them, such as a `config.json`.

use std::collections::HashSet;

use datafusion::common::{DataFusionError, Result};
use sieve_runtime::option_error;

use super::survey::{FileKind, Surveyed};
use crate::formats::find::{Candidate, LeftOut};

/// A file that could not be surveyed.
pub(in crate::formats) struct Unreadable {
    pub candidate: Candidate,
    pub error: DataFusionError,
}

/// Drops the side files from `files`, which are those of one folder or glob, or all those that were
/// named. Files beside arrays are all kept, since their rows may belong to the arrays'.
pub(super) fn without_side_files(
    files: Vec<Surveyed>,
    unreadable: Vec<Unreadable>,
    left_out: &mut LeftOut,
) -> Result<Vec<Surveyed>> {
    let main = files.iter().max_by_key(|file| {
        let is_usual = !file.kind().is_often_side();
        (
            !file.is_one_object(),
            file.has_vectors(),
            is_usual,
            file.file().size(),
        )
    });
    for Unreadable { candidate, error } in unreadable {
        let kind = FileKind::of(&candidate.found.file, candidate.format);
        let is_unlike = |main: &Surveyed| FileKind::of(main.file(), main.format) != kind;
        if candidate.found.is_named || !kind.is_often_side() || !main.is_some_and(is_unlike) {
            return Err(error);
        }
        left_out.add(&candidate.found.file, error.message());
    }
    let Some(main) = main.filter(|_| !files.iter().any(Surveyed::is_arrays)) else {
        return Ok(files);
    };
    let mut is_data = Vec::new();
    for file in &files {
        let kind = file.kind();
        let is_named = file.found.is_named;
        let is_shard = kind == main.kind() && !kind.is_document;
        let is_kept = is_shard || is_alike(file, main) || (is_named && !kind.is_often_side());
        if !is_kept {
            left_out.add(
                file.file(),
                format!("its columns are not those of {}", main.file()),
            );
        } else if file.format != main.format && !is_named {
            // They may well be two copies of the same rows.
            return Err(option_error!(
                "the input holds files of several formats, such as {} and {}; pick one with a glob such as '*.parquet', or with dedup's {INPUT_FORMAT}",
                main.file(),
                file.file()
            ));
        }
        is_data.push(is_kept);
    }
    let pairs = files.into_iter().zip(is_data);
    Ok(pairs
        .filter_map(|(file, is_data)| is_data.then_some(file))
        .collect())
}

/// Returns whether `file` looks like more rows of the table in `main`.
fn is_alike(file: &Surveyed, main: &Surveyed) -> bool {
    let own = file.schema.fields();
    let main_names: HashSet<_> = (main.schema.fields().iter().map(|field| field.name())).collect();
    let shared = own.iter().filter(|field| main_names.contains(field.name()));
    let shared = shared.count();
    if file.kind() == main.kind() || file.found.is_named {
        shared * 2 > own.len().min(main_names.len()) || (shared > 0 && file.has_vectors())
    } else {
        shared * 2 > own.len() && (file.has_vectors() || !main.has_vectors())
    }
}
