//! Parquet. DataFusion's scan reads it where that gives the stored values, and ours elsewhere.

mod checked;
mod decoder;
mod float_statistics;
mod footer;
mod pages;
mod scan;
mod sizes;
mod types;

pub(super) use self::decoder::ParquetDecoder;
pub use self::float_statistics::with_parquet_rules;
pub(super) use self::footer::{Footer, fetch_metadata, survey};
pub use self::scan::file_order;
pub(super) use self::scan::{ScanFile, StockScan};
