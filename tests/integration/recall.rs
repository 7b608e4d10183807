//! The default window drops 99.5% of what `'exact'` drops, on the data that suits partitions least:
//! rows scattered in every direction, whose matches are only just over the threshold.

use datafusion::prelude::SessionContext;
use rand::Rng;

use crate::common::*;
use crate::lance_codes::read_from;

const DIMENSION: usize = 48;
const TAU: f32 = 0.85;

fn dot(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn unit(values: Vec<f32>) -> Vec<f32> {
    let length = dot(&values, &values).sqrt();
    values.into_iter().map(|value| value / length).collect()
}

fn scattered(seed: u64, count: usize) -> Vec<Row> {
    let mut random = seeded(seed);
    let mut row = || Vec::from_iter((0..DIMENSION).map(|_| random.random_range(-1.0..1.0)));
    (0..count).map(|_| Some(unit(row()))).collect()
}

/// Returns `count` rows. The first ones are barely matches of `sources`, and the rest match nothing.
fn planted(sources: &[Row], count: usize) -> Vec<Row> {
    let cosine = TAU + 0.001;
    let mut rows = scattered(99, count);
    for (row, source) in rows.iter_mut().flatten().zip(sources.iter().flatten()) {
        let along = dot(row, source);
        let across = unit(row.iter().zip(source).map(|(r, s)| r - along * s).collect());
        let mix = |(s, a): (&f32, f32)| cosine * s + (1.0 - cosine * cosine).sqrt() * a;
        *row = source.iter().zip(across).map(mix).collect();
    }
    rows
}

fn drops(table: &str, options: &str) -> String {
    format!("SELECT id, duplicate_of FROM deduplicate({table}, v, {TAU}, {options}) WHERE NOT keep")
}

/// Returns the drops, after checking that there are nearly `planted` of them.
async fn assert_finds(ctx: &SessionContext, sql: &str, planted: usize) -> Vec<String> {
    let found = sorted_lines(ctx, sql).await;
    // Rounding up allows a small number of pairs the one miss that chance may bring.
    let least = planted - planted.div_ceil(200);
    assert!(
        (least..=planted).contains(&found.len()),
        "{} of {planted}: {sql}",
        found.len()
    );
    found
}

#[tokio::test(flavor = "multi_thread")]
async fn against_finds_rare_and_common_duplicates_at_any_number_of_arrivals() {
    let ctx = session();
    let folder = Folder::new();
    let reference = scattered(1, 12_000);
    register(&ctx, "r", &reference);
    let lance = format!("'{}'", folder.path("r.lance"));
    lines(&ctx, &format!("COPY r TO {lance}")).await;
    let index = format!("CREATE INDEX ON {lance} (v) WITH (partitions = 300)");
    lines(&ctx, &index).await;
    for (arrivals, duplicates) in [(1, 1), (600, 600), (4200, 3000), (10_000, 200)] {
        let table = format!("t{arrivals}");
        register(&ctx, &table, &planted(&reference[..duplicates], arrivals));
        for against in ["r", &lance] {
            let options = format!("against => {against}, self_match => false");
            let found = assert_finds(&ctx, &drops(&table, &options), duplicates).await;
            if against == "r" && arrivals < 4096 {
                assert_eq!(
                    found.len(),
                    duplicates,
                    "so few arrivals are searched exactly"
                );
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stored_index_gives_the_same_drops_cold_and_warm() {
    let folder = Folder::new();
    let reference = scattered(2, 12_000);
    let arrivals = format!("'{}'", folder.path("t.parquet"));
    write_parquet(
        folder.path("t.parquet"),
        &batch(&planted(&reference[..600], 600), 0),
    );
    write_parquet(folder.path("r.parquet"), &batch(&reference, 0));
    let lance = format!("'{}'", folder.path("r.lance"));
    let copy = format!(
        "COPY (SELECT * FROM '{}') TO {lance}",
        folder.path("r.parquet")
    );
    lines(&session(), &copy).await;
    let index = format!("CREATE INDEX ON {lance} (v) WITH (partitions = 300)");
    lines(&session(), &index).await;
    let sql = drops(
        &arrivals,
        &format!("against => {lance}, self_match => false"),
    );

    let cold = session();
    read_from(&cold, "index").await;
    let expected = assert_finds(&cold, &sql, 600).await;
    // Nearer matches need only a few of the partitions.
    let strict = sql.replace(&TAU.to_string(), "0.99");
    let [visited] = metrics(&cold, &strict, ["partitions_visited"]).await;
    assert!(visited < 600 * 60, "{visited}");

    let warm = session();
    read_from(&warm, "table").await;
    lines(&warm, "SET sieve.kernel = 'portable'").await;
    lines(&warm, "SET datafusion.execution.target_partitions = 1").await;
    lines(&warm, "SET datafusion.execution.batch_size = 77").await;
    let load = format!("SELECT count(*) FROM vector_search({lance}, {arrivals}, 0.99, 1, 'full')");
    lines(
        &warm,
        &load.replace(&arrivals, &format!("(SELECT v FROM {arrivals} LIMIT 50)")),
    )
    .await;
    assert_same(&sorted_lines(&warm, &sql).await, &expected, &sql);
}

#[tokio::test(flavor = "multi_thread")]
async fn against_finds_the_duplicates_within_groups() {
    let ctx = session();
    let reference = scattered(3, 12_000);
    let arrivals = planted(&reference[..1000], 4200);
    register(&ctx, "r", &reference);
    register(&ctx, "t", &arrivals);
    let grouped = |table: &str| format!("(SELECT *, id % 3 AS g FROM {table})");
    let options = format!(
        "against => {}, within => g, self_match => false",
        grouped("r")
    );
    let sql = drops(&grouped("t"), &options);
    assert_finds(&ctx, &sql, 1000).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_self_join_finds_pairs_that_are_too_rare_to_calibrate_on() {
    let ctx = session();
    let mut rows = scattered(4, 18_000);
    rows.extend(planted(&rows[..800], 800));
    register(&ctx, "t", &rows);
    assert_finds(&ctx, &drops("t", "rule => earlier"), 800).await;
}
