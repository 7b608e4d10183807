//! Adds the extension to an application's session, and searches with SQL and with the builder.

use datafusion::error::Result;
use datafusion::prelude::*;
use datafusion_sieve::{VectorSearch, Window};

#[tokio::main]
async fn main() -> Result<()> {
    let ctx = SessionContext::new();
    datafusion_sieve::register(&ctx)?;
    ctx.register_parquet("docs", "data/sample.parquet", Default::default())
        .await?;

    let dropped =
        "SELECT text, duplicate_of FROM deduplicate(docs, embedding, 0.97) WHERE NOT keep";
    ctx.sql(dropped).await?.show().await?;

    let docs = ctx.table("docs").await?;
    let queries = docs.clone().filter(col("id").eq(lit(3)))?;
    let matches = VectorSearch::new(docs, "embedding", 0.8)
        .queries(queries, "embedding")
        .k(Some(3))
        .window(Window::Exact)
        .build()?;
    matches
        .select_columns(&["match_text", "similarity"])?
        .show()
        .await
}
