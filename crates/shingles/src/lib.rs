//! Compares texts by their wording, as a [`Similarity`](sieve_dedup::Similarity) for the keep rules.
//!
//! ```text
//!  text ─▶ words ─▶ set of shingles ─▶ identical sets ─▶ bands ──────────────────▶ candidates ─▶ exact score
//!                   (stored)           folded into one     └ full buckets ─▶ prefixes ─▶┘
//! ```
//!
//! Each row is read once, into the 64-bit hashes of its distinct shingles, and every score is counted from those. A search
//! only has to propose pairs, and it has two ways to. MinHash *bands* are quick and miss a known share. *Prefixes* miss
//! nothing, and serve an exact search, containment, and the texts for which the bands would propose too much.
//!
//! Its interfaces serve the `datafusion-sieve` crate, and may change in any release.

#![forbid(unsafe_code)]

mod crowd;
mod measure;
mod reading;
mod search;
mod sets;
mod shuffle;
mod signatures;
mod store;
mod tables;
#[cfg(test)]
mod tests;
mod texts;

pub use measure::{DEFAULT_NGRAM, Measure, Recall};
pub use reading::{Input, Scorer, containment, is_text, jaccard, normalise, word_spans};
pub use sieve_kernel::MAX_NGRAM;
pub use signatures::{ChosenRows, Probe, SignedRows};
pub use tables::Tables;
