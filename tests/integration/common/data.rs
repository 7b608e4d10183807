//! Seeded vectors, and tables of them.

use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, FixedSizeListArray, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::Float32Type;
use datafusion::datasource::MemTable;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::prelude::SessionContext;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub type Row = Option<Vec<f32>>;

pub fn seeded(seed: u64) -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(seed)
}

/// Scattered rows, near and exact copies of earlier ones, and a few that cannot match.
pub fn rows(seed: u64, count: usize, dimension: usize) -> Vec<Row> {
    let mut random = seeded(seed);
    let mut rows: Vec<Row> = Vec::new();
    for at in 0..count {
        let source = (at > 0)
            .then(|| rows[random.random_range(0..at)].clone())
            .flatten();
        let kind = random.random_range(0..200);
        let mut noise = |size: f32| size * random.random_range(-1.0..1.0);
        rows.push(match (kind, source) {
            (0, _) => None,
            (1, _) => Some(vec![0.0; dimension]),
            (2..20, Some(source)) => Some(source),
            (20..80, Some(source)) => Some(source.iter().map(|v| v + noise(0.35)).collect()),
            _ => Some((0..dimension).map(|_| noise(1.0)).collect()),
        });
    }
    rows
}

/// Rows dealt out in turn to `N` tables, so that they have matches in each other.
pub fn deal<const N: usize>(rows: Vec<Row>) -> [Vec<Row>; N] {
    std::array::from_fn(|at| rows.iter().skip(at).step_by(N).cloned().collect())
}

/// Columns `id`, counting from `first_id`, and `v`.
pub fn batch(rows: &[Row], first_id: i64) -> RecordBatch {
    let dimension = rows.iter().flatten().next().map_or(1, Vec::len);
    let values = rows
        .iter()
        .map(|row| Some(row.as_ref()?.iter().map(|&v| Some(v))));
    let vectors =
        FixedSizeListArray::from_iter_primitive::<Float32Type, _, _>(values, dimension as i32);
    let ids: ArrayRef = Arc::new(Int64Array::from_iter_values((first_id..).take(rows.len())));
    RecordBatch::try_from_iter_with_nullable([("id", ids, true), ("v", Arc::new(vectors), true)])
        .unwrap()
}

pub fn register(ctx: &SessionContext, name: &str, rows: &[Row]) {
    let batch = batch(rows, 0);
    let table = MemTable::try_new(batch.schema(), vec![vec![batch]]).unwrap();
    ctx.register_table(name, Arc::new(table)).unwrap();
}

pub fn write_parquet(path: impl AsRef<Path>, batch: &RecordBatch) {
    let properties = WriterProperties::builder()
        .set_max_row_group_row_count(Some(1000))
        .set_dictionary_enabled(false);
    let file = std::fs::File::create(path).unwrap();
    let mut writer = ArrowWriter::try_new(file, batch.schema(), Some(properties.build())).unwrap();
    writer.write(batch).unwrap();
    writer.close().unwrap();
}

/// A folder that is removed on drop.
pub struct Folder(pub tempfile::TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::Builder::new().prefix("sieve").tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        std::fs::create_dir_all(Path::new(&path).parent().unwrap()).unwrap();
        std::fs::write(&path, bytes).unwrap();
        path
    }

    pub fn names(&self) -> Vec<String> {
        let entries = self.0.path().read_dir().unwrap();
        let mut names: Vec<String> = entries
            .map(|e| e.unwrap().file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }
}
