//! The self-join against brute force.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, ListArray, RecordBatch};
use arrow::datatypes::Float32Type;
use datafusion_execution::config::SessionConfig;
use datafusion_execution::runtime_env::RuntimeEnvBuilder;
use futures::{StreamExt, TryStreamExt, stream};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sieve_kernel::Kernel;

use super::{Found, Sameness, SelfJoin};
use crate::index::transient::{self, Input, Layout, Staged};
use crate::index::{BatchColumns, OpenCorpus};
use crate::search::{Keep, SearchMetrics, SearchParams, Slice, StopRule};
use sieve_dedup::{Keys, PairTest};
use sieve_runtime::Resources;

type Row = Option<Vec<f32>>;

const TAU: f64 = 0.95;
const LISTED: usize = 32;
const AUTO: StopRule = StopRule::Auto { loss: 0.005 };

/// Every tenth row is null. Of the others, the share `copied` are near an earlier one, and the
/// share `dense` are near the first.
fn table(count: usize, dimension: usize, copied: f64, dense: f64) -> Vec<Row> {
    let mut random = ChaCha8Rng::seed_from_u64(count as u64);
    let mut rows = Vec::<Row>::new();
    for at in 0..count {
        let source = match random.random::<f64>() {
            _ if at == 0 => None,
            draw if draw < copied => rows[random.random_range(0..at)].clone(),
            draw if draw < copied + dense => rows[0].clone(),
            _ => None,
        };
        let noise = source
            .as_ref()
            .map_or(1.0, |_| random.random_range(0.0..0.35));
        let mut row = source.unwrap_or(vec![0.0; dimension]);
        row.iter_mut()
            .for_each(|value| *value += noise * random.random_range(-1.0..1.0));
        rows.push((at % 10 != 9).then_some(row));
    }
    rows
}

fn resources(threads: usize, memory: usize) -> Resources {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(memory, 1.0);
    Resources::new(
        &SessionConfig::new().with_target_partitions(threads),
        &runtime.build_arc().unwrap(),
    )
}

#[derive(Debug, PartialEq)]
struct Outcome {
    /// Those with a row that is not crowded.
    pairs: BTreeSet<(u32, u32)>,
    crowded: BTreeSet<u32>,
}

impl Outcome {
    fn new(mut pairs: BTreeSet<(u32, u32)>, mut crowded: BTreeSet<u32>) -> Self {
        let mut ends: Vec<u32> = pairs.iter().flat_map(|&(a, b)| [a, b]).collect();
        ends.sort_unstable();
        crowded.extend(
            ends.chunk_by(|a, b| a == b)
                .filter(|own| own.len() > LISTED)
                .map(|own| own[0]),
        );
        pairs.retain(|(a, b)| !crowded.contains(a) || !crowded.contains(b));
        Self { pairs, crowded }
    }
}

/// Also returns how many pairs were screened.
async fn join(
    resources: &Resources,
    rows: &[Row],
    groups: &[u32],
    window: StopRule,
    tasks: usize,
) -> (Outcome, usize) {
    let lists = rows
        .iter()
        .map(|row| Some(row.as_ref()?.iter().copied().map(Some)));
    let column: ArrayRef = Arc::new(ListArray::from_iter_primitive::<Float32Type, _, _>(lists));
    let whole = RecordBatch::try_from_iter([("v", column)]).unwrap();
    let slices: Vec<_> = super::cut(0..rows.len(), 777)
        .map(|own| Ok(whole.slice(own.start, own.len())))
        .collect();
    let input = Input {
        streams: vec![stream::iter(slices).boxed()],
        column: 0,
        kept: Vec::new(),
    };
    let staged = Staged::read(resources, input).await.unwrap();
    assert_eq!(staged.is_spilled(), resources.memory.limit() < usize::MAX);
    let index = Arc::new(
        transient::build(resources, &staged, Layout::Flat)
            .await
            .unwrap(),
    );
    let params = SearchParams {
        tau: TAU,
        keep: Keep::AtMost(LISTED),
        window,
        nprobe: 90,
    };
    let metrics = SearchMetrics::default();
    let sameness = Sameness {
        test: within(resources, groups).await,
        scorer: None,
    };
    let join = SelfJoin::prepare(resources, &index, sameness, params, LISTED, &metrics);
    let join = join.await.unwrap().unwrap();
    let mut pairs = BTreeSet::new();
    let mut crowded = BTreeSet::new();
    for index in 0..tasks {
        let found = join.run(
            resources,
            Slice {
                index,
                count: tasks,
            },
            &metrics,
        );
        for found in found.try_collect::<Vec<Found>>().await.unwrap() {
            for pair in found.pairs {
                assert!(
                    pairs.insert((pair.a.min(pair.b), pair.a.max(pair.b))),
                    "{pair:?} came twice"
                );
            }
            crowded.extend(found.crowded);
        }
    }
    (Outcome::new(pairs, crowded), metrics.pairs_screened.value())
}

