//! Runs a search on a cluster. Give it a scheduler's URL, or it starts a cluster in this process.

use std::net::TcpListener;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::util::pretty::print_batches;
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use datafusion_sieve::cluster::{self, Executor, Scheduler};

const PAIRS: &str =
    "SELECT count(*) AS pairs FROM vector_search('data/sample.parquet', embedding, 0.8)";

#[tokio::main]
async fn main() -> Result<()> {
    let url = match std::env::args().nth(1) {
        Some(url) => url,
        None => start_cluster().await?,
    };
    Ok(print_batches(&count_pairs(&url).await?)?)
}

async fn start_cluster() -> Result<String> {
    let mut scheduler = Scheduler::default();
    scheduler.address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
    let url = format!("df://{}", scheduler.address);
    tokio::spawn(scheduler.run());
    tokio::spawn(Executor::new(&url).run());
    // A statement fails at once until the executor has joined.
    for _ in 0..100 {
        tokio::time::sleep(Duration::from_millis(200)).await;
        if count_pairs(&url).await.is_ok() {
            break;
        }
    }
    Ok(url)
}

async fn count_pairs(url: &str) -> Result<Vec<RecordBatch>> {
    let ctx = SessionContext::new();
    cluster::connect(&ctx, url).await?;
    ctx.sql(PAIRS).await?.collect().await
}
