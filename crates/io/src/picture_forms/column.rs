//! A batch of pictures, and the ways to read each.

use std::borrow::Cow;
use std::fs::{File, Metadata};
use std::io::{self, BufReader, Read};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use datafusion::arrow::array::{Array, ArrayRef, BinaryViewArray, StringViewArray};
use datafusion::common::Result;
use sieve_pictures::{dimensions, has_known_format, read_dimensions};
use url::Url;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128, xxh3_128_with_seed};

use super::cells::split;

/// A column of pictures in any form.
#[derive(Clone, Debug)]
pub struct PictureColumn {
    bytes: BinaryViewArray,
    paths: StringViewArray,
}

/// Where one picture is.
#[derive(Clone, Copy, Debug)]
pub enum PictureSource<'a> {
    Bytes(&'a [u8]),
    Path(&'a str),
}

impl PictureColumn {
    pub fn new(array: &ArrayRef) -> Result<Self> {
        let (bytes, paths) = split(array)?;
        Ok(Self { bytes, paths })
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// The row's path, which is only a name if it has bytes too.
    pub fn name(&self, row: usize) -> Option<&str> {
        let path = self.paths.is_valid(row).then(|| self.paths.value(row));
        path.filter(|path| !path.is_empty())
    }

    /// It is `None` if the row has no picture.
    pub fn source(&self, row: usize) -> Option<PictureSource<'_>> {
        if self.bytes.is_valid(row) {
            return Some(PictureSource::Bytes(self.bytes.value(row)));
        }
        self.name(row).map(PictureSource::Path)
    }

    /// The bytes of the row's file, if it has a picture.
    pub fn bytes(&self, row: usize) -> Option<io::Result<Cow<'_, [u8]>>> {
        self.source(row).map(PictureSource::bytes)
    }

    /// Rows with one hash have the same picture. A file is known by its path, size and time, so
    /// that it need not be read, and yet gets another hash when it changes.
    pub fn hash(&self, row: usize) -> Option<u128> {
        Some(match self.source(row)? {
            PictureSource::Bytes(bytes) if has_known_format(bytes) => xxh3_128(bytes),
            // Failed downloads are often equal, and each is to be reported by its own name.
            PictureSource::Bytes(bytes) => {
                let name = self.name(row).unwrap_or_default();
                xxh3_128_with_seed(bytes, xxh3_64(name.as_bytes()))
            }
            PictureSource::Path(path) => {
                let state = local_file(path).map_or([0; 4], |(_, file)| {
                    [
                        file.ino() as i64,
                        file.size() as i64,
                        file.mtime(),
                        file.mtime_nsec(),
                    ]
                });
                let seed = xxh3_64(state.map(i64::to_le_bytes).as_flattened());
                xxh3_128_with_seed(path.as_bytes(), seed)
            }
        })
    }
}

impl<'a> PictureSource<'a> {
    /// A file that does not start as a picture does is not read further, since it may be huge.
    pub fn bytes(self) -> io::Result<Cow<'a, [u8]>> {
        const START_BYTES: u64 = 32;
        match self {
            Self::Bytes(bytes) => Ok(Cow::Borrowed(bytes)),
            Self::Path(path) => {
                let mut file = File::open(local_file(path)?.0)?;
                let mut bytes = Vec::new();
                file.by_ref().take(START_BYTES).read_to_end(&mut bytes)?;
                if has_known_format(&bytes) {
                    file.read_to_end(&mut bytes)?;
                }
                Ok(Cow::Owned(bytes))
            }
        }
    }

    /// The size of the picture's file, if there is one.
    pub fn size(self) -> Option<u64> {
        match self {
            Self::Bytes(bytes) => Some(bytes.len() as u64),
            Self::Path(path) => Some(local_file(path).ok()?.1.len()),
        }
    }

    /// How many pixels the picture's header gives, if it can be read.
    pub fn pixels(self) -> Option<u64> {
        let sides = match self {
            Self::Bytes(bytes) => dimensions(bytes),
            Self::Path(path) => {
                let file = File::open(local_file(path).ok()?.0).ok()?;
                read_dimensions(BufReader::new(file))
            }
        };
        let (width, height) = sides.ok()?;
        Some(u64::from(width) * u64::from(height))
    }
}

/// Paths come from data. So nothing is fetched for one, and no pipe or device is opened, which could block for ever.
fn local_file(path: &str) -> io::Result<(PathBuf, Metadata)> {
    let path = if path.contains("://") {
        let url = Url::parse(path).ok().filter(|url| url.scheme() == "file");
        url.and_then(|url| url.to_file_path().ok()).ok_or_else(|| {
            io::Error::other("it is a URL, and only local files are read; download it first")
        })?
    } else {
        PathBuf::from(path)
    };
    let metadata = path.metadata()?;
    if !metadata.is_file() {
        return Err(io::Error::other("it is not a file"));
    }
    Ok((path, metadata))
}
