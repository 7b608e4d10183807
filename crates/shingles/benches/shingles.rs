//! Times each stage of a deduplication by wording, on texts that are already in memory. It is for tuning this crate.
//!
//! `cargo bench -p datafusion-sieve-shingles -- FOLDER [TAU [auto|exact|containment]]` takes the `text` of the JSON Lines
//! files in a folder. Containment is against 100,000 passages of those texts.

use std::error::Error;
use std::sync::Arc;
use std::time::Instant;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion_execution::TaskContext;
use datafusion_sieve_shingles::{DEFAULT_NGRAM, Input, Measure, Recall, Tables};
use futures::{StreamExt, stream};
use sieve_dedup::{Deduplication, Keys, PairTest, Rule, Side};
use sieve_runtime::{BatchColumns, Resources};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

#[derive(serde::Deserialize)]
struct Line {
    text: String,
}

fn read_folder(folder: &str) -> Result<Vec<StringArray>> {
    let files = std::fs::read_dir(folder)?.map(|entry| Ok(entry?.path()));
    let mut files = files.collect::<Result<Vec<_>>>()?;
    files.sort();
    let mut columns = Vec::new();
    for file in files {
        let lines = std::fs::read_to_string(file)?;
        let texts = lines
            .lines()
            .map(|line| Ok(Some(serde_json::from_str::<Line>(line)?.text)));
        columns.push(texts.collect::<Result<_>>()?);
    }
    Ok(columns)
}

/// Passages of 50 words. One in a hundred is as it was, and the others have their words reversed.
fn passages(columns: &[StringArray]) -> StringArray {
    let passage = |(number, text): (usize, &str)| {
        let mut words = Vec::from_iter(text.split_whitespace().skip(40).take(50));
        if !number.is_multiple_of(100) {
            words.reverse();
        }
        words.join(" ")
    };
    let texts = columns.iter().flatten().flatten();
    StringArray::from_iter_values(Vec::from_iter(texts.enumerate().take(100_000).map(passage)))
}

fn input(columns: Vec<StringArray>) -> Input {
    let batch = |column| {
        Ok(RecordBatch::try_from_iter([(
            "text",
            Arc::new(column) as ArrayRef,
        )])?)
    };
    columns
        .into_iter()
        .map(|column| stream::iter([batch(column)]).boxed())
        .collect()
}

/// The seconds that this process has spent in its own code and in the system's, where Linux tells.
fn cpu_seconds() -> [f64; 2] {
    let status = std::fs::read_to_string("/proc/self/stat").unwrap_or_default();
    let ticks = |field| status.split(' ').nth(field)?.parse::<f64>().ok();
    [13, 14].map(|field| ticks(field).unwrap_or(f64::NAN) / 100.0)
}

async fn timed<T>(stage: &str, work: impl Future<Output = T>) -> T {
    let start = Instant::now();
    let before = cpu_seconds();
    let outcome = work.await;
    let [user, system] = [0, 1].map(|kind| cpu_seconds()[kind] - before[kind]);
    let elapsed = start.elapsed().as_secs_f64();
    println!(
        "{stage:>12}: {elapsed:6.2} s, with {user:6.2} s of user and {system:5.2} s of system time"
    );
    outcome
}

#[tokio::main]
async fn main() -> Result<()> {
    let mut arguments = std::env::args()
        .skip(1)
        .filter(|argument| argument != "--bench");
    let columns = read_folder(
        &arguments
            .next()
            .ok_or("name a folder of JSON Lines files")?,
    )?;
    let tau = arguments.next().map_or(Ok(0.8), |tau| tau.parse())?;
    let mut measure = Measure::Jaccard {
        ngram: DEFAULT_NGRAM,
    };
    let mut recall = Recall::Loss(0.005);
    let mut side = Side::Own;
    let mut references = Vec::new();
    match arguments.next().as_deref() {
        None | Some("auto") => {}
        Some("exact") => recall = Recall::Exact,
        Some("containment") => {
            measure = Measure::Containment {
                ngram: DEFAULT_NGRAM,
            };
            side = Side::Reference;
            references.push(input(vec![passages(&columns)]));
        }
        Some(other) => return Err(format!("there is no method '{other}'").into()),
    }
    let bytes: usize = columns.iter().map(|column| column.values().len()).sum();
    let resources = Resources::of_task(&TaskContext::default());
    let read = Tables::read(&resources, measure, input(columns.clone()), references);
    let tables = timed("read", read).await?;
    println!("{} rows, {} MB", tables.rows(), bytes / 1_000_000);
    let no_columns = Arc::new(BatchColumns::new(
        Vec::new(),
        resources.memory.reservation("keys"),
    ));
    let keys = Keys {
        own: Arc::clone(&no_columns),
        own_rows: tables.rows(),
        reference: no_columns,
        reference_rows: tables.reference_rows(),
    };
    let sides = [side];
    let search = Deduplication::search(
        &resources,
        tables.similarity(recall),
        keys,
        &[],
        PairTest::new(tau),
        &sides,
    );
    let search = timed("search", search).await?;
    for rule in Rule::ALL {
        let keeps = timed(rule.name(), search.keep_mask(&resources, rule, tau)).await?;
        println!("{} rows dropped", keeps.false_count());
    }
    Ok(())
}
