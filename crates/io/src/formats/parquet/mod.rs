//! Parquet. DataFusion's scan reads it where that gives the stored values, and ours elsewhere.

mod decoder;
mod float_statistics;
mod footer;
mod scan;
mod types;

pub(super) use self::decoder::ParquetDecoder;
pub use self::float_statistics::with_parquet_rules;
pub(super) use self::footer::{Footer, survey};
pub use self::scan::file_order;
pub(super) use self::scan::{ScanFile, StockScan};
