//! The one place where a text file's bytes become UTF-8.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};

use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::formats::files::DataFile;

/// A row with the longest vector, at 25 characters a number, is under 1 MiB.
const MAX_ROW_BYTES: usize = 64 << 20;

pub(super) const NOT_UTF8: &str = "the text is not UTF-8 or UTF-16; save the file as UTF-8";

/// Decompressed and decoded text, which fails when one row grows past the limit.
pub(super) struct Source {
    text: Box<dyn Read>,
    row_bytes: usize,
}

impl Source {
    pub fn open(file: &DataFile) -> Result<Self> {
        let failure = |error: io::Error| exec_datafusion_err!("cannot read {file}: {error}");
        let opened = File::open(file.local_path().unwrap_or_default()).map_err(failure)?;
        let mut bytes = file.compression.convert_read(opened)?;
        let mut start = Vec::new();
        bytes
            .by_ref()
            .take(4)
            .read_to_end(&mut start)
            .map_err(failure)?;
        // With no byte-order mark, UTF-16 shows by the zeros between ASCII letters.
        let encoding = match start[..] {
            [0xFF, 0xFE, 0, 0] | [0, 0, ..] | [_, 0, 0, 0] => return Err(fault(file, 1, NOT_UTF8)),
            [b'P', b'K', 3, 4] => {
                return Err(fault(
                    file,
                    1,
                    "this is a zip archive or a workbook; export it as text",
                ));
            }
            [_, 0, _, 0] => Some(UTF_16LE),
            [0, _, 0, _] => Some(UTF_16BE),
            _ => None,
        };
        let mut decoder = DecodeReaderBytesBuilder::new();
        decoder
            .encoding(encoding)
            .bom_override(true)
            .utf8_passthru(true)
            .strip_bom(true);
        Ok(Self {
            text: Box::new(decoder.build(io::Cursor::new(start).chain(bytes))),
            row_bytes: 0,
        })
    }

    pub fn start_row(&mut self) {
        self.row_bytes = 0;
    }
}

impl Read for Source {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.row_bytes > MAX_ROW_BYTES {
            return Err(io::Error::other(
                "a row is longer than 64 MiB; look for a quote that is not closed",
            ));
        }
        let count = self.text.read(out)?;
        self.row_bytes += count;
        Ok(count)
    }
}

pub(super) fn fault(file: &DataFile, line: u64, problem: impl Display) -> DataFusionError {
    exec_datafusion_err!("{file}, line {line}: {problem}")
}
