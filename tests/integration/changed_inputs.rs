//! A file that changes after it was listed is an error, even at the same size and time.

use std::fs::File;
use std::sync::Arc;

use datafusion::arrow::ipc::writer::FileWriter;
use datafusion::physical_plan::collect;
use datafusion::prelude::SessionContext;
use object_store::ObjectStoreExt;
use object_store::memory::InMemory;

use crate::common::*;
use crate::formats::npy_of;

const NAMES: [&str; 5] = ["t.parquet", "t.arrow", "t.csv", "t.jsonl", "t.npy"];

/// Two rows in the format of `name`. Its size does not depend on `first`, which is their first id.
fn contents(name: &str, first: u8) -> Vec<u8> {
    let rows = batch(&[Some(vec![1.0, 0.5]), Some(vec![0.5, 1.0])], first.into());
    match name {
        "t.parquet" => {
            let folder = Folder::new();
            write_parquet(folder.path(name), &rows);
            std::fs::read(folder.path(name)).unwrap()
        }
        "t.arrow" => {
            let mut writer = FileWriter::try_new(Vec::new(), rows.schema_ref()).unwrap();
            writer.write(&rows).unwrap();
            writer.into_inner().unwrap()
        }
        "t.csv" => format!("id,v\n{first},\"[1.0, 0.5]\"\n9,\"[0.5, 1.0]\"\n").into(),
        "t.jsonl" => format!("{{\"id\": {first}, \"v\": [1.0, 0.5]}}\n").into(),
        _ => npy_of(&[[f32::from(first), 0.5], [0.5, 1.0]]),
    }
}

/// Writes over a file and sets its time back, as `rsync --inplace --times` may.
fn rewrite(folder: &Folder, name: &str, first: u8) {
    let path = folder.path(name);
    let modified = std::fs::metadata(&path).unwrap().modified().unwrap();
    // The time of an inode moves in ticks of up to 10 ms.
    std::thread::sleep(std::time::Duration::from_millis(20));
    folder.write(name, contents(name, first));
    let file = File::options().write(true).open(path).unwrap();
    file.set_modified(modified).unwrap();
}

/// Plans `sql`, lets `change` happen, and requires that running the plan fails.
async fn assert_noticed(ctx: &SessionContext, sql: &str, change: impl Future<Output = ()>) {
    let frame = datafusion_sieve::sql(ctx, sql).await.unwrap();
    let plan = frame.create_physical_plan().await.unwrap();
    change.await;
    let outcome = tokio::time::timeout(PATIENCE, collect(plan, ctx.task_ctx())).await;
    let error = outcome.expect(sql).expect_err(sql);
    assert_contains(&error.to_string(), "has changed since it was opened");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_is_noticed_in_every_format_on_a_disk_and_in_a_store() {
    let ctx = session();
    let folder = Folder::new();
    let store = Arc::new(InMemory::new());
    ctx.register_object_store(&"memory://bucket".parse().unwrap(), store.clone());
    for name in NAMES {
        assert_eq!(contents(name, 1).len(), contents(name, 2).len());
        let sql = format!("SELECT * FROM '{}'", folder.write(name, contents(name, 1)));
        assert_noticed(&ctx, &sql, async { rewrite(&folder, name, 2) }).await;

        let put = async |first| {
            let bytes = contents(name, first).into();
            store.put(&name.into(), bytes).await.unwrap();
        };
        put(1).await;
        let sql = format!("SELECT * FROM 'memory://bucket/{name}'");
        assert_noticed(&ctx, &sql, put(2)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_next_statement_does_not_use_the_old_footer() {
    let ctx = session();
    let folder = Folder::new();
    let path = folder.write("t.parquet", contents("t.parquet", 1));
    let sql = format!("SELECT min(id) FROM '{path}'");
    assert_eq!(text(&ctx, &sql).await, "1");
    rewrite(&folder, "t.parquet", 2);
    assert_eq!(text(&ctx, &sql).await, "2");
}

#[cfg(feature = "ballista")]
#[tokio::test(flavor = "multi_thread")]
async fn a_change_is_noticed_on_a_cluster() {
    let cluster = Cluster::start(1);
    let ctx = cluster.session().await;
    let folder = Folder::new();
    for name in ["t.parquet", "t.jsonl"] {
        let path = folder.write(name, contents(name, 1));
        let tables = [
            format!("'{path}'"),
            format!("vector_search('{path}', v, 0.5, 5, 'full')"),
        ];
        for (table, first) in tables.iter().zip(2..) {
            let sql = format!("SELECT * FROM {table}");
            assert_contains(&physical_plan(&ctx, &sql).await, "ClusterExec");
            assert_noticed(&ctx, &sql, async { rewrite(&folder, name, first) }).await;
        }
    }
}
