//! Takes numbers and vectors by address, straight from a local dataset's data files.

use std::collections::BTreeMap;

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use futures::{StreamExt, TryStreamExt, stream};
use lance::datatypes::Field;
use lance_file::versions::reader_projection_from_field_ids;
use lance_io::ReadBatchParams;

use crate::{Dataset, local_file};

/// The footer of a file with more columns is large, and Lance reads only a part of it.
const MAX_FILE_COLUMNS: usize = 64;
/// Several files are read at once, so that their waits for the disk overlap.
const FILES_AT_A_TIME: usize = 8;

impl Dataset {
    /// Returns `None` if Lance does more to read those rows than decode one column of one file.
    pub(crate) async fn take_locally(
        &self,
        field: &Field,
        addresses: &[u64],
    ) -> Result<Option<RecordBatch>> {
        let is_plain = match field.data_type() {
            DataType::FixedSizeList(item, _) => item.data_type().is_numeric(),
            other => other.is_numeric(),
        };
        if !is_plain || !field.children.is_empty() {
            return Ok(None);
        }
        let fragments = addresses.chunk_by(|a, b| a >> 32 == b >> 32);
        let takes: Vec<_> = fragments
            .map(|own| self.take_from_fragment(field, own))
            .collect();
        let batches: Vec<_> = stream::iter(takes)
            .buffered(FILES_AT_A_TIME)
            .try_collect()
            .await?;
        let Some(batches) = batches.into_iter().collect::<Option<Vec<_>>>() else {
            return Ok(None);
        };
        Ok(Some(concat_batches(batches[0].schema_ref(), &batches)?))
    }

    async fn take_from_fragment(
        &self,
        field: &Field,
        addresses: &[u64],
    ) -> Result<Option<RecordBatch>> {
        let fragment = self.inner.get_fragment((addresses[0] >> 32) as usize);
        let files = (fragment.iter().map(|fragment| fragment.metadata()))
            .filter(|fragment| fragment.overlays.is_empty())
            .flat_map(|fragment| &fragment.files);
        // A file of the legacy format has no column indices.
        let mut holders = files.filter_map(|file| {
            let at = file.fields.iter().position(|&id| id == field.id)?;
            Some((file, u32::try_from(*file.column_indices.get(at)?).ok()?))
        });
        let (Some((file, column)), None) = (holders.next(), holders.next()) else {
            return Ok(None);
        };
        if file.base_id.is_some() || file.fields.len() > MAX_FILE_COLUMNS {
            return Ok(None);
        }
        let path = self.inner.data_dir().join(file.path.as_str());
        let Some(reader) = local_file::open(&self.inner, path, &file.file_size_bytes).await? else {
            return Ok(None);
        };
        let schema = self.inner.schema().project_by_ids(&[field.id], true);
        let columns = BTreeMap::from([(field.id as u32, column)]);
        let columns = reader_projection_from_field_ids(reader.version(), &schema, &columns)?;
        let offsets =
            UInt32Array::from_iter_values(addresses.iter().map(|&address| address as u32));
        Ok(Some(
            local_file::read(&reader, ReadBatchParams::Indices(offsets), columns).await?,
        ))
    }
}
