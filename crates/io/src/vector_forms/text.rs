//! Vectors written as text: numbers in any brackets or none, base64, or a string of bits.

use base64::Engine;
use base64::alphabet::{STANDARD, URL_SAFE};
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

use super::encoding::Encoding;

/// Appends the vector in `cell` to `out`, or nothing if the cell stands for a missing value.
pub(super) fn read(
    cell: &str,
    encoding: Option<Encoding>,
    out: &mut Vec<f64>,
) -> Result<(), String> {
    let cell = cell.trim();
    let Some(encoding) = encoding else {
        return numbers(cell, out);
    };
    if is_missing(cell) {
        return Ok(());
    }
    if encoding == Encoding::Bits && cell.bytes().all(|digit| matches!(digit, b'0' | b'1')) {
        out.extend(cell.bytes().map(|bit| if bit == b'1' { 1.0 } else { -1.0 }));
        return Ok(());
    }
    if let Some(bytes) = base64(cell) {
        return encoding.read_bytes(&bytes, out);
    }
    let mut stored = Vec::new();
    match numbers(cell, &mut stored) {
        Ok(()) => encoding.read_numbers(&stored, out),
        Err(_) if encoding == Encoding::Base64 => Err(format!("'{}' is not base64", excerpt(cell))),
        Err(reason) => Err(reason),
    }
}

pub(super) fn base64(cell: &str) -> Option<Vec<u8>> {
    const CONFIG: GeneralPurposeConfig =
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
    const ENGINES: [GeneralPurpose; 2] = [
        GeneralPurpose::new(&STANDARD, CONFIG),
        GeneralPurpose::new(&URL_SAFE, CONFIG),
    ];
    // Postgres and MIME break it into lines.
    let joined;
    let cell = match cell.contains('\n') {
        true => {
            joined = cell.replace(['\r', '\n'], "");
            joined.as_str()
        }
        false => cell,
    };
    ENGINES.iter().find_map(|engine| engine.decode(cell).ok())
}

/// Whether `cell` is one of the ways that tools write a missing value.
pub(super) fn is_missing(cell: &str) -> bool {
    ["", "nan", "none", "null", "na", "n/a", "<na>", "\\n"]
        .iter()
        .any(|word| cell.trim().eq_ignore_ascii_case(word))
}

/// Whether `cell` starts as a list of numbers in brackets, even if the rest cannot be read.
pub(super) fn starts_as_list(cell: &str) -> bool {
    let (cell, inside) = (cell.trim(), unwrapped(cell));
    let first = inside.split([',', ';', ' ', '\n']).next();
    // A pair or a triple in round brackets is more often a place or a size.
    let is_tuple = cell.starts_with('(') && inside.split(',').count() < 4;
    inside.len() < cell.len() && !is_tuple && first.and_then(number).is_some()
}

/// `cell` without its brackets, a batch axis, or the `tensor(..., dtype=...)` that Python prints.
fn unwrapped(cell: &str) -> &str {
    let mut cell = cell.trim();
    if (["array(", "tensor("].iter()).any(|call| cell.starts_with(call))
        && let (Some(start), Some(end)) = (cell.find('['), cell.rfind(']'))
        && start < end
    {
        cell = &cell[start..=end];
    }
    loop {
        let strip = |[open, close]: [char; 2]| cell.strip_prefix(open)?.strip_suffix(close);
        match [['[', ']'], ['{', '}'], ['(', ')']]
            .into_iter()
            .find_map(strip)
        {
            Some(inside) => cell = inside.trim(),
            None => return cell,
        }
    }
}

fn numbers(cell: &str, out: &mut Vec<f64>) -> Result<(), String> {
    if is_missing(cell) {
        return Ok(());
    }
    let inside = unwrapped(cell);
    let mut push = |text: &str| {
        out.push(number(text.trim()).ok_or_else(|| not_a_number(text.trim(), cell))?);
        Ok(())
    };
    // Never two separators, so that decimal commas are an error and not twice as many numbers.
    match [',', ';', '|']
        .into_iter()
        .find(|&mark| inside.contains(mark))
    {
        Some(mark) => inside.split(mark).try_for_each(&mut push),
        None => inside.split_whitespace().try_for_each(&mut push),
    }
}

/// NaN for a missing element.
fn number(text: &str) -> Option<f64> {
    // NumPy 2 prints a list of its scalars as `[np.float32(0.1), ...]`.
    let wrapped = || {
        text.strip_prefix("np.")?
            .split_once('(')?
            .1
            .strip_suffix(')')
    };
    match wrapped().unwrap_or(text) {
        "None" | "null" | "NULL" => Some(f64::NAN),
        text => text.parse().ok(),
    }
}

fn not_a_number(text: &str, cell: &str) -> String {
    if text.contains("...") || text.contains('…') {
        "a vector was cut short with \"...\", as NumPy prints long arrays; \
         save it again with .tolist(), or as Parquet or .npy"
            .to_owned()
    } else if base64(cell).is_some() {
        format!(
            "'{}' is not a list of numbers; if it is base64, give `encoding` as 'base64'",
            excerpt(cell)
        )
    } else {
        format!(
            "'{}' in the vector '{}' is not a number; write decimal points, with commas or spaces between numbers",
            excerpt(text),
            excerpt(cell)
        )
    }
}

fn excerpt(text: &str) -> String {
    text.chars().take(30).collect()
}
