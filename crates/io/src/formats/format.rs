//! Tells a file's format from its name, or else from its first bytes.

use std::str::FromStr;

use datafusion::common::{DataFusionError, Result, plan_datafusion_err};

/// A format that files are read as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InputFormat {
    Parquet,
    Arrow,
    Csv,
    Json,
    /// A matrix of numbers, or a line of text for each row.
    Text,
    Npy,
    /// This includes `.npz`. Each member has a format of its own.
    Zip,
    Safetensors,
    /// A shard of a WebDataset.
    Tar,
    /// Each row starts with its length, as in `.fvecs`.
    Vecs(VectorElement),
    /// The file starts with its rows' count and length, as in `.fbin`.
    Bin(VectorElement),
}

/// The type of the numbers in a benchmark's file, which only the file's name gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VectorElement {
    Float32,
    Int32,
    UInt8,
    Int8,
}

/// Each is a file extension, and a value of `--input-format`.
const NAMES: [(&str, InputFormat); 25] = [
    ("parquet", InputFormat::Parquet),
    ("pq", InputFormat::Parquet),
    ("arrow", InputFormat::Arrow),
    ("arrows", InputFormat::Arrow),
    ("feather", InputFormat::Arrow),
    ("ipc", InputFormat::Arrow),
    ("csv", InputFormat::Csv),
    ("tsv", InputFormat::Csv),
    ("json", InputFormat::Json),
    ("jsonl", InputFormat::Json),
    ("ndjson", InputFormat::Json),
    ("txt", InputFormat::Text),
    ("npy", InputFormat::Npy),
    ("npz", InputFormat::Zip),
    ("zip", InputFormat::Zip),
    ("tar", InputFormat::Tar),
    ("tgz", InputFormat::Tar),
    ("safetensors", InputFormat::Safetensors),
    ("fvecs", InputFormat::Vecs(VectorElement::Float32)),
    ("ivecs", InputFormat::Vecs(VectorElement::Int32)),
    ("bvecs", InputFormat::Vecs(VectorElement::UInt8)),
    ("fbin", InputFormat::Bin(VectorElement::Float32)),
    ("ibin", InputFormat::Bin(VectorElement::Int32)),
    ("u8bin", InputFormat::Bin(VectorElement::UInt8)),
    ("i8bin", InputFormat::Bin(VectorElement::Int8)),
];

/// Endings that name a compression, of the whole file or inside it.
const CODECS: [&str; 9] = [
    "gz", "gzip", "bz2", "xz", "zst", "zstd", "snappy", "lz4", "brotli",
];

impl FromStr for InputFormat {
    type Err = DataFusionError;

    fn from_str(name: &str) -> Result<Self> {
        Self::named(&name.trim_start_matches('.').to_lowercase()).ok_or_else(|| {
            let names = NAMES.map(|(name, _)| name).join(", ");
            plan_datafusion_err!("unknown input format '{name}'; the formats are {names}")
        })
    }
}

impl InputFormat {
    fn named(name: &str) -> Option<Self> {
        let found = NAMES.iter().find(|(known, _)| *known == name);
        found.map(|&(_, format)| format)
    }

    pub(super) fn of_name(file_name: &str) -> Option<Self> {
        Self::named(&extension(file_name))
    }

    /// Recognises the formats that start with a signature.
    pub(super) fn of_first_bytes(start: &[u8]) -> Option<Self> {
        Some(match start {
            [b'P', b'A', b'R', b'1' | b'E', ..] => Self::Parquet,
            [b'A', b'R', b'R', b'O', b'W', b'1', ..] | [0xFF, 0xFF, 0xFF, 0xFF, ..] => Self::Arrow,
            // A stream from before Arrow 0.15 has no marker, but its schema always starts so.
            [_, _, _, 0, 0x10, 0, 0, 0, 0, 0, 0x0A, 0, ..] => Self::Arrow,
            [0x93, b'N', b'U', b'M', b'P', b'Y', ..] => Self::Npy,
            [b'P', b'K', 3, 4, ..] => Self::Zip,
            [_, _, _, _, 0, 0, 0, 0, b'{', b'"', ..] => Self::Safetensors,
            _ => return None,
        })
    }

    pub(super) fn may_hold_pictures(self) -> bool {
        matches!(self, Self::Parquet | Self::Arrow | Self::Tar)
    }

    pub(super) fn is_text(self) -> bool {
        matches!(self, Self::Csv | Self::Json | Self::Text)
    }
}

/// Returns the extension in lower case, passing over that of a compression: `csv` for `a.CSV.gz`.
/// It is empty if there is none.
pub(crate) fn extension(file_name: &str) -> String {
    let name = file_name.rsplit('/').next().unwrap_or_default();
    let name = name.to_lowercase();
    let mut endings = name.split('.').skip(1).collect::<Vec<_>>();
    endings.pop_if(|last| CODECS.contains(&*last));
    endings.pop().unwrap_or_default().to_owned()
}

/// Recognises a format that we do not read, and says what it is and how to convert it.
pub(super) fn refusal(file_name: &str, start: &[u8]) -> Option<&'static str> {
    let extension = extension(file_name);
    let named = |names: &[&str]| names.contains(&extension.as_str());
    Some(match start {
        _ if named(&["pt", "pth", "ckpt"]) => {
            "a PyTorch file, which is a pickle and is never opened, since that could run code; load it in Python and save it with numpy.save or safetensors"
        }
        _ if named(&["pkl", "pickle", "joblib"]) || matches!(start, [0x80, 2..=5, ..]) => {
            "a pickle, which is never opened, since that could run code; load it in Python and save it with to_parquet or numpy.save"
        }
        _ if named(&["orc"]) || start.starts_with(b"ORC\n") => {
            "an ORC file, which is not read; save it as Parquet, as with pandas.read_orc(...).to_parquet(...)"
        }
        _ if named(&["avro"]) || start.starts_with(b"Obj\x01") => {
            "an Avro file, which is not read by its path; save it as Parquet"
        }
        _ if named(&["h5", "hdf5", "hdf", "h5ad"]) || start.starts_with(b"\x89HDF") => {
            "an HDF5 file, which is not read; load the array with h5py and save it with numpy.save"
        }
        _ if named(&["xlsx", "xlsm", "xls", "ods"]) => {
            "a workbook, which is not read; export the sheet as CSV"
        }
        _ if named(&["sqlite", "sqlite3"]) || start.starts_with(b"SQLite format") => {
            "a SQLite database, which is not read; export the table as Parquet or CSV"
        }
        [_, _, _, _, _, _, _, _, b'D', b'U', b'C', b'K', ..] => {
            "a DuckDB database, which is not read; export the table with COPY ... TO 'table.parquet'"
        }
        _ if named(&["faiss"]) || start.starts_with(b"IxF") || start.starts_with(b"IwFl") => {
            "a Faiss index, which is not read; save index.reconstruct_n(0, index.ntotal) with numpy.save"
        }
        _ if named(&["7z", "rar"]) => "an archive that is not read; unpack it first",
        _ if named(&["tfrecord", "tfrecords"]) => {
            "a TFRecord file, which is not read; save its rows as Parquet"
        }
        [b'F', b'E', b'A', b'1', ..] => {
            "a Feather file of version 1, which is not read; save it again with pyarrow.feather"
        }
        _ => return None,
    })
}
