//! Walks a tar's headers once, for its columns, its number of samples and the places where a reader can start.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;
use indexmap::IndexMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::members::{Member, Members};
use super::reader::TarDecoder;
use crate::formats::file::DataFile;
use crate::formats::storage::Storage;

/// A tar that is not compressed is read in runs of about this many bytes, side by side.
const RUN_BYTES: u64 = 64 << 20;
/// A tar with more extensions than this holds files whose names have dots, and not samples.
const MOST_COLUMNS: usize = 256;
/// A longer member is read as bytes, whatever its extension.
const MOST_TEXT_BYTES: u64 = 64 << 20;

pub(super) const KEY: &str = "key";

/// What a column holds. Each kind can also hold the values of those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Kind {
    Integer,
    Text,
    Bytes,
}

impl Kind {
    /// These are the extensions that `webdataset` and `datasets` decode so.
    fn of_extension(extension: &str) -> Self {
        match extension.rsplit('.').next().unwrap_or_default() {
            "cls" | "cls2" | "index" | "inx" | "id" => Self::Integer,
            "txt" | "text" | "transcript" | "json" | "jsn" => Self::Text,
            _ => Self::Bytes,
        }
    }

    fn of_value(bytes: &[u8]) -> Self {
        match str::from_utf8(bytes) {
            Ok(_) if integer(bytes).is_some() => Self::Integer,
            Ok(_) => Self::Text,
            Err(_) => Self::Bytes,
        }
    }
}

pub(super) fn integer(bytes: &[u8]) -> Option<i64> {
    str::from_utf8(bytes).ok()?.trim().parse().ok()
}

/// Returns the name of the column for `extension`, which must not be taken for the key.
pub(super) fn column_name(extension: String) -> String {
    if extension == KEY {
        format!(".{KEY}")
    } else {
        extension
    }
}

pub(super) fn schema(columns: &[(String, Kind)]) -> Schema {
    let field = |(name, kind): &(String, Kind)| {
        let data_type = match kind {
            Kind::Integer => DataType::Int64,
            Kind::Text => DataType::LargeUtf8,
            Kind::Bytes => DataType::LargeBinary,
        };
        Field::new(name, data_type, true)
    };
    let key = Field::new(KEY, DataType::Utf8, false);
    let fields = [key].into_iter().chain(columns.iter().map(field));
    Schema::new(Vec::from_iter(fields))
}

#[derive(Debug, Serialize, Deserialize)]
pub(in crate::formats) struct TarSurvey {
    #[serde(serialize_with = "as_list", deserialize_with = "from_list")]
    columns: IndexMap<String, Kind>,
    /// The offset at which each run starts, and its number of samples.
    runs: Vec<(u64, usize)>,
    /// The name of a member that is a link.
    link: Option<String>,
    /// What the user should know of how it is read.
    pub notes: Vec<String>,
}

fn as_list<S: Serializer>(columns: &IndexMap<String, Kind>, to: S) -> Result<S::Ok, S::Error> {
    to.collect_seq(columns)
}

fn from_list<'de, D: Deserializer<'de>>(from: D) -> Result<IndexMap<String, Kind>, D::Error> {
    Vec::<(String, Kind)>::deserialize(from).map(IndexMap::from_iter)
}

/// The kind that each column needs, over all the tars of a table.
#[derive(Default)]
pub(in crate::formats) struct TarTypes(HashMap<String, Kind>);

impl TarTypes {
    pub fn absorb(&mut self, survey: &TarSurvey) {
        for (name, &kind) in &survey.columns {
            let widest = self.0.entry(name.clone()).or_insert(kind);
            *widest = kind.max(*widest);
        }
    }
}

impl TarSurvey {
    pub fn rows(&self) -> usize {
        self.runs.iter().map(|(_, rows)| rows).sum()
    }

    fn columns_among(&self, all: &TarTypes) -> Vec<(String, Kind)> {
        let column =
            |(name, own): (&String, &Kind)| (name.clone(), *all.0.get(name).unwrap_or(own));
        self.columns.iter().map(column).collect()
    }

    pub fn schema(&self, all: &TarTypes) -> Schema {
        schema(&self.columns_among(all))
    }

    /// Returns a decoder for each run. There is at least one.
    pub fn decoders(&self, all: &TarTypes) -> Vec<TarDecoder> {
        let decoder = |&(offset, rows): &(u64, usize)| TarDecoder {
            columns: self.columns_among(all),
            offset,
            rows,
            link: self.link.clone(),
        };
        self.runs.iter().map(decoder).collect()
    }

    fn count_sample(&mut self, first_member: &Member, may_start_run: bool) {
        match self.runs.last_mut() {
            Some((start, rows)) if !may_start_run || first_member.offset - *start < RUN_BYTES => {
                *rows += 1;
            }
            _ => self.runs.push((first_member.offset, 1)),
        }
    }
}

pub(in crate::formats) fn survey(storage: &Storage, file: &DataFile) -> Result<TarSurvey> {
    let mut members = Members::open(storage, file, 0)?;
    let mut survey = TarSurvey {
        columns: IndexMap::new(),
        runs: vec![(0, 0)],
        link: None,
        notes: Vec::new(),
    };
    let hasher = RandomState::new();
    let mut keys = HashSet::new();
    let mut scattered = None;
    let mut stray = None;
    let mut last_key = Vec::new();
    let mut columns_of_sample = Vec::new();
    while let Some(member) = members.advance()? {
        let Some((key, extension)) = member.key_and_extension() else {
            if member.kind.is_hard_link() || member.kind.is_symlink() {
                survey.link.get_or_insert_with(|| member.shown_name());
            } else if member.kind.is_file() {
                stray.get_or_insert_with(|| member.shown_name());
            }
            continue;
        };
        if key != &last_key[..] {
            last_key = key.to_vec();
            columns_of_sample.clear();
            survey.count_sample(&member, !members.is_compressed());
            if !keys.insert(hasher.hash_one(key)) {
                scattered.get_or_insert_with(|| member.shown_name());
            }
        }
        let least = Kind::of_extension(&extension);
        let entry = survey.columns.entry(column_name(extension));
        let column = entry.index();
        let kind = entry.or_insert(least);
        if member.size > MOST_TEXT_BYTES {
            *kind = Kind::Bytes;
        } else if *kind != Kind::Bytes {
            *kind = Kind::of_value(&members.contents(&member)?).max(*kind);
        }
        if columns_of_sample.contains(&column) {
            let name = member.shown_name();
            return Err(file.unreadable(format!("it has {name} twice in one sample")));
        }
        if column == MOST_COLUMNS {
            return Err(file.unreadable(format!(
                "its members have over {MOST_COLUMNS} extensions, counted from the first dot of a name, so it is no \
                 WebDataset; unpack it first"
            )));
        }
        columns_of_sample.push(column);
    }
    members.check_end()?;
    survey.notes.extend(scattered.map(|name| {
        format!(
            "{name} is not next to the other members of its key, so each is a sample by itself; make the tar with \
             --sort=name"
        )
    }));
    let links = survey.link.iter();
    (survey.notes).extend(links.map(|name| format!("links, such as {name}, are not read")));
    survey.notes.extend(stray.map(|name| {
        format!("members that are hidden or have no extension, such as {name}, are in no sample")
    }));
    Ok(survey)
}
