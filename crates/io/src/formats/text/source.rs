//! The one place where a text file's bytes become UTF-8.

use std::fmt::Display;
use std::io::{self, BufRead, BufReader, Read};

use datafusion::common::parsers::CompressionTypeVariant;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::formats::file::DataFile;
use crate::formats::format::InputFormat;
use crate::formats::storage::Storage;

/// A row with the longest vector, at 25 characters a number, is under 1 MiB.
pub(super) const MAX_ROW_BYTES: usize = 64 << 20;

pub(super) const TOO_LONG: &str =
    "a row is longer than 64 MiB; look for a quote that is not closed";
pub(super) const NOT_UTF8: &str = "the text is not UTF-8 or UTF-16; save the file as UTF-8";

pub(super) type Text = Box<dyn Read + Send>;

/// How a file stores its text.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TextForm {
    pub compression: CompressionTypeVariant,
    pub encoding: TextEncoding,
    pub has_byte_order_mark: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum TextEncoding {
    Utf8,
    Utf16LittleEndian,
    Utf16BigEndian,
}

pub(in crate::formats) fn text_form(storage: &Storage, file: &DataFile) -> Result<TextForm> {
    open_decompressed(storage, file).map(|(form, _)| form)
}

/// Opens a file as UTF-8 text, whatever its compression and encoding.
pub(super) fn open_text(storage: &Storage, file: &DataFile) -> Result<Text> {
    let (form, bytes) = open_decompressed(storage, file)?;
    let encoding = match form.encoding {
        TextEncoding::Utf8 => None,
        TextEncoding::Utf16LittleEndian => Some(UTF_16LE),
        TextEncoding::Utf16BigEndian => Some(UTF_16BE),
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    decoder
        .encoding(encoding)
        .bom_override(true)
        .utf8_passthru(true)
        .strip_bom(true);
    Ok(Box::new(decoder.build(bytes)))
}

/// Tells how a file is compressed from its first five bytes.
pub(in crate::formats) fn compression_of_start(start: &[u8]) -> CompressionTypeVariant {
    use CompressionTypeVariant::*;
    match start {
        [0x1F, 0x8B, ..] => GZIP,
        [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, ..] => BZIP2,
        [0xFD, b'7', b'z', b'X', ..] => XZ,
        [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => ZSTD,
        _ => UNCOMPRESSED,
    }
}

fn open_decompressed(storage: &Storage, file: &DataFile) -> Result<(TextForm, Text)> {
    let (start, bytes) = peek(file, storage.read_from(file, 0)?)?;
    let compression = FileCompressionType::from(compression_of_start(&start));
    let (start, bytes) = peek(file, compression.convert_read(bytes)?)?;
    // With no byte-order mark, UTF-16 shows by the zeros between ASCII letters.
    let (encoding, has_byte_order_mark) = match start[..] {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err(fault(file, 1, NOT_UTF8));
        }
        [b'P', b'K', 3, 4, ..] => {
            let problem = "this is a zip archive or a workbook; name it .zip, or export it as text";
            return Err(fault(file, 1, problem));
        }
        [0xEF, 0xBB, 0xBF, ..] => (TextEncoding::Utf8, true),
        [0xFF, 0xFE, ..] => (TextEncoding::Utf16LittleEndian, true),
        [0xFE, 0xFF, ..] => (TextEncoding::Utf16BigEndian, true),
        [_, 0, _, 0, ..] => (TextEncoding::Utf16LittleEndian, false),
        [0, _, 0, _, ..] => (TextEncoding::Utf16BigEndian, false),
        _ => (TextEncoding::Utf8, false),
    };
    let form = TextForm {
        compression: *compression.get_variant(),
        encoding,
        has_byte_order_mark,
    };
    Ok((form, bytes))
}

/// Returns the first bytes, and a reader that still has them.
fn peek(file: &DataFile, mut bytes: Text) -> Result<(Vec<u8>, Text)> {
    let mut start = Vec::new();
    let read = bytes.by_ref().take(5).read_to_end(&mut start);
    read.map_err(|error| file.unreadable(error))?;
    Ok((start.clone(), Box::new(io::Cursor::new(start).chain(bytes))))
}

/// Guesses the format of a file whose name says nothing. Returns `None` if it is not text.
pub(in crate::formats) fn guess_format(storage: &Storage, file: &DataFile) -> Option<InputFormat> {
    let mut start = Vec::new();
    let text = open_text(storage, file).ok()?;
    text.take(1024).read_to_end(&mut start).ok()?;
    // The last character may have been cut in two.
    let is_utf8 = (str::from_utf8(&start).err()).is_none_or(|error| error.error_len().is_none());
    let is_control = |byte: &u8| byte.is_ascii_control() && !byte.is_ascii_whitespace();
    match start.trim_ascii_start().first() {
        _ if !is_utf8 || start.iter().any(is_control) => None,
        Some(b'{' | b'[') => Some(InputFormat::Json),
        _ => Some(InputFormat::Text),
    }
}

/// Reads the first line without its line ending, and cuts it short if it is very long.
pub(in crate::formats) fn first_line(storage: &Storage, file: &DataFile) -> Result<String> {
    let mut line = Vec::new();
    let text = open_text(storage, file)?.take(1 << 20);
    let read = BufReader::new(text).read_until(b'\n', &mut line);
    read.map_err(|error| file.unreadable(error))?;
    Ok(String::from_utf8_lossy(line.trim_ascii()).into_owned())
}

pub(super) fn fault(file: &DataFile, line: u64, problem: impl Display) -> DataFusionError {
    exec_datafusion_err!("{file}, line {line}: {problem}")
}
