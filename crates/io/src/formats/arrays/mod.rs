//! Arrays of numbers stored back to back: `.npy`, safetensors, and the files of vector benchmarks.

mod benchmarks;
mod kept;
mod npy;
mod stored;
mod tensors;

use datafusion::common::Result;

pub(super) use self::kept::write_kept;
pub(super) use self::stored::{ArrayDecoder, StoredArray};
use super::file::DataFile;
use super::format::InputFormat;
use super::storage::Storage;

/// An array of a file, or else the reason that it is not read, worded to follow its name.
#[derive(Debug)]
pub(super) struct ArrayEntry {
    /// The array's name, in a file that holds several.
    pub label: Option<String>,
    pub array: Result<StoredArray, String>,
}

/// Lists the arrays of a file. A damaged file is an error.
pub(super) fn survey(
    storage: &Storage,
    file: &DataFile,
    format: InputFormat,
) -> Result<Vec<ArrayEntry>> {
    let unnamed = |array| vec![ArrayEntry { label: None, array }];
    match format {
        InputFormat::Safetensors => tensors::survey(storage, file),
        InputFormat::Vecs(element) => benchmarks::vecs(storage, file, element).map(unnamed),
        InputFormat::Bin(element) => benchmarks::bin(storage, file, element).map(unnamed),
        _ => npy::survey(storage, file),
    }
}
