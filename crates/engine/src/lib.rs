//! The vector search of datafusion-sieve: Arrow batches in, answers out.
//!
//! It has no SQL, no planner and no Lance. Its interfaces serve the `datafusion-sieve` crate, and may change in any
//! release. Each module imports only from those after it in this list: [`similarity`], [`metric`], [`self_join`],
//! [`search`], [`index`], [`vectors`], [`scheduler`].

#![forbid(unsafe_code)]
// These types count rows, and are never asked whether they have none.
#![allow(clippy::len_without_is_empty)]

pub mod index;
pub mod metric;
pub mod scheduler;
pub mod search;
pub mod self_join;
pub mod similarity;
pub mod vectors;
