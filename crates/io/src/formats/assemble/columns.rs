//! Sorts arrays into columns: which are shards of one, and which stand side by side.

use datafusion::common::{Result, plan_err};

use super::survey::{FileContents, Surveyed};
use crate::formats::arrays::StoredArray;
use crate::formats::find::{FoundFile, LeftOut, without_digits};

#[derive(Clone, Debug)]
pub(super) struct ColumnShard {
    pub found: FoundFile,
    pub position: usize,
    /// The array's name, in a file that holds several.
    label: Option<String>,
    pub array: StoredArray,
    /// The value of the `file` column for its rows.
    pub origin: String,
}

#[derive(Debug)]
pub(super) struct ArrayColumn {
    pub name: String,
    pub shards: Vec<ColumnShard>,
}

impl ArrayColumn {
    pub fn rows(&self) -> usize {
        self.shards.iter().map(|shard| shard.array.rows).sum()
    }
}

/// Returns a file's name without its extension or a shard's number: `ids` for `ids_07.npy`.
fn stem(found: &FoundFile) -> &str {
    let name = found.file.base_name();
    let name = name.rsplit_once('.').map_or(name, |(stem, _)| stem);
    name.trim_end_matches(|c: char| c.is_ascii_digit() || "-_. ".contains(c))
}

fn folder(found: &FoundFile) -> &str {
    found.file.folder().rsplit('/').nth(1).unwrap_or_default()
}

fn group_by(shards: Vec<ColumnShard>, name: impl Fn(&ColumnShard) -> String) -> Vec<ArrayColumn> {
    let mut columns: Vec<ArrayColumn> = Vec::new();
    for shard in shards {
        let name = name(&shard);
        match columns.iter_mut().rfind(|column| column.name == name) {
            Some(column) => column.shards.push(shard),
            None => columns.push(ArrayColumn {
                name,
                shards: vec![shard],
            }),
        }
    }
    columns
}

/// Sorts the arrays of `files` into columns, with those of vectors first. `rows_beside` are the row
/// counts of the tables beside the arrays.
pub(super) fn into_columns(
    files: Vec<Surveyed>,
    rows_beside: &[usize],
    left_out: &mut LeftOut,
) -> Result<Vec<ArrayColumn>> {
    let shards = readable(files, left_out)?;
    let (matrices, flat): (Vec<_>, Vec<_>) = shards
        .into_iter()
        .partition(|shard| shard.array.length.is_some());
    let (matrices, flat) = if matrices.is_empty() {
        (as_rows(flat)?, Vec::new())
    } else {
        (matrices, flat)
    };
    let mut columns = if matrices.iter().all(|shard| shard.label.is_some()) {
        labelled_columns(matrices)
    } else {
        loose_columns(matrices, rows_beside)
    };
    columns.extend(group_by(flat, |shard| {
        match (&shard.label, stem(&shard.found)) {
            (Some(label), _) => label.clone(),
            (None, "") => folder(&shard.found).to_owned(),
            (None, stem) => stem.to_owned(),
        }
    }));
    Ok(columns)
}

/// Collects the arrays that can be read. Another is left out if the vectors are elsewhere, and is
/// otherwise an error.
fn readable(files: Vec<Surveyed>, left_out: &mut LeftOut) -> Result<Vec<ColumnShard>> {
    let mut shards = Vec::new();
    let mut refused = Vec::new();
    for Surveyed {
        found,
        position,
        contents,
        ..
    } in files
    {
        let FileContents::Arrays(entries) = contents else {
            continue;
        };
        for entry in entries {
            let archive = found.file.member.as_ref().filter(|_| entry.label.is_some());
            let origin = archive
                .map_or(&found.file.name, |member| &member.archive_name)
                .clone();
            match entry.array {
                Ok(array) if array.rows == 0 => {}
                Ok(array) => shards.push(ColumnShard {
                    found: found.clone(),
                    position,
                    label: entry.label,
                    array,
                    origin,
                }),
                Err(reason) => refused.push((found.clone(), entry.label, reason)),
            }
        }
    }
    for (found, label, reason) in refused {
        let mut matrices = shards.iter().filter(|shard| shard.array.length.is_some());
        let is_like = |shard: &ColumnShard| match &label {
            Some(_) => shard.label == label,
            None => stem(&shard.found) == stem(&found),
        };
        let is_needed = matrices.clone().next().is_none() || matrices.any(is_like);
        let tensor = label.filter(|_| found.file.member.is_none());
        let reason = tensor.map_or(reason.clone(), |name| {
            format!("has a tensor '{name}' that {reason}")
        });
        if is_needed
            || (found.is_named
                && found.file.member.is_none()
                && !reason.starts_with("has a tensor"))
        {
            return plan_err!("{} {reason}", found.file);
        }
        left_out.add(&found.file, format!("it {reason}"));
    }
    Ok(shards)
}

