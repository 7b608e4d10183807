//! Writes rows to files, so that they read back as they were. What a format cannot hold is
//! refused by its column's name, from the schema alone.

mod batches;
mod copy;
mod dictionaries;
mod format;
mod formulas;
mod json_sink;
mod npy;
mod parquet;
mod parquet_categories;
mod parquet_chunk;
mod parquet_vectors;
mod records;
mod staged_file;
mod staged_store;
mod stored_types;
mod text;
mod upload;

pub use copy::FaithfulSinks;
pub use format::{OutputFormat, Rereadable, WriteOptions};
pub use staged_file::{StagedFile, folder_of, hidden_name, sync_name};
pub use upload::Upload;
