//! Parses JSON as Python writes it.
//!
//! `serde_json` refuses NaN, Infinity and half a surrogate pair, all of which `json.dumps` writes,
//! and it rounds wide integers. Here each value keeps its own text.

use std::borrow::Cow;

use memchr::memchr2;

const MAX_DEPTH: usize = 64;
pub(super) const UNCLOSED_STRING: &str = "a string is not closed";

#[derive(Clone, Debug)]
pub(super) struct Json<'a> {
    pub text: &'a str,
    pub kind: JsonKind<'a>,
}

pub(super) type JsonEntry<'a> = (Cow<'a, str>, Json<'a>);

#[derive(Clone, Debug)]
pub(super) enum JsonKind<'a> {
    Null,
    Boolean,
    Number,
    String,
    Array(Items<'a>),
    Object(Vec<JsonEntry<'a>>),
}

#[derive(Clone, Debug)]
pub(super) enum Items<'a> {
    /// This many numbers or nulls, which are left in the array's text. A value for each would take
    /// up to 24 times the memory of that text.
    Numbers(usize),
    Values(Vec<Json<'a>>),
}

#[derive(Debug)]
pub(super) struct SyntaxError {
    /// The position of the fault, in bytes from the start of the text.
    pub at: usize,
    pub problem: &'static str,
    /// The innermost key whose value was being read.
    pub key: Option<String>,
}

impl<'a> Json<'a> {
    pub fn parse(text: &'a str) -> Result<Self, SyntaxError> {
        Self::parse_levels(text, MAX_DEPTH)
    }

    /// Parses `text`, but only checks the contents of objects and arrays that are more than
    /// `levels` deep.
    pub fn parse_levels(text: &'a str, levels: usize) -> Result<Self, SyntaxError> {
        let mut parser = Parser {
            text,
            at: 0,
            levels,
        };
        let value = parser.value(0)?;
        match parser.peek() {
            None => Ok(value),
            Some(_) => parser.fail("there is more after the value"),
        }
    }

    /// Returns a string's characters, or any other value as it was written.
    pub fn as_text(&self) -> Cow<'a, str> {
        match self.kind {
            JsonKind::String => unescape(self.text),
            _ => Cow::Borrowed(self.text),
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(self.kind, JsonKind::Null)
    }

    /// Returns the length of an array.
    pub fn item_count(&self) -> Option<usize> {
        match &self.kind {
            JsonKind::Array(Items::Numbers(count)) => Some(*count),
            JsonKind::Array(Items::Values(items)) => Some(items.len()),
            _ => None,
        }
    }

    /// Gives the text of each item, or `None` for a null, if this is an array of only numbers and nulls.
    pub fn numbers(&self) -> Option<impl Iterator<Item = Option<&'a str>> + use<'a>> {
        let JsonKind::Array(Items::Numbers(count)) = self.kind else {
            return None;
        };
        let texts = self.text[1..self.text.len() - 1].split(',').take(count);
        Some(texts.map(|text| Some(text.trim_ascii()).filter(|text| *text != "null")))
    }

    /// Returns the items of an array, unless they are only numbers and nulls.
    pub fn values(&self) -> &[Self] {
        match &self.kind {
            JsonKind::Array(Items::Values(items)) => items,
            _ => &[],
        }
    }

    /// Returns the items of any array.
    pub fn items(&self) -> Option<Cow<'_, [Self]>> {
        let Some(numbers) = self.numbers() else {
            return self.item_count().map(|_| Cow::Borrowed(self.values()));
        };
        let item = |number: Option<&'a str>| Self {
            text: number.unwrap_or("null"),
            kind: number.map_or(JsonKind::Null, |_| JsonKind::Number),
        };
        Some(numbers.map(item).collect())
    }

    pub fn entries(&self) -> Option<&[JsonEntry<'a>]> {
        match &self.kind {
            JsonKind::Object(entries) => Some(entries),
            _ => None,
        }
    }

    /// Returns the value of `key`. If there are two, the last counts, as in Python.
    pub fn get(&self, key: &str) -> Option<&Self> {
        let found = self.entries()?.iter().rfind(|(own, _)| own == key);
        found.map(|(_, value)| value)
    }
}

