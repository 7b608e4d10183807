//! Every call that datafusion-sieve makes into Lance.
//!
//! Rust compiles an `async fn` in the crate that awaits it, and Lance's take minutes. So each call here returns a
//! boxed future or stream of Arrow types, and this crate depends on no other of ours: a change to those never
//! compiles Lance again. Its interfaces serve the `datafusion-sieve` crate, and may change in any release.

#![forbid(unsafe_code)]
// Lance's futures nest deeper than the default allows.
#![recursion_limit = "256"]

mod annotation;
mod build;
mod commit;
mod compact;
mod dataset;
mod delete;
mod errors;
mod index;
mod local_file;
mod local_take;
mod partitions;
mod quantizer;
mod read;
mod reshape;
mod row_widths;
mod schema;
mod versions;
mod write;

pub use annotation::{Annotation, NewVersion};
pub use build::{BuildProgress, BuiltSegment, SegmentPlan, StockIndex, assignment_fields};
pub use dataset::{Caches, Dataset, OpenError, OpenOptions, neighbours};
pub use index::{IndexMetric, IndexSegment, VectorIndexName};
pub use partitions::{StoredCodes, StoredRows};
pub use quantizer::{Quantizer, QuantizerState, RowCodes};
pub use read::{FragmentRows, RowIds, Selection};
pub use reshape::{Conversion, GivenColumn, Reshaped};
pub use schema::{check_storable, with_json_as_text, with_wide_keys};
pub use versions::{Effect, Removed, Version};
pub use write::{StagedWrite, WriteMode, WriteTarget, write};

/// Work that starts when it is first polled. Make one with `errors::pending`.
pub type Pending<'a, T> = futures::future::BoxFuture<'a, datafusion::common::Result<T>>;
