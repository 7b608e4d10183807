//! The kernel's inner loops on seeded vectors, for each instruction set that this CPU has.
//!
//! Throughput is in multiply-adds, or in coordinates for an index's codes. `make bench-kernel ARGS=screen/avx2` runs some of them.

use std::hint::black_box;
use std::time::Duration;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use datafusion_sieve_kernel::{
    Centroids, CodedRows, Elements, EncodedRows, Kernel, Next, PackedSketches, RabitCodes,
    Rotation, SketchModel, UnitRows, Vector,
};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

const DIMENSION: usize = 256;
/// About as many as a partition has.
const ROWS: usize = 2048;

/// Unit vectors, end to end. As in real embeddings, some directions vary far more than others.
fn values() -> Vec<f32> {
    let mut random = ChaCha8Rng::seed_from_u64(0);
    let row = |_| {
        let spread = |at: usize| random.random_range(-1.0..1.0) / (1.0 + at as f32).sqrt();
        let row: Vec<f32> = (0..DIMENSION).map(spread).collect();
        let length = row.iter().map(|value| value * value).sum::<f32>().sqrt();
        row.into_iter().map(move |value| value / length)
    };
    (0..ROWS).flat_map(row).collect()
}

fn vectors(values: &[f32]) -> impl Iterator<Item = Vector<'_>> {
    let vector = |elements| Vector {
        elements,
        squared_length: Kernel::fastest().dot(elements, elements),
    };
    values.chunks(DIMENSION).map(Elements::F32).map(vector)
}

fn screen(criterion: &mut Criterion) {
    let (values, mut group) = (values(), criterion.benchmark_group("screen"));
    let rows = || UnitRows::new(Kernel::fastest(), DIMENSION, vectors(&values));
    let model = SketchModel::fit(rows());
    for kernel in Kernel::available() {
        for tau in [0.95, 0.8] {
            let sketcher = model.choose(kernel, tau, 1.0, true);
            let mut sketches = sketcher.empty(ROWS);
            sketcher.sketch(kernel, &rows(), &mut sketches);
            let partition = PackedSketches::new(sketches.clone());
            let queries: Vec<_> = (0..ROWS).map(|row| (&sketches, row)).collect();
            let visit = |query, row| {
                black_box((query, row));
                Next::Continue
            };
            group.throughput(Throughput::Elements(
                (ROWS * ROWS * sketcher.width()) as u64,
            ));
            group.bench_function(format!("{}/tau {tau}", kernel.name()), |bencher| {
                bencher.iter(|| partition.screen(kernel, &sketcher, &queries, tau, visit));
            });
        }
    }
}

fn rank(criterion: &mut Criterion) {
    let (values, mut group) = (values(), criterion.benchmark_group("rank"));
    for kernel in Kernel::available() {
        let rows = UnitRows::new(kernel, DIMENSION, vectors(&values));
        for count in [128, 1024] {
            let centroids = values[..count * DIMENSION].to_vec();
            let centroids = Centroids::new(kernel, centroids, DIMENSION).expect("unit vectors");
            group.throughput(Throughput::Elements((ROWS * count * DIMENSION) as u64));
            group.bench_function(format!("{}/{count} centroids", kernel.name()), |bencher| {
                bencher.iter(|| centroids.rank(kernel, &rows, 8));
            });
        }
    }
}

fn cosine(criterion: &mut Criterion) {
    let (values, mut group) = (values(), criterion.benchmark_group("cosine"));
    let rows: Vec<Vector> = vectors(&values).collect();
    group.throughput(Throughput::Elements((ROWS * DIMENSION) as u64));
    for kernel in Kernel::available() {
        let scores = || rows.iter().map(|&row| kernel.cosine(rows[0], row));
        group.bench_function(kernel.name(), |bencher| {
            bencher.iter(|| scores().sum::<f64>())
        });
    }
}

/// What CREATE INDEX does to each row, and what a cold search does to its codes.
fn codes(criterion: &mut Criterion) {
    const BITS: u8 = 7;
    let values = values();
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let mut bytes = |count: usize| Vec::from_iter((0..count).map(|_| random.random::<u8>()));
    let rotation = Rotation::new(&bytes(DIMENSION / 2), DIMENSION);
    // Any bytes take as long to unpack as true codes do.
    let signs = bytes(ROWS * DIMENSION / 8);
    let extra = bytes(signs.len() * usize::from(BITS - 1));
    let stored = RabitCodes {
        bits: BITS,
        signs: &signs,
        extra: &extra,
        add_factors: &[0.5; ROWS],
        scale_factors: &[-0.002; ROWS],
        rounding: 0.0,
    };
    let mut group = criterion.benchmark_group("codes");
    group.throughput(Throughput::Elements((ROWS * DIMENSION) as u64));
    for kernel in Kernel::available() {
        let mut rows = values.clone();
        group.bench_function(format!("{}/rotate", kernel.name()), |bencher| {
            bencher.iter(|| rotation.apply(kernel, &mut rows));
        });
        group.bench_function(format!("{}/encode", kernel.name()), |bencher| {
            bencher.iter(|| EncodedRows::new(kernel, &values, DIMENSION, BITS));
        });
        group.bench_function(format!("{}/unpack", kernel.name()), |bencher| {
            bencher.iter(|| {
                let mut rows = CodedRows::new(&values[..DIMENSION], ROWS);
                rows.push_rabit(kernel, stored, &[true; ROWS]);
                rows
            });
        });
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .sample_size(20)
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1));
    targets = screen, rank, cosine, codes
}
criterion_main!(benches);
