//! The columns of matched rows come from many batches, and no array may overflow when they are gathered.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BinaryArray, BooleanArray, DictionaryArray, Int8Array, ListArray, RecordBatch,
    StringArray, StructArray,
};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::Field;
use datafusion::datasource::MemTable;
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;

use crate::common::*;

fn register_batches(ctx: &SessionContext, name: &str, batches: Vec<RecordBatch>) {
    let table = MemTable::try_new(batches[0].schema(), vec![batches]).unwrap();
    ctx.register_table(name, Arc::new(table)).unwrap();
}

fn with_columns(rows: &[Row], first_id: usize, more: Vec<(&str, ArrayRef)>) -> RecordBatch {
    let batch = batch(rows, first_id as i64);
    let own = ["id", "v"].map(|name| (name, Arc::clone(&batch[name])));
    let columns = own.into_iter().chain(more);
    RecordBatch::try_from_iter_with_nullable(columns.map(|(name, array)| (name, array, true)))
        .unwrap()
}

/// Returns ten rows whose dictionaries have 8-bit keys, and values that no other batch has.
fn categories(rows: &[Row], first_id: usize) -> RecordBatch {
    let encode = |values: ArrayRef| -> ArrayRef {
        let keys = (0..10).map(|at| (at != 3).then_some(at % values.len() as i8));
        Arc::new(DictionaryArray::new(Int8Array::from_iter(keys), values))
    };
    let names = (first_id..first_id + 10).map(|id| format!("n{id}"));
    let name = encode(Arc::new(StringArray::from_iter_values(names)));
    let flag = encode(Arc::new(BooleanArray::from(vec![true, false])));
    let field = Arc::new(Field::new("name", name.data_type().clone(), true));
    let record = StructArray::from(vec![(Arc::clone(&field), Arc::clone(&name))]);
    let offsets = OffsetBuffer::from_repeated_length(1, 10);
    let list = ListArray::new(field, offsets, Arc::clone(&name), None);
    let more: Vec<(&str, ArrayRef)> = vec![
        ("name", name),
        ("flag", flag),
        ("record", Arc::new(record)),
        ("list", Arc::new(list)),
    ];
    with_columns(rows, first_id, more)
}

#[tokio::test(flavor = "multi_thread")]
async fn dictionaries_with_narrow_keys_that_differ_between_batches_keep_their_values() {
    let ctx = session();
    let rows = rows(1, 900, 6);
    let batches = rows.chunks(10).enumerate();
    let batches: Vec<_> = batches
        .map(|(at, rows)| categories(rows, 10 * at))
        .collect();
    let values = cells(&batches);
    register_batches(&ctx, "a", batches[..40].to_vec());
    register_batches(&ctx, "b", batches[40..].to_vec());
    register_batches(&ctx, "t", batches);
    let columns = |side: &str| {
        ["id", "name", "flag", "record", "list"]
            .map(|name| format!("{side}{name}"))
            .join(", ")
    };
    let search = |table: &str| format!("vector_search({table}, v, 0.9, NULL, 'exact')");
    let pairs = brute_force(&rows, None, 0.9, usize::MAX).len();
    for (sql, count) in [
        (
            format!("SELECT {} FROM {}", columns("match_"), search("t")),
            Some(pairs),
        ),
        (
            format!("SELECT {} FROM {}", columns("query_"), search("[a, b]")),
            Some(pairs),
        ),
        (
            format!(
                "SELECT {} FROM {} WHERE query_name <> 'n5'",
                columns("query_"),
                search("t")
            ),
            None,
        ),
        (
            format!(
                "SELECT {} FROM a JOIN t ON cosine_similarity(a.v, t.v) >= 0.9 AND concat(a.name, t.name) <> 'n5n5'",
                columns("t.")
            ),
            None,
        ),
    ] {
        let found = try_cells(&ctx, &sql).await.expect(&sql);
        assert!(
            found.len() > 1000 && count.is_none_or(|count| count == found.len()),
            "{sql}"
        );
        for row in found {
            let id: usize = row[0].parse().unwrap();
            assert_eq!(row[1..], values[id][2..], "{sql}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn wide_rows_that_match_many_times_come_in_batches_of_moderate_size() {
    const BYTES: usize = 100_000;
    let ctx = session();
    let rows = vec![Some(vec![1.0, 2.0]); 160];
    let pictures = BinaryArray::from_iter_values((0..160).map(|id| vec![id as u8; BYTES]));
    let more: Vec<(&str, ArrayRef)> = vec![("picture", Arc::new(pictures))];
    register_batches(&ctx, "t", vec![with_columns(&rows, 0, more)]);
    // All the pairs would fit in one such batch, and take 2.5 GB.
    lines(&ctx, "SET datafusion.execution.batch_size = 100000").await;
    let sql = "SELECT match_picture FROM vector_search(t, v, 0.9, NULL, 'exact')";
    let mut batches = ctx.sql(sql).await.unwrap().execute_stream().await.unwrap();
    let mut count = 0;
    while let Some(batch) = batches.try_next().await.unwrap() {
        assert!(batch.num_rows() * BYTES < 32 << 20, "{}", batch.num_rows());
        count += batch.num_rows();
    }
    assert_eq!(count, 160 * 159);
}
