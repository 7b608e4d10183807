//! Every kind of Lance commit, after everything that another writer can do since the table was read.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchIterator};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;
use datafusion::physical_plan::memory::MemoryStream;
use lance::dataset::optimize::compact_files;
use lance::dataset::{ColumnAlteration, WriteParams};
use sieve_lance::{
    Caches, Dataset, IndexMetric, OpenOptions, StagedWrite, StockIndex, WriteMode, WriteTarget,
};

use crate::common::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Ours {
    Write(WriteMode),
    Delete,
    CreateIndex,
    DropIndex,
    /// An exclusive append that also widens a column.
    Reshape,
    Annotate,
    Restore,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Theirs {
    Nothing,
    Append,
    Delete,
    Compact,
    /// Deletes the table, and writes another with as many versions.
    Rebuild,
    /// Deletes a row, compacts, and removes every version but the last.
    CleanUp,
    /// The same, but a tag keeps the version that was read.
    CleanUpAroundTag,
    ChangeType,
}

fn some_rows(first_id: i64) -> RecordBatch {
    batch(&rows(1, 40, 8), first_id)
}

async fn open(path: &str) -> Dataset {
    let options = OpenOptions {
        caches: Caches::new(1 << 20),
        storage: Default::default(),
        version: None,
    };
    Dataset::open(path, options).await.unwrap()
}

fn index(name: &str) -> StockIndex<'_> {
    StockIndex {
        name,
        column: "v",
        metric: IndexMetric::L2,
        partitions: 1,
        bits: None,
    }
}

/// Writes two fragments and an index.
async fn create(path: &str, first_id: i64) {
    let rows = some_rows(first_id);
    let reader = RecordBatchIterator::new([Ok(rows.clone())], rows.schema());
    let params = WriteParams {
        max_rows_per_file: 20,
        ..Default::default()
    };
    lance::Dataset::write(reader, path, Some(params))
        .await
        .unwrap();
    let dataset = open(path).await;
    let segment = dataset.build_stock_segment(index("old")).await.unwrap();
    dataset
        .commit_segments("old", "v", vec![segment])
        .await
        .unwrap();
}

async fn interfere(path: &str, theirs: Theirs) {
    let mut dataset = lance::Dataset::open(path).await.unwrap();
    match theirs {
        Theirs::Nothing => {}
        Theirs::Append => {
            let rows = some_rows(500);
            let reader = RecordBatchIterator::new([Ok(rows.clone())], rows.schema());
            dataset.append(reader, None).await.unwrap();
        }
        Theirs::Delete => {
            dataset.delete("id = 30").await.unwrap();
        }
        Theirs::Compact => {
            compact_files(&mut dataset, Default::default(), None)
                .await
                .unwrap();
        }
        Theirs::Rebuild => {
            std::fs::remove_dir_all(path).unwrap();
            create(path, 1000).await;
        }
        Theirs::CleanUp | Theirs::CleanUpAroundTag => {
            if theirs == Theirs::CleanUpAroundTag {
                dataset
                    .tags()
                    .create("read", dataset.version_id())
                    .await
                    .unwrap();
            }
            dataset.delete("id = 30").await.unwrap();
            compact_files(&mut dataset, Default::default(), None)
                .await
                .unwrap();
            dataset.update_config([("a", "b")]).await.unwrap();
            clean_up(&dataset).await;
        }
        Theirs::ChangeType => {
            let narrower = ColumnAlteration::new("id".to_owned()).cast_to(DataType::Int32);
            dataset.alter_columns(&[narrower]).await.unwrap();
        }
    }
}

async fn clean_up(dataset: &lance::Dataset) {
    tokio::time::sleep(Duration::from_millis(20)).await;
    let cleanup = dataset.cleanup_old_versions(Default::default(), None, Some(false));
    cleanup.await.unwrap();
}

async fn stage(target: WriteTarget, mode: WriteMode) -> StagedWrite {
    let rows = some_rows(100);
    let stream = MemoryStream::try_new(vec![rows.clone()], rows.schema(), None).unwrap();
    let staged = StagedWrite::new(target, mode, Default::default(), Box::pin(stream));
    staged.await.unwrap()
}

fn cast(values: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    Ok(sieve_runtime::cast(values, to)?)
}

