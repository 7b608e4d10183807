//! Files as tables, and Lance as a destination. `open.rs` shows the way from a path to a table.

mod arrays;
mod assemble;
mod batches;
mod chunks;
mod external;
mod file;
mod find;
mod format;
mod identity;
mod ipc;
mod lance;
mod open;
#[cfg(feature = "cluster")]
pub mod origin;
mod overview;
mod parquet;
mod parts;
mod path_tables;
mod pictures;
mod records;
#[cfg(feature = "cluster")]
mod scanned;
mod schema;
mod shards;
mod storage;
pub mod stores;
mod streamed;
mod table;
mod text;
mod union;
mod version;
mod webdataset;

pub(crate) use self::assemble::SPARK_SCHEMA;
pub use self::assemble::{FileSurvey, RemoteSurveyors, SurveyRequest, Surveyors};
pub use self::batches::columns_named;
pub(crate) use self::chunks::{ChunkSender, Chunks, produce_chunks};
pub use self::external::register_file_tables;
pub use self::find::ReadOptions;
pub(crate) use self::find::{SUCCESS_MARKER, glob_matches};
pub(crate) use self::format::extension;
pub use self::identity::check_disjoint;
pub use self::lance::open_version as open_lance_version;
pub use self::lance::{LanceFormatFactory, LanceTable, LanceTableFactory, NumberedRows};
pub use self::lance::{LanceSink, check_storable as check_lance_storable};
pub use self::lance::{as_lance_stores, with_wide_keys};
pub use self::lance::{is_dataset as is_lance_dataset, open_if_any as open_lance_if_any};
pub use self::open::{Opened, has_no_rows, open_all};
pub use self::overview::{known_rows, table_fingerprint};
pub use self::parquet::{file_order, with_parquet_rules};
pub use self::path_tables::{PathTables, is_path, open};
pub(crate) use self::records::{CellSyntax, Piece, RecordRun, RecordSyntax, push_json_with};
pub use self::records::{RecordFormat, Records};
#[cfg(feature = "cluster")]
pub use self::scanned::ScannedFiles;
pub use self::schema::{common_type, conform, is_empty_objects};
pub use self::shards::{FileRows, Shard, ShardTree};
pub(crate) use self::shards::{OpenShard, StoredTable, TableStorage, WholeFile};
pub use self::streamed::ScanExec;
pub(crate) use self::text::csv::Quoting;
pub(crate) use self::text::{TextEncoding, TextForm};