/// Decodes a string that has passed the parser. Half a surrogate pair becomes U+FFFD, since UTF-8
/// cannot hold it.
fn unescape(quoted: &str) -> Cow<'_, str> {
    let mut rest = &quoted[1..quoted.len() - 1];
    if !rest.contains('\\') {
        return Cow::Borrowed(rest);
    }
    let mut text = String::with_capacity(rest.len());
    while let Some(at) = rest.find('\\') {
        text.push_str(&rest[..at]);
        rest = &rest[at..];
        let mut units = Vec::new();
        while let Some(digits) = rest.strip_prefix("\\u") {
            units.extend(u16::from_str_radix(&digits[..4], 16));
            rest = &digits[4..];
        }
        if units.is_empty() {
            text.push(match rest.as_bytes()[1] {
                b'b' => '\u{8}',
                b'f' => '\u{c}',
                b'n' => '\n',
                b'r' => '\r',
                b't' => '\t',
                other => other.into(),
            });
            rest = &rest[2..];
        }
        text.extend(char::decode_utf16(units).map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)));
    }
    Cow::Owned(text + rest)
}

/// Returns whether the text of a value has an escape that [`unescape`] cannot keep.
pub(super) fn has_half_pair(text: &str) -> bool {
    let mut rest = text;
    let mut awaits_low = false;
    while let Some(at) = rest.find('\\') {
        let digits = rest[at..].strip_prefix("\\u").map(|digits| &digits[..4]);
        let unit = digits.and_then(|digits| u16::from_str_radix(digits, 16).ok());
        if awaits_low != matches!(unit, Some(0xDC00..0xE000)) || (awaits_low && at > 0) {
            return true;
        }
        awaits_low = matches!(unit, Some(0xD800..0xDC00));
        rest = &rest[at + if unit.is_some() { 6 } else { 2 }..];
    }
    awaits_low
}

struct Parser<'a> {
    text: &'a str,
    at: usize,
    levels: usize,
}

impl<'a> Parser<'a> {
    fn fail<T>(&self, problem: &'static str) -> Result<T, SyntaxError> {
        Err(SyntaxError {
            at: self.at,
            problem,
            key: None,
        })
    }

    fn rest(&self) -> &'a [u8] {
        &self.text.as_bytes()[self.at..]
    }

    /// Returns the next byte that is not a space.
    fn peek(&mut self) -> Option<u8> {
        self.at = self.text.len() - self.rest().trim_ascii_start().len();
        self.rest().first().copied()
    }

    fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.at += usize::from(found);
        found
    }

    fn value(&mut self, depth: usize) -> Result<Json<'a>, SyntaxError> {
        let first = self.peek();
        let start = self.at;
        let kind = match first {
            Some(b'[' | b'{') if depth >= MAX_DEPTH => {
                return self.fail("values are nested more than 64 deep");
            }
            Some(b'[') => JsonKind::Array(self.array(depth)?),
            Some(b'{') => {
                JsonKind::Object(self.sequence(b'}', depth, |parser| parser.entry(depth + 1))?)
            }
            Some(b'"') => self.string().map(|_| JsonKind::String)?,
            _ => self.word()?,
        };
        let text = &self.text[start..self.at];
        Ok(Json { text, kind })
    }

    fn array(&mut self, depth: usize) -> Result<Items<'a>, SyntaxError> {
        let start = self.at;
        if let Some(count) = self.count_numbers() {
            return Ok(Items::Numbers(count));
        }
        self.at = start;
        let items = self.sequence(b']', depth, |parser| parser.value(depth + 1));
        items.map(Items::Values)
    }

    /// Moves past an array and returns its length, if it holds only numbers and nulls.
    fn count_numbers(&mut self) -> Option<usize> {
        self.at += 1;
        let mut count = 0;
        while !self.eat(b']') {
            if count > 0 && !self.eat(b',') {
                return None;
            }
            self.peek();
            match self.word() {
                Ok(JsonKind::Number | JsonKind::Null) => count += 1,
                _ => return None,
            }
        }
        Some(count)
    }

    fn sequence<T>(
        &mut self,
        close: u8,
        depth: usize,
        mut element: impl FnMut(&mut Self) -> Result<T, SyntaxError>,
    ) -> Result<Vec<T>, SyntaxError> {
        self.at += 1;
        let mut elements = Vec::new();
        let mut is_closed = self.eat(close);
        while !is_closed {
            let next = element(self)?;
            if depth < self.levels {
                elements.push(next);
            }
            is_closed = self.eat(close);
            if !is_closed && !self.eat(b',') {
                return self.fail("a comma or a closing bracket is missing");
            }
        }
        Ok(elements)
    }

    fn entry(&mut self, depth: usize) -> Result<JsonEntry<'a>, SyntaxError> {
        if self.peek() != Some(b'"') {
            return self.fail("a key in double quotes is missing");
        }
        let key = unescape(self.string()?);
        let value = if self.eat(b':') {
            self.value(depth)
        } else {
            self.fail("a colon is missing")
        };
        match value {
            Ok(value) => Ok((key, value)),
            Err(mut error) => {
                error.key.get_or_insert_with(|| key.into_owned());
                Err(error)
            }
        }
    }

    fn string(&mut self) -> Result<&'a str, SyntaxError> {
        let start = self.at;
        self.at += 1;
        loop {
            let Some(plain) = memchr2(b'"', b'\\', self.rest()) else {
                self.at = start;
                return self.fail(UNCLOSED_STRING);
            };
            self.at += plain;
            self.at += match self.rest() {
                [b'"', ..] => break,
                [
                    _,
                    b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't',
                    ..,
                ] => 2,
                [_, b'u', a, b, c, d, ..] if [a, b, c, d].iter().all(|x| x.is_ascii_hexdigit()) => {
                    6
                }
                _ => return self.fail("a backslash starts no escape"),
            };
        }
        self.at += 1;
        Ok(&self.text[start..self.at])
    }

    fn word(&mut self) -> Result<JsonKind<'a>, SyntaxError> {
        let is_part =
            |byte: &&u8| byte.is_ascii_alphanumeric() || matches!(**byte, b'+' | b'-' | b'.');
        let word = &self.rest()[..self.rest().iter().take_while(is_part).count()];
        let kind = match word {
            b"null" => JsonKind::Null,
            b"true" | b"false" => JsonKind::Boolean,
            b"NaN" | b"Infinity" | b"-Infinity" => JsonKind::Number,
            _ if is_number(word) => JsonKind::Number,
            _ => return self.fail("a value is missing or misspelled"),
        };
        self.at += word.len();
        Ok(kind)
    }
}

