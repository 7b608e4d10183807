//! Writes the vectors of rows that came from `.npy` files as one array.

use std::io::{Seek, Write};

use datafusion::arrow::array::{Array, AsArray, RecordBatch, RecordBatchWriter};
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::arrow::error::ArrowError;

/// The header is padded to this, so that it can be written again once the rows are counted.
const HEADER_BYTES: usize = 128;

pub struct NpyWriter<W> {
    out: W,
    descr: String,
    element_bytes: usize,
    dimension: usize,
    rows: usize,
}

impl<W: Write + Seek> NpyWriter<W> {
    pub fn new(out: W, schema: &Schema) -> Result<Self, ArrowError> {
        let refusal = || {
            ArrowError::InvalidArgumentError(
                "a .npy file holds only vectors, and columns would be lost; write .parquet"
                    .to_owned(),
            )
        };
        let (vectors, others) = schema.fields().split_last().ok_or_else(refusal)?;
        let only_origin = others
            .iter()
            .all(|field| matches!(field.name().as_str(), "file" | "row"));
        let (DataType::FixedSizeList(item, dimension), true) = (vectors.data_type(), only_origin)
        else {
            return Err(refusal());
        };
        let element = item.data_type();
        let element_bytes = element.primitive_width().ok_or_else(refusal)?;
        let order = if cfg!(target_endian = "big") {
            '>'
        } else {
            '<'
        };
        let kind = if element.is_floating() {
            'f'
        } else if element.is_signed_integer() {
            'i'
        } else {
            'u'
        };
        let descr = format!("{order}{kind}{element_bytes}");
        let mut writer = Self {
            out,
            descr,
            element_bytes,
            dimension: *dimension as usize,
            rows: 0,
        };
        writer.write_header()?;
        Ok(writer)
    }

    fn write_header(&mut self) -> Result<(), ArrowError> {
        let Self {
            descr,
            rows,
            dimension,
            ..
        } = self;
        let text = format!(
            "{{'descr': '{descr}', 'fortran_order': False, 'shape': ({rows}, {dimension}), }}"
        );
        let length = HEADER_BYTES - 10;
        self.out.rewind()?;
        self.out.write_all(b"\x93NUMPY\x01\x00")?;
        self.out.write_all(&(length as u16).to_le_bytes())?;
        Ok(writeln!(self.out, "{text:width$}", width = length - 1)?)
    }
}

impl<W: Write + Seek> RecordBatchWriter for NpyWriter<W> {
    fn write(&mut self, batch: &RecordBatch) -> Result<(), ArrowError> {
        let vectors = batch.column(batch.num_columns() - 1).as_fixed_size_list();
        if vectors.null_count() + vectors.values().null_count() > 0 {
            return Err(ArrowError::InvalidArgumentError(
                "a .npy file cannot hold nulls; write .parquet".to_owned(),
            ));
        }
        let values = vectors.values().to_data();
        let bytes = &values.buffers()[0][values.offset() * self.element_bytes..];
        self.rows += batch.num_rows();
        Ok(self
            .out
            .write_all(&bytes[..batch.num_rows() * self.dimension * self.element_bytes])?)
    }

    fn close(mut self) -> Result<(), ArrowError> {
        self.write_header()
    }
}
