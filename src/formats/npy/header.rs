//! The header of a `.npy` file.

use datafusion::arrow::datatypes::DataType;

use sieve_kernel::MAX_DIMENSION;

/// NumPy writes under 200 bytes for a plain array.
pub(super) const MAX_HEADER_BYTES: usize = 64 * 1024;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Header {
    pub element: DataType,
    pub element_bytes: usize,
    pub big_endian: bool,
    pub column_major: bool,
    pub rows: usize,
    pub dimension: usize,
    pub data_start: usize,
}

impl Header {
    /// From the start of a file of `file_bytes`. An error is a reason that follows the file's name.
    pub fn parse(start: &[u8], file_bytes: u64) -> Result<Self, String> {
        let (length, rest) = match start.strip_prefix(b"\x93NUMPY") {
            Some([1, _, a, b, rest @ ..]) => (u16::from_le_bytes([*a, *b]).into(), rest),
            Some([2 | 3, _, a, b, c, d, rest @ ..]) => {
                (u32::from_le_bytes([*a, *b, *c, *d]) as usize, rest)
            }
            _ => return Err("is not a .npy file; write it with numpy.save".to_owned()),
        };
        let text = rest
            .get(..length)
            .and_then(|text| str::from_utf8(text).ok());
        let text = text.ok_or("has a header that is cut short, damaged or over 64 KiB")?;
        let damaged = || "has a damaged header".to_owned();
        let descr = value(text, "descr").ok_or_else(damaged)?;
        let descr = descr
            .strip_prefix(['\'', '"'])
            .and_then(|d| d.split(['\'', '"']).next())
            .unwrap_or("structured");
        let (element, element_bytes) = element_type(descr).ok_or_else(|| {
            format!("holds {descr} values; save the array as float16, float32 or float64")
        })?;
        let (rows, dimension) = match shape(text).ok_or_else(damaged)?[..] {
            [rows, dimension] => (rows, dimension),
            [0] => (0, 0),
            ref other => {
                return Err(format!(
                    "has shape {other:?}; save a 2-D array with a row for each vector"
                ));
            }
        };
        if rows > 0 && !(1..=MAX_DIMENSION).contains(&dimension) {
            return Err(format!(
                "has vectors of length {dimension}; the limits are 1 and {MAX_DIMENSION}"
            ));
        }
        let data_start = start.len() - rest.len() + length;
        let expected =
            rows as u128 * dimension as u128 * element_bytes as u128 + data_start as u128;
        if expected != u128::from(file_bytes) {
            let fault = if expected > u128::from(file_bytes) {
                "is cut short"
            } else {
                "has more than one array, or is damaged"
            };
            return Err(format!(
                "{fault}: its header calls for {expected} bytes and it has {file_bytes}"
            ));
        }
        let column_major = match value(text, "fortran_order") {
            Some(flag) if flag.starts_with("True") => true,
            Some(flag) if flag.starts_with("False") => false,
            _ => return Err(damaged()),
        };
        Ok(Self {
            element,
            element_bytes,
            big_endian: descr.starts_with('>'),
            column_major,
            rows,
            dimension,
            data_start,
        })
    }
}

/// The text from the value of `key` on, in a Python dict.
fn value<'a>(text: &'a str, key: &str) -> Option<&'a str> {
    let after = text.split_once(key)?.1.strip_prefix(['\'', '"'])?;
    Some(after.trim_start().strip_prefix(':')?.trim_start())
}

fn shape(text: &str) -> Option<Vec<usize>> {
    let sizes = value(text, "shape")?
        .strip_prefix('(')?
        .split_once(')')?
        .0
        .split(',');
    // Python 2 wrote a long as `3L`.
    let sizes = sizes
        .map(|size| size.trim().trim_end_matches('L'))
        .filter(|size| !size.is_empty());
    sizes.map(|size| size.parse().ok()).collect()
}

fn element_type(descr: &str) -> Option<(DataType, usize)> {
    let element = match descr.strip_prefix(['<', '>', '|', '='])? {
        "f2" => DataType::Float16,
        "f4" => DataType::Float32,
        "f8" => DataType::Float64,
        "i1" => DataType::Int8,
        "u1" => DataType::UInt8,
        "i2" => DataType::Int16,
        "i4" => DataType::Int32,
        "i8" => DataType::Int64,
        _ => return None,
    };
    element.primitive_width().map(|bytes| (element, bytes))
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn a_mutated_header_is_refused_or_describes_the_file_exactly() {
        let mut good = b"\x93NUMPY\x01\x00\x3c\x00".to_vec();
        good.extend(b"{'descr': '<f4', 'fortran_order': False, 'shape': (30, 4), }");
        let size = good.len() as u64 + 480;
        assert_eq!(Header::parse(&good, size).unwrap().rows, 30);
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
                match random.random_bool(0.5) {
                    true => bytes[at] = random.random(),
                    false => drop(
                        bytes.splice(at..end, pieces[random.random_range(0..8)].iter().copied()),
                    ),
                }
            }
            if let Ok(header) = Header::parse(&bytes, size) {
                let data = header.rows * header.dimension * header.element_bytes;
                assert_eq!((header.data_start + data) as u64, size);
            }
        }
    }
}
