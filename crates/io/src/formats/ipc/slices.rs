//! Reads a large batch a few rows at a time.
//!
//! A writer may put a whole table in one batch, which Arrow's readers can only load whole. But each
//! buffer holds its values in row order, so the buffers can be read side by side.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;

use datafusion::arrow::array::{ArrayData, ArrayRef, BufferSpec, layout, make_array};
use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, SchemaRef};
use datafusion::arrow::ipc::{self, FieldNode, MetadataVersion};
use datafusion::common::{DataFusionError, Result};
use sieve_runtime::batch_of;

use super::buffer::BufferReader;
use crate::formats::batches::{BatchIter, SMALL_BYTES, UNEVEN_BATCH_ROWS, batch_rows};
use crate::formats::file::DataFile;

/// The nodes and buffers of a batch, which are handed to its columns in the order of the schema.
pub(super) struct BatchLayout<'a, 'b> {
    file: &'a DataFile,
    nodes: VecDeque<FieldNode>,
    buffers: VecDeque<BufferReader<'a>>,
    /// How many buffers of data each column of views has.
    view_buffer_counts: VecDeque<i64>,
    version: MetadataVersion,
    dictionaries: &'b HashMap<i64, ArrayRef>,
}

pub(super) struct ColumnReader<'a> {
    file: &'a DataFile,
    data_type: DataType,
    length: usize,
    /// This is `None` if the column has no nulls.
    validity: Option<BufferReader<'a>>,
    buffers: Vec<BufferReader<'a>>,
    children: Vec<Self>,
    dictionary: Option<ArrayData>,
}

fn misfit(file: &DataFile) -> DataFusionError {
    file.damaged("a batch does not fit the schema")
}

fn child_fields(data_type: &DataType) -> Vec<&FieldRef> {
    use DataType::*;
    match data_type {
        List(item) | LargeList(item) | FixedSizeList(item, _) | Map(item, _) => vec![item],
        ListView(item) | LargeListView(item) => vec![item],
        Struct(fields) => fields.iter().collect(),
        Union(fields, _) => fields.iter().map(|(_, field)| field).collect(),
        RunEndEncoded(ends, values) => vec![ends, values],
        _ => Vec::new(),
    }
}

impl<'a, 'b> BatchLayout<'a, 'b> {
    pub fn new(
        file: &'a DataFile,
        batch: ipc::RecordBatch,
        buffers: VecDeque<BufferReader<'a>>,
        version: MetadataVersion,
        dictionaries: &'b HashMap<i64, ArrayRef>,
    ) -> Self {
        Self {
            file,
            nodes: batch.nodes().into_iter().flatten().copied().collect(),
            buffers,
            view_buffer_counts: (batch.variadicBufferCounts().into_iter().flatten()).collect(),
            version,
            dictionaries,
        }
    }

    /// Takes the nodes and buffers of the next column, which is `field`.
    pub fn column(&mut self, field: &Field) -> Result<ColumnReader<'a>> {
        let file = self.file;
        let data_type = field.data_type();
        let layout = layout(data_type);
        let node = self.nodes.pop_front().ok_or_else(|| misfit(file))?;
        let is_old_union =
            matches!(data_type, DataType::Union(..)) && self.version < MetadataVersion::V5;
        let mut validity = None;
        if layout.can_contain_null_mask || is_old_union {
            validity = Some(self.buffers.pop_front().ok_or_else(|| misfit(file))?);
        }
        let mut count = layout.buffers.len();
        if layout.variadic {
            let more = self.view_buffer_counts.pop_front();
            count = count.saturating_add(more.ok_or_else(|| misfit(file))? as usize);
        }
        if count > self.buffers.len() {
            return Err(misfit(file));
        }
        let buffers = self.buffers.drain(..count).collect();
        let children = child_fields(data_type).into_iter();
        let children = children.map(|child| self.column(child));
        Ok(ColumnReader {
            file,
            data_type: data_type.clone(),
            length: usize::try_from(node.length()).map_err(|_| misfit(file))?,
            validity: validity.filter(|_| node.null_count() > 0),
            buffers,
            children: children.collect::<Result<_>>()?,
            dictionary: self.dictionary(field),
        })
    }

    fn dictionary(&self, field: &Field) -> Option<ArrayData> {
        let DataType::Dictionary(_, value_type) = field.data_type() else {
            return None;
        };
        #[allow(deprecated, reason = "nothing else gives the id in a stored schema")]
        let values = self.dictionaries.get(&field.dict_id()?);
        // A column of nulls needs no dictionary.
        Some(values.map_or_else(|| ArrayData::new_empty(value_type), |all| all.to_data()))
    }
}