/// Takes each of several 1-D arrays for one vector. This is for inputs that have no matrix.
fn as_rows(flat: Vec<ColumnShard>) -> Result<Vec<ColumnShard>> {
    let Some(first) = flat.first().cloned() else {
        return Ok(flat);
    };
    let is_several = flat.len() > 1;
    let as_row = |shard: ColumnShard| {
        let is_like =
            shard.array.element == first.array.element || shard.array.data_type().is_floating();
        let Some(array) = shard
            .array
            .as_one_row()
            .filter(|_| is_several && is_like && shard.array.data_type().is_numeric())
        else {
            let file = &shard.found.file;
            let length = shard.array.rows;
            return plan_err!(
                "{file} has shape [{length}]; save a 2-D array with a row for each vector"
            );
        };
        let origin = match &shard.label {
            Some(label) => format!("{}/{label}", shard.origin),
            None => shard.origin,
        };
        Ok(ColumnShard {
            array,
            origin,
            label: None,
            ..shard
        })
    };
    flat.into_iter().map(as_row).collect()
}

/// Makes a column of each name, unless the names are those of numbered batches, such as `batch_0`
/// and `batch_1`.
fn labelled_columns(matrices: Vec<ColumnShard>) -> Vec<ArrayColumn> {
    let label = |shard: &ColumnShard| shard.label.clone().unwrap_or_default();
    let first = &matrices[0];
    let is_batch = |shard: &ColumnShard| {
        without_digits(&label(shard)) == without_digits(&label(first))
            && shard.array.length == first.array.length
    };
    if matrices.iter().all(is_batch) && matrices.iter().any(|shard| shard.label != first.label) {
        log::warn!(
            "read the numbered arrays of {} as the rows of one column, in order",
            first.origin
        );
        return group_by(matrices, |_| "embedding".to_owned());
    }
    group_by(matrices, label)
}

/// Makes one column of unnamed matrices, unless folders such as `img_emb` and `text_emb`, or files
/// so named, each have a vector for every row.
fn loose_columns(matrices: Vec<ColumnShard>, rows_beside: &[usize]) -> Vec<ArrayColumn> {
    let by_folder = group_by(matrices.clone(), |shard| folder(&shard.found).to_owned());
    let by_stem = || group_by(matrices.clone(), |shard| stem(&shard.found).to_owned());
    let has_rows_beside = |columns: &[ArrayColumn]| rows_beside.contains(&columns[0].rows());
    let is_even = |columns: &[ArrayColumn]| {
        columns.len() > 1
            && columns
                .iter()
                .all(|column| column.rows() == columns[0].rows())
    };
    let total: usize = by_folder.iter().map(ArrayColumn::rows).sum();
    let is_named_for_it = |column: &ArrayColumn| {
        column.name.contains("emb")
            && !column
                .name
                .contains(|c: char| c.is_ascii_digit() || c == '=')
    };
    if !rows_beside.contains(&total) {
        if is_even(&by_folder)
            && (has_rows_beside(&by_folder) || by_folder.iter().all(is_named_for_it))
        {
            return by_folder;
        }
        if !rows_beside.is_empty()
            && let columns = by_stem()
            && is_even(&columns)
            && has_rows_beside(&columns)
        {
            return columns;
        }
    }
    group_by(matrices, |_| "embedding".to_owned())
}
