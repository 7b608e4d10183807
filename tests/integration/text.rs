//! Texts through the Rust API and on a cluster. `tests/tools` compares them with the real tools.

#[allow(dead_code)]
#[path = "../../crates/embed/tests/support/models.rs"]
mod models;

use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, LargeStringArray, RecordBatch, StringArray};
use datafusion::arrow::datatypes::{Float32Type, SchemaRef};
use datafusion::catalog::streaming::StreamingTable;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::prelude::SessionContext;
use datafusion_sieve::job::{self, Options, Source};
use datafusion_sieve::text::{Encoder, EncoderError, TextModel, embed};
use parking_lot::Mutex;

use self::models::ModelFiles;
use crate::common::*;

/// Gives a text's counts of `a`, `b` and `c`, and remembers what it was asked.
#[derive(Default)]
struct Letters(Mutex<Vec<String>>);

impl Encoder for Letters {
    fn encode(&self, texts: &[&str]) -> Result<Vec<Vec<f32>>, EncoderError> {
        self.0
            .lock()
            .extend(texts.iter().map(|&text| text.to_owned()));
        let counts = |text: &str| ['a', 'b', 'c'].map(|letter| text.matches(letter).count() as f32);
        Ok(texts.iter().map(|text| counts(text).to_vec()).collect())
    }
}

struct Fixed(Vec<Vec<f32>>);

impl Encoder for Fixed {
    fn encode(&self, _: &[&str]) -> Result<Vec<Vec<f32>>, EncoderError> {
        Ok(self.0.clone())
    }
}

/// A batch for each text.
fn table(ctx: &SessionContext, texts: &[&str]) -> Source {
    let batch = |text: &&str| {
        let column = Arc::new(StringArray::from(vec![*text]));
        RecordBatch::try_from_iter([("body", column as _)]).unwrap()
    };
    Source::frame("texts", ctx.read_batches(texts.iter().map(batch)).unwrap())
}

#[tokio::test]
async fn a_sliced_array_is_embedded_with_its_nulls_and_copies() {
    let ctx = session();
    let letters = Arc::new(Letters::default());
    let texts = LargeStringArray::from(vec![Some("c"), Some("ab"), None, Some("b"), Some("ab")]);
    let model = TextModel::Custom(letters.clone());
    let vectors = embed(&ctx, Arc::new(texts.slice(1, 4)), &model)
        .await
        .unwrap();
    let values = vectors.values().as_primitive::<Float32Type>().values();
    assert_eq!(
        values[..],
        [1.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 1.0, 1.0, 0.0]
    );
    assert!(vectors.is_null(1) && vectors.null_count() == 1);
    assert_eq!(*letters.0.lock(), ["ab", "b"]);
}

#[tokio::test]
async fn an_encoder_that_gives_the_wrong_shape_is_refused() {
    for (vectors, reason) in [
        (vec![vec![1.0]], "1 vectors for 2 texts"),
        (vec![vec![1.0], vec![1.0, 2.0]], "of 1 and of 2 numbers"),
        (vec![vec![], vec![]], "an empty vector"),
    ] {
        let texts = StringArray::from(vec!["a", "b"]);
        let model = Arc::new(Fixed(vectors));
        let outcome = embed(&session(), Arc::new(texts), &TextModel::Custom(model)).await;
        assert_contains(&outcome.unwrap_err().to_string(), reason);
    }
}

#[tokio::test]
async fn a_job_embeds_each_text_once_and_only_after_its_options_are_checked() {
    let ctx = session();
    let letters = Arc::new(Letters::default());
    let input = table(&ctx, &["ab", "ba", "x", "y", "x", "", "c", "ab", "a"]);
    let mut options = Options::default();
    options.text = vec!["body".to_owned()];
    options.model = Some(TextModel::Custom(letters.clone()));
    options.keep_vectors = Some("v".to_owned());
    options.against = vec![table(&ctx, &["c", "ab c"])];
    let mut mistaken = options.clone();
    mistaken.order_by = Some("missing".to_owned());
    job::search(&ctx, input.clone(), mistaken)
        .await
        .unwrap_err();
    assert_eq!(*letters.0.lock(), [""; 0]);

    let outcome = job::search(&ctx, input, options).await.unwrap();
    assert_eq!(
        outcome.keep().values().set_indices().collect::<Vec<_>>(),
        [0, 2, 3, 5, 8]
    );
    assert_contains(
        &outcome.report().await.unwrap(),
        "3 are outside its vocabulary",
    );
    assert_contains(
        &outcome.schema().field(1).data_type().to_string(),
        "3 x Float32",
    );
    let mut asked = letters.0.lock().clone();
    asked.sort();
    assert_eq!(asked, ["a", "ab", "ab c", "ba", "c", "x", "y"]);
}

