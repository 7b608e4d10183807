//! JSON: a value on each line, an array of rows, or a whole table in one object.
//!
//! ```text
//! text ─▶ framer, rows ─▶ feeder ─▶ parser ─┬─▶ survey: a shape for each key
//!              │                            └─▶ decoder: columns
//!              └─▶ lines, as they were written
//! ```

mod blocks;
mod columns;
mod decoder;
mod feeder;
mod framer;
mod nesting;
mod numbers;
mod orient;
mod parser;
mod rows;
mod shape;
mod strings;
mod survey;
#[cfg(test)]
mod tests;
mod value;

pub(in crate::formats) use self::decoder::JsonDecoder;
pub(in crate::formats) use self::survey::{JsonSurvey, JsonTypes, survey};
