//! Deduplicates a file, looks at what was dropped, and writes the rows of a stricter threshold.
//! All of it comes from one search.

use datafusion_sieve::job::{self, Options, Result, SessionOptions, Source};

#[tokio::main]
async fn main() -> Result<()> {
    let session = SessionOptions::default().open().await?;
    let mut options = Options::default();
    options.tau = Some(0.9);
    let outcome = job::search(&session.ctx, Source::path("data/sample.parquet"), options).await?;
    println!("{:?}", outcome.summary());
    for example in outcome.examples(3).await? {
        let (dropped, kept) = (example.dropped.text, example.kept.text);
        println!(
            "{:.3}: {dropped:?} is dropped for {kept:?}",
            example.similarity
        );
    }

    let (stricter, folder) = (outcome.at(0.97).await?, tempfile::tempdir()?);
    let path = folder.path().join("clean.parquet");
    stricter.write(path.to_string_lossy()).await?;
    println!("wrote {} rows at 0.97", stricter.summary().kept);
    Ok(())
}
