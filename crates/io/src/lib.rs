//! The files that datafusion-sieve reads and writes, and the forms in which they hold vectors.
//!
//! It knows nothing of searching. [`formats`] opens paths as tables, [`vector_forms`] finds and decodes the vectors in
//! a table, [`text_forms`] finds its texts, [`picture_forms`] its pictures, and [`writers`] turns rows into files. Its interfaces serve the `datafusion-sieve` crate, and may change in
//! any release.

#![forbid(unsafe_code)]
// These types count rows, and are never asked whether they have none.
#![allow(clippy::len_without_is_empty)]

pub mod explain;
pub mod formats;
pub mod picture_forms;
pub mod statements;
pub mod text_forms;
pub mod vector_forms;
pub mod writers;
