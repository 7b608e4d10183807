//! Runs `tests/slt/*.slt`. In them, `$TMP` is an empty folder.

use async_trait::async_trait;
use datafusion::error::DataFusionError;
use datafusion::prelude::SessionContext;
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner};

use crate::common::*;

struct Engine(SessionContext, Folder);

#[async_trait]
impl AsyncDB for Engine {
    type Error = DataFusionError;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, DataFusionError> {
        let rows = try_cells(&self.0, &sql.replace("$TMP/", &self.1.path(""))).await?;
        let types = vec![DefaultColumnType::Any; rows.first().map_or(0, Vec::len)];
        Ok(DBOutput::Rows { types, rows })
    }

    async fn shutdown(&mut self) {}
}

#[tokio::test]
async fn every_file_passes() {
    run_files(async || session()).await;
}

/// Each file in a session of its own.
pub async fn run_files(session: impl AsyncFn() -> SessionContext) {
    let (mut files, mut failures) = (0, Vec::new());
    for path in glob::glob("tests/slt/*.slt").unwrap() {
        let mut runner = Runner::new(|| async { Ok(Engine(session().await, Folder::new())) });
        for record in sqllogictest::parse_file(path.unwrap()).unwrap() {
            failures.extend(
                runner
                    .run_async(record)
                    .await
                    .err()
                    .map(|error| error.to_string()),
            );
        }
        files += 1;
    }
    assert!(files > 0 && failures.is_empty(), "{}", failures.join("\n"));
}
