//! Generated histories of daily runs beside another writer. After each run, every dropped row must have another that
//! stands for it in the corpus. `SIEVE_LONG_TESTS=1` tries many more.

use std::collections::HashMap;
use std::sync::{Arc, Once};

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::logical_expr::{ColumnarValue, Volatility, col, create_udf};
use datafusion_sieve::job::{self, Options, Source};
use lance::dataset::optimize::{CompactionOptions, compact_files};
use rand::Rng;
use rand::seq::IndexedRandom;

use crate::common::*;

const TAU: f64 = 0.8;
const DIMENSION: usize = 32;
const FIRST_ROWS: usize = 1500;
const DAY_ROWS: usize = 300;

#[derive(Clone, Copy, Debug)]
enum Change {
    Nothing,
    Insert,
    Delete,
    Index,
    Compact,
    Rewrite,
}

impl Change {
    const ALL: [Self; 6] = [
        Self::Nothing,
        Self::Insert,
        Self::Delete,
        Self::Index,
        Self::Compact,
        Self::Rewrite,
    ];

    /// Makes the change as another writer would, who may then remove the versions before it.
    async fn apply(self, corpus: &str, cleans_up: bool) {
        let ctx = session();
        let table = format!("'{corpus}'");
        let statement = match self {
            Self::Nothing => return,
            Self::Insert => format!("INSERT INTO {table} SELECT -id - 1, v FROM {table} LIMIT 5"),
            Self::Delete => format!("DELETE FROM {table} WHERE id % 3 = 0"),
            Self::Index => format!("OPTIMIZE TABLE {table}"),
            Self::Rewrite => {
                format!("INSERT OVERWRITE {table} SELECT * FROM {table} WHERE id % 2 = 0")
            }
            Self::Compact => {
                let mut dataset = lance::Dataset::open(corpus).await.unwrap();
                let compaction = compact_files(&mut dataset, CompactionOptions::default(), None);
                compaction.await.unwrap();
                "SELECT 1".to_owned()
            }
        };
        lines(&ctx, &statement).await;
        if cleans_up {
            let dataset = lance::Dataset::open(corpus).await.unwrap();
            let cleanup = dataset.cleanup_old_versions(Default::default(), None, None);
            cleanup.await.unwrap();
        }
    }
}

/// A row at a cosine of about 0.85 from `row`, which a narrow window often fails to find.
fn step_from(row: &Row, random: &mut impl Rng) -> Row {
    let row = row.as_ref()?;
    let size = 0.62 * (3.0 * row.iter().map(|v| v * v).sum::<f32>() / DIMENSION as f32).sqrt();
    Some(Vec::from_iter(
        (row.iter()).map(|v| v + size * random.random_range(-1.0..1.0)),
    ))
}

async fn corpus_ids(corpus: &str) -> Vec<i64> {
    let ids = lines(&session(), &format!("SELECT id FROM '{corpus}'")).await;
    ids.iter().map(|id| id.parse().unwrap()).collect()
}

/// Runs one history, and returns how many of its runs succeeded.
async fn history(seed: u64) -> usize {
    let mut random = seeded(seed);
    let folder = Folder::new();
    let corpus = folder.path("corpus.lance");
    let mut known = rows(seed, FIRST_ROWS, DIMENSION);
    known.retain(|row| cosine(row, row).is_some());
    let ctx = session();
    register(&ctx, "first", &known);
    lines(&ctx, &format!("COPY first TO '{corpus}'")).await;
    let index = format!("CREATE INDEX ON '{corpus}' USING ivf_flat (v) WITH (partitions = 40)");
    lines(&ctx, &index).await;
    let mut successes = 0;
    for day in 0..4 {
        // Most arrivals are copies. The others are chains of two, of which only the first is near a known row.
        let mut arrivals = Vec::new();
        while arrivals.len() < DAY_ROWS {
            let source = known.choose(&mut random).unwrap().clone();
            if random.random_bool(0.8) {
                arrivals.push(source);
            } else {
                let middle = step_from(&source, &mut random);
                arrivals.extend([middle.clone(), step_from(&middle, &mut random)]);
            }
        }
        let change = if day == 0 {
            Change::Nothing
        } else {
            *Change::ALL.choose(&mut random).unwrap()
        };
        let cleans_up = random.random_bool(0.5);
        // The other writer acts when the job reads its input, which is after the job has opened the corpus.
        let once = Once::new();
        let path = corpus.clone();
        let interrupt = move |arguments: &[ColumnarValue]| {
            once.call_once(|| {
                let other_writer = || {
                    let runtime = tokio::runtime::Runtime::new().unwrap();
                    runtime.block_on(change.apply(&path, cleans_up));
                };
                std::thread::scope(|scope| scope.spawn(other_writer).join().unwrap());
            });
            Ok(arguments[0].clone())
        };
        let types = vec![DataType::Int64];
        let interrupt = Arc::new(interrupt);
        let interrupt = create_udf(
            "interrupt",
            types,
            DataType::Int64,
            Volatility::Volatile,
            interrupt,
        );
        let first_id = known.len() as i64;
        let frame = ctx.read_batch(batch(&arrivals, first_id)).unwrap();
        let frame = frame
            .with_column("id", interrupt.call(vec![col("id")]))
            .unwrap();
        let mut options = Options::default();
        options.tau = Some(TAU);
        options.append = true;
        options.against = vec![Source::path(&corpus)];
        options.window = Some((*["1", "2", "auto"].choose(&mut random).unwrap()).to_owned());
        options.rule = Some(
            (*["greedy", "earlier", "components"]
                .choose(&mut random)
                .unwrap())
            .to_owned(),
        );
        let context =
            format!("seed {seed}, day {day}, {change:?}, cleanup {cleans_up}, {options:?}");
        let outcome = job::search(&ctx, Source::frame("day", frame), options).await;
        known.extend(arrivals);
        let mut stored: HashMap<i64, usize> = HashMap::new();
        for id in corpus_ids(&corpus).await {
            *stored.entry(id).or_default() += 1;
        }
        let copies_of = |id: i64| stored.get(&id).copied().unwrap_or(0);
        let Ok(outcome) = outcome else {
            assert!(!matches!(change, Change::Nothing), "{context}: {outcome:?}");
            assert!(
                (first_id..known.len() as i64).all(|id| copies_of(id) == 0),
                "{context}"
            );
            continue;
        };
        successes += 1;
        for (id, is_kept) in (first_id..).zip(outcome.keep().values()) {
            assert_eq!(copies_of(id), usize::from(is_kept), "{context}: row {id}");
        }
        let duplicates = outcome.duplicates().await.unwrap();
        let ids = |name: &str| {
            duplicates[name]
                .as_primitive::<Int64Type>()
                .values()
                .to_vec()
        };
        for (id, keeper) in ids("id").into_iter().zip(ids("duplicate_of")) {
            assert!(
                id != keeper && copies_of(keeper) > 0,
                "{context}: nothing stands for {id}"
            );
        }
    }
    successes
}

#[tokio::test(flavor = "multi_thread")]
async fn every_dropped_row_has_another_in_the_corpus_whatever_another_writer_does() {
    let seeds = if std::env::var_os("SIEVE_LONG_TESTS").is_some() {
        200
    } else {
        5
    };
    let mut successes = 0;
    for seed in 0..seeds {
        let history = tokio::time::timeout(PATIENCE, history(seed));
        successes += history.await.unwrap();
    }
    // The first day has no other writer, and some later ones must succeed too.
    assert!(successes > seeds as usize);
}
