//! Judges from a few values whether a column holds vectors, and how they are encoded.

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use sieve_kernel::MAX_DIMENSION;
use sieve_runtime::messages::Message;
use sieve_runtime::{cast, message};

use super::decode::{VectorForm, row_decoder};
use super::encoding::Encoding;
use super::text;

/// Shorter lists in text or bytes are more often something else, such as coordinates or a date.
pub(super) const SHORTEST: usize = 4;
/// Lists of whole numbers must be longer still.
pub(super) const SHORTEST_OF_INTEGERS: usize = 8;

/// How likely a column is to be the one that is meant. The greatest wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Likelihood {
    /// The column is taken only if the user names it.
    Unlikely,
    /// It can be decoded in the given way, as much text can.
    Possible,
    /// These are numbered columns, which may be any measurements.
    Columns,
    /// These are lists of whole numbers, which may be tokens.
    Integers,
    Floats,
    /// These are whole numbers, and the user has given an encoding for such numbers.
    Codes,
}

/// How to read a column.
pub(super) struct VectorReading {
    pub likelihood: Likelihood,
    pub encoding: Option<Encoding>,
    /// Any doubt is worded to follow the column's name in a message.
    pub doubt: Option<Doubt>,
}

pub(super) enum Doubt {
    /// It could be read otherwise, and the user should know how it was.
    Warn(Message),
    /// The user must choose.
    Refuse(Message),
}

impl VectorReading {
    fn new(likelihood: Likelihood, encoding: Option<Encoding>) -> Self {
        Self {
            likelihood,
            encoding,
            doubt: None,
        }
    }

    fn with(self, doubt: Doubt) -> Self {
        let doubt = Some(doubt);
        Self { doubt, ..self }
    }

    /// Judges a column of `form` by its first `values`, which may not be known.
    pub fn of(form: VectorForm, values: &[ArrayRef], given: Option<Encoding>) -> Result<Self> {
        Ok(match (form.innermost(), given) {
            (VectorForm::Nothing, _) => Self::new(Likelihood::Unlikely, given),
            (VectorForm::Numbers(item), None) if item.is_integer() => {
                Self::of_integers(&Examples::decode(values, None)?, *item == DataType::UInt8)
            }
            (VectorForm::Numbers(item), Some(_)) if item.is_integer() => {
                let is_for_integers = !matches!(
                    given,
                    Some(Encoding::Float32 | Encoding::Float64 | Encoding::Base64)
                );
                let fits = is_for_integers && Examples::decode(values, given)?.failures == 0;
                Self::new(
                    if fits {
                        Likelihood::Codes
                    } else {
                        Likelihood::Integers
                    },
                    given,
                )
            }
            (VectorForm::Text | VectorForm::Bytes, Some(encoding)) => {
                let examples = Examples::decode(values, given)?;
                let likelihood = if !examples.have_one_length(SHORTEST) {
                    Likelihood::Unlikely
                } else if examples.are_plausible() && !encoding.is_quantised() {
                    Likelihood::Floats
                } else if form == VectorForm::Bytes || starts_as_lists(values)? {
                    Likelihood::Integers
                } else {
                    Likelihood::Possible
                };
                Self::new(likelihood, given)
            }
            (VectorForm::Text, None) => Self::of_text(values)?,
            (VectorForm::Bytes, None) => Self::of_bytes(values)?,
            _ => Self::new(Likelihood::Floats, given),
        })
    }

    /// Judges lists of whole numbers. Bytes that centre on 128 make all rows look alike. They may
    /// be offset by 128 or be packed bits, and nothing in them tells which.
    fn of_integers(examples: &Examples, is_uint8: bool) -> Self {
        let reading = Self::new(Likelihood::Integers, None);
        let numbers = || examples.numbers().filter(|number| !number.is_nan());
        let size = numbers().map(f64::abs).sum::<f64>() / numbers().count().max(1) as f64;
        let is_long = examples.have_one_length(SHORTEST_OF_INTEGERS);
        let all_within = |least, most| numbers().all(|number| (least..=most).contains(&number));
        let choices = message!(
            "give {ENCODING} as 'uint8' if 128 stands for zero, 'bits' if each holds \
                       eight signs, or 'float32' for the numbers as they are"
        );
        if size >= 64.0 && (is_uint8 || is_long && all_within(0.0, 255.0)) {
            reading.with(Doubt::Refuse(
                choices.after("holds bytes, by which all rows would look alike; "),
            ))
        } else if is_uint8 {
            reading.with(Doubt::Warn(
                choices.after("holds bytes, which are read as plain numbers; "),
            ))
        } else if size >= 54.0 && is_long && all_within(-128.0, 127.0) {
            let advice = message!(
                "is read as plain numbers; if each holds eight signs, give {ENCODING} as 'bits'"
            );
            reading.with(Doubt::Warn(advice))
        } else {
            reading
        }
    }

    fn of_text(values: &[ArrayRef]) -> Result<Self> {
        let examples = Examples::decode(values, None)?;
        let is_bracketed = starts_as_lists(values)?;
        let are_integers =
            !examples.vectors.is_empty() && examples.numbers().all(|n| n.fract() == 0.0);
        if are_integers {
            let mut reading = Self::of_integers(&examples, false);
            if !is_bracketed && !examples.have_one_length(SHORTEST_OF_INTEGERS) {
                reading.likelihood = Likelihood::Unlikely;
            }
            return Ok(reading);
        }
        if examples.have_one_length(SHORTEST) {
            return Ok(Self::new(Likelihood::Floats, None));
        }
        if is_bracketed {
            // If these cannot be read, the reason is a better error than that there are no vectors.
            return Ok(Self::new(Likelihood::Columns, None));
        }
        let mut reading = Self::of_bytes(values)?;
        if reading.likelihood < Likelihood::Floats {
            reading = Self::new(Likelihood::Unlikely, None);
        }
        Ok(reading)
    }

