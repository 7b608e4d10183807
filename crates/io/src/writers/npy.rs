//! Writes the vectors of rows that have nothing else as one NumPy array.

use std::io::Write;

use datafusion::arrow::array::{Array, AsArray};
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::{Result, exec_err, plan_err};
use datafusion::execution::SendableRecordBatchStream;

use super::batches::next_batch;

/// This includes the magic number, the version and the length. NumPy wants a multiple of 64.
const HEADER_BYTES: usize = 128;

pub(super) struct ArrayShape {
    /// NumPy's letter for the kind of number.
    kind: char,
    element_bytes: usize,
    dimension: usize,
}

impl ArrayShape {
    /// The vectors are the last column. `file` and `row`, which reading an array adds, are left out.
    pub fn of(schema: &Schema) -> Result<Self> {
        let Some((vectors, others)) = schema.fields().split_last() else {
            return plan_err!("a .npy file needs a column of vectors");
        };
        let lost = (others.iter()).find(|field| !matches!(field.name().as_str(), "file" | "row"));
        if lost.is_none()
            && let DataType::FixedSizeList(item, dimension) = vectors.data_type()
            && let element = item.data_type()
            && let Some(element_bytes) = element.primitive_width()
            && (element.is_floating() || element.is_integer())
        {
            let kind = if element.is_floating() {
                'f'
            } else if element.is_signed_integer() {
                'i'
            } else {
                'u'
            };
            return Ok(Self {
                kind,
                element_bytes,
                dimension: *dimension as usize,
            });
        }
        plan_err!(
            "a .npy file holds only vectors of a fixed length, and the column '{}' would be lost; write .parquet",
            lost.unwrap_or(vectors).name()
        )
    }
}

pub(super) async fn write(
    mut out: impl Write,
    mut rows: SendableRecordBatchStream,
    row_count: usize,
) -> Result<()> {
    let ArrayShape {
        kind,
        element_bytes,
        dimension,
    } = ArrayShape::of(&rows.schema())?;
    let order = if cfg!(target_endian = "big") {
        '>'
    } else {
        '<'
    };
    let header = format!(
        "{{'descr': '{order}{kind}{element_bytes}', 'fortran_order': False, 'shape': ({row_count}, {dimension}), }}"
    );
    let length = HEADER_BYTES - 10;
    out.write_all(b"\x93NUMPY\x01\x00")?;
    out.write_all(&(length as u16).to_le_bytes())?;
    writeln!(out, "{header:width$}", width = length - 1)?;
    while let Some(batch) = next_batch(&mut rows).await? {
        let vectors = batch.column(batch.num_columns() - 1).as_fixed_size_list();
        if vectors.null_count() + vectors.values().null_count() > 0 {
            return exec_err!("a .npy file cannot hold nulls; write .parquet");
        }
        // A fixed-size list's values are sliced with it.
        let values = vectors.values().to_data();
        let bytes = &values.buffers()[0][values.offset() * element_bytes..];
        out.write_all(&bytes[..batch.num_rows() * dimension * element_bytes])?;
    }
    Ok(())
}
