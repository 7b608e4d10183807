//! `COPY ... TO 'x.lance'`. DataFusion finds a writer through its file format interface.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::{GetExt, Result, Statistics, plan_err};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::file_format::{FileFormat, FileFormatFactory};
use datafusion::datasource::physical_plan::{
    CsvSource, FileScanConfig, FileSinkConfig, FileSource,
};
use datafusion::datasource::sink::DataSinkExec;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::physical_expr::LexRequirement;
use datafusion::physical_plan::ExecutionPlan;
use object_store::{ObjectMeta, ObjectStore};
use sieve_lance::WriteMode;

use super::sink::LanceSink;

#[derive(Debug)]
pub struct LanceFormatFactory;

impl GetExt for LanceFormatFactory {
    fn get_ext(&self) -> String {
        "lance".to_owned()
    }
}

impl FileFormatFactory for LanceFormatFactory {
    fn create(
        &self,
        _: &dyn Session,
        options: &HashMap<String, String>,
    ) -> Result<Arc<dyn FileFormat>> {
        match options.keys().next() {
            Some(key) => plan_err!(
                "unknown option '{}'; COPY to Lance takes none",
                key.trim_start_matches("format.")
            ),
            None => Ok(self.default()),
        }
    }

    fn default(&self) -> Arc<dyn FileFormat> {
        Arc::new(LanceFormat)
    }
}

#[derive(Debug)]
struct LanceFormat;

fn not_files<T>() -> Result<T> {
    plan_err!("a Lance dataset is not read as a list of files; use STORED AS LANCE")
}

#[async_trait]
impl FileFormat for LanceFormat {
    fn get_ext(&self) -> String {
        LanceFormatFactory.get_ext()
    }

    fn get_ext_with_compression(&self, _: &FileCompressionType) -> Result<String> {
        Ok(self.get_ext())
    }

    fn compression_type(&self) -> Option<FileCompressionType> {
        None
    }

    async fn infer_schema(
        &self,
        _: &dyn Session,
        _: &Arc<dyn ObjectStore>,
        _: &[ObjectMeta],
    ) -> Result<SchemaRef> {
        not_files()
    }

    async fn infer_stats(
        &self,
        _: &dyn Session,
        _: &Arc<dyn ObjectStore>,
        _: SchemaRef,
        _: &ObjectMeta,
    ) -> Result<Statistics> {
        not_files()
    }

    async fn create_physical_plan(
        &self,
        _: &dyn Session,
        _: FileScanConfig,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        not_files()
    }

    /// The interface allows no error here. Nothing reads through it, as the method above fails.
    fn file_source(&self, schema: TableSchema) -> Arc<dyn FileSource> {
        Arc::new(CsvSource::new(schema))
    }

    async fn create_writer_physical_plan(
        &self,
        input: Arc<dyn ExecutionPlan>,
        _: &dyn Session,
        config: FileSinkConfig,
        order: Option<LexRequirement>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if !config.table_partition_cols.is_empty() {
            return plan_err!(
                "a Lance dataset cannot be PARTITIONED BY; copy each part on its own"
            );
        }
        super::check_storable(&input.schema())?;
        // Overwriting adds a version, and the earlier ones stay readable.
        let sink = LanceSink::at(&config.original_url, input.schema(), WriteMode::Overwrite);
        Ok(Arc::new(DataSinkExec::new(input, Arc::new(sink), order)))
    }
}
