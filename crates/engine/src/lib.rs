//! The search and the keep rules of datafusion-sieve: Arrow batches in, answers out.
//!
//! It has no SQL, no planner and no Lance. Its interfaces serve the `datafusion-sieve` crate, and may change in any
//! release. Each module imports only from those after it in this list: [`dedup`], [`self_join`], [`search`],
//! [`index`], [`vectors`], [`runtime`], [`scheduler`].

#![forbid(unsafe_code)]
// These types count rows, and are never asked whether they have none.
#![allow(clippy::len_without_is_empty)]

pub mod dedup;
pub mod index;
pub mod scheduler;
pub mod search;
pub mod self_join;
pub mod vectors;

pub use sieve_runtime as runtime;
