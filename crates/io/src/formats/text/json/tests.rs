//! Compares the reader with `serde_json`, and with itself on several cores.

use std::io::{self, Read};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::json::writer::{JsonArray, WriterBuilder};
use datafusion::common::Result;
use object_store::ObjectMeta;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};

use super::feeder::Sharing;
use super::nesting::Nesting;
use super::parser::{Extent, Parser};
use super::rows::{Frames, JsonLayout, JsonRows};
use super::survey::{JsonSurvey, JsonTypes};
use super::value::{Json, JsonKind};
use crate::formats::file::DataFile;
use crate::formats::text::source::Text;

const VALID_PIECES: [&str; 18] = [
    "n",
    "u",
    "é",
    "語",
    "😀",
    "]}",
    "[{",
    r"\n",
    r"\t",
    r"\r",
    r"\b",
    r"\f",
    r"\/",
    r#"\""#,
    r"\\",
    r"\u00e9",
    r"\u8A9e",
    r"\ud83d\ude00",
];
const FAULTY_PIECES: [&str; 8] = [
    "\"", "\\", r"\x", r"\é", r"\u12", r"\u12g4", r"\ud83d", r"\ude00",
];

fn to_serde(value: Json) -> Value {
    match value.kind {
        JsonKind::String(_) => value.as_text().into(),
        JsonKind::Array(_) => value.items().unwrap().map(to_serde).collect(),
        JsonKind::Object => (value.entries().unwrap())
            .map(|(key, value)| (key.to_string(), to_serde(value)))
            .collect(),
        _ => serde_json::from_str(value.text).unwrap(),
    }
}

/// Checks that `text` is accepted only if `serde_json` accepts it, and says whether it is.
fn agrees(parser: &mut Parser, text: &str) -> bool {
    let parsed = parser.parse(text, Extent::All).ok();
    let ours = parsed.filter(|value| !value.has_half_pair()).map(to_serde);
    assert_eq!(ours, serde_json::from_str(text).ok(), "{text}");
    ours.is_some()
}

fn random_string(random: &mut ChaCha8Rng) -> String {
    let mut text = String::from('"');
    for _ in 0..random.random_range(0..30) {
        let longest = *[0, 0, 3, 70].choose(random).unwrap();
        text += &"a".repeat(random.random_range(0..=longest));
        text += VALID_PIECES.choose(random).unwrap();
    }
    text + "\""
}

#[test]
fn agrees_with_serde_json_on_random_text() {
    let pieces = [
        "[", "]", "{", "}", "\"k\":", ",", " ", "\"", r"\n", "\\", "é", r"\u00e9", "-", "7", ".5",
        "e+1 ", "null", "true", "\"\"", "12345678",
    ];
    let mut random = ChaCha8Rng::seed_from_u64(0);
    let mut parser = Parser::default();
    let mut accepted = 0;
    for _ in 0..100_000 {
        let text: String = (0..random.random_range(1..8))
            .map(|_| *pieces.choose(&mut random).unwrap())
            .collect();
        accepted += usize::from(agrees(&mut parser, &text));
    }
    assert!(accepted > 2500, "{accepted}");
}

#[test]
fn agrees_with_serde_json_on_each_pair_of_escapes_at_each_block_boundary() {
    let mut parser = Parser::default();
    let pieces = || VALID_PIECES.iter().chain(&FAULTY_PIECES);
    for offset in (0..2).chain(12..18).chain(44..66).chain(124..130) {
        let start = "a".repeat(offset);
        for first in pieces() {
            for second in pieces() {
                agrees(&mut parser, &format!("\"{start}{first}{second}\""));
            }
            agrees(&mut parser, &format!("\"{start}{first}"));
            agrees(&mut parser, &format!("[\"{start}{first}\",\"\\n{start}\"]"));
        }
    }
}

#[test]
fn agrees_with_serde_json_on_runs_of_backslashes_and_on_long_strings() {
    let mut parser = Parser::default();
    for count in 0..200 {
        for start in ["", "a"] {
            let text = format!("\"{start}{}\"", "\\".repeat(count));
            assert_eq!(agrees(&mut parser, &text), count % 2 == 0);
        }
    }
    let mut random = ChaCha8Rng::seed_from_u64(1);
    for _ in 0..2000 {
        let mut text = random_string(&mut random);
        assert!(agrees(&mut parser, &text));
        let at = text.floor_char_boundary(random.random_range(1..text.len()));
        text.insert_str(at, FAULTY_PIECES.choose(&mut random).unwrap());
        agrees(&mut parser, &text);
    }
}

