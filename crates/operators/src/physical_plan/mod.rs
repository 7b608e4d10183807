//! The operators.

mod corpus;
mod deduplicate;
mod group_edges;
mod number_rows;
mod opener;
mod search_inputs;
mod study;
mod table_order;
mod threshold_ivf;
mod whole_input;
mod wording_search;
mod wrong_length;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use futures::stream::BoxStream;

pub use corpus::{Corpus, Shard, stage};
pub use deduplicate::{
    Compared, DedupColumns, Deduplicate, Matches, OpenTables, OwnRows, SignedCorpus, SourceNames,
    remote,
};
pub use group_edges::GroupEdges;
pub use number_rows::NumberRows;
pub use search_inputs::{QuerySource, SearchInputs, SearchedRows};
pub use study::{Question, Study};
pub use table_order::{
    SessionPlanner, Unseal, file_scan, partitions_in_order, plan_in_short_partitions,
    plan_in_table_order, plan_sealed, with_columns,
};
pub use threshold_ivf::KLimit;
pub use threshold_ivf::{
    JoinMode, Output, PairCondition, SearchSpec, ThresholdIvfExec, Unscored, is_comparable,
};
pub use whole_input::{Run, WholeInputExec};
pub use wording_search::{WordingQueries, WordingSearch, recall_under};

/// The rows that an operator gives.
pub type Batches = BoxStream<'static, Result<RecordBatch>>;
