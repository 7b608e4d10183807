//! The members of a tar file, one after another. Nothing is ever unpacked, so a member's name is only text.

use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};

use datafusion::common::Result;
use datafusion::common::parsers::CompressionTypeVariant as Compression;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use tar::{Archive, EntryType};

use crate::formats::file::DataFile;
use crate::formats::storage::{Seekable, Storage};
use crate::formats::text::compression_of_start;

pub(super) const BLOCK_BYTES: u64 = 512;
/// A long name or an extended header is read into memory, so it may have no more than this.
const MOST_HEADER_BYTES: u64 = 1 << 20;
/// Fewer bytes than these are quicker to read than to pass over, on a disk and in an object store.
const LOCAL_SEEK_BYTES: u64 = 32 << 10;
const REMOTE_SEEK_BYTES: u64 = 4 << 20;

pub(super) fn compression(storage: &Storage, file: &DataFile) -> Result<Compression> {
    Ok(compression_of_start(&storage.start_of(file, 8)?))
}

pub(super) struct Member {
    pub name: Vec<u8>,
    pub kind: EntryType,
    pub size: u64,
    /// Where its headers start, in the bytes before compression.
    pub offset: u64,
}

impl Member {
    /// Returns the key of the member's sample and its extension, or `None` if it belongs to no sample. As in
    /// `webdataset`, the extension is all that follows the first dot of the file's own name.
    pub fn key_and_extension(&self) -> Option<(&[u8], String)> {
        let name = &self.name[..];
        let top = name.split(|&byte| byte == b'/').next()?;
        let is_reserved = top.len() >= 4 && top.starts_with(b"__") && top.ends_with(b"__");
        if is_reserved || !(self.kind.is_file() || self.kind.is_contiguous()) {
            return None;
        }
        let start = memchr::memrchr(b'/', name).map_or(0, |slash| slash + 1);
        let dot = start + memchr::memchr(b'.', &name[start..])?;
        // A name that starts with a dot is hidden, as those are that macOS adds for each file.
        if dot == start || dot + 1 == name.len() {
            return None;
        }
        let extension = String::from_utf8_lossy(&name[dot + 1..]).to_lowercase();
        Some((&name[..dot], extension))
    }

    pub fn shown_name(&self) -> String {
        String::from_utf8_lossy(&self.name).into_owned()
    }
}

enum Source {
    Plain(Box<dyn Seekable>),
    Compressed(Box<dyn Read + Send>),
}

impl Read for Source {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Plain(bytes) => bytes.read(out),
            Self::Compressed(bytes) => bytes.read(out),
        }
    }
}

pub(super) struct Members<'a> {
    file: &'a DataFile,
    source: Source,
    /// The stored headers of the last member, with those that give it a long name.
    headers: Vec<u8>,
    /// Where the headers of the next member start.
    next_offset: u64,
    /// How many bytes are still to be read before those.
    unread: u64,
}

impl<'a> Members<'a> {
    /// Starts at the member at `offset`, which in a compressed file must be the first.
    pub fn open(storage: &Storage, file: &'a DataFile, offset: u64) -> Result<Self> {
        let compression = compression(storage, file)?;
        let mut stored = storage.seekable(file)?;
        let source = if compression.is_compressed() {
            let bytes = FileCompressionType::from(compression).convert_read(stored)?;
            Source::Compressed(Box::new(BufReader::with_capacity(64 << 10, bytes)))
        } else {
            stored.seek(SeekFrom::Start(offset))?;
            Source::Plain(stored)
        };
        Ok(Self {
            file,
            source,
            headers: Vec::new(),
            next_offset: offset,
            unread: 0,
        })
    }

    pub fn is_compressed(&self) -> bool {
        matches!(self.source, Source::Compressed(_))
    }