#[test]
fn reads_what_only_python_writes() {
    let mut parser = Parser::default();
    let text = r#"[NaN, -Infinity, "a\ud83db\ude00\ud83d\ud83d\ude00"]"#;
    let value = parser.parse(text, Extent::All).unwrap();
    let texts = Vec::from_iter(value.items().unwrap().map(|item| item.as_text()));
    assert_eq!(texts, ["NaN", "-Infinity", "a\u{fffd}b\u{fffd}\u{fffd}😀"]);
    assert!(value.has_half_pair());
}

#[test]
fn a_value_ends_in_the_same_place_wherever_a_read_ends() {
    let mut random = ChaCha8Rng::seed_from_u64(2);
    for _ in 0..20 {
        let string = random_string(&mut random);
        for value in [format!("{{{string}: [[], {{}}, {string}]}}"), string] {
            let text = format!("{value} \"]}}");
            for cut in 0..text.len() {
                let mut nesting = Nesting::default();
                let end = nesting.scan(&text.as_bytes()[..cut]);
                let end = end.or_else(|| nesting.scan(text.as_bytes()));
                assert_eq!(end, Some(value.len()), "{text} at {cut}");
            }
        }
    }
}

/// A file in memory, which is read `step` bytes at a time.
struct Sample {
    file: DataFile,
    bytes: Vec<u8>,
    step: usize,
    cores: usize,
}

struct ShortReads(io::Cursor<Vec<u8>>, usize);

impl Read for ShortReads {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = out.len().min(self.1);
        self.0.read(&mut out[..count])
    }
}

const CHUNK_BYTES: usize = 2000;

impl Sample {
    fn new(bytes: impl Into<Vec<u8>>, step: usize, cores: usize) -> Self {
        let object = ObjectMeta {
            location: "in.jsonl".into(),
            last_modified: Default::default(),
            size: 0,
            e_tag: None,
            version: None,
        };
        Self {
            file: DataFile::of_object("memory://", &object),
            bytes: bytes.into(),
            step,
            cores,
        }
    }

    fn text(&self) -> Text {
        Box::new(ShortReads(io::Cursor::new(self.bytes.clone()), self.step))
    }

    fn survey(&self) -> Result<JsonSurvey> {
        let layout = JsonLayout::detect(&self.file, self.text())?;
        let sharing = Sharing {
            cores: self.cores,
            chunk_rows: 5,
            chunk_bytes: CHUNK_BYTES,
        };
        let frames = Frames::open(&self.file, self.text(), layout)?;
        JsonSurvey::of_frames(&self.file, frames, sharing)
    }

    fn table(&self, survey: &JsonSurvey, columns: &[&str]) -> RecordBatch {
        let decoder = survey.decoder(&JsonTypes::default());
        let wanted = columns.iter().copied().collect();
        let batches = decoder.decode(&self.file, self.text(), &wanted, CHUNK_BYTES);
        let batches: Vec<_> = batches.unwrap().map(Result::unwrap).collect();
        concat_batches(batches[0].schema_ref(), &batches).unwrap()
    }

    fn lines(&self, survey: &JsonSurvey) -> Vec<String> {
        let mut rows = JsonRows::new(Frames::open(&self.file, self.text(), survey.layout).unwrap());
        let next = || Some(String::from_utf8(rows.next_line().unwrap()?.to_vec()).unwrap());
        std::iter::from_fn(next).collect()
    }
}

/// Returns the rows of `table`, without the keys whose values are null.
fn rows_of(table: &RecordBatch) -> Vec<Value> {
    let mut writer = WriterBuilder::new().build::<_, JsonArray>(Vec::new());
    writer.write(table).unwrap();
    writer.finish().unwrap();
    serde_json::from_slice(&writer.into_inner()).unwrap()
}

