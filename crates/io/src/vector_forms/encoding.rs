//! How a vector's numbers are stored, where its type does not say.

use std::str::FromStr;

use datafusion::common::DataFusionError;
use half::{bf16, f16};
use sieve_runtime::messages::Message;
use sieve_runtime::{message, option_error};

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Encoding {
    /// The numbers are little-endian bytes. A list of numbers is read as it is.
    Float32,
    Float64,
    /// The numbers are little-endian bytes, or integers that hold their bits.
    Float16,
    BFloat16,
    /// The bytes of [`Self::Float32`] are written as text.
    Base64,
    /// Each number is a byte, with 128 for zero.
    UInt8,
    /// Each byte holds eight signs, the first in its highest bit.
    Bits,
}

impl Encoding {
    pub const NAMED: [(&'static str, Self); 7] = [
        ("float32", Self::Float32),
        ("float64", Self::Float64),
        ("float16", Self::Float16),
        ("bfloat16", Self::BFloat16),
        ("base64", Self::Base64),
        ("uint8", Self::UInt8),
        ("bits", Self::Bits),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMED[self as usize].0
    }

    pub(super) fn is_quantised(self) -> bool {
        matches!(self, Self::UInt8 | Self::Bits)
    }

    /// Appends the numbers that `bytes` hold to `out`.
    pub(super) fn read_bytes(self, bytes: &[u8], out: &mut Vec<f64>) -> Result<(), Message> {
        fn each<const WIDTH: usize>(
            bytes: &[u8],
            out: &mut Vec<f64>,
            number: impl Fn([u8; WIDTH]) -> f64,
        ) -> bool {
            let (whole, rest) = bytes.as_chunks::<WIDTH>();
            out.extend(whole.iter().copied().map(number));
            rest.is_empty()
        }
        let is_whole = match self {
            Self::Float32 | Self::Base64 => each(bytes, out, |b| f32::from_le_bytes(b).into()),
            Self::Float64 => each(bytes, out, f64::from_le_bytes),
            Self::Float16 => each(bytes, out, |b| f16::from_le_bytes(b).into()),
            Self::BFloat16 => each(bytes, out, |b| bf16::from_le_bytes(b).into()),
            Self::UInt8 => each(bytes, out, |[byte]: [u8; 1]| f64::from(byte) - 128.0),
            Self::Bits => {
                let sign = |byte: u8, at: u32| if byte << at >= 128 { 1.0 } else { -1.0 };
                let signs = |&byte: &u8| (0..8).map(move |at| sign(byte, at));
                out.extend(bytes.iter().flat_map(signs));
                true
            }
        };
        if is_whole {
            Ok(())
        } else {
            Err(message!(
                "{} bytes are not a whole vector of '{}'; give another {ENCODING}",
                bytes.len(),
                self.name()
            ))
        }
    }

    /// Appends what the stored `numbers` stand for to `out`. NaN, for a missing one, stays.
    pub(super) fn read_numbers(self, numbers: &[f64], out: &mut Vec<f64>) -> Result<(), Message> {
        let is_integer = |number: &f64| number.fract() == 0.0;
        let (range, width) = match self {
            Self::UInt8 => (0.0..=255.0, 1),
            // Signed integers are read as the same bits.
            Self::Bits => (-128.0..=255.0, 1),
            Self::Float16 | Self::BFloat16 => (-32768.0..=65535.0, 2),
            Self::Float32 | Self::Float64 | Self::Base64 => {
                out.extend(numbers);
                return Ok(());
            }
        };
        for number in numbers {
            if !(number.is_nan() || is_integer(number) && range.contains(number)) {
                return Err(message!(
                    "'{}' is for whole numbers from {} to {}, and a vector holds {number}; \
                     give another {ENCODING}, or none",
                    self.name(),
                    range.start(),
                    range.end()
                ));
            }
            let start = out.len();
            self.read_bytes(&(*number as i32).to_le_bytes()[..width], out)?;
            if number.is_nan() {
                out[start..].fill(f64::NAN);
            }
        }
        Ok(())
    }
}

impl FromStr for Encoding {
    type Err = DataFusionError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let found = (Self::NAMED.iter()).find(|(name, _)| name.eq_ignore_ascii_case(text));
        found.map(|(_, encoding)| *encoding).ok_or_else(|| {
            let names = Self::NAMED.map(|(name, _)| format!("'{name}'")).join(", ");
            option_error!("{ENCODING} must be one of {names}, not '{text}'")
        })
    }
}