fn is_number(word: &[u8]) -> bool {
    /// Returns what follows one or more digits.
    fn after_digits(text: &[u8]) -> Option<&[u8]> {
        let count = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
        (count > 0).then(|| &text[count..])
    }
    let rest = match after_digits(word.strip_prefix(b"-").unwrap_or(word)) {
        Some([b'.', fraction @ ..]) => after_digits(fraction),
        rest => rest,
    };
    let rest = match rest {
        Some([b'e' | b'E', b'+' | b'-', exponent @ ..] | [b'e' | b'E', exponent @ ..]) => {
            after_digits(exponent)
        }
        rest => rest,
    };
    rest.is_some_and(<[u8]>::is_empty)
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use serde_json::Value;

    use super::*;

    fn to_serde(value: &Json) -> Value {
        match &value.kind {
            JsonKind::String => value.as_text().into(),
            JsonKind::Array(_) => value.items().unwrap().iter().map(to_serde).collect(),
            JsonKind::Object(entries) => (entries.iter())
                .map(|(key, value)| (key.to_string(), to_serde(value)))
                .collect(),
            _ => serde_json::from_str(value.text).unwrap(),
        }
    }

    #[test]
    fn agrees_with_serde_json_on_random_text() {
        let pieces = [
            "[",
            "]",
            "{",
            "}",
            "\"k\":",
            ",",
            " ",
            "\"",
            "\\n",
            "\\",
            "é",
            "\\u00e9",
            "\\ud83d\\ude00",
            "-",
            "7",
            ".5",
            "e+1 ",
            "null",
            "true",
            "\"\"",
        ];
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        let mut accepted = 0;
        for _ in 0..200_000 {
            let text: String = (0..random.random_range(1..8))
                .map(|_| pieces[random.random_range(0..pieces.len())])
                .collect();
            let ours = Json::parse(&text).ok().map(|value| to_serde(&value));
            assert_eq!(ours, serde_json::from_str(&text).ok(), "{text}");
            accepted += usize::from(ours.is_some());
        }
        assert!(accepted > 5000, "{accepted}");
    }

    #[test]
    fn reads_what_only_python_writes() {
        let value = Json::parse(r#"[NaN, -Infinity, "a\ud83db"]"#).unwrap();
        let texts: Vec<_> = value.items().unwrap().iter().map(Json::as_text).collect();
        assert_eq!(texts, ["NaN", "-Infinity", "a\u{fffd}b"]);
        assert!(has_half_pair(value.text));
        assert!(!has_half_pair(r#""\ud83d\ude00 \\ud83d""#));
    }
}
