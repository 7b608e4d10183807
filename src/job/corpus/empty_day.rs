//! A day on which nothing arrived. Its files may have no columns, in which a job would find nothing to compare.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::prelude::SessionContext;
use sieve_corpus::{describe_inputs, is_signatures};

use super::Corpus;
use super::columns::embedded_column;
use crate::formats::{ReadOptions, has_no_rows};
use crate::job::error::Result;
use crate::job::options::{Image, Options, Source};

/// If the job appends and the files of `input` have no rows, returns a job to run in its place. Its input has no rows
/// either, but has the columns that are needed.
pub(in crate::job) async fn stand_in_for_empty_day(
    ctx: &SessionContext,
    input: &Source,
    mut options: Options,
) -> Result<Option<(Source, Options)>> {
    let paths = input.named_paths();
    let reading = ReadOptions {
        format: (options.input_format.take().as_deref().map(str::parse)).transpose()?,
        split: options.split.take(),
        pictures: options.image.is_some(),
    };
    if !options.append || !has_no_rows(&ctx.state(), paths, &reading).await {
        return Ok(None);
    }
    let corpus = Corpus::open(ctx, &options).await?;
    let fields: Vec<FieldRef> = match corpus.and_then(|corpus| corpus.existing) {
        Some(dataset) => {
            let embedded = embedded_column(dataset.schema());
            let all = dataset.schema().fields().iter();
            all.filter(|field| Some(*field) != embedded && !is_signatures(field))
                .cloned()
                .collect()
        }
        None => vec![Arc::new(only_column(&mut options)?)],
    };
    let frame = ctx.read_batch(RecordBatch::new_empty(Arc::new(Schema::new(fields))))?;
    Ok(Some((
        Source::frame(describe_inputs(paths.iter()), frame),
        options,
    )))
}

/// With no corpus either, no column is known. So this makes one up to compare, and takes the others out of `options`.
fn only_column(options: &mut Options) -> Result<Field> {
    let is_wording = options.spec()?.metric.of_vectors().is_none();
    options.id = None;
    options.within = None;
    options.order_by = None;
    options.confirm = None;
    options.encoding = None;
    options.role.clear();
    if options.image.is_some() {
        options.image = Some(Image::Found);
        options.text.clear();
        return Ok(Field::new("image", DataType::Binary, true));
    }
    let has_vectors = options.column.take().is_some() || options.text.is_empty();
    if has_vectors && !is_wording {
        options.text.clear();
        let vectors = DataType::new_list(DataType::Float32, true);
        return Ok(Field::new("embedding", vectors, true));
    }
    options.text = vec!["text".to_owned()];
    Ok(Field::new("text", DataType::Utf8, true))
}
