//! A slice of a list column keeps each row's own vector, however it is cast or stored.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, ListArray, RecordBatch};
use datafusion::arrow::datatypes::Float32Type;
use datafusion::datasource::MemTable;
use datafusion::prelude::SessionContext;

use crate::common::*;

/// The table `docs`, as slices of one batch. Each vector starts with its row's id.
fn sliced_session() -> SessionContext {
    let vectors = (0..300).map(|id| (id != 250).then_some([Some(id as f32), Some(1.0)]));
    let vectors = ListArray::from_iter_primitive::<Float32Type, _, _>(vectors);
    let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(0..300));
    let whole = RecordBatch::try_from_iter([("id", ids), ("v", Arc::new(vectors))]).unwrap();
    let slices = (0..3).map(|at| whole.slice(100 * at, 100)).collect();
    let table = MemTable::try_new(whole.schema(), vec![slices]).unwrap();
    let ctx = session();
    ctx.register_table("docs", Arc::new(table)).unwrap();
    ctx
}

async fn assert_own_vectors(ctx: &SessionContext, table: &str, rows: usize) {
    let counts = format!("SELECT count(*), count(*) FILTER (WHERE v[1] = id) FROM {table}");
    assert_eq!(
        text(ctx, &counts).await,
        format!("{} {rows}", rows * 300 / 299)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn copy_and_insert_store_each_rows_own_vector_in_lance() {
    let (ctx, folder) = (sliced_session(), Folder::new());
    let table = format!("'{}'", folder.path("t.lance"));
    lines(&ctx, &format!("COPY docs TO {table}")).await;
    assert_own_vectors(&ctx, &table, 299).await;
    let create = format!("CREATE EXTERNAL TABLE t STORED AS LANCE LOCATION {table}");
    lines(&ctx, &create).await;
    lines(&ctx, "INSERT INTO t SELECT * FROM docs").await;
    assert_own_vectors(&ctx, "t", 598).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn casts_in_sql_keep_each_rows_own_vector() {
    let ctx = sliced_session();
    for cast in [
        "CAST(v AS FLOAT[2])",
        "TRY_CAST(v AS DOUBLE[2])",
        "arrow_cast(v, 'FixedSizeList(2, Float32)')",
    ] {
        let table = format!("(SELECT id, {cast} AS v FROM docs)");
        assert_own_vectors(&ctx, &table, 299).await;
    }
}

/// The Python module works round this when it imports a sliced struct, and can stop once this fails.
#[test]
#[should_panic(expected = "end <= self.len()")]
fn arrow_applies_the_offset_of_a_sliced_struct_twice() {
    use datafusion::arrow::array::{Array, Int32Array, StructArray, make_array};

    let pages = std::sync::Arc::new(Int32Array::from(vec![1, 2, 3]));
    let rows = StructArray::try_from(vec![("page", pages as _)]).unwrap();
    make_array(rows.into_data().slice(1, 2));
}
