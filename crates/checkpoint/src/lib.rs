//! The folder in which a job keeps its finished work, so that it can go on after a kill.
//!
//! The folder holds [`Log`]s, which are files of checksummed records that are only ever added to. One is the journal, whose
//! records are small notes, such as the job's [`Fingerprint`] and which shards are written. The others hold what a stage made.
//! This crate does not know what that is.
//!
//! Its interfaces serve the `datafusion-sieve` crate, and may change in any release. So may the files.

#![forbid(unsafe_code)]

mod fingerprint;
mod folder;
mod output;
mod records;
#[cfg(test)]
mod tests;

pub use fingerprint::{Digest, Fingerprint};
pub use folder::{Checkpoint, VECTORS, task_log};
pub use output::{OutputNotes, stamp};
pub use records::Log;
