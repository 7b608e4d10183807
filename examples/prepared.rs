//! Plans a search once, and runs it with different vectors and thresholds.

use datafusion::error::Result;
use datafusion::prelude::*;
use datafusion::scalar::ScalarValue;

#[tokio::main]
async fn main() -> Result<()> {
    let ctx = SessionContext::new();
    datafusion_sieve::register(&ctx)?;
    ctx.register_parquet("docs", "data/sample.parquet", Default::default())
        .await?;

    let search = ctx
        .sql("SELECT match_text, similarity FROM vector_search(docs, $1, $2)")
        .await?;
    let vectors = ctx
        .sql("SELECT embedding FROM docs LIMIT 4")
        .await?
        .collect()
        .await?;
    for (row, tau) in [(0, 0.99), (3, 0.8)] {
        let vector = ScalarValue::try_from_array(vectors[0].column(0), row)?;
        search
            .clone()
            .with_param_values(vec![vector, tau.into()])?
            .show()
            .await?;
    }

    ctx.sql(
        "PREPARE pairs(DOUBLE) AS SELECT count(*) AS pairs FROM docs a JOIN docs b
         ON cosine_similarity(a.embedding, b.embedding) >= $1 AND a.id < b.id",
    )
    .await?;
    ctx.sql("EXECUTE pairs(0.9)").await?.show().await
}