    /// Judges raw bytes or base64. Bytes that are read in the wrong way give absurd numbers.
    fn of_bytes(values: &[ArrayRef]) -> Result<Self> {
        let decode = |encoding| Examples::decode(values, Some(encoding));
        let fits = |examples: &Examples| examples.have_one_length(2) && examples.are_plausible();
        // Of two bfloat16 read as one float32, the second gives the size and the first is lost.
        let halves = decode(Encoding::BFloat16)?;
        let are_halves = fits(&halves) && plausible(halves.numbers().step_by(2));
        for encoding in [Encoding::Float32, Encoding::Float64, Encoding::Float16] {
            let examples = decode(encoding)?;
            if !are_halves && fits(&examples) {
                let likelihood = if examples.have_one_length(SHORTEST) {
                    Likelihood::Floats
                } else {
                    Likelihood::Unlikely
                };
                let note = message!(
                    "is read as the bytes of {}; {ENCODING} says otherwise",
                    encoding.name()
                );
                return Ok(Self::new(likelihood, Some(encoding)).with(Doubt::Warn(note)));
            }
        }
        // Any other bytes may as well be a hash or an image.
        let likelihood = if are_halves && halves.have_one_length(SHORTEST) {
            Likelihood::Floats
        } else {
            Likelihood::Unlikely
        };
        let advice = message!(
            "holds bytes that can be read in several ways; give {ENCODING} as 'float32', \
                      'float64', 'float16', 'bfloat16', 'uint8' or 'bits'. For pictures, use dedup's {IMAGE}, or embed_image in SQL"
        );
        Ok(Self::new(likelihood, None).with(Doubt::Refuse(advice)))
    }
}

/// Returns whether `values` are text of which none is a vector by `reading`, or looks meant to be
/// one.
pub(super) fn is_prose(values: &[ArrayRef], reading: &VectorReading) -> Result<bool> {
    let is_text = |array: &ArrayRef| VectorForm::of(array.data_type()) == Some(VectorForm::Text);
    if reading.encoding.is_some() || reading.doubt.is_some() || !values.iter().all(is_text) {
        return Ok(false);
    }
    let examples = Examples::decode(values, None)?;
    let is_base64 =
        Examples::decode(values, Some(Encoding::UInt8))?.have_one_length(SHORTEST_OF_INTEGERS);
    Ok(examples.failures > 0
        && examples.vectors.is_empty()
        && !is_base64
        && !starts_as_lists(values)?)
}

/// The first vectors of a column, read in one way.
struct Examples {
    vectors: Vec<Vec<f64>>,
    failures: usize,
}

impl Examples {
    fn decode(values: &[ArrayRef], encoding: Option<Encoding>) -> Result<Self> {
        const ENOUGH: usize = 64;
        /// The longest vector of float64 has this many bytes, which may each be read as a number.
        const LONGEST_EXAMPLE: usize = 8 * MAX_DIMENSION;
        let mut vectors = Vec::new();
        let mut failures = 0;
        for array in values {
            let decoder = row_decoder(array, encoding)?;
            for row in 0..array.len() {
                if vectors.len() + failures == ENOUGH {
                    break;
                }
                let mut vector = Vec::new();
                match decoder(row, &mut vector) {
                    Ok(()) if vector.is_empty() => {}
                    // The bytes of a picture decode to far more numbers than are worth keeping.
                    Ok(()) if vector.len() <= LONGEST_EXAMPLE => vectors.push(vector),
                    _ => failures += 1,
                }
            }
        }
        Ok(Self { vectors, failures })
    }

    fn numbers(&self) -> impl Iterator<Item = f64> {
        self.vectors.iter().flatten().copied()
    }

    /// Returns whether most values are vectors of one length, which is at least `shortest`. The
    /// others are reported when the table is read.
    fn have_one_length(&self, shortest: usize) -> bool {
        let count = |length| self.vectors.iter().filter(|v| v.len() == length).count();
        let mut lengths = self.vectors.iter().map(Vec::len);
        lengths.any(|length| {
            length >= shortest && count(length) * 2 > self.vectors.len() + self.failures
        })
    }

    fn are_plausible(&self) -> bool {
        // A row of NaN stands for a missing vector.
        let present = (self.vectors.iter()).filter(|vector| !vector.iter().all(|n| n.is_nan()));
        plausible(present.flatten().copied())
    }
}

/// Returns whether nearly all of `numbers`, zeros apart, are of a size that embeddings have.
fn plausible(numbers: impl Iterator<Item = f64>) -> bool {
    let mut usual = 0;
    let mut all = 0;
    for size in numbers.map(f64::abs).filter(|&size| size != 0.0) {
        usual += usize::from((1e-6..300.0).contains(&size));
        all += 1;
    }
    usual * 20 > all * 19
}

/// Returns whether most of the text in `values` starts as a list of numbers in brackets.
fn starts_as_lists(values: &[ArrayRef]) -> Result<bool> {
    let mut lists = 0;
    let mut all = 0;
    for array in values {
        let cells = cast(array, &DataType::Utf8View)?;
        for cell in cells.as_string_view().iter().flatten() {
            all += usize::from(!text::is_missing(cell) && cell != "[]");
            lists += usize::from(text::starts_as_list(cell));
        }
    }
    Ok(lists * 2 > all)
}
