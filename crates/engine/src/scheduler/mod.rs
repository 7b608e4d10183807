//! When each query visits each partition: the SieveIVF paper's scheduler, as plain state.
//!
//! A *walk* is one query's way down one segment's partitions, nearest first. It ends after
//! `window` partitions in a row give no match. The policies differ only in when they release a
//! walk's ranks and how they group them, never in which ranks are visited.

pub mod calibration;
mod ready_queue;
mod stop_line;
#[cfg(test)]
mod tests;

pub use ready_queue::ReadyQueue;
pub use sieve_runtime::Policy;
pub use stop_line::StopLine;

/// The most queries in one microbatch, as in the paper.
pub const MAX_MICROBATCH: usize = 16 * 1024;