impl ColumnReader<'_> {
    /// Whether the column's values are stored in the order of its rows.
    pub fn is_in_row_order(&self) -> bool {
        use DataType::*;
        !matches!(
            self.data_type,
            ListView(_) | LargeListView(_) | Union(..) | RunEndEncoded(..)
        ) && self.children.iter().all(Self::is_in_row_order)
    }

    fn bytes(&self) -> u64 {
        let own = self.buffers.iter().map(BufferReader::size);
        let sizes = own.chain(self.children.iter().map(Self::bytes));
        sizes.fold(0, u64::saturating_add)
    }

    /// The bytes that may be spread unevenly over the rows. Lists that divide evenly among the rows
    /// are taken for vectors of one length.
    fn uneven_bytes(&self) -> u64 {
        let is_even = |child: &Self| child.length.is_multiple_of(self.length);
        if self.buffers.len() > 1 || !self.children.iter().all(is_even) {
            return self.bytes();
        }
        let sizes = self.children.iter().map(Self::uneven_bytes);
        sizes.fold(0, u64::saturating_add)
    }

    /// Reads `rows`, which must follow those that were read before.
    fn read(&mut self, rows: Range<usize>) -> Result<ArrayData> {
        use DataType::*;
        if rows.end > self.length {
            return Err(misfit(self.file));
        }
        if rows.is_empty() {
            return Ok(ArrayData::new_empty(&self.data_type));
        }
        let width = match layout(&self.data_type).buffers.first() {
            Some(BufferSpec::FixedWidth { byte_width, .. }) => *byte_width,
            _ => 0,
        };
        let mut child_rows = rows.clone();
        let buffers = match self.data_type {
            Null | Struct(_) => Vec::new(),
            Boolean => vec![self.buffers[0].bits(rows.clone())?],
            Utf8 | LargeUtf8 | Binary | LargeBinary => {
                let (offsets, bytes) = self.buffers[0].offsets(rows.clone(), width)?;
                vec![offsets, self.buffers[1].values(bytes, 1)?]
            }
            Utf8View | BinaryView => self.read_views(rows.clone())?,
            List(_) | LargeList(_) | Map(..) => {
                let (offsets, items) = self.buffers[0].offsets(rows.clone(), width)?;
                child_rows = items;
                vec![offsets]
            }
            FixedSizeList(_, length) => {
                let first_item = |row: usize| row.saturating_mul(length as usize);
                child_rows = first_item(rows.start)..first_item(rows.end);
                Vec::new()
            }
            // This is copied to align it to 16 bytes, for the reason that `detach` gives.
            Interval(_) => vec![Buffer::from_slice_ref(
                &self.buffers[0].values(rows.clone(), width)?[..],
            )],
            _ => vec![self.buffers[0].values(rows.clone(), width)?],
        };
        let mut children = Vec::from_iter(self.dictionary.clone());
        for child in &mut self.children {
            children.push(child.read(child_rows.clone())?);
        }
        let validity = self.validity.as_mut().map(|bits| bits.bits(rows.clone()));
        let data = ArrayData::builder(self.data_type.clone())
            .len(rows.len())
            .null_bit_buffer(validity.transpose()?)
            .buffers(buffers)
            .child_data(children)
            .align_buffers(true);
        data.build().map_err(|error| self.file.damaged(error))
    }

    /// Reads the views of `rows`, and those buffers of data that they point into.
    fn read_views(&mut self, rows: Range<usize>) -> Result<Vec<Buffer>> {
        /// A value of up to this many bytes is held in its view.
        const INLINE_BYTES: u32 = 12;
        let views = self.buffers[0].values(rows, size_of::<u128>())?;
        let mut is_used = vec![false; self.buffers.len() - 1];
        for view in views.as_chunks().0.iter().copied().map(u128::from_le_bytes) {
            let buffer = (view >> 64) as u32 as usize;
            if view as u32 > INLINE_BYTES && buffer < is_used.len() {
                is_used[buffer] = true;
            }
        }
        let mut buffers = vec![views];
        for (data, is_used) in self.buffers[1..].iter_mut().zip(is_used) {
            if is_used {
                buffers.push(data.whole()?);
            } else {
                data.release();
                buffers.push(Buffer::default());
            }
        }
        Ok(buffers)
    }
}

/// Gives the `rows` of `columns` in batches of a bounded size.
pub(super) fn read<'a>(
    schema: SchemaRef,
    mut columns: Vec<ColumnReader<'a>>,
    rows: usize,
) -> BatchIter<'a> {
    let total =
        |size: fn(&ColumnReader<'a>) -> u64| columns.iter().map(size).fold(0, u64::saturating_add);
    let mut step = batch_rows(total(ColumnReader::bytes) / rows.max(1) as u64);
    if total(ColumnReader::uneven_bytes) > SMALL_BYTES {
        step = step.min(UNEVEN_BATCH_ROWS);
    }
    Box::new((0..rows).step_by(step).map(move |start| {
        let own = start..rows.min(start + step);
        let mut arrays = Vec::new();
        for column in &mut columns {
            arrays.push(make_array(column.read(own.clone())?));
        }
        batch_of(&schema, arrays, own.len())
    }))
}
