//! Holds `COPY` and `INSERT` to what the job's writers promise: a value is written as it is, or its
//! column is refused by name. DataFusion's own sinks still do the writing, with all their options.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, exec_err};
use datafusion::datasource::file_format::csv::CsvSink;
use datafusion::datasource::file_format::json::JsonSink;
use datafusion::datasource::file_format::parquet::ParquetSink;
use datafusion::datasource::physical_plan::{FileSink, FileSinkConfig};
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::parquet::arrow::ARROW_SCHEMA_META_KEY;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use futures::{TryStreamExt, stream};
use sieve_runtime::{Resources, SpillFile, batch_of, used_bytes};

use super::batches::map_rows;
use super::dictionaries::{Dictionaries, has_dictionary};
use super::format::OutputFormat;
use super::json_sink::JsonLinesSink;
use super::staged_store;
use super::stored_types::{convert, map_children, warn_of_seconds};
use super::text::cell_texts;

/// The optimizer rule that wraps each of DataFusion's file sinks.
#[derive(Debug)]
pub struct FaithfulSinks;

impl PhysicalOptimizerRule for FaithfulSinks {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let replace = |plan: Arc<dyn ExecutionPlan>| {
            let Some(exec) = plan.downcast_ref::<DataSinkExec>() else {
                return Ok(Transformed::no(plan));
            };
            let Some(sink) = faithful_sink(exec)? else {
                return Ok(Transformed::no(plan));
            };
            let input = Arc::clone(exec.input());
            let order = exec.sort_order().clone();
            Ok(Transformed::yes(
                Arc::new(DataSinkExec::new(input, sink, order)) as _,
            ))
        };
        Ok(plan.transform_up(replace)?.data)
    }

    fn name(&self) -> &str {
        "sieve_faithful_sinks"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn faithful_sink(exec: &DataSinkExec) -> Result<Option<Arc<dyn DataSink>>> {
    let sink = exec.sink();
    let given = Arc::clone(sink.schema());
    let step = if let Some(parquet) = sink.downcast_ref::<ParquetSink>() {
        // A reader joins the dictionaries of a row group's batches under the keys that we declare,
        // and the batches are not known in advance.
        let widen = |_: &FieldRef, stored: &FieldRef| {
            let wide = sieve_lance::with_wide_keys(stored.data_type());
            unordered(&Arc::new(Field::clone(stored).with_data_type(wide)))
        };
        let config = storing(parquet.config(), OutputFormat::Parquet, widen)?;
        warn_of_seconds(&given, &config.original_url);
        // Otherwise the table's metadata is only inside Arrow's schema, where pyarrow does not look.
        let mut options = parquet.parquet_options().clone();
        for (key, value) in given
            .metadata()
            .iter()
            .filter(|entry| entry.0 != ARROW_SCHEMA_META_KEY)
        {
            (options.key_value_metadata.entry(key.clone())).or_insert_with(|| Some(value.clone()));
        }
        Preparation::Convert(Arc::new(ParquetSink::new(config, options)))
    } else if let Some(csv) = sink.downcast_ref::<CsvSink>() {
        // Dates and times are left to the sink, which has options for their formats.
        let as_cell = |given: &FieldRef, stored: &FieldRef| match given.data_type() {
            _ if stored.data_type().is_nested() => {
                Arc::new(Field::new(given.name(), DataType::Utf8, true))
            }
            DataType::RunEndEncoded(..) => Arc::clone(stored),
            _ => Arc::clone(given),
        };
        let config = storing(csv.config(), OutputFormat::Delimited(b','), as_cell)?;
        Preparation::Convert(Arc::new(CsvSink::new(config, csv.writer_options().clone())))
    } else if let Some(json) = sink.downcast_ref::<JsonSink>() {
        let config = storing(json.config(), OutputFormat::JsonLines, |_, stored| {
            Arc::clone(stored)
        })?;
        Preparation::Convert(Arc::new(JsonLinesSink::new(
            config,
            json.writer_options().clone(),
        )))
    } else if format!("{sink:?}") == "ArrowFileSink" {
        // DataFusion does not export the type of its Arrow sink, which is known here by its name.
        let has_dictionaries = given
            .fields()
            .iter()
            .any(|field| has_dictionary(field.data_type()));
        Preparation::Arrow {
            exec: Box::new(exec.clone()),
            merges: has_dictionaries && OutputFormat::ArrowFile.stored_schema(&given) == given,
        }
    } else {
        return Ok(None);
    };
    Ok(Some(Arc::new(PreparingSink { given, step })))
}

/// DataFusion's Parquet writer lists categories as it meets them. If the column were still marked
/// as ordered, a reader would take that for their order.
fn unordered(field: &FieldRef) -> FieldRef {
    let data_type = map_children(field.data_type(), unordered);
    let field = Field::clone(field).with_data_type(data_type);
    Arc::new(field.with_dict_is_ordered(false))
}

/// Returns `config` with each column as `choose` makes it from the given field and that which `format`
/// stores. A partition column names a folder, and stays as it is.
fn storing(
    config: &FileSinkConfig,
    format: OutputFormat,
    choose: impl Fn(&FieldRef, &FieldRef) -> FieldRef,
) -> Result<FileSinkConfig> {
    let given = config.output_schema();
    format.check(given)?;
    let stored = format.stored_schema(given);
    let fields = given
        .fields()
        .iter()
        .zip(stored.fields())
        .map(|(given, stored)| {
            if config
                .table_partition_cols
                .iter()
                .any(|column| column.0 == *given.name())
            {
                Arc::clone(given)
            } else {
                choose(given, stored)
            }
        });
    let fields: Vec<FieldRef> = fields.collect();
    Ok(FileSinkConfig {
        output_schema: Arc::new(Schema::new_with_metadata(fields, given.metadata().clone())),
        ..config.clone()
    })
}

#[derive(Debug)]
struct PreparingSink {
    given: SchemaRef,
    step: Preparation,
}

#[derive(Debug)]
enum Preparation {
    /// The rows are converted to the schema of this sink.
    Convert(Arc<dyn DataSink>),
    /// This operator's sink writes Arrow files, which allow one dictionary for each column.
    Arrow {
        exec: Box<DataSinkExec>,
        merges: bool,
    },
}

impl PreparingSink {
    fn inner(&self) -> &dyn DataSink {
        match &self.step {
            Preparation::Convert(sink) => &**sink,
            Preparation::Arrow { exec, .. } => exec.sink(),
        }
    }
}

impl DisplayAs for PreparingSink {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.inner().fmt_as(format, f)
    }
}

