//! Reads all of a JSON file, to check it and to learn the type of each key.

use datafusion::common::Result;
use serde::{Deserialize, Serialize};

use super::feeder::{Feeder, RowSink, Sharing};
use super::framer::Frame;
use super::parser::{Extent, Parser};
use super::rows::{Frames, JsonLayout, RowEntries};
use super::shape::Keys;
use crate::formats::file::DataFile;
use crate::formats::storage::Storage;
use crate::formats::text::source::{fault, open_text};

const MAX_COLUMNS: usize = 65_536;

#[derive(Debug, Serialize, Deserialize)]
pub(in crate::formats) struct JsonSurvey {
    pub(super) layout: JsonLayout,
    pub(super) keys: Keys,
    pub rows: usize,
    pub(super) text_bytes: usize,
    /// How many cores may work on the file at once.
    pub(super) cores: usize,
    /// Choices that the user should know of.
    pub notes: Vec<String>,
}

/// Surveys `file` on as many as `cores` cores, which later reads of it will use too.
pub(in crate::formats) fn survey(
    storage: &Storage,
    file: &DataFile,
    cores: usize,
) -> Result<JsonSurvey> {
    let layout = JsonLayout::detect(file, open_text(storage, file)?)?;
    let frames = Frames::open(file, open_text(storage, file)?, layout)?;
    let sharing = Sharing {
        cores,
        chunk_rows: 1 << 16,
        chunk_bytes: 2 << 20,
    };
    JsonSurvey::of_frames(file, frames, sharing)
}

impl JsonSurvey {
    pub(super) fn of_frames(file: &DataFile, mut frames: Frames, sharing: Sharing) -> Result<Self> {
        let mut surveyor = Surveyor::new(file.clone(), Keys::default());
        surveyor.notes.extend(frames.note.take());
        let mut feeder = Feeder::new(frames, sharing);
        while feeder.feed(&mut surveyor)? {}
        Ok(Self {
            layout: feeder.frames.layout(),
            keys: surveyor.keys,
            rows: surveyor.rows,
            text_bytes: surveyor.text_bytes,
            cores: sharing.cores,
            notes: surveyor.notes,
        })
    }

    /// Returns whether the file is one object, as a file of settings is.
    pub fn is_document(&self) -> bool {
        self.layout == JsonLayout::Document
    }
}

/// What all the files show of each key, so that it has one type in them all.
#[derive(Default)]
pub(in crate::formats) struct JsonTypes(pub(super) Keys);

impl JsonTypes {
    pub fn absorb(&mut self, survey: &JsonSurvey) {
        self.0.absorb(&survey.keys);
    }
}

struct Surveyor {
    file: DataFile,
    parser: Parser,
    keys: Keys,
    rows: usize,
    text_bytes: usize,
    has_half_pair: bool,
    notes: Vec<String>,
}

impl Surveyor {
    fn new(file: DataFile, keys: Keys) -> Self {
        Self {
            file,
            parser: Parser::default(),
            keys,
            rows: 0,
            text_bytes: 0,
            has_half_pair: false,
            notes: Vec::new(),
        }
    }
}

impl RowSink for Surveyor {
    fn push(&mut self, frame: Frame) -> Result<()> {
        let line = frame.line;
        let row = frame.parse(&self.file, &mut self.parser, Extent::All)?;
        let mut next = 0;
        for (key, value) in RowEntries::of(row) {
            if self.keys.slot(&key, &mut next).observe(&value) {
                self.notes.push(format!(
                    "from line {line} on, '{key}' holds values of several kinds, which are read as text"
                ));
            }
            if !self.has_half_pair && value.has_half_pair() {
                self.has_half_pair = true;
                self.notes.push(format!(
                    "on line {line}, '{key}' has half a surrogate pair, which is read as U+FFFD"
                ));
            }
        }
        if self.keys.shapes.len() > MAX_COLUMNS {
            let problem = format!("the rows have more than {MAX_COLUMNS} different keys");
            return Err(fault(&self.file, line, problem));
        }
        self.rows += 1;
        self.text_bytes += frame.bytes.len();
        Ok(())
    }

    /// The fork knows all that has been noted so far, so that it notes only what is new.
    fn fork(&self) -> Self {
        Self {
            has_half_pair: self.has_half_pair,
            ..Self::new(self.file.clone(), self.keys.clone())
        }
    }

    /// A note or an error names the first line that calls for it, which a fork cannot know.
    fn join(&mut self, fork: Self) -> Result<bool> {
        let mut keys = self.keys.clone();
        if !fork.notes.is_empty() || keys.absorb(&fork.keys) || keys.shapes.len() > MAX_COLUMNS {
            return Ok(false);
        }
        self.keys = keys;
        self.rows += fork.rows;
        self.text_bytes += fork.text_bytes;
        Ok(true)
    }
}