/// The test under which rows match only within their `groups`, if they have any.
async fn within(resources: &Resources, groups: &[u32]) -> PairTest {
    let column = Arc::new(arrow::array::UInt32Array::from(groups.to_vec()));
    let batch = RecordBatch::try_from_iter([("group", column as _)]).unwrap();
    let field = batch.schema_ref().field(0).clone();
    let keys = Keys {
        own: Arc::new(BatchColumns::new(
            vec![batch],
            resources.memory.reservation("groups"),
        )),
        own_rows: groups.len(),
        reference: OpenCorpus::empty().columns,
        reference_rows: Vec::new(),
    };
    let within = Some(&field).filter(|_| !groups.is_empty());
    PairTest::new(TAU)
        .within(resources, &keys, within)
        .await
        .unwrap()
}

fn brute_force(rows: &[Row], groups: &[u32]) -> Outcome {
    let dot = |a: &[f32], b: &[f32]| -> f64 {
        a.iter()
            .zip(b)
            .map(|(&a, &b)| f64::from(a) * f64::from(b))
            .sum()
    };
    let usable = (rows.iter().enumerate()).filter_map(|(at, row)| Some((at, row.as_deref()?)));
    let usable: Vec<_> = usable
        .map(|(at, row)| (at, row, dot(row, row).sqrt()))
        .collect();
    let mut pairs = BTreeSet::new();
    for (count, &(b, y, y_length)) in usable.iter().enumerate() {
        for &(a, x, x_length) in &usable[..count] {
            if groups.get(a) == groups.get(b) && dot(x, y) / x_length / y_length >= TAU {
                pairs.insert((a as u32, b as u32));
            }
        }
    }
    Outcome::new(pairs, BTreeSet::new())
}

