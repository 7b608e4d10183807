//! Finds a table's pictures, which may be bytes, paths, or Hugging Face's struct of both.

mod cells;
mod column;
mod size;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result};
use sieve_runtime::messages::column_list;
use sieve_runtime::{message, option_error};

pub use self::cells::{PictureCells, holds_pictures};
use self::cells::{is_bytes, is_struct};
pub use self::column::{PictureColumn, PictureSource};
pub use self::size::PictureSize;
use crate::text_forms::is_text;
use crate::vector_forms::ColumnPath;

/// What a column of pictures is usually called, with the likeliest first.
const USUAL_NAMES: [&str; 4] = ["image", "img", "picture", "photo"];
/// What a column of their paths is usually called.
const PATH_NAMES: [&str; 6] = [
    "image_path",
    "file_name",
    "filename",
    "file_path",
    "filepath",
    "path",
];
/// The columns by which a message names a picture that has no path.
const ROW_NAMES: [&str; 4] = ["path", "key", "__key__", "id"];

/// The pictures of a table, which messages call `table`. There are several columns only when they
/// are named by extensions, as a WebDataset's are. A row's picture is then in the first that is not null.
pub fn find_pictures(
    schema: &DFSchema,
    table: &str,
    name: Option<&str>,
) -> Result<Vec<ColumnPath>> {
    let Some(name) = name else {
        return find_unnamed(schema, table);
    };
    let path = ColumnPath::resolve(schema, name)
        .map_err(|error| option_error!("in {IMAGE}: '{table}' has {}", error.message()))?;
    if !holds_pictures(&path.data_type) {
        return Err(option_error!(
            "{IMAGE} must name bytes, paths, or a struct of `bytes` and `path`, and column '{name}' of '{table}' is {}",
            path.data_type
        ));
    }
    Ok(vec![path])
}

fn find_unnamed(schema: &DFSchema, table: &str) -> Result<Vec<ColumnPath>> {
    let all = Vec::from_iter((0..schema.fields().len()).map(|at| ColumnPath::column(schema, at)));
    let named = |names: &[&str], fits: fn(&DataType) -> bool| -> Vec<ColumnPath> {
        let with_name = |name: &&str| {
            (all.iter()).find(|path| path.name.eq_ignore_ascii_case(name) && fits(&path.data_type))
        };
        names.iter().filter_map(with_name).cloned().collect()
    };
    let only = |fits: fn(&DataType) -> bool| {
        let found = Vec::from_iter(all.iter().filter(|path| fits(&path.data_type)).cloned());
        Some(found).filter(|found| found.len() == 1)
    };
    let mut by_extension = named(sieve_pictures::EXTENSIONS, is_bytes);
    // Where a sample has both, its PNG is usually a mask or a depth map of its JPEG.
    by_extension.sort_by_key(|path| !path.name.starts_with(['j', 'J']));
    if by_extension.len() > 1 {
        let names = column_list(by_extension.iter().map(|path| &path.name));
        message!(
            "a row of '{table}' is compared by the first of {names} that it has; name one with {IMAGE} to use only that"
        )
        .warn();
    }
    let first = |found: Vec<ColumnPath>| found.into_iter().next().map(|path| vec![path]);
    let found = first(named(&USUAL_NAMES, holds_pictures))
        .or(Some(by_extension).filter(|found| !found.is_empty()))
        .or_else(|| only(is_struct))
        .or_else(|| only(is_bytes))
        .or_else(|| {
            let has_bytes =
                |path: &ColumnPath| is_bytes(&path.data_type) || is_struct(&path.data_type);
            first(named(&PATH_NAMES, is_text)).filter(|_| !all.iter().any(has_bytes))
        });
    found.ok_or_else(|| {
        let names = column_list(all.iter().map(|path| &path.name));
        option_error!(
            "it is not clear which column of '{table}' holds the pictures; name it with {IMAGE}. Its columns are {names}"
        )
    })
}

/// The column by which messages name a table's pictures, if it has one.
pub fn find_picture_names(schema: &DFSchema) -> Option<ColumnPath> {
    let is_plain = |path: &ColumnPath| is_text(&path.data_type) || path.data_type.is_integer();
    let found = ROW_NAMES.map(|name| ColumnPath::resolve(schema, name).ok());
    found.into_iter().flatten().find(is_plain)
}
