//! The page on which a person judges what a deduplication drops.
//!
//! A [`Sample`] chooses the rows to show. The caller reads those, each as a [`ShownRow`], and [`render`] makes the page.
//! It is one file with no scripts, whose size does not grow with the input.
//!
//! Its interfaces serve the `datafusion-sieve` crate, and may change in any release.

#![forbid(unsafe_code)]

mod comparison;
mod excerpt;
mod page;
mod rows;
mod sample;
mod scale;

pub use page::{Facts, TablePair, render};
pub use rows::{MOST_CHARACTERS, Preview, ShownRow};
pub use sample::{Sample, evenly_spread};
pub use scale::{Scale, decimals};
