//! The header of a safetensors file.

use std::collections::HashMap;

use datafusion::common::Result;
use safetensors::Dtype;
use safetensors::tensor::TensorInfo;
use serde::Deserialize;
use serde_json::Value;

use super::ArrayEntry;
use super::stored::{Element, StoredArray};
use crate::formats::file::DataFile;
use crate::formats::find::natural_key;
use crate::formats::storage::Storage;

const MAX_HEADER_BYTES: u64 = 64 << 20;

/// Lists the tensors of a file. The `safetensors` crate's reader wants the whole file in memory, so
/// only its types are used.
pub(super) fn survey(storage: &Storage, file: &DataFile) -> Result<Vec<ArrayEntry>> {
    let length = storage
        .bytes_at(file, 0, 8)?
        .first_chunk()
        .copied()
        .map(u64::from_le_bytes);
    let length = length.filter(|&length| length <= MAX_HEADER_BYTES.min(file.size() - 8));
    let length =
        length.ok_or_else(|| file.damaged("its header is over 64 MiB, or longer than the file"))?;
    let header = serde_json::from_slice(&storage.bytes_at(file, 8, length)?);
    let mut header: HashMap<String, Value> = header.map_err(|error| file.damaged(error))?;
    header.remove("__metadata__");
    let mut tensors: Vec<(String, Value)> = header.into_iter().collect();
    tensors.sort_by_cached_key(|(name, _)| natural_key(name));
    let entry = |(name, about): (String, Value)| {
        let tensor = TensorInfo::deserialize(&about).ok();
        let array = match tensor.and_then(|tensor| Some((element(tensor.dtype)?, tensor))) {
            Some((
                element,
                TensorInfo {
                    shape,
                    data_offsets: (start, end),
                    ..
                },
            )) => {
                let bytes = shape
                    .iter()
                    .try_fold(element.bytes(), |n, &size| n.checked_mul(size));
                if bytes.is_none()
                    || bytes != end.checked_sub(start)
                    || end as u64 > file.size() - 8 - length
                {
                    return Err(file.damaged(format!("the tensor '{name}' does not fit its bytes")));
                }
                StoredArray::new(element, &shape, 8 + length + start as u64)
            }
            None => Err(format!(
                "holds {} values; save it as float16, bfloat16 or float32",
                about["dtype"]
            )),
        };
        let label = Some(name);
        Ok(ArrayEntry { label, array })
    };
    tensors.into_iter().map(entry).collect()
}

fn element(dtype: Dtype) -> Option<Element> {
    Some(match dtype {
        Dtype::BOOL => Element::Boolean,
        Dtype::BF16 => Element::BFloat16,
        Dtype::F16 | Dtype::F32 | Dtype::F64 => Element::Float(dtype.size()),
        Dtype::I8 | Dtype::I16 | Dtype::I32 | Dtype::I64 => Element::Signed(dtype.size()),
        Dtype::U8 | Dtype::U16 | Dtype::U32 | Dtype::U64 => Element::Unsigned(dtype.size()),
        _ => return None,
    })
}