/// Returns the outcome, and the version that the other writer left.
async fn race(path: &str, ours: Ours, theirs: Theirs) -> (Result<()>, String) {
    let read = open(path).await;
    let segment = read.build_stock_segment(index("new")).await.unwrap();
    let id = Field::new("id", DataType::Float64, true);
    let wider = Arc::new(Schema::new(vec![id, read.schema().field(1).clone()]));
    let reshaped = read.reshape(&wider, cast, None).await.unwrap();
    interfere(path, theirs).await;
    let left = open(path).await.fingerprint();
    let outcome = match ours {
        Ours::Write(mode) => stage(WriteTarget::Table(read), mode).await.commit().await,
        Ours::Delete => read.delete([1, 2].into()).await,
        Ours::CreateIndex => read.commit_segments("new", "v", vec![segment]).await,
        Ours::DropIndex => read.drop_index("old").await,
        Ours::Reshape => {
            let target = WriteTarget::Reshaped(Arc::new(reshaped));
            let rows = some_rows(100);
            let columns = vec![
                cast(&rows["id"], &DataType::Float64).unwrap(),
                Arc::clone(&rows["v"]),
            ];
            let rows = RecordBatch::try_new(Arc::clone(&wider), columns).unwrap();
            let stream = Box::pin(MemoryStream::try_new(vec![rows], wider, None).unwrap());
            let staged =
                StagedWrite::new(target, WriteMode::AppendAlone, Default::default(), stream);
            staged.await.unwrap().commit().await
        }
        Ours::Annotate => read.annotate(Arc::new(|_| Ok(()))).await.map(drop),
        Ours::Restore => read.restore(1, Arc::new(|_| Ok(()))).await.map(drop),
    };
    (outcome, left)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_is_refused_unless_the_table_is_still_the_one_that_was_read() {
    use Theirs::*;
    let exclusive = [WriteMode::AppendAlone, WriteMode::Overwrite].map(Ours::Write);
    let others = [
        Ours::Write(WriteMode::Append),
        Ours::Delete,
        Ours::CreateIndex,
        Ours::DropIndex,
    ];
    let of_a_corpus = [Ours::Reshape, Ours::Annotate, Ours::Restore];
    for ours in exclusive.into_iter().chain(others).chain(of_a_corpus) {
        for theirs in [
            Nothing,
            Append,
            Delete,
            Compact,
            Rebuild,
            CleanUp,
            CleanUpAroundTag,
            ChangeType,
        ] {
            let folder = Folder::new();
            let path = folder.path("t.lance");
            create(&path, 0).await;
            let (outcome, left) = race(&path, ours, theirs).await;
            let may_commit = match (theirs, ours) {
                (Nothing, _) => true,
                (_, Ours::Write(WriteMode::Overwrite) | Ours::Reshape | Ours::Restore) => false,
                (Append | Compact, Ours::Annotate) => true,
                (Append, _) => others.contains(&ours),
                (Delete, _) => others.contains(&ours) && ours != Ours::Delete,
                (Compact, _) => matches!(ours, Ours::Write(_) | Ours::DropIndex),
                _ => false,
            };
            assert_eq!(
                outcome.is_ok(),
                may_commit,
                "{ours:?}, {theirs:?}: {outcome:?}"
            );
            assert_eq!(open(&path).await.fingerprint() != left, may_commit);
            if may_commit && ours == Ours::DropIndex {
                assert!(open(&path).await.index_names().await.unwrap().is_empty());
            }
            if let Err(error) = outcome {
                assert_contains(&error.to_string(), "another writer changed");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_whose_files_are_gone_or_whose_path_is_taken_is_refused() {
    let folder = Folder::new();
    let path = folder.path("t.lance");
    let first = stage(WriteTarget::Uri(path.clone()), WriteMode::Create).await;
    create(&path, 0).await;
    assert_contains(
        &first.commit().await.unwrap_err().to_string(),
        "another writer",
    );

    let files = || {
        glob::glob(&format!("{path}/data/*"))
            .unwrap()
            .map(Result::unwrap)
    };
    let old_files: Vec<_> = files().collect();
    let read = open(&path).await;
    let append = stage(WriteTarget::Table(read.clone()), WriteMode::Append).await;
    for file in files().filter(|file| !old_files.contains(file)) {
        std::fs::remove_file(file).unwrap();
    }
    assert_contains(
        &append.commit().await.unwrap_err().to_string(),
        "another writer",
    );
    assert_eq!(open(&path).await.fingerprint(), read.fingerprint());
}

/// When this fails, Lance checks the history itself, and `has_whole_history` may go.
#[tokio::test(flavor = "multi_thread")]
async fn lance_itself_commits_to_a_table_that_was_written_anew() {
    let folder = Folder::new();
    let path = folder.path("t.lance");
    create(&path, 0).await;
    let read = Arc::new(lance::Dataset::open(&path).await.unwrap());
    interfere(&path, Theirs::Rebuild).await;
    let params = WriteParams {
        mode: lance::dataset::WriteMode::Append,
        ..Default::default()
    };
    let insert = lance::dataset::InsertBuilder::new(read).with_params(&params);
    insert.execute(vec![some_rows(100)]).await.unwrap();
}
