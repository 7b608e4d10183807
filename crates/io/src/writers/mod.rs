//! Writes rows to files, so that they read back as they were. What a format cannot hold is
//! refused by its column's name, from the schema alone.

mod batches;
mod cells;
mod compression;
mod copy;
mod dictionaries;
mod format;
mod formulas;
mod hidden_folder;
mod hub;
mod json_sink;
mod npy;
mod output_file;
mod parquet;
mod parquet_categories;
mod parquet_chunk;
mod parquet_layout;
mod parquet_vectors;
mod records;
mod selection;
mod shard;
mod shards;
mod staged_file;
mod staged_folder;
mod staged_store;
mod stored_types;
mod text;
mod upload;
mod whole_files;
mod write_behind;

pub use compression::compression_of;
pub use copy::FaithfulSinks;
pub use format::{OutputFormat, Rereadable, WriteOptions};
pub use hidden_folder::{HiddenFolder, object_stamp, prefix_stamp};
pub use output_file::{ByteSink, OutputFile, Pace};
pub use selection::{Marks, Selection};
pub use shard::{FileTarget, WrittenShard, write_shard};
pub use shards::{ShardWriters, names_written, write_shards};
pub use staged_file::{StagedFile, folder_of, hidden_name, sync_name};
pub use staged_folder::StagedFolder;
pub use upload::Upload;
