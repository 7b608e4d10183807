//! Shows that Arrow and DataFusion still have the faults that our readers work round. When one of
//! these tests fails after an upgrade, the workaround that it names can go.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayData, ArrayRef, BinaryArray, DictionaryArray, Float64Array, Int32Array,
    MutableArrayData, RecordBatch, StructArray,
};
use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::datatypes::{DataType, Field, IntervalUnit};
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::arrow::arrow_reader::{
    ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use datafusion::prelude::SessionContext;

use crate::common::*;

fn column(values: impl Array + 'static) -> RecordBatch {
    RecordBatch::try_from_iter([("x", Arc::new(values) as ArrayRef)]).unwrap()
}

/// Runs `sql` with nothing of ours, and returns its rows or its error.
async fn stock(ctx: &SessionContext, sql: &str) -> String {
    match async { ctx.sql(sql).await?.collect().await }.await {
        Ok(batches) => cells(&batches).concat().join(" "),
        Err(error) => error.to_string(),
    }
}

/// See `formats/ipc/messages.rs`.
#[test]
fn arrow_takes_a_stream_that_is_cut_inside_a_marker_for_a_whole_one() {
    let rows = column(Int32Array::from(vec![1, 2]));
    let mut writer = StreamWriter::try_new(Vec::new(), rows.schema_ref()).unwrap();
    writer.write(&rows).unwrap();
    let cut = writer.get_ref().len() + 2;
    writer.write(&rows).unwrap();
    let reader = StreamReader::try_new(&writer.get_ref()[..cut], None).unwrap();
    assert_eq!(reader.map(Result::unwrap).count(), 1);
}

/// See `detach` in `formats/ipc/mod.rs`.
#[test]
fn arrow_cannot_copy_intervals_that_its_reader_would_give() {
    let aligned_to_eight = Buffer::from_slice_ref([0_u64; 3]).slice(8);
    let intervals = ArrayData::builder(DataType::Interval(IntervalUnit::MonthDayNano))
        .len(1)
        .add_buffer(aligned_to_eight);
    let intervals = intervals.build().unwrap();
    let copy = || MutableArrayData::new(vec![&intervals], false, 1).extend(0, 0, 1);
    assert!(catch_unwind(AssertUnwindSafe(copy)).is_err());
}

/// See `formats/parquet/sizes.rs`. This takes 2 GiB, so it runs only with the long tests.
#[test]
fn parquet_fails_on_a_batch_of_over_two_gigabytes() {
    if std::env::var_os("SIEVE_LONG_TESTS").is_none() {
        return;
    }
    let value = Arc::new(BinaryArray::from_iter_values([vec![0; 3 << 20]]));
    let rows = column(DictionaryArray::new(Int32Array::from(vec![0; 700]), value));
    let mut writer = ArrowWriter::try_new(Vec::new(), rows.schema(), None).unwrap();
    writer.write(&rows).unwrap();
    let folder = Folder::new();
    let file = std::fs::File::open(folder.write("t.parquet", writer.into_inner().unwrap()));
    let as_plain = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let reader = ParquetRecordBatchReaderBuilder::try_new_with_options(file.unwrap(), as_plain);
    let first = reader.unwrap().build().unwrap().next().unwrap();
    assert_contains(&first.map(drop).unwrap_err().to_string(), "overflow");
}

/// See `formats/parquet/float_statistics.rs`.
#[tokio::test]
async fn datafusion_prunes_the_row_groups_that_hold_nan() {
    let folder = Folder::new();
    let path = folder.path("t.parquet");
    write_parquet(&path, &column(Float64Array::from(vec![0.0, 1.0, f64::NAN])));
    let sql = format!("SELECT count(*) FROM '{path}' WHERE x > 2");
    assert_eq!(text(&session(), &sql).await, "1");
    assert_eq!(
        stock(&SessionContext::new().enable_url_table(), &sql).await,
        "0"
    );
}

/// See `DataFile::object_meta` in `formats/version.rs`.
#[tokio::test]
async fn datafusion_keeps_the_footer_of_a_file_that_is_replaced_at_the_same_size_and_time() {
    let folder = Folder::new();
    let path = folder.path("t.parquet");
    let ctx = SessionContext::new().enable_url_table();
    for value in [1, 2] {
        write_parquet(folder.path("new"), &column(Int32Array::from(vec![value])));
        let file = std::fs::File::options()
            .write(true)
            .open(folder.path("new"));
        file.unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
        std::fs::rename(folder.path("new"), &path).unwrap();
        assert_eq!(
            stock(&ctx, &format!("SELECT min(x) FROM '{path}'")).await,
            "1"
        );
    }
}

/// See `formats/external.rs`.
#[tokio::test]
async fn datafusion_reads_the_columns_of_csv_shards_by_position() {
    let folder = Folder::new();
    folder.write("t/0.csv", "a,b\n1,10\n");
    folder.write("t/1.csv", "b,a\n10,1\n");
    let ctx = SessionContext::new();
    let location = folder.path("t/");
    stock(
        &ctx,
        &format!("CREATE EXTERNAL TABLE t STORED AS CSV LOCATION '{location}'"),
    )
    .await;
    assert_eq!(stock(&ctx, "SELECT sum(a) FROM t").await, "11");
}

/// See `PathStep` in `vector_forms/path.rs`.
#[tokio::test]
async fn datafusion_gives_a_value_for_the_field_of_a_null_struct() {
    let fields = vec![Field::new("a", DataType::Int32, true)].into();
    let values: ArrayRef = Arc::new(Int32Array::from(vec![7]));
    let nulls = Some(vec![false].into());
    let ctx = SessionContext::new();
    let rows = column(StructArray::new(fields, vec![values], nulls));
    ctx.register_batch("t", rows).unwrap();
    assert_eq!(stock(&ctx, "SELECT x['a'] FROM t").await, "7");
}