#[tokio::test(flavor = "multi_thread")]
async fn an_exact_join_is_brute_force_in_any_number_of_tasks() {
    for (count, dimension, group_count, tasks) in [
        (1, 3, 0, 1),
        (70, 2, 0, 3),
        (3000, 20, 0, 1),
        (2500, 70, 0, 3),
        (5000, 9, 3, 2),
    ] {
        let rows = table(count, dimension, 0.3, 0.05);
        let groups: Vec<u32> = (0..count as u32)
            .filter_map(|at| at.checked_rem(group_count))
            .collect();
        let (found, _) = join(
            &resources(2, usize::MAX),
            &rows,
            &groups,
            StopRule::Exact,
            tasks,
        )
        .await;
        assert_eq!(found, brute_force(&rows, &groups));
        assert!(count < 100 || found.pairs.len() > 100 && !found.crowded.is_empty());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_clustered_join_meets_its_loss_with_a_part_of_the_work() {
    // The second has too few matches to calibrate on.
    for (dimension, copied) in [(12, 0.3), (24, 0.03), (100, 0.3)] {
        let rows = table(60_000, dimension, copied, 0.01);
        let resources = resources(2, usize::MAX);
        let (exact, all_pairs) = join(&resources, &rows, &[], StopRule::Exact, 1).await;
        let (found, screened) = join(&resources, &rows, &[], AUTO, 1).await;
        let is_lost = |pair: &&(u32, u32)| !found.pairs.contains(pair);
        let lost = exact.pairs.iter().filter(is_lost).count();
        assert!(
            lost as f64 <= 0.005 * exact.pairs.len() as f64,
            "{lost} of {}",
            exact.pairs.len()
        );
        assert!(found.crowded.is_subset(&exact.crowded) && exact.pairs.len() > 1000);
        assert!(screened < all_pairs * 3 / 4, "{screened} of {all_pairs}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn matches_among_outlying_rows_are_found_despite_their_handicap() {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let mut near = |source: &[f32], noise: f32| -> Vec<f32> {
        let moved = |value: &f32| value + noise * random.random_range(-1.0..1.0);
        source.iter().map(moved).collect()
    };
    let centres = Vec::from_iter((0..20).map(|_| near(&[0.0; 32], 1.0)));
    let mut rows = Vec::<Row>::new();
    // Most rows lie close about a centre without matching, and only those far from it have a partner.
    for (at, centre) in centres.iter().cycle().take(24_000).enumerate() {
        if at % 7 < 2 {
            let outlier = near(centre, 1.5);
            rows.push(Some(near(&outlier, 0.2 + (at % 5) as f32 / 10.0)));
            rows.push(Some(outlier));
        } else {
            rows.push(Some(near(centre, 0.45)));
        }
    }
    let resources = resources(2, usize::MAX);
    let (exact, all_pairs) = join(&resources, &rows, &[], StopRule::Exact, 1).await;
    let (found, screened) = join(&resources, &rows, &[], AUTO, 1).await;
    let lost = exact.pairs.difference(&found.pairs).count();
    assert!(exact.pairs.len() > 3000 && screened < all_pairs);
    assert!(
        lost as f64 <= 0.005 * exact.pairs.len() as f64,
        "{lost} of {}",
        exact.pairs.len()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_clustered_join_is_the_same_whatever_runs_it() {
    let rows = table(24_000, 160, 0.3, 0.02);
    let (expected, _) = join(&resources(2, usize::MAX), &rows, &[], AUTO, 1).await;
    // The first, being the fastest, has just run.
    let kernel = Kernel::available().take(2).last().unwrap();
    let other = Resources {
        kernel,
        ..resources(1, usize::MAX)
    };
    assert_eq!(join(&other, &rows, &[], AUTO, 3).await.0, expected);
    assert_eq!(
        join(&resources(4, 12 << 20), &rows, &[], AUTO, 1).await.0,
        expected
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn runs_of_close_rows_are_crowded_as_brute_force_says() {
    let mut random = ChaCha8Rng::seed_from_u64(0);
    let mut rows = Vec::<Row>::new();
    // From copies to rows that hardly match, in runs on both sides of the limit and of a step.
    for noise in [0.0, 0.05, 0.12, 0.2] {
        for length in [LISTED + 1, LISTED + 2, 64, 150, 300] {
            let centre: Vec<f32> = (0..12).map(|_| random.random_range(-1.0..1.0)).collect();
            rows.extend((0..length).map(|_| {
                Some(
                    centre
                        .iter()
                        .map(|value| value + noise * random.random_range(-1.0..1.0))
                        .collect(),
                )
            }));
        }
    }
    let mostly_one: Vec<u32> = (0..rows.len()).map(|at| u32::from(at % 23 == 0)).collect();
    for groups in [&[][..], &mostly_one] {
        let (found, _) = join(&resources(2, usize::MAX), &rows, groups, StopRule::Exact, 1).await;
        assert_eq!(found, brute_force(&rows, groups));
    }
    let copies = vec![Some(vec![1.0; 12]); 4000];
    let (found, screened) = join(&resources(2, usize::MAX), &copies, &[], StopRule::Exact, 1).await;
    assert!(
        found.crowded.len() == copies.len() && screened < 100 * copies.len(),
        "{screened}"
    );
}
