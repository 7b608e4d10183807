//! The headers of a `.npy` file.

use datafusion::common::{Result, plan_datafusion_err, plan_err};

use super::ArrayEntry;
use super::stored::{Element, StoredArray};
use crate::formats::file::DataFile;
use crate::formats::format::extension;
use crate::formats::storage::Storage;

/// NumPy writes under 200 bytes for a plain array.
const MAX_HEADER_BYTES: u64 = 64 * 1024;
pub(super) const MAGIC: &[u8] = b"\x93NUMPY";

/// Lists the arrays of a file. There are several if `numpy.save` was called several times on one
/// open file, and they are then rows of one table.
pub(super) fn survey(storage: &Storage, file: &DataFile) -> Result<Vec<ArrayEntry>> {
    let archive = file.member.as_ref().map(|member| &member.archive_name);
    let label = (archive.filter(|name| extension(name) != "zip"))
        .map(|_| file.base_name().trim_end_matches(".npy").to_owned());
    let mut entries = Vec::new();
    let mut offset = 0;
    while offset < file.size() {
        let start = storage.bytes_at(file, offset, MAX_HEADER_BYTES)?;
        // Reaching a later array of a member would mean unpacking all that is before it again.
        if offset > 0 && (!start.starts_with(MAGIC) || file.member.is_some()) {
            return plan_err!(
                "{file} is damaged: its header calls for {offset} bytes and it has {}",
                file.size()
            );
        }
        let header = Header::parse(&start, offset, file.size());
        let Header { array, end } =
            header.map_err(|reason| plan_datafusion_err!("{file} {reason}"))?;
        if offset == 0
            && array
                .as_ref()
                .is_ok_and(|array| array.element == Element::BFloat16)
        {
            log::warn!("{file} has untyped values of two bytes, which are read as bfloat16");
        }
        let label = label.clone();
        entries.push(ArrayEntry { label, array });
        offset = end;
    }
    Ok(entries)
}

struct Header {
    array: Result<StoredArray, String>,
    /// Where the array ends in the file.
    end: u64,
}

impl Header {
    /// Parses the header in `start`, which are the bytes at `offset` in the file. An error is
    /// worded to follow the file's name.
    fn parse(start: &[u8], offset: u64, file_bytes: u64) -> Result<Self, String> {
        let (length, rest) = match start.strip_prefix(MAGIC) {
            Some([1, _, a, b, rest @ ..]) => (u16::from_le_bytes([*a, *b]).into(), rest),
            Some([2 | 3, _, a, b, c, d, rest @ ..]) => {
                (u32::from_le_bytes([*a, *b, *c, *d]) as usize, rest)
            }
            _ => {
                return Err(
                    "is not a .npy file, since it has no header that gives its shape; \
                    write it with numpy.save, not with tofile or memmap"
                        .to_owned(),
                );
            }
        };
        let text = (rest.get(..length)).and_then(|text| str::from_utf8(text).ok());
        let text = text.ok_or("has a header that is cut short, damaged or over 64 KiB")?;
        let damaged = || "has a damaged header".to_owned();
        let descr = value(text, "descr").ok_or_else(damaged)?;
        let descr = descr
            .strip_prefix(['\'', '"'])
            .and_then(|quoted| quoted.split(['\'', '"']).next())
            .unwrap_or("structured");
        let Some(element) = element(descr) else {
            let reason = match descr {
                "|O" => "holds |O values, which are pickled objects and are never opened, since that could run code; \
                    save numbers, as with numpy.stack(column), or text with astype(str)".to_owned(),
                _ => format!("holds {descr} values; save the array as float16, float32 or float64"),
            };
            return Ok(Self {
                array: Err(reason),
                end: file_bytes,
            });
        };
        let shape = shape(text).ok_or_else(damaged)?;
        let data_start = offset + (start.len() - rest.len() + length) as u64;
        let bytes = (shape.iter()).fold(element.bytes() as u128, |n, &size| {
            n.saturating_mul(size as u128)
        });
        let end = bytes.saturating_add(data_start.into());
        if end > u128::from(file_bytes) {
            return Err(format!(
                "is cut short: its header calls for {end} bytes and it has {file_bytes}"
            ));
        }
        let column_major = match value(text, "fortran_order") {
            Some(flag) if flag.starts_with("True") => true,
            Some(flag) if flag.starts_with("False") => false,
            _ => return Err(damaged()),
        };
        let array = StoredArray::new(element, &shape, data_start).map(|array| StoredArray {
            big_endian: descr.starts_with('>'),
            column_major,
            ..array
        });
        let end = end as u64;
        Ok(Self { array, end })
    }
}

