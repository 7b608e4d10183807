//! Compresses a whole text file.
//!
//! The result is always one stream. Blocks that are compressed apart and then joined are valid too,
//! but DataFusion's readers, among others, stop in silence after the first.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::thread::JoinHandle;

use bzip2::write::BzEncoder;
use datafusion::common::parsers::CompressionTypeVariant as Compression;
use flate2::Crc;
use flate2::write::DeflateEncoder;
use liblzma::write::XzEncoder;

/// This much is deflated at a time. The blocks are the same for any number of threads, and so is the file.
const GZIP_BLOCK_BYTES: usize = 1 << 20;
/// The header of a gzip file that has no name and no time.
const GZIP_HEADER: [u8; 10] = [0x1F, 0x8B, 8, 0, 0, 0, 0, 0, 0, 0xFF];
/// A deflate block that is empty, and marked as the last.
const LAST_BLOCK: [u8; 2] = [3, 0];
const XZ_DEFAULT_LEVEL: u32 = 6;

/// Returns the compression that `path` ends in.
pub fn compression_of(path: &str) -> Compression {
    let extension = path.rsplit_once('.').unwrap_or_default().1;
    match extension.to_lowercase().as_str() {
        "gz" | "gzip" => Compression::GZIP,
        "zst" | "zstd" => Compression::ZSTD,
        "bz2" => Compression::BZIP2,
        "xz" => Compression::XZ,
        _ => Compression::UNCOMPRESSED,
    }
}

/// Each compresses at the level that its command has by default.
pub(super) enum Compressor<W: Write> {
    Plain(W),
    Gzip(GzipEncoder<W>),
    Zstd(zstd::Encoder<'static, W>),
    Bzip2(BzEncoder<W>),
    Xz(XzEncoder<W>),
}

impl<W: Write> Compressor<W> {
    /// Only gzip uses more than one of `threads`.
    pub fn new(out: W, compression: Compression, threads: usize) -> io::Result<Self> {
        Ok(match compression {
            Compression::UNCOMPRESSED => Self::Plain(out),
            Compression::GZIP => Self::Gzip(GzipEncoder::new(out, threads)?),
            Compression::ZSTD => {
                let mut encoder = zstd::Encoder::new(out, zstd::DEFAULT_COMPRESSION_LEVEL)?;
                encoder.include_checksum(true)?;
                Self::Zstd(encoder)
            }
            Compression::BZIP2 => Self::Bzip2(BzEncoder::new(out, bzip2::Compression::best())),
            Compression::XZ => Self::Xz(XzEncoder::new(out, XZ_DEFAULT_LEVEL)),
        })
    }

    pub fn finish(self) -> io::Result<W> {
        match self {
            Self::Plain(out) => Ok(out),
            Self::Gzip(encoder) => encoder.finish(),
            Self::Zstd(encoder) => encoder.finish(),
            Self::Bzip2(encoder) => encoder.finish(),
            Self::Xz(encoder) => encoder.finish(),
        }
    }
}

impl<W: Write> Write for Compressor<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Plain(out) => out.write(bytes),
            Self::Gzip(encoder) => encoder.write(bytes),
            Self::Zstd(encoder) => encoder.write(bytes),
            Self::Bzip2(encoder) => encoder.write(bytes),
            Self::Xz(encoder) => encoder.write(bytes),
        }
    }

    /// Nothing reads the file before it is finished, and a flush would end a block early.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Deflates several blocks at a time, as pigz does. Each ends on a byte, so together they are one stream.
pub(super) struct GzipEncoder<W> {
    out: W,
    threads: usize,
    filling: Vec<u8>,
    deflating: VecDeque<JoinHandle<io::Result<Deflated>>>,
    crc: Crc,
}

struct Deflated {
    bytes: Vec<u8>,
    /// The checksum and the length of the text.
    crc: Crc,
}

fn deflate(text: &[u8]) -> io::Result<Deflated> {
    let mut encoder = DeflateEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(text)?;
    encoder.flush()?;
    let mut crc = Crc::new();
    crc.update(text);
    let bytes = std::mem::take(encoder.get_mut());
    Ok(Deflated { bytes, crc })
}

impl<W: Write> GzipEncoder<W> {
    fn new(mut out: W, threads: usize) -> io::Result<Self> {
        out.write_all(&GZIP_HEADER)?;
        Ok(Self {
            out,
            threads,
            filling: Vec::new(),
            deflating: VecDeque::new(),
            crc: Crc::new(),
        })
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let taken = bytes.len().min(GZIP_BLOCK_BYTES - self.filling.len());
        self.filling.extend_from_slice(&bytes[..taken]);
        if self.filling.len() < GZIP_BLOCK_BYTES {
            return Ok(taken);
        }
        let text = std::mem::replace(&mut self.filling, Vec::with_capacity(GZIP_BLOCK_BYTES));
        if self.threads > 1 {
            self.wait_until_fewer_than(self.threads)?;
            let thread = std::thread::Builder::new().spawn(move || deflate(&text))?;
            self.deflating.push_back(thread);
        } else {
            self.append(deflate(&text)?)?;
        }
        Ok(taken)
    }

    fn wait_until_fewer_than(&mut self, count: usize) -> io::Result<()> {
        while self.deflating.len() >= count
            && let Some(thread) = self.deflating.pop_front()
        {
            let block = thread.join();
            self.append(block.map_err(|_| io::Error::other("the compressor gave up"))??)?;
        }
        Ok(())
    }

    fn append(&mut self, block: Deflated) -> io::Result<()> {
        self.crc.combine(&block.crc);
        self.out.write_all(&block.bytes)
    }

    fn finish(mut self) -> io::Result<W> {
        let last = deflate(&self.filling)?;
        self.wait_until_fewer_than(1)?;
        self.append(last)?;
        self.out.write_all(&LAST_BLOCK)?;
        self.out.write_all(&self.crc.sum().to_le_bytes())?;
        self.out.write_all(&self.crc.amount().to_le_bytes())?;
        Ok(self.out)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn gzip_is_one_member_and_the_same_on_any_number_of_threads() {
        let numbers = (0..GZIP_BLOCK_BYTES / 2).map(|number| format!("{number}\n"));
        let text = numbers.collect::<String>().into_bytes();
        for length in [0, 1, GZIP_BLOCK_BYTES, text.len()] {
            let [alone, together] = [1, 2].map(|threads| {
                let mut out = Compressor::new(Vec::new(), Compression::GZIP, threads).unwrap();
                out.write_all(&text[..length]).unwrap();
                out.finish().unwrap()
            });
            assert!(alone == together, "{length}");
            let mut read = Vec::new();
            // This decoder stops after the first member.
            let mut decoder = flate2::read::GzDecoder::new(&alone[..]);
            decoder.read_to_end(&mut read).unwrap();
            assert!(read == text[..length], "{length}");
        }
    }
}
