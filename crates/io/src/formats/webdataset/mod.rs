//! A tar file as WebDataset reads it: adjacent members with one key are a sample, and each extension is a column.

mod members;
mod reader;
mod survey;

use std::io::Write;

use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::Result;
use datafusion::common::parsers::CompressionTypeVariant as Compression;

use self::members::{BLOCK_BYTES, Members};
pub(super) use self::reader::TarDecoder;
pub(super) use self::survey::{TarSurvey, TarTypes, survey};
use super::file::DataFile;
use super::storage::Storage;

/// `tar` pads a file to a multiple of this.
const RECORD_BYTES: u64 = 20 * BLOCK_BYTES;

pub(super) fn compression(storage: &Storage, file: &DataFile) -> Result<Compression> {
    members::compression(storage, file)
}

/// Writes `file` without the samples that `keep` does not mark, and not compressed. Every other member, such as a
/// folder or a README, is copied byte for byte.
pub(super) fn write_kept(
    storage: &Storage,
    file: &DataFile,
    keep: &BooleanBuffer,
    out: &mut dyn Write,
) -> Result<()> {
    let mut members = Members::open(storage, file, 0)?;
    let mut verdicts = keep.iter();
    let mut sample: Option<(Vec<u8>, bool)> = None;
    let mut written = 0;
    let miscounted = || file.damaged(format!("it no longer has {} samples", keep.len()));
    while let Some(member) = members.advance()? {
        let is_kept = match (member.key_and_extension(), &sample) {
            (None, _) => true,
            (Some((key, _)), Some((last, is_kept))) if key == &last[..] => *is_kept,
            (Some((key, _)), _) => {
                let is_kept = verdicts.next().ok_or_else(miscounted)?;
                sample = Some((key.to_vec(), is_kept));
                is_kept
            }
        };
        if is_kept {
            written += members.copy_to(out)?;
        }
    }
    if verdicts.next().is_some() {
        return Err(miscounted());
    }
    let end = (written + 2 * BLOCK_BYTES).next_multiple_of(RECORD_BYTES);
    Ok(out.write_all(&vec![0; (end - written) as usize])?)
}
