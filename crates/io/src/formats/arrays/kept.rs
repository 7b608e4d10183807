//! Writes a file of arrays again with only some of its rows. No value is decoded, so each keeps
//! its type, its byte order and its bits.

use std::io::{self, BufReader, Read, Write};

use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::Result;
use serde_json::{Map, Value, json};

use super::stored::StoredArray;
use crate::formats::file::DataFile;
use crate::formats::storage::Storage;

/// An array, and which of its rows to keep.
type KeptArray<'a> = (&'a StoredArray, BooleanBuffer);

/// The header of a file such as `.fbin` is this long. Those of `.npy` and safetensors are longer.
const COUNTS_BYTES: u64 = 8;

/// Writes `file` with only `arrays`, and only their kept rows.
pub(in crate::formats) fn write_kept(
    storage: &Storage,
    file: &DataFile,
    mut arrays: Vec<KeptArray>,
    out: &mut dyn Write,
) -> Result<()> {
    arrays.sort_by_key(|(array, _)| array.data_start);
    let mut source = BufReader::with_capacity(1 << 20, storage.read_from(file, 0)?);
    copy_kept(&mut source, &arrays, out).map_err(|error| file.unreadable(error))
}

fn copy_kept(source: &mut impl Read, arrays: &[KeptArray], out: &mut dyn Write) -> io::Result<()> {
    let mut position = 0;
    let mut is_safetensors = false;
    for (array, keep) in arrays {
        let gap = array.data_start.checked_sub(position);
        let gap = gap.ok_or_else(|| io::Error::other("two of its arrays share their bytes"))?;
        let mut before = source.by_ref().take(gap);
        if !is_safetensors && !array.has_prefix {
            let mut start = [0; COUNTS_BYTES as usize];
            before.read_exact(&mut start)?;
            let mut header = start.to_vec();
            if array.data_start == COUNTS_BYTES {
                header[..4].copy_from_slice(&(keep.count_set_bits() as u32).to_le_bytes());
            } else if start.starts_with(super::npy::MAGIC) {
                before.read_to_end(&mut header)?;
                shorten_npy(&mut header, array, keep).ok_or_else(changed)?;
            } else {
                is_safetensors = true;
                let length = u64::from_le_bytes(start);
                let all = serde_json::from_reader(before.by_ref().take(length))?;
                header =
                    safetensors_header(all, COUNTS_BYTES + length, arrays).ok_or_else(changed)?;
            }
            out.write_all(&header)?;
        }
        // What is left is tensors that were not read, and whose rows are unknown.
        io::copy(&mut before, &mut io::sink())?;
        let row_bytes = array.value_bytes() + 4 * usize::from(array.has_prefix);
        let columns = array.length.filter(|_| array.column_major).unwrap_or(1);
        let mut value = vec![0; row_bytes / columns];
        for _ in 0..columns {
            for is_kept in keep {
                source.read_exact(&mut value)?;
                if is_kept {
                    out.write_all(&value)?;
                }
            }
        }
        position = array.data_start + (array.rows * row_bytes) as u64;
    }
    Ok(())
}

fn changed() -> io::Error {
    io::Error::other("its header has changed since it was opened")
}

/// Returns the new length of an array's first axis. A 1-D array may have been read as one row.
fn first_axis(old: u64, array: &StoredArray, keep: &BooleanBuffer) -> u64 {
    old / array.rows as u64 * keep.count_set_bits() as u64
}

/// Writes the new length over the old one, so that the header keeps its size and its alignment.
/// Any headers before the last are of arrays with no rows.
fn shorten_npy(header: &mut [u8], array: &StoredArray, keep: &BooleanBuffer) -> Option<()> {
    let key = memchr::memmem::rfind(header, b"shape")?;
    let start = key + header[key..].iter().position(u8::is_ascii_digit)?;
    let digits = (header[start..].iter()).position(|byte| !byte.is_ascii_digit())?;
    let number = &mut header[start..start + digits];
    let old = str::from_utf8(number).ok()?.parse().ok()?;
    number.copy_from_slice(format!("{:>digits$}", first_axis(old, array, keep)).as_bytes());
    Some(())
}

/// Returns a header that lists only `arrays`, after its length. `data_start` is where the old one ends.
fn safetensors_header(
    mut old: Map<String, Value>,
    data_start: u64,
    arrays: &[KeptArray],
) -> Option<Vec<u8>> {
    let mut header = Map::from_iter(old.remove_entry("__metadata__"));
    let mut end = 0;
    for (array, keep) in arrays {
        let start = array.data_start - data_start;
        let offsets = json!([start, start + (array.rows * array.value_bytes()) as u64]);
        let (name, tensor) = (old.iter()).find(|(_, tensor)| tensor["data_offsets"] == offsets)?;
        let mut tensor = tensor.clone();
        let axis = tensor.get_mut("shape")?.get_mut(0)?;
        *axis = first_axis(axis.as_u64()?, array, keep).into();
        let bytes = keep.count_set_bits() * array.value_bytes();
        tensor["data_offsets"] = json!([end, end + bytes]);
        end += bytes;
        header.insert(name.clone(), tensor);
    }
    let mut text = Value::Object(header).to_string().into_bytes();
    text.resize(text.len().next_multiple_of(8), b' ');
    Some([&(text.len() as u64).to_le_bytes(), &text[..]].concat())
}
