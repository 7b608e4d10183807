//! Vectors written as text: numbers in any brackets or none, base64, or a string of bits.

use std::str::FromStr;

use base64::Engine;
use base64::alphabet::{STANDARD, URL_SAFE};
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use sieve_runtime::message;
use sieve_runtime::messages::Message;

use super::encoding::Encoding;

/// Appends the vector in `cell` to `out`, or nothing if the cell stands for a missing value.
pub(super) fn read(
    cell: &str,
    encoding: Option<Encoding>,
    out: &mut Vec<f64>,
) -> Result<(), Message> {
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
        Err(_) if encoding == Encoding::Base64 => {
            Err(message!("'{}' is not base64", excerpt(cell)))
        }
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
    let cell = if cell.contains('\n') {
        joined = cell.replace(['\r', '\n'], "");
        joined.as_str()
    } else {
        cell
    };
    ENGINES.iter().find_map(|engine| engine.decode(cell).ok())
}

/// Returns whether `cell` is one of the ways that tools write a missing value.
pub(crate) fn is_missing(cell: &str) -> bool {
    ["", "nan", "none", "null", "na", "n/a", "<na>", "\\n"]
        .iter()
        .any(|word| cell.trim().eq_ignore_ascii_case(word))
}

/// Returns whether `cell` is in square brackets and is empty or starts with a number. Only such
/// cells make a CSV column one of lists. The other forms stay text until they are searched.
pub(crate) fn is_plain_list(cell: &str) -> bool {
    let inside = cell.trim().strip_prefix('[');
    let inside = inside.and_then(|rest| rest.strip_suffix(']'));
    inside.is_some_and(|inside| inside.trim().is_empty() || starts_with_number(inside.trim()))
}

fn starts_with_number(text: &str) -> bool {
    let mut words = text.split(|c: char| c == ',' || c == ';' || c.is_whitespace());
    words.next().and_then(number::<f64>).is_some()
}

/// Returns whether `cell` starts as a list of numbers in brackets, even if the rest cannot be read.
pub(super) fn starts_as_list(cell: &str) -> bool {
    let cell = cell.trim();
    let inside = unwrapped(cell);
    // A pair or a triple in round brackets is more often a place or a size.
    let is_tuple = cell.starts_with('(') && inside.split(',').count() < 4;
    inside.len() < cell.len() && !is_tuple && starts_with_number(inside)
}

/// Returns `cell` without its brackets, a batch axis, or the `tensor(..., dtype=...)` that Python
/// prints.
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

/// Appends the numbers in `cell` to `out`, with NaN for a missing one.
fn numbers(cell: &str, out: &mut Vec<f64>) -> Result<(), Message> {
    if is_missing(cell) {
        return Ok(());
    }
    parse(cell, |number| out.push(number.unwrap_or(f64::NAN)))
}

/// Gives each number of the list in `cell` to `emit`, with `None` for a missing one.
pub(crate) fn parse<T: FromStr>(
    cell: &str,
    mut emit: impl FnMut(Option<T>),
) -> Result<(), Message> {
    let inside = unwrapped(cell);
    let mut push = |text: &str| {
        emit(number(text.trim()).ok_or_else(|| not_a_number(text.trim(), cell))?);
        Ok(())
    };
    // A list has only one kind of separator, so that decimal commas are an error and not twice as many numbers.
    match [',', ';', '|']
        .into_iter()
        .find(|&mark| inside.contains(mark))
    {
        Some(mark) => inside.split(mark).try_for_each(&mut push),
        None => inside.split_whitespace().try_for_each(&mut push),
    }
}

/// Returns `Some(None)` for a missing element, and `None` for anything else that is no number.
fn number<T: FromStr>(text: &str) -> Option<Option<T>> {
    // NumPy 2 prints a list of its scalars as `[np.float32(0.1), ...]`.
    let wrapped = || {
        text.strip_prefix("np.")?
            .split_once('(')?
            .1
            .strip_suffix(')')
    };
    match wrapped().unwrap_or(text) {
        "None" | "null" | "NULL" => Some(None),
        text => text.parse().ok().map(Some),
    }
}

fn not_a_number(text: &str, cell: &str) -> Message {
    if text.contains("...") || text.contains('…') {
        "a vector was cut short with \"...\", as NumPy prints long arrays; \
         save it again with .tolist(), or as Parquet or .npy"
            .into()
    } else if base64(cell).is_some() {
        message!(
            "'{}' is not a list of numbers; if it is base64, give {ENCODING} as 'base64'",
            excerpt(cell)
        )
    } else {
        message!(
            "'{}' in the vector '{}' is not a number; write decimal points, with commas or spaces between numbers",
            excerpt(text),
            excerpt(cell)
        )
    }
}

fn excerpt(text: &str) -> String {
    text.chars().take(30).collect()
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    fn parse(cell: &str) -> Result<Vec<Option<f64>>, String> {
        let mut numbers = Vec::new();
        let parsed = super::parse(cell, |number| numbers.push(number));
        parsed.map(|()| numbers).map_err(|message| message.keywords)
    }

    #[test]
    fn reads_what_python_prints() {
        for cell in [
            "[0.5, -2]",
            " [ 0.5 -2. ]",
            "[5.0e-01\n -2.0e+00]",
            "[np.float32(0.5), np.float32(-2.0)]",
            "{0.5,-2}",
            "(0.5; -2)",
            "0.5|-2",
            "tensor([[0.5, -2.0]], dtype=torch.float16)",
        ] {
            assert_eq!(parse(cell), Ok(vec![Some(0.5), Some(-2.0)]), "{cell}");
        }
    }

    #[test]
    fn refuses_what_it_could_only_guess_at() {
        for (cell, reason) in [
            ("[0.1 0.2 ... 0.9]", "cut short"),
            ("[0.1, ..., 0.9]", "cut short"),
            ("[0,1 0,2]", "not a number"),
            ("[0,1; 0,2]", "not a number"),
            ("[0.1,,0.2]", "not a number"),
            ("[0.1, 0.2", "not a number"),
        ] {
            assert!(parse(cell).unwrap_err().contains(reason), "{cell}");
        }
    }

    #[test]
    fn whatever_random_text_is_accepted_has_one_number_a_token() {
        let pieces = [
            "[", "]", "1", "-0.5", "e", ",", " ", "\n", ".", "é", "None", "(", ")",
        ];
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        let mut accepted = 0;
        for _ in 0..100_000 {
            let body: String = (0..random.random_range(0..7))
                .map(|_| pieces[random.random_range(0..pieces.len())])
                .collect();
            if let Ok(values) = parse(&format!("[{body}]")) {
                assert_eq!(
                    values.len(),
                    body.replace([',', '[', ']', '(', ')'], " ")
                        .split_whitespace()
                        .count(),
                    "{body}"
                );
                accepted += 1;
            }
        }
        assert!(accepted > 1000);
    }
}