    /// Passes over what is left of the last member, and reads the headers of the next.
    pub fn advance(&mut self) -> Result<Option<Member>> {
        let file = self.file;
        self.skip_unread().map_err(|error| file.damaged(error))?;
        let offset = self.next_offset;
        let member = match self.read_headers() {
            Ok(Some(member)) => member,
            Ok(None) => return Ok(None),
            Err(_) if offset == 0 => return Err(file.unreadable("it does not start as a tar does")),
            Err(error) => return Err(file.damaged(error)),
        };
        if member.kind.is_gnu_sparse() {
            let name = member.shown_name();
            let problem = format!("{name} is a sparse file; make the tar without --sparse");
            return Err(file.unreadable(problem));
        }
        let padded = member.size.checked_next_multiple_of(BLOCK_BYTES);
        let end = padded.and_then(|size| size.checked_add(offset + self.headers.len() as u64));
        let end = end.filter(|&end| self.is_compressed() || end <= file.size());
        let (Some(padded), Some(end)) = (padded, end) else {
            return Err(file.damaged(format!("it ends inside {}", member.shown_name())));
        };
        self.unread = padded;
        self.next_offset = end;
        Ok(Some(member))
    }

    /// Each member gets an archive of its own, so that what `tar` reads is exactly that member's headers.
    fn read_headers(&mut self) -> io::Result<Option<Member>> {
        self.headers.clear();
        let mut archive = Archive::new(Recorded {
            from: self.source.by_ref().take(MOST_HEADER_BYTES),
            copy: &mut self.headers,
        });
        let entry = archive.entries()?.next().transpose()?;
        Ok(entry.map(|entry| Member {
            name: entry.path_bytes().into_owned(),
            kind: entry.header().entry_type(),
            size: entry.size(),
            offset: self.next_offset,
        }))
    }

    fn skip_unread(&mut self) -> io::Result<()> {
        let least = if self.file.is_local() {
            LOCAL_SEEK_BYTES
        } else {
            REMOTE_SEEK_BYTES
        };
        if let Source::Plain(bytes) = &mut self.source
            && self.unread >= least
        {
            self.unread = 0;
            return bytes.seek(SeekFrom::Start(self.next_offset)).map(drop);
        }
        self.pass(self.unread, &mut io::sink())
    }

    fn pass(&mut self, count: u64, out: &mut dyn Write) -> io::Result<()> {
        self.unread -= count;
        if io::copy(&mut self.source.by_ref().take(count), out)? < count {
            return Err(io::Error::other("it ends inside a member"));
        }
        Ok(())
    }

    /// Reads the contents of `member`, which must be the last that [`Self::advance`] gave.
    pub fn contents(&mut self, member: &Member) -> Result<Vec<u8>> {
        // A size that is only claimed must not decide how much memory is taken.
        let mut bytes = Vec::with_capacity(member.size.min(16 << 20) as usize);
        let passed = self.pass(member.size, &mut bytes);
        passed.map_err(|error| self.file.damaged(error))?;
        Ok(bytes)
    }

    /// Copies the last member as it is stored, with its headers and its padding, and returns how many bytes that is.
    pub fn copy_to(&mut self, out: &mut dyn Write) -> Result<u64> {
        let bytes = self.headers.len() as u64 + self.unread;
        out.write_all(&self.headers)?;
        let passed = self.pass(self.unread, out);
        passed.map_err(|error| self.file.unreadable(error))?;
        Ok(bytes)
    }

    /// Reads what follows the last member, which also checks a compressed file's checksum.
    pub fn check_end(&mut self) -> Result<()> {
        let mut block = [0; 8192];
        loop {
            let read = self.source.read(&mut block);
            let count = read.map_err(|error| self.file.damaged(error))?;
            if count == 0 {
                return Ok(());
            }
            if block[..count].iter().any(|&byte| byte != 0) {
                return Err(self.file.unreadable(
                    "it goes on after its end marker, where other readers stop; join tars with tar --concatenate",
                ));
            }
        }
    }
}

/// Keeps a copy of what is read.
struct Recorded<'a, R> {
    from: R,
    copy: &'a mut Vec<u8>,
}

impl<R: Read> Read for Recorded<'_, R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.from.read(out)?;
        self.copy.extend_from_slice(&out[..count]);
        Ok(count)
    }
}
