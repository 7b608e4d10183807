//! Writes typed rows as JSON Lines or CSV.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, Float64Array, RecordBatch, StringArray, new_empty_array,
};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::json::writer::{
    Encoder, EncoderFactory, EncoderOptions, LineDelimited, NullableEncoder, make_encoder,
};
use datafusion::arrow::json::{Writer, WriterBuilder};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use serde::de::IgnoredAny;
use sieve_runtime::cast;
use sieve_runtime::list_types::is_vector;

use super::batches::{drain, next_batch};
use super::formulas::Formulas;
use super::stored_types::find_type;

static ARROW_DEFAULTS: LazyLock<EncoderOptions> = LazyLock::new(EncoderOptions::default);

/// Returns the reason if text cannot hold `field`.
pub(super) fn refusal(field: &Field) -> Option<String> {
    if find_type(field.data_type(), &|t| matches!(t, DataType::Union(..))).is_some() {
        return Some("it has no unions".to_owned());
    }
    let empty = new_empty_array(field.data_type());
    let field = Arc::new(field.clone());
    let encoder = make_encoder(&field, &empty, &ARROW_DEFAULTS);
    encoder.err().map(|error| error.to_string())
}

pub(super) async fn write_json(
    out: impl Write,
    rows: SendableRecordBatchStream,
    file: &str,
) -> Result<()> {
    let encoders = FaithfulEncoders::default();
    drain(json_writer(out, &encoders), rows).await?;
    encoders.warn(file);
    Ok(())
}

pub(super) fn json_lines(batch: &RecordBatch) -> Result<Vec<u8>> {
    let mut writer = json_writer(Vec::new(), &FaithfulEncoders::default());
    writer.write(batch)?;
    Ok(writer.into_inner())
}

fn json_writer<W: Write>(out: W, encoders: &FaithfulEncoders) -> Writer<W, LineDelimited> {
    WriterBuilder::new()
        .with_explicit_nulls(true)
        .with_encoder_factory(Arc::new(encoders.clone()))
        .build(out)
}

pub(super) async fn write_delimited(
    out: impl Write,
    mut rows: SendableRecordBatchStream,
    delimiter: u8,
    formulas: &Formulas,
) -> Result<()> {
    let mut writer = csv::WriterBuilder::new()
        .delimiter(delimiter)
        .from_writer(out);
    let schema = rows.schema();
    let names = schema.fields().iter();
    let header = names.map(|field| formulas.written(field.name()).into_owned());
    writer.write_record(header).map_err(std::io::Error::from)?;
    while let Some(batch) = next_batch(&mut rows).await? {
        write_cells(&mut writer, &batch, formulas)?;
    }
    Ok(writer.flush()?)
}

