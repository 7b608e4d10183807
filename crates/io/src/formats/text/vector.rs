//! Vectors written as text: `[0.1, 0.2]`, or NumPy's `[0.1 0.2]`.

use std::str::FromStr;

/// The text between the brackets, if `cell` is shaped like a list of numbers.
pub(super) fn inside(cell: &str) -> Option<&str> {
    let inside = cell.trim().strip_prefix('[')?.strip_suffix(']')?.trim();
    let first = inside
        .split(|c: char| c == ',' || c == ';' || c.is_whitespace())
        .next()?;
    (inside.is_empty() || number::<f64>(first).is_some()).then_some(inside)
}

/// Whether `cell` is one of the ways that tools write a missing value.
pub(super) fn is_missing(cell: &str) -> bool {
    ["", "nan", "none", "null", "na", "n/a", "<na>"]
        .iter()
        .any(|word| cell.trim().eq_ignore_ascii_case(word))
}

/// `Some(None)` for a missing element.
fn number<T: FromStr>(text: &str) -> Option<Option<T>> {
    // NumPy 2 prints a list of its scalars as `[np.float32(0.1), ...]`.
    let wrapped = || {
        text.strip_prefix("np.")?
            .split_once('(')?
            .1
            .strip_suffix(')')
    };
    match wrapped().unwrap_or(text) {
        "None" | "null" => Some(None),
        text => text.parse().ok().map(Some),
    }
}

pub(super) fn parse<T: FromStr>(cell: &str) -> Result<Vec<Option<T>>, String> {
    let excerpt = |text: &str| text.chars().take(30).collect::<String>();
    let inside = inside(cell)
        .ok_or_else(|| format!("'{}' is not a vector such as [0.1, 0.2]", excerpt(cell)))?;
    let element = |text: &str| {
        match number(text.trim()) {
        Some(value) => Ok(value),
        None if text.contains("...") || text.contains('…') => Err(
            "the vector was cut short with \"...\", as NumPy prints long arrays; save it again with .tolist(), or as Parquet or .npy".to_owned(),
        ),
        None => Err(format!(
            "'{}' in the vector is not a number; write decimal points, with commas or spaces between numbers",
            excerpt(text.trim())
        )),
    }
    };
    // Never both separators, so that decimal commas are an error and not twice as many numbers.
    match inside.contains(',') {
        true => inside.split(',').map(element).collect(),
        false => inside.split_whitespace().map(element).collect(),
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn reads_what_python_prints() {
        for cell in [
            "[0.5, -2]",
            " [ 0.5 -2. ]",
            "[5.0e-01\n -2.0e+00]",
            "[np.float32(0.5), np.float32(-2.0)]",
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
            ("[0.1, 0.2", "not a vector"),
        ] {
            assert!(parse::<f64>(cell).unwrap_err().contains(reason), "{cell}");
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
            if let Ok(values) = parse::<f64>(&format!("[{body}]")) {
                assert_eq!(
                    values.len(),
                    body.replace(',', " ").split_whitespace().count(),
                    "{body}"
                );
                accepted += 1;
            }
        }
        assert!(accepted > 1000);
    }
}