/// Returns the text from the value of `key` on, in a Python dict.
fn value<'a>(text: &'a str, key: &str) -> Option<&'a str> {
    let after = text.split_once(key)?.1.strip_prefix(['\'', '"'])?;
    Some(after.trim_start().strip_prefix(':')?.trim_start())
}

fn shape(text: &str) -> Option<Vec<usize>> {
    let sizes = value(text, "shape")?.strip_prefix('(')?.split_once(')')?.0;
    // Python 2 wrote a long as `3L`.
    let sizes = sizes
        .split(',')
        .map(|size| size.trim().trim_end_matches('L'));
    (sizes.filter(|size| !size.is_empty()))
        .map(|size| size.parse().ok())
        .collect()
}

fn element(descr: &str) -> Option<Element> {
    let (kind, size) = descr
        .strip_prefix(['<', '>', '|', '='])?
        .split_at_checked(1)?;
    let element = match (kind, size) {
        ("b", "1") => Element::Boolean,
        // NumPy has no bfloat16 of its own, and saves that of `ml_dtypes` as untyped bytes.
        ("V", "2") => Element::BFloat16,
        ("M", "8[s]") => Element::Time(0),
        ("M", "8[ms]") => Element::Time(3),
        ("M", "8[us]") => Element::Time(6),
        ("M", "8[ns]") => Element::Time(9),
        ("f", _) => Element::Float(size.parse().ok()?),
        ("i", _) => Element::Signed(size.parse().ok()?),
        ("u", _) => Element::Unsigned(size.parse().ok()?),
        ("U", _) => Element::Unicode(size.parse::<usize>().ok()?.checked_mul(4)?),
        ("S", _) => Element::Bytes(size.parse().ok()?),
        _ => return None,
    };
    element.data_type().map(|_| element)
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn a_mutated_header_is_refused_or_describes_bytes_of_the_file() {
        let mut good = b"\x93NUMPY\x01\x00\x3c\x00".to_vec();
        good.extend(b"{'descr': '<f4', 'fortran_order': False, 'shape': (30, 4), }");
        let size = good.len() as u64 + 480;
        assert_eq!(Header::parse(&good, 0, size).unwrap().end, size);
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        let pieces: [&[u8]; 8] = [
            b"18446744073709551615",
            b"(",
            b")",
            b",",
            b"'",
            b"\xff",
            b"0",
            b"\xc3\xa9",
        ];
        for _ in 0..100_000 {
            let mut bytes = good.clone();
            for _ in 0..random.random_range(1..4) {
                let at = random.random_range(0..bytes.len());
                let end = bytes.len().min(at + random.random_range(0..3));
                if random.random_bool(0.5) {
                    bytes[at] = random.random()
                } else {
                    drop(bytes.splice(at..end, pieces[random.random_range(0..8)].iter().copied()))
                }
            }
            if let Ok(Header {
                array: Ok(array),
                end,
            }) = Header::parse(&bytes, 0, size)
            {
                let data = array.rows * array.length.unwrap_or(1) * array.element.bytes();
                assert!(array.data_start + data as u64 == end && end <= size);
            }
        }
    }
}
