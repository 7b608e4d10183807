//! A corpus is a Lance table that a deduplication adds its kept rows to, day after day. This crate has what that needs
//! apart from the search: the record of the runs, their undoing, the stored signatures of texts, and the fitting of each
//! day's columns to the table's.
//!
//! Its interfaces serve the `datafusion-sieve` crate, and may change in any release.

#![forbid(unsafe_code)]

mod chosen_rows;
mod columns;
mod comparison;
mod history;
mod history_table;
mod names;
mod signatures;
mod undo;
mod values;

pub use chosen_rows::{ChosenColumns, only_at};
pub use columns::{check_columns, columns_to_hold, conform_batch, write_target};
pub use comparison::Comparison;
pub use history::{Arrivals, History, Run};
pub use history_table::HistoryTable;
pub use names::{describe_inputs, warn_of_like_names};
pub use signatures::{SignatureColumn, is_signatures, without_signatures};
pub use undo::{UndoSummary, undo};
