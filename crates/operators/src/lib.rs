//! The DataFusion operators of `datafusion-sieve`, with the options and settings that they take.
//!
//! Nothing here parses or plans SQL. The items are public for `datafusion-sieve` alone, and may change in any release.

#![forbid(unsafe_code)]

pub mod config;
pub mod measure;
pub mod packed;
pub mod physical_plan;
pub mod resources;
pub mod spec;
#[cfg(feature = "embed")]
pub mod text;
