//! The files of the SIFT and big-ann benchmarks, whose only header is a count or two.

use datafusion::common::Result;

use super::stored::{Element, StoredArray};
use crate::formats::file::DataFile;
use crate::formats::format::VectorElement;
use crate::formats::storage::Storage;

impl From<VectorElement> for Element {
    fn from(element: VectorElement) -> Self {
        match element {
            VectorElement::Float32 => Self::Float(4),
            VectorElement::Int32 => Self::Signed(4),
            VectorElement::UInt8 => Self::Unsigned(1),
            VectorElement::Int8 => Self::Signed(1),
        }
    }
}

fn count_at(storage: &Storage, file: &DataFile, offset: u64) -> Result<u64> {
    let count = storage.bytes_at(file, offset, 4)?.first_chunk().copied();
    let count = count.ok_or_else(|| file.damaged("it has no header"))?;
    Ok(u32::from_le_bytes(count).into())
}

/// Reads the header of a file such as `.fvecs`, in which each row is its length and then its
/// numbers.
pub(super) fn vecs(
    storage: &Storage,
    file: &DataFile,
    element: VectorElement,
) -> Result<Result<StoredArray, String>> {
    let element = Element::from(element);
    let length = count_at(storage, file, 0)?;
    let row_bytes = 4 + length * element.bytes() as u64;
    if !file.size().is_multiple_of(row_bytes) {
        return Err(file.damaged(format!(
            "its size is not that of whole vectors of length {length}"
        )));
    }
    let shape = [(file.size() / row_bytes) as usize, length as usize];
    Ok(
        StoredArray::new(element, &shape, 0).map(|array| StoredArray {
            has_prefix: true,
            ..array
        }),
    )
}

/// Reads the header of a file such as `.fbin`, which has the count of the rows, their length, and
/// then all the numbers.
pub(super) fn bin(
    storage: &Storage,
    file: &DataFile,
    element: VectorElement,
) -> Result<Result<StoredArray, String>> {
    let rows = count_at(storage, file, 0)?;
    let length = count_at(storage, file, 4)?;
    let element = Element::from(element);
    let expected = 8 + u128::from(rows * length) * element.bytes() as u128;
    if expected != u128::from(file.size()) {
        let size = file.size();
        return Err(file.damaged(format!(
            "its header calls for {expected} bytes and it has {size}"
        )));
    }
    Ok(StoredArray::new(
        element,
        &[rows as usize, length as usize],
        8,
    ))
}