/// Gives its rows to the first reader only.
#[derive(Debug)]
struct OneReading(SchemaRef, Mutex<Option<RecordBatch>>);

impl PartitionStream for OneReading {
    fn schema(&self) -> &SchemaRef {
        &self.0
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let batches = futures::stream::iter(self.1.lock().take().map(Ok));
        Box::pin(RecordBatchStreamAdapter::new(self.0.clone(), batches))
    }
}

#[tokio::test]
async fn an_input_that_can_be_read_only_once_is_refused() {
    let ctx = session();
    let texts = Arc::new(StringArray::from(vec!["a", "b"]));
    let batch = RecordBatch::try_from_iter([("body", texts as _)]).unwrap();
    let once = Arc::new(OneReading(batch.schema(), Mutex::new(Some(batch))));
    let table = StreamingTable::try_new(once.0.clone(), vec![once]).unwrap();
    let input = Source::frame("once", ctx.read_table(Arc::new(table)).unwrap());
    let mut options = Options::default();
    options.text = vec!["body".to_owned()];
    options.model = Some(TextModel::Custom(Arc::new(Letters::default())));
    let error = job::search(&ctx, input, options).await.unwrap_err();
    assert_contains(&error.to_string(), "read twice");
}

#[cfg(feature = "ballista")]
#[test]
fn a_cluster_gives_the_rows_of_a_local_run() {
    let cluster = Cluster::start(1);
    let folder = Folder::new();
    let texts = [
        "a cat", "cat a", "🎉", "🔥", "🎉", "dog", "", "a bird", "dog dog",
    ];
    let line = |(id, text)| format!("{{\"id\":{id},\"shelf\":1,\"body\":\"{text}\"}}\n");
    folder.write(
        "docs.jsonl",
        texts
            .iter()
            .enumerate()
            .map(line)
            .collect::<String>()
            .as_bytes(),
    );
    for files in [ModelFiles::static_model(), ModelFiles::transformer()] {
        let saved = files.save();
        let model = saved.path().to_str().unwrap();
        let mut dedup = vec!["dedup", "docs.jsonl", "--text", "body", "--model", model];
        dedup.extend([
            "--within",
            "shelf",
            "--tau",
            "0.99",
            "--force",
            "-o",
            "clean.jsonl",
        ]);
        folder.sieve(&dedup);
        let local = folder.select("SELECT id FROM 'clean.jsonl'");
        assert!(local.starts_with("0\n2\n3\n5\n6\n7"), "{local}");
        dedup.extend(["--cluster", &cluster.url]);
        let output = folder.command(&dedup).output().unwrap();
        let messages = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{messages}");
        assert!(!messages.contains("not on the cluster"), "{messages}");
        assert_eq!(folder.select("SELECT id FROM 'clean.jsonl'"), local);

        let select = format!("SELECT id, embed(body, '{model}') FROM 'docs.jsonl' ORDER BY id");
        let remote = folder.sieve(&["-q", "--cluster", &cluster.url, "-c", &select]);
        assert_eq!(remote, folder.sieve(&["-q", "-c", &select]));
    }
}

#[cfg(feature = "ballista")]
#[test]
fn an_executor_refuses_other_files_under_the_name_of_the_clients_model() {
    let own = ModelFiles::static_model().save();
    let other = ModelFiles::static_model().table(9).save();
    let cluster = Cluster::start_with(1, |home, arguments| {
        std::os::unix::fs::symlink(other.path(), home.path("model")).ok();
        home.command(arguments)
    });
    let folder = Folder::new();
    std::os::unix::fs::symlink(own.path(), folder.path("model")).unwrap();
    folder.select("COPY (SELECT * FROM (VALUES ('a cat'), ('dog')) t(body)) TO 'docs.parquet'");
    let select = "SELECT embed(body, 'model') FROM 'docs.parquet'";
    folder.sieve_fails(
        &["-q", "--cluster", &cluster.url, "-c", select],
        "model 'model' has other files on an executor",
    );
}
