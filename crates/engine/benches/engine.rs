//! A whole deduplication and a whole search of a workload's vectors, with no SQL and no files in the time.
//!
//! `make bench-engine ARGS="code 0.95"` gives it an Arrow file whose one column is the vectors, and a threshold.
//! A kernel's name after those is used in place of the fastest, and `dedup`, `exact` or `search` runs that part alone.
//! With both `dedup` and `exact`, it prints how many of the exact run's drops the default one found.

use std::fs::File;
use std::sync::Arc;
use std::time::Instant;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::ipc::reader::FileReader;
use datafusion_common::{Result, exec_datafusion_err};
use datafusion_execution::config::SessionConfig;
use datafusion_sieve_engine::index::OpenCorpus;
use datafusion_sieve_engine::index::transient::{Input, Layout, Staged};
use datafusion_sieve_engine::search::{
    Keep, Queries, Search, SearchMetrics, SearchParams, StopRule,
};
use datafusion_sieve_engine::similarity::{Table, TableSearch, Tables};
use futures::{StreamExt, TryStreamExt, stream};
use sieve_dedup::{Deduplication, PairTest, Rule, Side};
use sieve_kernel::Kernel;
use sieve_runtime::Resources;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// One batch in this many is held out as the search's queries.
const HELD_OUT: usize = 10;

#[tokio::main]
async fn main() -> Result<()> {
    // Cargo adds `--bench`.
    let mut arguments = std::env::args().skip(1).filter(|a| !a.starts_with("--"));
    let Some(path) = arguments.next() else {
        println!("the engine's benchmark needs a workload: run `make bench-engine`");
        return Ok(());
    };
    let tau = arguments.next().map_or(Ok(0.95), |text| text.parse());
    let tau = tau.map_err(|error| exec_datafusion_err!("the threshold is no number: {error}"))?;
    let batches = FileReader::try_new(File::open(path)?, None)?.collect::<Result<Vec<_>, _>>()?;
    let mut resources = Resources::new(&SessionConfig::new(), &Arc::default());
    let choices: Vec<String> = arguments.collect();
    let is_chosen = |name: &str| choices.iter().any(|choice| choice == name);
    let kernel = Kernel::available().find(|kernel| is_chosen(kernel.name()));
    resources.kernel = kernel.unwrap_or(resources.kernel);
    let params = SearchParams {
        tau,
        keep: Keep::Best(10),
        window: StopRule::Fixed(8),
        nprobe: 90,
    };
    println!(
        "{} on {} cores, tau {tau}",
        resources.kernel.name(),
        resources.workers.count()
    );
    let is_default = !["dedup", "exact", "search"].into_iter().any(is_chosen);
    let mut masks = Vec::new();
    for (part, window) in [
        ("dedup", StopRule::Auto { loss: 0.005 }),
        ("exact", StopRule::Exact),
    ] {
        if is_chosen(part) || is_default && part == "dedup" {
            masks.push(deduplicate(&resources, &batches, SearchParams { window, ..params }).await?);
        }
    }
    if let [default, exact] = &masks[..] {
        let by_both = exact.len() - (default.values() | exact.values()).count_set_bits();
        let share = 100.0 * by_both as f64 / exact.false_count().max(1) as f64;
        println!("the default dropped {share:.2}% of the rows that 'exact' did");
    }
    if is_chosen("search") || is_default {
        search(&resources, &batches, params).await?;
    }
    Ok(())
}

async fn index(resources: &Resources, batches: Vec<RecordBatch>, layout: Layout) -> Result<Table> {
    let input = Input {
        streams: vec![stream::iter(batches).map(Ok).boxed()],
        column: 0,
        kept: Vec::new(),
    };
    Table::new(resources, Staged::read(resources, input).await?, layout).await
}

/// Returns which rows are kept.
async fn deduplicate(
    resources: &Resources,
    batches: &[RecordBatch],
    params: SearchParams,
) -> Result<BooleanArray> {
    let start = Instant::now();
    let metrics = &SearchMetrics::default();
    let own = index(resources, batches.to_vec(), Layout::Flat).await?;
    let indexed = start.elapsed();
    let tables = Tables::new(own, OpenCorpus::empty(), None)?;
    let search = TableSearch::new(
        tables.clone(),
        params.window,
        params.nprobe,
        metrics.clone(),
    );
    let search = Arc::new(search);
    let test = PairTest::new(params.tau);
    let found =
        Deduplication::search(resources, search, tables.keys(), &[], test, &[Side::Own]).await?;
    let searched = start.elapsed();
    let keep = found.keep_mask(resources, Rule::Greedy, params.tau).await?;
    let dropped = keep.false_count();
    println!(
        "deduplication, window {}: {:.2?}, of which reading {indexed:.2?} and the rule {:.2?}; {dropped} of {} rows dropped",
        params.window,
        start.elapsed(),
        start.elapsed() - searched,
        tables.own.staged.rows
    );
    print_work(metrics);
    Ok(keep)
}

async fn search(
    resources: &Resources,
    batches: &[RecordBatch],
    params: SearchParams,
) -> Result<()> {
    let pick = |held_out: bool| {
        let numbered = batches.iter().enumerate();
        let own = numbered.filter(|(at, _)| (at % HELD_OUT == 0) == held_out);
        own.map(|(_, batch)| batch.clone()).collect::<Vec<_>>()
    };
    let corpus = index(resources, pick(false), Layout::Clustered).await?;
    // The first round sketches the partitions.
    for round in ["cold", "warm", "warm"] {
        let (start, metrics) = (Instant::now(), SearchMetrics::default());
        let batches = stream::iter(pick(true)).map(Ok);
        let queries = Queries::decode(resources, batches, 0, corpus.staged.dimension, &metrics);
        let search = Search::new(resources, &corpus.indexes, params, metrics.clone()).await?;
        let (mut answers, mut matches) = (search.run(queries), 0);
        while let Some(block) = answers.try_next().await? {
            let counts = (0..block.queries().len()).map(|query| block.take_matches(query).len());
            matches += counts.sum::<usize>();
        }
        let rate = metrics.queries.value() as f64 / start.elapsed().as_secs_f64();
        println!("search, {round}: {rate:.0} queries/s; {matches} matches");
        print_work(&metrics);
    }
    Ok(())
}

fn print_work(metrics: &SearchMetrics) {
    println!(
        "  {} visits, {} pairs screened, {} scored; width {}; indexing {}; over all cores, ranking {}, loading {}, searching {}",
        metrics.partitions_visited,
        metrics.pairs_screened,
        metrics.pairs_verified,
        metrics.sketch_width,
        metrics.index_time,
        metrics.rank_time,
        metrics.load_time,
        metrics.search_time
    );
}
