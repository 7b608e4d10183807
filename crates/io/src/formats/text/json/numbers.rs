//! Checks JSON numbers, and chooses a type that holds them exactly.

use datafusion::arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};

use super::blocks::leading_digits;

/// The kinds of number that a key has had, which decide its type.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Numbers {
    fraction: bool,
    negative: bool,
    /// Whether a float would round one of the integers.
    past_f64: bool,
    past_i64: bool,
    past_u64: bool,
}

impl Numbers {
    /// Reads the number that `text` starts with, and returns its length and its kind.
    #[inline(always)]
    pub fn scan(text: &[u8]) -> Option<(usize, Self)> {
        let fraction = Self {
            fraction: true,
            ..Self::default()
        };
        let after_digits = |start: usize| match leading_digits(&text[start..]) {
            0 => None,
            count => Some(start + count),
        };
        let negative = text.first() == Some(&b'-');
        let Some(integer_end) = after_digits(usize::from(negative)) else {
            let words = ["NaN", "Infinity", "-Infinity"];
            let word = words
                .iter()
                .find(|word| text.starts_with(word.as_bytes()))?;
            return Some((word.len(), fraction));
        };
        let mut end = integer_end;
        if text.get(end) == Some(&b'.') {
            end = after_digits(end + 1)?;
        }
        if let Some(b'e' | b'E') = text.get(end) {
            let has_sign = matches!(text.get(end + 1), Some(b'+' | b'-'));
            end = after_digits(end + 1 + usize::from(has_sign))?;
        }
        if end > integer_end {
            return Some((end, fraction));
        }
        // Every type of number holds 15 digits exactly.
        if end <= 15 {
            let kind = Self {
                negative,
                ..Self::default()
            };
            return Some((end, kind));
        }
        Some((end, Self::of_long_integer(&text[..end])))
    }

    fn of_long_integer(text: &[u8]) -> Self {
        let value = (str::from_utf8(text).ok()).and_then(|text| text.parse::<i128>().ok());
        Self {
            fraction: false,
            negative: text.starts_with(b"-"),
            past_f64: value.is_none_or(|value| value as f64 as i128 != value),
            past_i64: value.is_none_or(|value| i64::try_from(value).is_err()),
            past_u64: value.is_none_or(|value| value > i128::from(u64::MAX)),
        }
    }

    pub fn absorb(&mut self, other: Self) {
        self.fraction |= other.fraction;
        self.negative |= other.negative;
        self.past_f64 |= other.past_f64;
        self.past_i64 |= other.past_i64;
        self.past_u64 |= other.past_u64;
    }

    /// Returns a type of number that holds them all exactly, or text if there is none.
    pub fn data_type(self) -> DataType {
        match self {
            _ if self.fraction && !self.past_f64 => DataType::Float64,
            _ if self.fraction => DataType::Utf8,
            _ if !self.past_i64 => DataType::Int64,
            _ if !self.past_u64 && !self.negative => DataType::UInt64,
            _ => DataType::Utf8,
        }
    }
}