#[async_trait]
impl DataSink for PreparingSink {
    fn schema(&self) -> &SchemaRef {
        &self.given
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.inner().metrics()
    }

    async fn write_all(
        &self,
        rows: SendableRecordBatchStream,
        context: &Arc<TaskContext>,
    ) -> Result<u64> {
        let target = Arc::clone(self.inner().schema());
        let rows = match self.step {
            Preparation::Convert(_) => map_rows(rows, &Arc::clone(&target), move |batch| {
                convert(&with_nested_as_text(&batch, &target)?, &target)
            }),
            Preparation::Arrow { merges: true, .. } => {
                with_merged_dictionaries(rows, context).await?
            }
            Preparation::Arrow { merges: false, .. } => rows,
        };
        staged_store::write_all(self.inner(), rows, context).await
    }
}

/// Makes text of the nested columns that are text in `target`.
fn with_nested_as_text(batch: &RecordBatch, target: &SchemaRef) -> Result<RecordBatch> {
    let mut fields = Vec::new();
    let mut columns = Vec::new();
    for (at, wanted) in target.fields().iter().enumerate() {
        let mut column = batch.project(&[at])?;
        if *wanted.data_type() == DataType::Utf8 && column.column(0).data_type().is_nested() {
            let stored = OutputFormat::JsonLines.stored_schema(column.schema_ref());
            column = convert(&column, &stored)?;
            let text = cell_texts(&stored.fields()[0], column.column(0))?;
            column = RecordBatch::try_from_iter([(wanted.name(), text)])?;
        }
        fields.push(Arc::clone(&column.schema_ref().fields()[0]));
        columns.push(Arc::clone(column.column(0)));
    }
    batch_of(&Arc::new(Schema::new(fields)), columns, batch.num_rows())
}

/// All of `rows` must be seen before the first is written, so they are held, on disk if need be.
async fn with_merged_dictionaries(
    mut rows: SendableRecordBatchStream,
    context: &TaskContext,
) -> Result<SendableRecordBatchStream> {
    let schema = rows.schema();
    let resources = Resources::of_task(context);
    let memory = resources.memory.reservation("merging dictionaries");
    let mut in_memory = Vec::new();
    let mut on_disk = Vec::new();
    let mut file = None;
    while let Some(batch) = rows.try_next().await? {
        if file.is_none() && memory.grow_if_ample(used_bytes(&batch)) {
            in_memory.push(batch);
            continue;
        }
        let file = match &mut file {
            Some(file) => file,
            none => none.insert(Arc::new(SpillFile::create(&resources)?)),
        };
        on_disk.push((Arc::clone(file), file.append_batch(&batch)?));
    }
    let again = || -> SendableRecordBatchStream {
        let spilled = (on_disk.clone().into_iter()).map(|(file, place)| file.read_batch(place));
        let batches = stream::iter(in_memory.clone().into_iter().map(Ok).chain(spilled));
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&schema), batches))
    };
    let dictionaries = Dictionaries::gather(again(), usize::MAX).await?;
    if let Some(column) = dictionaries.outgrown_columns(&schema).first() {
        return exec_err!(
            "the column '{column}' has more categories than its keys can count; cast it to text, or to a dictionary with wider keys"
        );
    }
    Ok(map_rows(
        dictionaries.apply(again()),
        &schema,
        move |batch| {
            let _held_until_written = &memory;
            Ok(batch)
        },
    ))
}
