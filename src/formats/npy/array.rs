//! Reads rows of one `.npy` file.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayData, ArrayRef, FixedSizeListArray, make_array};
use datafusion::arrow::buffer::MutableBuffer;
use datafusion::arrow::datatypes::Field;
use datafusion::common::{Result, exec_datafusion_err, exec_err, plan_datafusion_err};
use object_store::{ObjectStore, ObjectStoreExt};

use super::header::{Header, MAX_HEADER_BYTES};
use crate::formats::files::DataFile;

#[derive(Clone, Debug)]
pub(super) struct NpyArray {
    pub file: DataFile,
    pub header: Header,
}

impl NpyArray {
    pub async fn open(store: &dyn ObjectStore, file: DataFile) -> Result<Self> {
        let size = file.object.size;
        let start = store
            .get_range(&file.object.location, 0..size.min(MAX_HEADER_BYTES as u64))
            .await?;
        let header = Header::parse(&start, size)
            .map_err(|reason| plan_datafusion_err!("{file} {reason}"))?;
        Ok(Self { file, header })
    }

    pub async fn read(&self, store: &dyn ObjectStore, rows: Range<usize>) -> Result<ArrayRef> {
        let Header {
            element_bytes: width,
            dimension,
            data_start,
            ..
        } = self.header;
        let bytes = |start: usize, count: usize| {
            (data_start + start * width) as u64..(data_start + (start + count) * width) as u64
        };
        let ranges: Vec<Range<u64>> = match self.header.column_major {
            true => (0..dimension)
                .map(|at| bytes(at * self.header.rows + rows.start, rows.len()))
                .collect(),
            false => vec![bytes(rows.start * dimension, rows.len() * dimension)],
        };
        let parts = store.get_ranges(&self.file.object.location, &ranges).await;
        let parts =
            parts.map_err(|error| exec_datafusion_err!("reading {}: {error}", self.file))?;
        let count = rows.len() * dimension;
        if parts.iter().map(|part| part.len()).sum::<usize>() != count * width {
            return exec_err!("{} was cut short while it was being read", self.file);
        }
        let mut values = MutableBuffer::from_len_zeroed(count * width);
        if self.header.column_major {
            for (column, part) in parts.iter().enumerate() {
                for (row, value) in part.chunks_exact(width).enumerate() {
                    values[(row * dimension + column) * width..][..width].copy_from_slice(value);
                }
            }
        } else {
            values.copy_from_slice(&parts[0]);
        }
        if self.header.big_endian != cfg!(target_endian = "big") {
            values.chunks_exact_mut(width).for_each(<[u8]>::reverse);
        }
        let element = self.header.element.clone();
        let values = ArrayData::builder(element.clone())
            .len(count)
            .add_buffer(values.into())
            .build()?;
        let item = Arc::new(Field::new_list_field(element, true));
        Ok(Arc::new(FixedSizeListArray::try_new(
            item,
            dimension as i32,
            make_array(values),
            None,
        )?))
    }
}