/// How the values of one column become cells.
enum CellText<'a> {
    /// A vector is `[0.1, 0.2]`, which reads back as one.
    Displayed(ArrayFormatter<'a>),
    /// Any other nested value is JSON, since nothing else keeps its parts apart.
    Json(NullableEncoder<'a>),
}

impl<'a> CellText<'a> {
    fn of(field: &'a FieldRef, column: &'a dyn Array) -> Result<Self> {
        static DISPLAY: LazyLock<FormatOptions> =
            LazyLock::new(|| FormatOptions::new().with_null("null"));
        static JSON: LazyLock<EncoderOptions> = LazyLock::new(|| {
            let options = EncoderOptions::default().with_explicit_nulls(true);
            options.with_encoder_factory(Arc::new(FaithfulEncoders::default()))
        });
        if column.data_type().is_nested() && !is_vector(column.data_type()) {
            return Ok(Self::Json(make_encoder(field, column, &JSON)?));
        }
        Ok(Self::Displayed(ArrayFormatter::try_new(column, &DISPLAY)?))
    }

    /// Appends the value of `row`, which is not null.
    fn write(&mut self, row: usize, cell: &mut String) -> Result<()> {
        match self {
            Self::Displayed(formatter) => formatter.value(row).write(cell)?,
            Self::Json(encoder) => {
                let mut bytes = Vec::new();
                encoder.encode(row, &mut bytes);
                cell.push_str(&String::from_utf8_lossy(&bytes));
            }
        }
        Ok(())
    }
}

/// Returns the text that each value of `column` has as a cell.
pub(super) fn cell_texts(field: &FieldRef, column: &dyn Array) -> Result<ArrayRef> {
    let mut text = CellText::of(field, column)?;
    let cell = |row| {
        let mut cell = column.is_valid(row).then(String::new);
        cell.iter_mut().try_for_each(|cell| text.write(row, cell))?;
        Ok(cell)
    };
    let cells: Result<StringArray> = (0..column.len()).map(cell).collect();
    Ok(Arc::new(cells?))
}

fn write_cells(
    writer: &mut csv::Writer<impl Write>,
    batch: &RecordBatch,
    formulas: &Formulas,
) -> Result<()> {
    let mut columns = Vec::new();
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        let is_string = column.data_type().is_string();
        columns.push((
            CellText::of(field, column)?,
            column.logical_nulls(),
            is_string,
        ));
    }
    let mut cell = String::new();
    for row in 0..batch.num_rows() {
        for (text, nulls, is_string) in &mut columns {
            cell.clear();
            if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
                text.write(row, &mut cell)?;
            }
            if *is_string && formulas.must_escape(cell.as_bytes()) {
                cell.insert(0, '\'');
            }
            writer.write_field(&cell).map_err(std::io::Error::from)?;
        }
        (writer.write_record(None::<&[u8]>)).map_err(std::io::Error::from)?;
    }
    Ok(())
}

/// Arrow's own encoders write NaN and the infinities as null, and a column of JSON as strings.
#[derive(Clone, Debug, Default)]
pub(super) struct FaithfulEncoders {
    wrote_non_finite: Arc<AtomicBool>,
}

impl FaithfulEncoders {
    pub fn warn(&self, file: &str) {
        if self.wrote_non_finite.load(Ordering::Relaxed) {
            log::warn!(
                "'{file}' has NaN or Infinity, written as Python writes them; a strict JSON reader refuses those"
            );
        }
    }
}

impl EncoderFactory for FaithfulEncoders {
    fn make_default_encoder<'a>(
        &self,
        field: &'a FieldRef,
        array: &'a dyn Array,
        _: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        let is_json = field.extension_type_name() == Some("arrow.json");
        let encoder: Box<dyn Encoder> = if array.data_type().is_floating() {
            Box::new(FloatEncoder {
                values: cast(array, &DataType::Float64)?.as_primitive().clone(),
                finite: make_encoder(field, array, &ARROW_DEFAULTS)?,
                wrote_non_finite: Arc::clone(&self.wrote_non_finite),
            })
        } else if is_json && array.data_type().is_string() {
            Box::new(JsonTextEncoder {
                texts: cast(array, &DataType::LargeUtf8)?,
                quoted: make_encoder(field, array, &ARROW_DEFAULTS)?,
            })
        } else {
            return Ok(None);
        };
        Ok(Some(NullableEncoder::new(encoder, array.nulls().cloned())))
    }
}

struct FloatEncoder<'a> {
    values: Float64Array,
    finite: NullableEncoder<'a>,
    wrote_non_finite: Arc<AtomicBool>,
}

impl Encoder for FloatEncoder<'_> {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        let word = match self.values.value(row) {
            f64::INFINITY => "Infinity",
            f64::NEG_INFINITY => "-Infinity",
            value if value.is_nan() => "NaN",
            _ => return self.finite.encode(row, out),
        };
        self.wrote_non_finite.store(true, Ordering::Relaxed);
        out.extend(word.as_bytes());
    }
}

struct JsonTextEncoder<'a> {
    texts: ArrayRef,
    quoted: NullableEncoder<'a>,
}

impl Encoder for JsonTextEncoder<'_> {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        let text = self.texts.as_string::<i64>().value(row);
        match serde_json::from_str::<IgnoredAny>(text) {
            // In valid JSON a line break is only ever between tokens.
            Ok(_) => out.extend(text.bytes().filter(|byte| !matches!(byte, b'\n' | b'\r'))),
            Err(_) => self.quoted.encode(row, out),
        }
    }
}
