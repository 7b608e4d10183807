//! Every integration test, in one binary, because each binary takes long to link.

#![recursion_limit = "256"]

mod append;
mod append_histories;
mod calibration;
mod changed_inputs;
mod cli;
#[cfg(feature = "ballista")]
mod cluster;
mod common;
mod dedup;
mod dedup_command;
mod delete;
mod docs;
mod duplicate_groups;
mod faults;
mod formats;
mod gathered_columns;
mod generated_statements;
mod job;
mod joins;
mod lance_codes;
mod lance_commits;
mod lance_history;
mod lance_index;
#[cfg(feature = "ballista")]
mod lost_executors;
mod memory;
mod metric_jobs;
mod metrics;
mod object_storage;
mod recall;
mod released;
mod search;
mod self_search;
mod shell_flags;
mod sliced_lists;
mod slt;
mod streaming;
#[cfg(feature = "embed")]
mod text;
mod top_k;
mod upstream;
mod upstream_readers;
