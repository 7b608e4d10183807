//! The members of a zip archive, which is read as a folder.

use datafusion::common::{Result, plan_err};
use zip::{CompressionMethod, ZipArchive};

use super::listing::Hidden;
use super::order::natural_key;
use crate::formats::file::{DataFile, ZipMember};
use crate::formats::storage::Storage;

const MAX_MEMBERS: usize = 100_000;
/// Deflate cannot do better, so a member that claims more is damaged.
const MAX_RATIO: u64 = 1032;

pub(super) fn members(storage: &Storage, file: &DataFile) -> Result<Vec<DataFile>> {
    let damaged = |error| file.damaged(error);
    let mut archive = ZipArchive::new(storage.seekable(file)?).map_err(damaged)?;
    if archive.len() > MAX_MEMBERS {
        return plan_err!("{file} has more than {MAX_MEMBERS} members; unpack it first");
    }
    let mut members = Vec::new();
    for at in 0..archive.len() {
        let entry = archive.by_index_raw(at).map_err(damaged)?;
        let name = entry.name().map_err(damaged)?.into_owned();
        if name.ends_with("/data.pkl") {
            return plan_err!(
                "{file} is a PyTorch file, which is a pickle and is never opened, since that could run code; \
                 load it in Python and save it with numpy.save or safetensors"
            );
        }
        if entry.is_dir() || name.split('/').any(|name| Hidden::Usual.hides(name)) {
            continue;
        }
        let deflated = entry.compression() == CompressionMethod::DEFLATE;
        if entry.encrypted() || !(deflated || entry.compression() == CompressionMethod::STORE) {
            return plan_err!(
                "{name} in {file} is encrypted, or compressed with other than deflate; unpack it first"
            );
        }
        let start = entry.data_start().unwrap_or(u64::MAX);
        let stored = start..start.saturating_add(entry.compressed_size());
        let most = entry.compressed_size().saturating_mul(MAX_RATIO);
        if stored.end > file.stored_bytes || entry.size() > most {
            return Err(file.damaged(format!("{name} claims more bytes than it can have")));
        }
        members.push(DataFile {
            name: format!("{file}/{name}"),
            member: Some(ZipMember {
                archive_name: file.name.clone(),
                stored,
                size: entry.size(),
                deflated,
                crc: entry.crc32(),
            }),
            ..file.clone()
        });
    }
    members.sort_by_cached_key(|member| natural_key(&member.name));
    Ok(members)
}