/// Writes an object with some of its keys left out, some repeated, and all in any order.
fn random_row(random: &mut ChaCha8Rng, space: &str) -> String {
    let mut entries = vec![format!("\"id\": {}", random.random::<i64>())];
    for _ in 0..random.random_range(0..6) {
        let text = random_string(random);
        entries.push(match random.random_range(0..5) {
            0 => format!(r#""text":{text}"#),
            1 => format!(r#""\u0074ext" : {text}"#),
            2 => format!(r#""chat": [{{"content": {text}}},{space}null, {{"last": true}}]"#),
            3 => format!(r#""meta": {{"tags": [[{text}], [], [null]],{space}"n": 1, "n": 2}}"#),
            _ => format!(r#""vector": [0.5,{space}null , -1.25e2]"#),
        });
    }
    format!("{{{space}{}}}", entries.join(","))
}

#[test]
fn every_layout_gives_the_rows_that_serde_json_does_however_it_is_read() {
    let mut random = ChaCha8Rng::seed_from_u64(3);
    let layouts = [
        (JsonLayout::Lines, "", "", "\n", ""),
        (JsonLayout::Lines, " ", "\n\t", " \r\n\n  ", "\n\n"),
        (JsonLayout::Values, "", "", " ", "\n"),
        (JsonLayout::Values, "\n  ", "", "\n", ""),
        (JsonLayout::Array, "\r\n", "[", ",\n", "]"),
    ];
    for (layout, space, start, separator, end) in layouts {
        let rows = Vec::from_iter((0..30).map(|_| random_row(&mut random, space)));
        let text = format!("{start}{}{end}", rows.join(separator));
        let parse = |row: &String| serde_json::from_str::<Value>(row).unwrap();
        let expected = Vec::from_iter(rows.iter().map(parse));
        for (step, cores) in [(1, 1), (63, 3), (64, 1), (65, 2), (usize::MAX, 1)] {
            let sample = Sample::new(text.clone(), step, cores);
            let survey = sample.survey().unwrap();
            assert_eq!(survey.layout, layout);
            assert_eq!(survey.rows, rows.len());
            let all = sample.table(&survey, &["id", "text", "chat", "meta", "vector"]);
            assert_eq!(rows_of(&all), expected);
            let ids = expected.iter().map(|row| json!({"id": row["id"]}));
            assert_eq!(
                rows_of(&sample.table(&survey, &["id"])),
                Vec::from_iter(ids)
            );
            assert_eq!(sample.table(&survey, &[]).num_rows(), rows.len());
            let lines = sample.lines(&survey);
            assert_eq!(Vec::from_iter(lines.iter().map(parse)), expected);
            assert!(
                lines
                    .iter()
                    .all(|line| line.find('\n') == Some(line.len() - 1))
            );
        }
    }
}

#[test]
fn a_line_keeps_its_spaces_and_its_ending() {
    for step in [1, 2, 100] {
        let sample = Sample::new("\n \t{\"a\": 1} \r\n\r\n{\"a\":2}", step, 1);
        let lines = sample.lines(&sample.survey().unwrap());
        assert_eq!(lines, [" \t{\"a\": 1} \r\n", "{\"a\":2}\n"]);
    }
}

#[test]
fn several_cores_give_the_notes_and_the_first_error_that_one_does() {
    let usual: [&[u8]; 3] = [br#"{"a": 1}"#, br#"{"b": null}"#, br#"{"c": {}}"#];
    let rare: [&[u8]; 11] = [
        br#"{"a": "x"}"#,
        br#"{"a": -0.5}"#,
        br#"{"b": [1]}"#,
        br#"{"b": ["x"]}"#,
        br#"{"c": {"d": 1}}"#,
        br#"{"c": {"e": 1, "d": true}}"#,
        br#"{"f": "\ud83d"}"#,
        br#"{"g": 18446744073709551615}"#,
        br#"{"a": "cut"#,
        br#"{"a": [1"#,
        b"{\"a\": \"\xFF\"}",
    ];
    let mut random = ChaCha8Rng::seed_from_u64(4);
    let mut errors = 0;
    let mut notes = 0;
    for _ in 0..200 {
        let mut rows = Vec::from_iter((0..60).map(|_| *usual.choose(&mut random).unwrap()));
        for _ in 0..5 {
            rows[random.random_range(0..60)] = rare.choose(&mut random).unwrap();
        }
        let outcome = |cores| {
            let survey = Sample::new(rows.join(&b'\n'), 50, cores).survey();
            let survey = survey.map_err(|error| error.to_string())?;
            Ok::<_, String>((survey.keys.fields(), survey.rows, survey.notes))
        };
        let expected = outcome(1);
        assert_eq!(outcome(3), expected);
        errors += usize::from(expected.is_err());
        notes += expected.map_or(0, |(_, _, notes)| notes.len());
    }
    assert!(errors > 20 && notes > 20, "{errors} and {notes}");
}
