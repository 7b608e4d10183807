//! Finds a table's vectors in the forms that tools save them, and decodes them.
//!
//! Types and names give the `candidates`. Where they do not settle it, a `sample` of the first rows
//! gives each candidate a `reading`. The likeliest becomes a call of `to_vector`.

mod candidates;
mod decode;
mod encoding;
mod find;
pub(crate) mod lists;
mod path;
mod reading;
mod sample;
pub(crate) mod text;
mod to_vector;

pub use self::decode::VectorForm;
pub use self::encoding::Encoding;
pub use self::find::find_vectors;
pub use self::find::{FoundVectors, WantedVectors};
pub use self::path::{ColumnPath, PathStep};
pub use self::sample::can_be_read_twice;
pub use self::to_vector::{ToVector, to_vector};
